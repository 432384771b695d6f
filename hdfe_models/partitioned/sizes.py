"""About how many levels each effect has, from the smallest hashes of its ids.

Dask's nunique_approx needs 32 words per row, which makes it the slowest and largest step of a fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Keys
from hdfe_models.partitioned.runner import Runner

_KEPT = 2**14  # exact up to this many levels, and within about 1% beyond


def estimate_sizes(data: Any, effects: Sequence[tuple[str, ...]], runner: Runner) -> list[float]:
    partitions = data[list(dict.fromkeys(name for factors in effects for name in factors))].to_delayed()
    sketches = runner.fold(runner.map(_sketch, partitions, effects=effects), _unite)
    return [len(own) if len(own) < _KEPT else _KEPT * 2.0**64 / float(own[-1]) for own in sketches]


def _sketch(partition: pd.DataFrame, effects: Sequence[tuple[str, ...]]) -> list[Keys]:
    hashes = (pd.util.hash_pandas_object(partition[list(factors)], index=False) for factors in effects)
    return [np.sort(own.unique())[:_KEPT].copy() for own in hashes]


def _unite(one: list[Keys], two: list[Keys]) -> list[Keys]:
    return [np.union1d(left, right)[:_KEPT] for left, right in zip(one, two, strict=True)]
