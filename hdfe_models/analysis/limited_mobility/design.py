"""A least-squares design, split so that most work needs no pass over the rows.

The large effects Z are constant within cells, such as matches, so their projection P₀ is solved with one row per cell.
The regressors and the small effects' dummies, D, add a few columns H = (I - P₀) D `whitening`, with H'WH = I:

    P = P₀ + HH'W,    γ = H'Wy,    coefficients of D = whitening γ,    of Z = b₀(y) - `shifts` γ.

Arrays here have one row per row, cell or level, and one column per right-hand side.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import exact_projection
from hdfe_models.analysis.limited_mobility.dense_columns import (
    Columns,
    Compressed,
    add_by_column,
    add_dummy_shares,
    add_sums,
)
from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys
from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import new_block
from hdfe_models.core.linalg import gram, row_chunks
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.sparse_lanes import transposed_times
from hdfe_models.core.types import NO_FLOATS, Floats, Keys, or_ones
from hdfe_models.errors import UnsupportedError
from hdfe_models.fits.base import LeastSquaresFit
from hdfe_models.solver.exact import ExactProjection, averaging
from hdfe_models.solver.functionals import effect_functionals
from hdfe_models.solver.levels import LevelSolver
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term

_MOST_DUMMIES = 64
_MANY_ROWS = 200_000
_WIDTH = (0,) * DRAWS_PER_BLOCK


@dataclass(frozen=True, eq=False)
class Coefficients:
    effects: dict[str, Floats]
    slopes: Floats | None = None  # None where the large effects were fitted alone
    levels: Floats | None = None  # those effects as one block of the level solver


def indicators(groups: Groups, values: Floats | None = None) -> sparse.csr_array:
    """Rows by groups, with each row's value in its group's column."""
    rows = len(groups.codes)
    pointers = np.arange(rows + 1, dtype=np.int32)
    return sparse.csr_array((or_ones(values, rows), groups.codes, pointers), shape=(rows, groups.size))


def in_lanes(block: Floats) -> Floats:
    """Filled up with columns of zeros."""
    spare = DRAWS_PER_BLOCK - block.shape[1]
    return np.ascontiguousarray(np.pad(block, ((0, 0), (0, spare))) if spare else block)


def _compressed(matrix: sparse.csr_array) -> Compressed:
    return matrix.indptr, matrix.indices, matrix.data


class CollapsedDesign:
    """Each cell lies in one of the `blocks`, and a block's cells are numbered consecutively."""

    def __init__(self, fit: LeastSquaresFit, blocks: Groups | None) -> None:
        structure, sample = fit.structure, fit.sample
        if structure.slopes or structure.spanned or not structure.intercepts:
            raise UnsupportedError(
                "Allowing for the effects' noise needs plain effects, with no slopes and none nested in another. "
                "Write them as in '| worker + firm + year'."
            )
        self.fit, self.blocks, self.weights = fit, blocks, or_ones(sample.weights, sample.size)
        self.cells, large, self.small = _split(structure.intercepts, blocks, sample.network[:2])
        first, self.totals = self.cells.first_rows(), self.cells.totals(sample.weights)
        self.block_of = None if blocks is None else blocks.take(first)
        self.structure = Structure([term.take(first) for term in large], self.totals)
        self.solver = Solver(self.structure.active, self.totals, fit.solver.precision)
        self.tol = 1e-6 if sample.size > _MANY_ROWS else 1e-11
        self.regressors = sample.stack(fit.columns)
        self.regressors -= fit.regression.basis.moments.shift[fit.regression.kept, None]
        self.offsets = np.cumsum([len(self.regressors), *(term.size for term in self.small)])
        places = [term.groups.codes + offset for term, offset in zip(self.small, self.offsets, strict=False)]
        self.dummies = np.array(places, np.int32).reshape(-1, sample.size)
        self.levels = LevelSolver(self.solver)
        self.whitening, self.fitted, self.shifts = self._orthogonalise()

    @cached_property
    def keys(self) -> Keys:
        return distinct(group_keys(self.fit.sample.keys, self.cells))

    @cached_property
    def to_cells(self) -> sparse.csr_array:
        """Takes weighted means."""
        return averaging(self.cells, self.weights)

    @property
    def rank(self) -> int:
        """Of H."""
        return self.whitening.shape[1]

    def _orthogonalise(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """The whitening of D, and the large effects' fit of D whitening by cell and by level."""
        count, weights, cells = len(self.regressors), self.fit.sample.weights, self.cells
        if not self.offsets[-1]:
            return (
                np.empty((0, 0)),
                np.empty((cells.size, 0)),
                {term.name: np.empty((term.size, 0)) for term in self.solver.terms},
            )
        # In these coordinates the regressors are orthonormal once all effects are off, which spares the accuracy.
        to_params, means = self.fit.regression.to_params, np.zeros((self.offsets[-1], cells.size))
        np.matmul(to_params.T, cells.means(self.regressors, weights), out=means[:count])
        products = np.zeros((len(means), len(means)))
        add_dummy_shares(self.dummies, cells.codes, self.weights, self.totals, means, products)
        products[count:, count:] -= gram(means[count:], self.totals)

        def of_deviations(rows: slice) -> Floats:
            """Their products with all of D."""
            deviations = to_params.T @ self.regressors[:, rows] - np.take(means[:count], cells.codes[rows], axis=1)
            factors = None if weights is None else weights[rows]
            sums = [Groups(term.groups.codes[rows], term.size).sums(deviations, factors) for term in self.small]
            return np.hstack([gram(deviations, factors), *sums])

        products[:count] = np.sum(in_parallel(of_deviations, row_chunks(self.regressors), len(self.weights)), axis=0)
        products[count:, :count] = products[:count, count:].T
        coefficients = self.solver.project(means, coefficients=True, tol=self.tol).coefficients
        products += gram(means, self.totals)
        means = NO_FLOATS  # frees them
        scale = np.sqrt(np.r_[np.ones(count), *(term.groups.totals(weights) for term in self.small)])
        values, vectors = np.linalg.eigh(products / np.outer(scale, scale))
        whitening = (vectors / scale[:, None])[:, values > 1e-10] / np.sqrt(values[values > 1e-10])
        stacked = np.empty((self.levels.size, whitening.shape[1]))
        shifts = self._named(stacked)
        for shift, levels in zip(shifts.values(), coefficients, strict=True):
            np.matmul(levels.T, whitening, out=shift)
        whitening[:count] = to_params @ whitening[:count]
        return whitening, self.levels.design @ stacked, shifts

    def _named(self, levels: Floats) -> dict[str, Floats]:
        return {term.name: levels[self.levels.block(index)] for index, term in enumerate(self.solver.terms)}

    def exact_projection(self, exact: bool | None) -> ExactProjection | None:
        """P₀ in explicit form, if that is cheap or is asked for."""
        return exact_projection(self.solver, np.empty((0, self.cells.size)), exact)

    def _small_blocks(self) -> list[tuple[Term, slice]]:
        return [(term, slice(*self.offsets[index : index + 2])) for index, term in enumerate(self.small)]

    @property
    def _columns(self) -> Columns:
        return self.regressors, self.dummies, self.cells.codes, self.weights

    def dense_products(self, matrices: Sequence[sparse.csr_array], gamma: Floats) -> list[Floats]:
        """matrix'WHγ for each matrix, where γ fills a block's lanes."""
        coefficients, by_cell = self.whitening @ gamma, self.fitted @ gamma

        def product(matrix: sparse.csr_array) -> Floats:
            out = new_block(matrix.shape[1], DRAWS_PER_BLOCK)
            add_by_column(self._columns, coefficients, by_cell, _compressed(matrix), out, _WIDTH)
            return out

        return in_parallel(product, matrices, len(self.weights))

    def fit_products(self, pairs: Sequence[tuple[sparse.csr_array, Floats]]) -> tuple[Coefficients, Floats]:
        """b₀ and γ of the rows Σ matrix @ block."""

        def sums_of(pair: tuple[sparse.csr_array, Floats]) -> tuple[Floats, Floats]:
            sums, by_cell = (new_block(size, DRAWS_PER_BLOCK) for size in (self.offsets[-1], self.cells.size))
            add_sums(self._columns, _compressed(pair[0]), pair[1], sums, by_cell, _WIDTH)
            return sums, by_cell

        sums, by_cell = (
            reduce(iadd, each) for each in zip(*in_parallel(sums_of, pairs, len(self.weights)), strict=True)
        )
        levels = transposed_times(self.levels.design, by_cell, self.new_levels())
        return self.fit_sums(levels, self.tol), self.whitening.T @ sums - self.fitted.T @ by_cell

    def new_levels(self) -> Floats:
        return new_block(self.levels.size, DRAWS_PER_BLOCK)

    def fit_sums(self, levels: Floats, tol: float, scale: float = 0.0) -> Coefficients:
        """b₀ from a block of weighted sums by level, which it overwrites."""
        effects = self._named(self.levels.solve(levels, tol, scale))
        if not self._is_connected:
            self.structure.center({name: each.T for name, each in effects.items()})
        return Coefficients(effects, levels=levels)

    def fit_cells(self, means: Floats, tol: float) -> Coefficients:
        """b₀. Spare lanes are zero."""
        return self.fit_sums(
            transposed_times(self.levels.design, in_lanes(means * self.totals[:, None]), self.new_levels()), tol
        )

    def with_dense(self, alone: Coefficients | None, gamma: Floats) -> Coefficients:
        """All coefficients, from b₀ and γ."""
        dense = self.whitening @ gamma
        effects = {
            name: (0 if alone is None else alone.effects[name]) - shift @ gamma for name, shift in self.shifts.items()
        }
        effects |= {term.name: dense[block] for term, block in self._small_blocks()}
        if not self._is_connected:
            self.fit.structure.center({name: levels.T for name, levels in effects.items()})
        return Coefficients(effects, dense[: len(self.regressors)])

    @cached_property
    def _is_connected(self) -> bool:
        """Then normalising only shifts constants between the effects, which no covariance sees."""
        return self.fit.structure.mobility_groups(len(self.fit.structure.intercepts)) == 1

    def split_functional(
        self, level_weights: Mapping[str, Floats], slope_weights: Floats, tol: float
    ) -> tuple[Floats, Floats]:
        """For weights on the coefficients that no normalisation matters to: the weights on the cells' means, and on
        γ."""
        columns = slope_weights.shape[1]
        on = {
            term.name: level_weights.get(term.name, np.zeros((term.size, columns)))
            for term in self.fit.structure.intercepts
        }
        on_gamma = self.whitening.T @ np.vstack([slope_weights, *(on[term.name] for term in self.small)])
        on_gamma -= sum(shift.T @ on[name] for name, shift in self.shifts.items())
        large = {name: np.ascontiguousarray(on[name].T) for name in self.shifts}
        return effect_functionals(self.structure, self.solver, large, tol).T, on_gamma

    def functional(self, level_weights: Mapping[str, Floats]) -> Floats:
        """The rows a for which a @ y is Σ level_weights[name] @ effects[name], with the slopes estimated too.

        As in `effect_functionals`, both have one row per combination.
        """
        fit = self.fit
        rows = effect_functionals(fit.structure, fit.solver, level_weights)
        through_slopes = (rows @ fit.sample.stack(fit.columns).T) @ fit.regression.bread
        return rows - through_slopes @ fit.stored[:-1] * self.weights


def _split(terms: list[Term], blocks: Groups | None, network: tuple[str, ...]) -> tuple[Groups, list[Term], list[Term]]:
    """The cells, the effects that are constant in them, and the small ones that are not. Terms come largest first."""
    cells, large, small = blocks or terms[0].groups, [], []
    for position, term in enumerate(terms):
        is_small = (
            position > 0 and term.name not in network and sum(other.size for other in terms[position:]) <= _MOST_DUMMIES
        )
        if cells.within(term.groups):
            large.append(term)
        elif is_small:
            small.append(term)
        else:
            cells = cells.cross(term.groups)
            large.append(term)
    return cells, large, small
