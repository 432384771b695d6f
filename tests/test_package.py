import inspect
import os
import subprocess
import sys

import pytest

import hdfe_models as hm


def test_public_names_are_documented():
    for name in hm.__all__:
        member = getattr(hm, name)
        assert inspect.getdoc(member), name
        assert not inspect.isfunction(member) or "Examples" in member.__doc__, name


def test_a_plain_fit_imports_nothing_heavy():
    script = """
import sys, hdfe_models as hm
hm.model("lnw ~ x | worker + firm", hm.simulate()).fit().summary()
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numba" in loaded
    assert not {"statsmodels", "formulaic", "patsy", "matplotlib", "dask", "scipy.stats"} & set(loaded)


def test_works_where_no_cache_can_be_written():
    # With only this locator, numba finds no folder for a module's cache, as in a read-only install without a home.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    script = """
import hdfe_models as hm
from hdfe_models.core.groups import _count
print(hm.model("lnw ~ x", hm.simulate(50, gaps=0)).fit().nobs, _count.stats.cache_path)
"""
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == [
        "400",
        "None",
    ]


@pytest.mark.parametrize("order", ["stargazer.stargazer, hdfe_models", "hdfe_models, stargazer.stargazer"])
def test_imports_beside_an_old_stargazer(tmp_path, order):
    (tmp_path / "stargazer").mkdir()  # the layout of 0.0.5 and 0.0.6, which have no translators
    for name in ("__init__.py", "stargazer.py"):
        (tmp_path / "stargazer" / name).touch()
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import {order}; print(stargazer.__path__[0])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(tmp_path / "stargazer")
