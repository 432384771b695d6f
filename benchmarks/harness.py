"""Runs each contender in a process of its own, with a time limit."""

import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.data import load, path_of

# Takes a panel, does whatever should not be timed, and returns the work to time.
Job = Callable[[pd.DataFrame], Callable[[], Any]]


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_gb: float  # of the whole process, the frame included
    before_gb: float  # held when the timing starts
    value: Any


def memory_gb(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e9


def reset_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def _child(job: Job, panel: str, warm_up: str | None, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    if warm_up:
        job(load(warm_up))()
    work = job(load(panel))
    reset_peak()
    before, start = memory_gb("VmRSS"), time.perf_counter()
    value = work()
    pipe.send(Measured(time.perf_counter() - start, memory_gb("VmHWM"), before, value))


def _once(job: Job, panel: str, warm_up: str | None, limit: float) -> Measured | None:
    context = multiprocessing.get_context("spawn")
    for name in filter(None, (panel, warm_up)):
        path_of(name)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(job, panel, warm_up, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def compare(
    jobs: dict[str, Job], panel: str, repeats: int = 3, limit: float = 300, warm_up: str | None = "norway"
) -> dict[str, Measured | None]:
    """The median run of each job, taking turns. None for one that failed or ran out of time.

    The warm-up compiles kernels and loads modules. A job that takes over five seconds runs once.
    """
    runs: dict[str, list[Measured | None]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            if all(run and run.seconds < 5 for run in runs[name]):
                runs[name].append(_once(job, panel, warm_up, limit))
    medians: dict[str, Measured | None] = {}
    for name, own in runs.items():
        done = [run for run in own if run]
        middle = statistics.median_low(run.seconds for run in done) if done else None
        medians[name] = next((run for run in done if run.seconds == middle), None)
    return medians


def print_table(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""
    print()
    for row in (titles, ["---"] * len(titles), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
