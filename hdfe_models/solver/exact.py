"""The projection in explicit form, for problems whose reduced system is small.

Let `design` hold the terms other than the primary and then the regressors, and W the weights. By Frisch and Waugh
(1933), the projection on all terms and regressors splits in two:

    within     = design less its weighted means in the primary groups
    inverse    = (within' W within)⁻
    P          = (the primary term's group means) + within inverse within' W
    leverage_r = P_rr = primary_share_r + weights_r within_r' inverse within_r
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import generalized_inverse
from hdfe_models.core.runtime import in_stretches, kernel
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.solver.solver import Solver

_MOST_UNKNOWNS = 3000
_MOST_ENTRIES = 2e7


def averaging(groups: Groups, weights: Floats) -> sparse.csr_array:
    """The matrix that takes weighted group means."""
    order, starts = groups.order()
    shares = weights[order] / np.repeat(groups.sums(weights), np.diff(starts))
    return sparse.csr_array((shares, order, starts.astype(np.int32)), shape=(groups.size, len(weights)))


def quadratic_forms(rows: sparse.csr_array, matrix: Floats) -> Floats:
    """The diagonal of rows @ matrix @ rows.T."""
    out, matrix = np.empty(rows.shape[0]), np.ascontiguousarray(matrix)
    pointers, indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
    in_stretches(
        lambda part: _quadratic_forms(pointers, indices, rows.data, matrix, out, part.start, part.stop), len(out)
    )
    return out


def is_cheap(solver: Solver, regressors: int) -> bool:
    if not solver.terms:
        return False
    layout = solver.layout
    if layout.primary is None or layout.size + regressors > _MOST_UNKNOWNS:
        return False
    groups = solver.terms[layout.primary].groups
    lengths, entries = groups.counts(), float(layout.rows * (regressors + 1))
    if entries > _MOST_ENTRIES:
        return False
    for index in layout.others:
        entries += lengths[groups.codes[groups.cross(solver.terms[index].groups).first_rows()]].sum()
    return bool(entries <= _MOST_ENTRIES)


class ExactProjection:
    """The parts of P. In `design`, the terms come in the layout's order."""

    def __init__(self, solver: Solver, regressors: Floats) -> None:
        layout = solver.layout
        assert layout.primary is not None
        self.groups = solver.terms[layout.primary].groups
        self.weights = or_ones(solver.weights, layout.rows)
        design = layout.design() if layout.order is None else layout.design(np.argsort(layout.order))
        self.design = sparse.hstack([design, sparse.csr_array(regressors.T)], format="csr")
        self.means = averaging(self.groups, self.weights) @ self.design
        self.within = sparse.csr_array(self.design - self.means[self.groups.codes])
        schur = (self.within.T @ sparse.diags_array(self.weights) @ self.within).toarray()
        self.inverse, _ = generalized_inverse(schur, (self.design**2).T @ self.weights)

    @cached_property
    def primary_share(self) -> Floats:
        """Each row's weight in its primary group."""
        return self.weights / self.groups.sums(self.weights)[self.groups.codes]

    def leverages(self) -> Floats:
        return self.primary_share + self.weights * quadratic_forms(self.within, self.inverse)


@kernel
def _quadratic_forms(
    pointers: Ints, indices: Ints, data: Floats, matrix: Floats, out: Floats, start: int, stop: int
) -> None:
    for row in range(start, stop):
        total = 0.0
        for one in range(pointers[row], pointers[row + 1]):
            line = matrix[indices[one]]
            inner = 0.5 * data[one] * line[indices[one]]
            for two in range(pointers[row], one):
                inner += data[two] * line[indices[two]]
            total += 2 * data[one] * inner
        out[row] = total
