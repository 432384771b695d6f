"""National scale, wide designs and Dask: `python -m benchmarks.scale`. Needs about 16 GB for fereg."""

import argparse
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.core import THREE_WAY, TWO_WAY, ours, peer, versus
from benchmarks.data import REGRESSORS, load, path_of
from benchmarks.harness import Job, compare, memory_gb, print_table, reset_peak
from benchmarks.models import censored, leave_out, shares
from benchmarks.panels import SLOPES

_CATEGORIES = {"qualification": 6, "occupation": 6, "industry": 10, "size": 10, "region": 10, "profit": 5}
_FURTHER_NUMERIC = 18  # with 5 slopes and 41 dummies, 64 regressors


def read_twice(panel: pd.DataFrame) -> Callable[[], float]:
    """The floor for any method: one pass over the columns for the slopes, and one for the errors."""
    columns = [panel[name].to_numpy() for name in [*SLOPES, "lnw", "worker", "firm", "job", "year"]]
    return lambda: sum(float(column.sum()) for column in 2 * columns)


def wide(panel: pd.DataFrame) -> Callable[[], tuple[int, int]]:
    rng = np.random.default_rng(0)
    extra = {name: rng.integers(0, levels, len(panel), np.int8) for name, levels in _CATEGORIES.items()}
    numeric = {f"v{number}": rng.normal(size=len(panel)) for number in range(_FURTHER_NUMERIC)}
    panel = pd.concat([panel, pd.DataFrame(extra | numeric, copy=False)], axis=1)
    terms = " + ".join([REGRESSORS, *numeric, *(f"C({name})" for name in extra)])
    return lambda: (
        len(panel),
        len(hm.model(f"lnw ~ {terms} | worker + firm + year", panel).fit(cluster="firm").params),
    )


def national(with_peer: bool) -> None:
    jobs = {"ours": partial(ours, THREE_WAY), "floor": read_twice}
    rows, runs = [], []
    for panel in ("portugal-2m", "portugal"):
        found = compare(jobs | ({"fereg": partial(peer, "fereg", THREE_WAY)} if with_peer else {}), panel, limit=600)
        own, floor = found["ours"], found["floor"]
        assert own is not None and floor is not None
        runs.append(own)
        rows.append(
            [
                panel,
                f"{own.seconds:.1f} s, {own.peak_gb:.1f} GB",
                versus(own, found.get("fereg")),
                f"{own.seconds / floor.seconds:.0f}x {floor.seconds:.2f} s",
            ]
        )
    print_table(["Panel", "hdfe_models", "fereg", "Against reading the columns twice"], rows)
    small, large = runs
    beyond = (large.peak_gb - large.before_gb) / (small.peak_gb - small.before_gb)
    print(
        f"\nGrowth: time {large.seconds / small.seconds:.1f}x, "
        f"memory {large.peak_gb / small.peak_gb:.1f}x ({beyond:.1f}x beyond the frame)"
    )


def analyses() -> None:
    jobs: dict[str, Job] = {
        "fit": partial(ours, TWO_WAY),
        "fit, effects and plug-in shares": partial(shares, TWO_WAY),
        "Tobit": partial(censored, "tobit"),
        "leave-out without regressors": leave_out,
    }
    small, large = (compare(jobs, panel, limit=900) for panel in ("portugal-2m", "portugal"))
    base = large["fit"]
    assert base is not None
    rows = [
        [
            name,
            f"{run.seconds:.0f}",
            f"{run.seconds / base.seconds:.1f}x",
            f"{run.peak_gb:.1f}",
            f"{run.seconds / tenth.seconds:.0f}x",
        ]
        for name in jobs
        if (run := large[name]) and (tenth := small[name])
    ]
    print_table(["portugal", "Seconds", "Multiple", "Peak GB", "Against a tenth of the rows"], rows)


def wide_design() -> None:
    run = compare({"wide": wide}, "germany", repeats=1)["wide"]
    assert run is not None
    rows, regressors = run.value
    design, used = rows * regressors * 8 / 1e9, run.peak_gb - run.before_gb
    print(
        f"\ngermany, {regressors} regressors: {run.seconds:.1f} s, "
        f"{used:.2f} GB beyond the frame, {used / design:.2f}x the dense design"
    )


def _write_and_fit(panel: str, text: str, folder: str) -> np.ndarray:
    frame = load(panel)
    for number, start in enumerate(range(0, len(frame), 1_000_000)):
        frame.iloc[start : start + 1_000_000].to_parquet(f"{folder}/{number:03}.parquet", index=False)
    res = hm.model(text, frame).fit(cluster="firm")
    return np.r_[res.params, res.bse]


def on_a_cluster(panel: str) -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    text, rows = f"lnw ~ {REGRESSORS} | {THREE_WAY}", []
    with tempfile.TemporaryDirectory(dir=path_of(panel).parent) as folder:
        # In a process of its own, so that the rows never count towards the driver's memory.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            expected_numbers = pool.apply(_write_and_fit, (panel, text, folder))
        options: dict[str, Any] = {
            "threads_per_worker": 1,
            "memory_limit": "3GB",
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            seconds = 0.0
            for title in ("undisturbed", "one worker killed halfway"):
                before = set(client.nthreads())
                if seconds:
                    victim = next(iter(client.run(os.getpid).values()))
                    threading.Timer(seconds / 2, os.kill, (victim, signal.SIGKILL)).start()
                reset_peak()
                start = time.perf_counter()
                res = hm.model(text, dd.read_parquet(folder)).fit(cluster="firm")
                seconds, gap = (
                    time.perf_counter() - start,
                    np.abs(np.r_[res.params, res.bse] / expected_numbers - 1).max(),
                )
                peaks = max(client.run(memory_gb, "VmHWM").values()), memory_gb("VmHWM")
                lost = len(before - set(client.nthreads()))
                rows.append([title, f"{seconds:.0f}", f"{gap:.0e}", *(f"{peak:.1f}" for peak in peaks), lost])
                del res
    titles = ["Seconds", "Largest relative gap", "Worker peak GB", "Driver peak GB", "Workers lost"]
    print_table([f"{panel} on two workers", *titles], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["national", "analyses", "wide", "dask"])
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--dask-panel", default="portugal")
    arguments = parser.parse_args()
    if "national" in arguments.parts:
        national(not arguments.no_peer)
    if "analyses" in arguments.parts:
        analyses()
    if "wide" in arguments.parts:
        wide_design()
    if "dask" in arguments.parts:
        on_a_cluster(arguments.dask_panel)


if __name__ == "__main__":
    main()
