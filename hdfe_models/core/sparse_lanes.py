"""A sparse matrix times a block of lanes, into a buffer that the caller reuses."""

import numpy as np
from scipy import sparse

from hdfe_models.core.lanes import AHEAD, Width, load, prefetch, store, zeros
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints

_NO_CODES = np.empty(0, np.uint8)


def times(matrix: sparse.csr_array, block: Floats, out: Floats) -> Floats:
    """out = matrix @ block."""
    _times(matrix.indptr, matrix.indices, matrix.data, block, out, (0,) * block.shape[1])
    return out


def transposed_times(matrix: sparse.csr_array, block: Floats, out: Floats, codes: Ints = _NO_CODES) -> Floats:
    """out = matrix.T @ block, or matrix.T @ block[codes]."""
    out[:] = 0
    _add_transposed(matrix.indptr, matrix.indices, matrix.data, block, codes, out, (0,) * block.shape[1])
    return out


@kernel
def _times(pointers: Ints, indices: Ints, data: Floats, block: Floats, out: Floats, width: Width) -> None:
    for row in range(len(pointers) - 1):
        total = zeros(width)
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            prefetch(block, indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width))
            total += data[entry] * load(block, indices[entry], width)
        store(out, row, total)


@kernel
def _add_transposed(
    pointers: Ints, indices: Ints, data: Floats, block: Floats, codes: Ints, out: Floats, width: Width
) -> None:
    for row in range(len(pointers) - 1):
        value = load(block, np.int64(codes[row]) if len(codes) else row, width)
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            prefetch(out, indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width))
            store(out, indices[entry], load(out, indices[entry], width) + data[entry] * value)
