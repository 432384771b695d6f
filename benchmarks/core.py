"""From frame to clustered errors, beside fereg, pyfixest and within-py: `python -m benchmarks.core`."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from os import environ

import numpy as np
import pandas as pd

from benchmarks.data import REGRESSORS
from benchmarks.harness import Job, Measured, compare, print_table
from benchmarks.panels import SLOPES

TWO_WAY, THREE_WAY = "worker + firm + year", "worker + firm + job + year"
CORE = [(panel, effects) for panel in ("portugal-2m", "sparse-2m") for effects in (TWO_WAY, THREE_WAY)] + [
    ("germany", TWO_WAY)
]
OTHER = [(panel, TWO_WAY) for panel in ("uniform", "chain", "norway")] + [
    ("portugal-2m", effects) for effects in ("worker", "worker^firm + year")
]


def ours(effects: str, panel: pd.DataFrame, ids: str | None = None) -> Callable[[], np.ndarray]:
    import hdfe_models as hm

    if ids:
        panel = panel.assign(
            **{name: (name[0] + panel[name].astype(str)).astype(ids) for name in ("worker", "firm", "job")}
        )
    return lambda: hm.model(f"lnw ~ {REGRESSORS} | {effects}", panel).fit(cluster="firm").params.to_numpy()


def demeaned_by_within(effects: str, panel: pd.DataFrame) -> Callable[[], np.ndarray]:
    """A solver alone, so its time holds the coding of the ids and the slopes, but no standard errors."""
    import within

    def work() -> np.ndarray:
        codes = np.array([pd.factorize(panel[name])[0] for name in effects.split(" + ")], np.uint32).T
        left = within.solve_batch(codes, panel[[*SLOPES, "lnw"]].to_numpy(float)).demeaned
        products = left.T @ left
        return np.linalg.solve(products[:-1, :-1], products[:-1, -1])

    return work


def peer(package: str, effects: str, panel: pd.DataFrame) -> Callable[[], np.ndarray]:
    if package == "within-py":
        return demeaned_by_within(effects, panel)
    module = __import__(package)
    # pyfixest's default, alternating projections, does not converge on the sparse panels.
    options = {"demeaner": module.LsmrDemeaner()} if package == "pyfixest" else {}
    return lambda: (
        module.feols(f"lnw ~ {REGRESSORS} | {effects}", panel, vcov={"CRV1": "firm"}, **options).coef().to_numpy()
    )


def versus(own: Measured, other: Measured | None) -> str:
    if other is None:
        return "did not finish"
    if not np.allclose(own.value, other.value, rtol=1e-4, atol=0):
        raise SystemExit(f"The slopes disagree: {own.value} against {other.value}")
    return f"{other.seconds:.2f} s ({other.seconds / own.seconds:.1f}x), {other.peak_gb:.2f} GB"


def against_peers(cases: list[tuple[str, str]], peers: list[str], repeats: int, limit: float) -> None:
    rows, ratios = [], []
    for panel, effects in cases:
        jobs: dict[str, Job] = {"ours": partial(ours, effects)} | {name: partial(peer, name, effects) for name in peers}
        found = compare(jobs, panel, repeats, limit)
        own = found.pop("ours")
        assert own is not None, f"hdfe_models did not finish {panel}"
        rows.append(
            [
                panel,
                effects,
                f"{own.seconds:.2f} s, {own.peak_gb:.2f} GB",
                *(versus(own, run) for run in found.values()),
            ]
        )
        if (panel, effects) in CORE and (fereg := found.get("fereg")):
            ratios.append(fereg.seconds / own.seconds)
    print_table(["Panel", "Effects", "hdfe_models", *peers], rows)
    if ratios:
        print(f"\nGeometric mean of {len(ratios)} core cases: {statistics.geometric_mean(ratios):.1f}x fereg")


def string_ids(repeats: int) -> None:
    rows = []
    for effects in (TWO_WAY, THREE_WAY):
        found = compare(
            {str(ids): partial(ours, effects, ids=ids) for ids in (None, "str", "object")}, "portugal-2m", repeats
        )
        base, *others = (run.seconds for run in found.values() if run)
        rows.append([effects, f"{base:.2f} s", *(f"{seconds / base:.1f}x" for seconds in others)])
    print_table(["portugal-2m", "Integer ids", "Arrow strings", "Python strings"], rows)


def start_up() -> None:
    frame = "import numpy as np, pandas as pd; r = np.random.default_rng(0); n = 20000; "
    frame += "d = pd.DataFrame(dict(y=r.random(n), x=r.random(n), a=r.integers(0, 3000, n), b=r.integers(0, 900, n))); "
    scripts = {
        "hdfe_models": "import hdfe_models as hm; hm.model('y ~ x | a + b', d).fit(cluster='b').bse",
        "pyfixest": "import pyfixest as pf; pf.feols('y ~ x | a + b', d, vcov={'CRV1': 'b'}).se()",
    }
    with tempfile.TemporaryDirectory() as cache:

        def seconds(script: str) -> float:
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-W", "ignore", "-c", frame + script],
                env=environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            return time.perf_counter() - start

        rows = [
            [name, f"{seconds(script):.1f} s", f"{statistics.median(seconds(script) for _ in range(3)):.1f} s"]
            for name, script in scripts.items()
        ]
    print_table(["Import and a small fit", "First ever", "Afterwards"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "shapes", "strings", "start-up"])
    parser.add_argument("--peers", nargs="*", default=["fereg", "pyfixest", "within-py"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=120, help="seconds per process")
    arguments = parser.parse_args()
    if "peers" in arguments.parts:
        against_peers(CORE, arguments.peers, arguments.repeats, arguments.limit)
    if "shapes" in arguments.parts:
        against_peers(OTHER, ["fereg"], arguments.repeats, arguments.limit)
    if "strings" in arguments.parts:
        string_ids(arguments.repeats)
    if "start-up" in arguments.parts:
        start_up()


if __name__ == "__main__":
    main()
