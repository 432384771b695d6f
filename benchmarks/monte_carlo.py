"""What the replication scripts share."""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import pandas as pd

Replicate = Callable[[Callable[[int], dict[Any, float]], int], pd.DataFrame]


def arguments(description: str | None, replications: int, parts: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--replications", type=int, default=replications)
    return parser.parse_args()


@contextmanager
def replicator() -> Iterator[Replicate]:
    """Runs one seed per task, on one single-threaded process per core. Gives one row per seed."""
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=warnings.simplefilter, initargs=("ignore",)) as pool:
        yield lambda draw, count: pd.DataFrame(list(pool.map(draw, range(count), chunksize=5)))


def covers(results: Any, name: str, truth: float) -> bool:
    low, high = results.conf_int().loc[name]
    return bool(low <= truth <= high)
