"""Real panels, where fixed costs count, beside fereg: `python -m benchmarks.real`.

Data: the Lahman Baseball Database by Sean Lahman; nycflights13, by Hadley Wickham from the US Bureau of Transportation
Statistics; and, if leave_out_panel.csv.gz is in the data folder, the test panel of Raffaele Saggio's LeaveOutTwoWay.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import distribution

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.data import FOLDER
from benchmarks.harness import print_table
from tests import baseball

LEAVE_OUT_PANEL = FOLDER / "leave_out_panel.csv.gz"
_REPEATS = 21


def cases() -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Each panel's name, rows, formula and clusters."""
    yield "baseball", baseball.panel(), "lnw ~ age2 + tenure | player + team + year", "team"
    if LEAVE_OUT_PANEL.exists():
        panel = pd.read_csv(LEAVE_OUT_PANEL)
        yield "leave-out panel", panel.assign(late=1.0 * (panel["year"] > 2000)), "lnw ~ late | worker + firm", "firm"
    flights = pd.read_csv(str(distribution("nycflights13").locate_file("nycflights13/data/flights.csv.zip")))
    yield "nycflights13", flights, "arr_delay ~ dep_delay + air_time | tailnum + dest + month", "dest"


def timed(work: Callable[[], pd.Series]) -> tuple[float, pd.Series]:
    start = time.perf_counter()
    slopes = work()
    return time.perf_counter() - start, slopes


def row_of(name: str, panel: pd.DataFrame, formula: str, cluster: str) -> list[str]:
    import fereg

    jobs = (
        lambda: hm.model(formula, panel).fit(cluster=cluster).params,
        lambda: fereg.feols(formula, panel, vcov={"CRV1": cluster}).coef(),
    )
    _, *rounds = ([timed(job) for job in jobs] for _ in range(_REPEATS + 1))
    np.testing.assert_allclose(*(slopes for _, slopes in rounds[0]), rtol=1e-4)
    own, other = (1000 * statistics.median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
    return [name, f"{len(panel):,}", f"{own:.0f} ms", f"{other:.0f} ms ({other / own:.1f}x)"]


def main() -> None:
    warnings.simplefilter("ignore")
    print_table(["Panel", "Rows", "hdfe_models", "fereg"], [row_of(*case) for case in cases()])


if __name__ == "__main__":
    main()
