"""The rows of mixed.py, collapsed to cells in which no effect varies, such as matches.

Every term is constant in a cell, so a column's deviations from its cell means are orthogonal to all of them:

    columns' P columns = means' P means + within,   within = deviations' W deviations

with the cells' total weights in P. The iterations then cost one row per cell.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram, row_chunks
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats
from hdfe_models.solver.terms import Term, by_size

_WORTHWHILE = 0.6  # cells per row


class Cells:
    """Takes over the columns. Where collapsing is impossible or gains little, each row is a cell."""

    def __init__(self, terms: Sequence[Term], weights: Floats | None, columns: Floats) -> None:
        self._groups, self._deviations = _cells_of(terms), columns
        self.terms, self.weights, self.columns = list(terms), weights, columns
        self.within = np.zeros((len(columns), len(columns)))
        if self._groups is not None:
            first = self._groups.first_rows()
            self.terms, self.weights = [term.take(first) for term in terms], self._groups.totals(weights)
            self.columns = self._groups.means(columns, weights)
            self._add(self.columns, np.subtract)
            self.within = gram(columns, weights)

    def by_row(self, projected: Floats) -> Floats:
        """The rows' projected columns, from the cells'. It can be asked once."""
        if self._groups is None:
            return projected
        self._add(projected, np.add)
        return self._deviations

    def _add(self, by_cell: Floats, operation: np.ufunc) -> None:
        assert self._groups is not None
        codes, columns = self._groups.codes, self._deviations

        def apply(rows: slice) -> None:
            operation(columns[:, rows], np.take(by_cell, codes[rows], axis=1), out=columns[:, rows])

        in_parallel(apply, row_chunks(columns), len(codes))


def _cells_of(terms: Sequence[Term]) -> Groups | None:
    if any(term.values is not None for term in terms):
        return None
    cells = reduce(Groups.cross, [terms[index].groups for index in by_size(terms)])
    return cells if cells.size < _WORTHWHILE * len(cells.codes) else None
