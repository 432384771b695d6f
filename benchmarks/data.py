"""The benchmark panels as Parquet files, drawn once."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.panels import SLOPES, make_panel

FOLDER = Path(os.environ.get("HDFE_BENCHMARK_DATA", Path(__file__).parent / "data"))
REGRESSORS = " + ".join(SLOPES)


def _rematched(name: str) -> pd.DataFrame:
    """portugal-2m's careers with other firms: drawn uniformly, or neighbours on a chain of 1,000."""
    panel, rng = make_panel("portugal-2m"), np.random.default_rng(1)
    spell = panel.groupby(["worker", "firm"], sort=False).ngroup().to_numpy()
    if name == "uniform":
        firm = rng.integers(0, 56_800, spell.max() + 1)[spell]
    else:
        home = rng.integers(0, 999, panel["worker"].max() + 1)[panel["worker"]]
        firm = home + rng.integers(0, 2, spell.max() + 1)[spell]
    effects = rng.normal(0, 0.2, firm.max() + 1)[firm]
    return panel.assign(firm=firm, lnw=panel["lnw"] - panel["true_firm"] + effects)


def path_of(name: str) -> Path:
    path = FOLDER / f"{name}.parquet"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        panel = _rematched(name) if name in ("uniform", "chain") else make_panel(name)
        panel.drop(columns=panel.filter(like="true_").columns).to_parquet(path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return path


def load(name: str) -> pd.DataFrame:
    """One column at a time, so that reading does not set the peak memory."""
    import pyarrow
    import pyarrow.parquet

    file, columns = pyarrow.parquet.ParquetFile(path_of(name)), {}
    for column in file.schema_arrow.names:
        columns[column] = file.read([column]).column(0).to_numpy().copy()
        pyarrow.default_memory_pool().release_unused()
    return pd.DataFrame(columns, copy=False)
