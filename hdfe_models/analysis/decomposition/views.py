"""What moments are taken over: rows or the means of units, under some weights, within each of some groups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.runtime import chunks, in_parallel
from hdfe_models.core.types import Floats, Ints, or_ones

_STRETCH = 1 << 15


@dataclass(frozen=True, eq=False, kw_only=True)
class Lens:
    """A view of values that are given by cell. Its `points` each either repeat a cell or average several."""

    points: Groups | None  # of the rows; None if they are the rows themselves
    weights: Floats | None
    groups: Groups | None
    count: int
    cells: Ints | None = None
    averaging: sparse.csr_array | None = None

    @cached_property
    def members(self) -> list[Ints | slice]:
        """The points of each group."""
        if self.groups is None:
            return [slice(None)]
        order, starts = self.groups.order()
        return [*np.split(order, starts[1:-1])]

    @cached_property
    def totals(self) -> Floats:
        """The weight of each group."""
        if self.groups is not None:
            return self.groups.totals(self.weights)
        return np.array([self.count if self.weights is None else self.weights.sum()], float)

    def matrix(self, cells: int) -> sparse.csr_array:
        if self.averaging is not None:
            return self.averaging
        columns = np.arange(cells) if self.cells is None else self.cells
        return sparse.csr_array((np.ones(self.count), columns, np.arange(self.count + 1)), shape=(self.count, cells))

    def shares(self, group: int) -> Floats:
        """Each point's share of the group's weight."""
        weights = or_ones(self.weights, self.count) * (True if self.groups is None else self.groups.codes == group)
        return weights / weights.sum()

    def moments(self, columns_at: Callable[[slice], Floats]) -> tuple[Floats, Floats]:
        """The means and covariances by group, of columns that are given for any stretch of rows."""
        if self.averaging is None and self.groups is None:
            return self._pooled_moments(columns_at)
        columns = columns_at(slice(None))
        values = columns if self.averaging is None else np.array([self.averaging @ column for column in columns])
        means, covariances = [], []
        for members in self.members:
            inside, weights = (
                np.array(values[:, members], order="C"),
                None if self.weights is None else self.weights[members],
            )
            total = inside.shape[1] if weights is None else weights.sum()
            means.append((inside.sum(axis=1) if weights is None else np.einsum("cn,n->c", inside, weights)) / total)
            inside -= means[-1][:, None]
            covariances.append(gram(inside, weights) / total)
        return np.array(means), np.array(covariances)

    def _pooled_moments(self, columns_at: Callable[[slice], Floats]) -> tuple[Floats, Floats]:
        """Within stretches that stay in the cache, and then between them."""

        def of_stretch(rows: slice) -> tuple[float, Floats, Floats]:
            values, weights = columns_at(rows), None if self.weights is None else self.weights[rows]
            total = values.shape[1] if weights is None else weights.sum()
            mean = (values.sum(axis=1) if weights is None else np.einsum("cn,n->c", values, weights)) / (total or 1)
            values -= mean[:, None]
            return total, mean, gram(values, weights)

        totals, means, within = map(np.array, zip(*in_parallel(of_stretch, chunks(self.count, _STRETCH)), strict=True))
        mean = totals @ means / totals.sum()
        between = (means - mean).T * totals @ (means - mean)
        return mean[None], (within.sum(axis=0) + between)[None] / totals.sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    rows: int
    weights: Floats | None
    groups: Groups | None = None
    units: Groups | None = None
    weighs_units: bool = False  # by their total weight, instead of once each

    @cached_property
    def of_rows(self) -> Lens:
        return self.of_cells(None)

    def of_cells(self, cells: Groups | None) -> Lens:
        if self.units is None and cells is None:
            return Lens(points=None, weights=self.weights, groups=self.groups, count=self.rows)
        points = self.units or cells
        assert points is not None
        points = points if self.groups is None else points.cross(self.groups)
        first, totals = points.first_rows(), points.totals(self.weights)
        groups = None if self.groups is None else Groups(self.groups.codes[first], self.groups.size)
        if self.units is None and cells is not None:
            return Lens(points=points, weights=totals, groups=groups, count=points.size, cells=cells.codes[first])
        shares = or_ones(self.weights, self.rows) / np.where(totals > 0, totals, 1)[points.codes]
        columns, size = (np.arange(self.rows), self.rows) if cells is None else (cells.codes, cells.size)
        averaging = sparse.csr_array((shares, (points.codes, columns)), shape=(points.size, size))
        weights = totals if self.weighs_units else (totals > 0).astype(float)
        return Lens(points=points, weights=weights, groups=groups, count=points.size, averaging=averaging)
