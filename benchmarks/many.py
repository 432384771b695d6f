"""Ten specifications at once, beside one fit and ten separate ones: `python -m benchmarks.many`."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.core import THREE_WAY, TWO_WAY
from benchmarks.data import REGRESSORS
from benchmarks.harness import Job, compare, print_table

OUTCOMES, TERMS = ("lnw", "pay"), REGRESSORS.split(" + ")


def with_pay(panel: pd.DataFrame) -> pd.DataFrame:
    return panel.assign(pay=np.exp(panel["lnw"]))


def separately(formulas: list[str], panel: pd.DataFrame) -> Callable[[], list[np.ndarray]]:
    import hdfe_models as hm

    panel = with_pay(panel)

    def work() -> list[np.ndarray]:
        fits = [hm.model(formula, panel).fit(cluster="firm") for formula in formulas]
        return [fit.bse.to_numpy() for fit in fits]

    return work


def together(formula: str, panel: pd.DataFrame) -> Callable[[], list[np.ndarray]]:
    import hdfe_models as hm

    panel = with_pay(panel)
    return lambda: [fit.bse.to_numpy() for fit in hm.fit_many(formula, panel, cluster="firm").values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", default="portugal-2m")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    rows = []
    for effects in (TWO_WAY, THREE_WAY):
        sides = [" + ".join(TERMS[: count + 1]) for count in range(len(TERMS))]
        jobs: dict[str, Job] = {
            "one": partial(separately, [f"lnw ~ {REGRESSORS} | {effects}"]),
            "many": partial(together, f"{' + '.join(OUTCOMES)} ~ csw({', '.join(TERMS)}) | {effects}"),
            "ten": partial(separately, [f"{outcome} ~ {side} | {effects}" for outcome in OUTCOMES for side in sides]),
        }
        one, many, ten = compare(jobs, arguments.panel, arguments.repeats).values()
        assert one and many and ten, "a job did not finish"
        if not np.allclose(np.concatenate(many.value), np.concatenate(ten.value), rtol=1e-6, atol=0):
            raise SystemExit("fit_many disagrees with the separate fits")
        cells = [
            f"{run.seconds:.2f} s ({run.seconds / one.seconds:.1f}x), {run.peak_gb:.2f} GB" for run in (one, many, ten)
        ]
        rows.append([effects, *cells])
    print_table(["Effects", "One fit", "Ten by fit_many", "Ten separate fits"], rows)


if __name__ == "__main__":
    main()
