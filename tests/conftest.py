import numpy as np
import pytest
from hypothesis import settings

import hdfe_models as hm
from tests import baseball as baseball_data

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def baseball():
    return baseball_data.panel()


@pytest.fixture
def small():
    """Few enough rows for dense linear algebra, with weights `w`, counts `n` and an instrument `z`."""
    df = hm.simulate(workers=90, firms=24, years=6, jobs=5, move=0.4, seed=3)
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2, len(df)))
    return df.assign(w=rng.uniform(0.3, 3, len(df)), n=rng.integers(1, 4, len(df)), z=z[0] + df.x, z2=z[1] + df.x)


@pytest.fixture
def medium():
    """Enough firms for conjugate gradients, and enough rows for threads."""
    return hm.simulate(workers=6000, firms=700, years=6, jobs=30, move=0.3, seed=1)
