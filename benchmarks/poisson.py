"""Poisson from frame to clustered errors, beside fereg: `python -m benchmarks.poisson`."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.core import THREE_WAY, TWO_WAY, versus
from benchmarks.data import REGRESSORS
from benchmarks.harness import Job, compare, print_table

MEANS = (3.0, 0.7)  # the lower one leaves half the rows at zero, and many of them separated


def with_counts(panel: pd.DataFrame, mean: float) -> pd.DataFrame:
    wage = np.exp(panel["lnw"].to_numpy())
    return panel.assign(count=np.random.default_rng(0).poisson(mean * wage / wage.mean()))


def ours(effects: str, mean: float, panel: pd.DataFrame) -> Callable[[], np.ndarray]:
    import hdfe_models as hm

    panel = with_counts(panel, mean)
    return lambda: hm.model(f"poisson(count) ~ {REGRESSORS} | {effects}", panel).fit(cluster="firm").params.to_numpy()


def fereg(effects: str, mean: float, panel: pd.DataFrame) -> Callable[[], np.ndarray]:
    from fereg import fepois

    panel = with_counts(panel, mean)
    return lambda: fepois(f"count ~ {REGRESSORS} | {effects}", panel, vcov={"CRV1": "firm"}).coef().to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", default="portugal-2m")
    parser.add_argument("--means", nargs="*", type=float, default=MEANS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=300, help="seconds per process")
    arguments = parser.parse_args()
    rows = []
    for mean in arguments.means:
        for effects in (TWO_WAY, THREE_WAY):
            jobs: dict[str, Job] = {"ours": partial(ours, effects, mean), "fereg": partial(fereg, effects, mean)}
            own, other = compare(jobs, arguments.panel, arguments.repeats, arguments.limit).values()
            assert own is not None, f"hdfe_models did not finish {arguments.panel}"
            rows.append([mean, effects, f"{own.seconds:.2f} s, {own.peak_gb:.2f} GB", versus(own, other)])
    print_table(["Mean count", "Effects", "hdfe_models", "fereg"], rows)


if __name__ == "__main__":
    main()
