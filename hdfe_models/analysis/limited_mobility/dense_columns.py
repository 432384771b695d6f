"""Passes over the rows with the columns D of design.py, which build each row's values as they go."""

import numpy as np

from hdfe_models.core.lanes import AHEAD, Width, load, prefetch, store, zeros
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints

Columns = tuple[Floats, Ints, Ints, Floats]  # the regressors, each dummy's place in D, the cells, and the weights
Compressed = tuple[Ints, Ints, Floats]  # a sparse matrix with one row per row


@kernel
def add_by_column(
    columns: Columns, coefficients: Floats, by_cell: Floats, matrix: Compressed, out: Floats, width: Width
) -> None:
    """out += matrix'W (D coefficients - by_cell)."""
    regressors, dummies, cells, weights = columns
    pointers, indices, data = matrix
    for row in range(len(cells)):
        value = zeros(width) - load(by_cell, cells[row], width)
        for regressor in range(len(regressors)):
            value += regressors[regressor, row] * load(coefficients, regressor, width)
        for term in range(len(dummies)):
            value += load(coefficients, dummies[term, row], width)
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            store(out, indices[entry], load(out, indices[entry], width) + weights[row] * data[entry] * value)


@kernel
def add_sums(columns: Columns, matrix: Compressed, block: Floats, sums: Floats, by_cell: Floats, width: Width) -> None:
    """With v = W matrix block: sums += D'v, and by_cell += the cells' sums of v."""
    regressors, dummies, cells, weights = columns
    pointers, indices, data = matrix
    for row in range(len(cells)):
        value = zeros(width)
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            prefetch(block, indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width))
            value += weights[row] * data[entry] * load(block, indices[entry], width)
        store(by_cell, cells[row], load(by_cell, cells[row], width) + value)
        for regressor in range(len(regressors)):
            store(sums, regressor, load(sums, regressor, width) + regressors[regressor, row] * value)
        for term in range(len(dummies)):
            store(sums, dummies[term, row], load(sums, dummies[term, row], width) + value)


@kernel
def add_dummy_shares(dummies: Ints, cells: Ints, weights: Floats, totals: Floats, means: Floats, cross: Floats) -> None:
    """Each dummy's mean by cell, and the dummies' weighted cross-products."""
    for row in range(len(cells)):
        for one in range(len(dummies)):
            means[dummies[one, row], cells[row]] += weights[row] / totals[cells[row]]
            for two in range(len(dummies)):
                cross[dummies[one, row], dummies[two, row]] += weights[row]
