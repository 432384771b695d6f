"""About how many levels each effect has, from the smallest hashes of its ids.

Dask's nunique_approx needs 32 words per row, which makes it the slowest and largest step of a fit.
"""

import numpy as np
import pandas as pd

from hdfe_models.core.types import Keys

_KEPT = 2**14  # exact up to this many levels, and within about 1% beyond


def sketch(hashes: Keys) -> Keys:
    return np.sort(pd.unique(hashes))[:_KEPT].copy()


def unite_sketches(one: Keys, two: Keys) -> Keys:
    return np.union1d(one, two)[:_KEPT]


def estimated_size(smallest: Keys) -> float:
    return len(smallest) if len(smallest) < _KEPT else _KEPT * 2.0**64 / float(smallest[-1])
