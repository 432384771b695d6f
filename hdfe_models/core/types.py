"""Array aliases.

A set of columns is always a C-ordered array of shape (columns, rows), so that each column is
contiguous and can be changed in place.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]

# Kernels take an empty array for "absent": None would compile a second copy of each.
NO_FLOATS: Floats = np.empty(0)


def or_empty(values: Floats | None) -> Floats:
    return NO_FLOATS if values is None else values


def or_ones(weights: Floats | None, size: int) -> Floats:
    return np.ones(size) if weights is None else weights


def weighted(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights
