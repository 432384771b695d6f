"""The block of P₀ for each set of cells that is left out together, in units where the weights are one.

Exactly, it comes from the inverse of the reduced system. Otherwise from d normal probes z: within a block, the sums of
squares F of P₀z and R of z - P₀z are independent Wishart matrices with means d P₀ and d (I - P₀). So for n cells

    (I - P₀)⁻¹  is estimated without bias by  I + c F R⁻¹,    c = (d - n - 1) / d,

and I - P₀ is taken as T^-½ R T^-½ with T = R + c F, which is that for one cell and its symmetric form for several. This
refines the random projection of Kline, Saggio and Sølvsten (2020). A worker with one cell has P₀ = 1, and needs no
probe.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY, Probing
from hdfe_models.analysis.limited_mobility.design import CollapsedDesign
from hdfe_models.core.draws import DRAWS_PER_BLOCK, normal_lanes
from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import Width, across, load, new_block
from hdfe_models.core.runtime import in_parallel, kernel, stop_if_abandoned
from hdfe_models.core.sparse_lanes import times, transposed_times
from hdfe_models.core.types import Floats, Ints
from hdfe_models.solver.exact import ExactProjection, quadratic_forms
from hdfe_models.solver.levels import LevelSolver
from hdfe_models.solver.solver import Solver

_PROBE_TOL = 1e-5


class Pairs:
    """The entries of a block-diagonal matrix over the cells, stored flat, block by block and row by row."""

    def __init__(self, block_of: Groups) -> None:
        self.sizes, self.first_cells = block_of.counts(), block_of.starts()[:-1]
        self.row_starts = np.r_[0, np.cumsum(self.sizes[block_of.codes], dtype=np.int64)]  # by cell
        self.place = (np.arange(len(block_of.codes)) - self.first_cells[block_of.codes]).astype(
            np.int32
        )  # in its block
        self.one = np.repeat(np.arange(len(self.place), dtype=np.int32), np.diff(self.row_starts))
        self.two = (
            np.arange(len(self.one)) - (self.row_starts[:-1] - self.first_cells[block_of.codes])[self.one]
        ).astype(np.int32)

    @cached_property
    def diagonal(self) -> Ints:
        return self.row_starts[:-1] + self.place

    def stacks(self) -> Iterator[Ints]:
        """For each size n of block, the positions of those blocks' entries, shaped (blocks, n, n)."""
        for size in np.flatnonzero(np.bincount(self.sizes)):
            starts = self.row_starts[self.first_cells[self.sizes == size]]
            yield starts[:, None, None] + np.arange(size * size).reshape(size, size)

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, self.two, self.row_starts), shape=(len(self.place),) * 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Leverages:
    pairs: Pairs
    slack: Floats  # I - P₀
    fold_factors: Floats | None  # (folds, blocks): how each fold's probes alone would scale a leave-out residual

    @cached_property
    def inverse_slack(self) -> sparse.csr_array:
        """(I - P₀)⁺."""
        inverse = np.empty(len(self.slack))
        for stack in self.pairs.stacks():
            inverse[stack] = _spectral(
                self.slack[stack], lambda values: (values > FITTED_EXACTLY) / np.maximum(values, FITTED_EXACTLY)
            )
        return self.pairs.matrix(inverse)


def exact_leverages(design: CollapsedDesign, projection: ExactProjection) -> Leverages:
    assert design.block_of is not None
    pairs, primary = Pairs(design.block_of), projection.groups
    one, two, within = pairs.one, pairs.two, projection.within
    own = quadratic_forms(within, projection.inverse)
    shared, apart = own[one], np.flatnonzero(one != two)
    if len(apart):
        summed = quadratic_forms(within[one[apart]] + within[two[apart]], projection.inverse)
        shared[apart] = (summed - own[one[apart]] - own[two[apart]]) / 2
    shared += (primary.codes[one] == primary.codes[two]) / primary.sums(design.totals)[primary.codes[one]]
    slack = (one == two) - shared * np.sqrt(design.totals[one] * design.totals[two])
    return Leverages(pairs=pairs, slack=slack, fold_factors=None)


def probed_leverages(design: CollapsedDesign, probing: Probing, tick: Callable[[], None]) -> Leverages:
    assert design.block_of is not None
    pairs, primary = Pairs(design.block_of), design.solver.terms[0].groups
    is_shared = primary.counts()[primary.codes] > 1
    probed = np.flatnonzero(is_shared)
    slack = np.zeros(len(pairs.one))
    if not len(probed):
        return Leverages(pairs=pairs, slack=slack, fold_factors=None)
    solver = Solver([term.take(probed) for term in design.solver.terms], design.totals[probed], design.solver.precision)
    entries, position = (
        np.flatnonzero(is_shared[pairs.one] & is_shared[pairs.two]),
        (np.cumsum(is_shared) - 1).astype(np.int32),
    )
    one, two = position[pairs.one[entries]], position[pairs.two[entries]]
    keys, root = design.keys[probed], np.sqrt(design.totals[probed])
    levels = LevelSolver(solver)
    rooted = sparse.csr_array(sparse.diags_array(root) @ levels.design)
    spare: list[list[Floats]] = []

    def squares_of(fold: range) -> Floats:
        squares = np.zeros((2, len(entries)))
        try:
            blocks = spare.pop()
        except IndexError:
            blocks = [new_block(size, DRAWS_PER_BLOCK) for size in (len(keys), len(keys), levels.size)]
        drawn, fitted, effects = blocks
        for number in fold:
            transposed_times(rooted, normal_lanes(keys, probing.seed, number, out=drawn), effects)
            times(rooted, levels.solve(effects, _PROBE_TOL, max(len(keys) - levels.size, 0)), fitted)
            _add_squares(drawn, fitted, one, two, squares, (0,) * DRAWS_PER_BLOCK)
            stop_if_abandoned()
            tick()
        spare.append(blocks)
        return squares

    folds, draws = probing.folds(), probing.blocks * DRAWS_PER_BLOCK
    by_fold = in_parallel(squares_of, folds, len(probed))
    spare.clear()
    fitted, residual = np.zeros((2, len(slack)))
    fitted[pairs.diagonal] = draws
    fitted[entries], residual[entries] = np.sum(by_fold, axis=0)
    for stack in pairs.stacks():
        shrink = max(draws - stack.shape[1] - 1, 1) / draws
        inverse_root = _spectral(
            residual[stack] + shrink * fitted[stack], lambda values: np.maximum(values, 1e-12) ** -0.5
        )
        slack[stack] = (
            inverse_root * residual[stack] * inverse_root
            if stack.shape[1] == 1
            else inverse_root @ residual[stack] @ inverse_root
        )

    # A block's first cell stands for it.
    leading = np.flatnonzero((pairs.place[pairs.one[entries]] == 0) & (one == two) & (slack[entries] > FITTED_EXACTLY))
    inverses = np.array(
        [
            1 + (1 - 2 / (len(fold) * DRAWS_PER_BLOCK)) * squares[0, leading] / squares[1, leading]
            for fold, squares in zip(folds, by_fold, strict=True)
        ]
    )
    factors = np.ones((len(folds), len(pairs.sizes)))
    shares = np.array([len(fold) for fold in folds]) / probing.blocks
    factors[:, design.block_of.codes[pairs.one[entries[leading]]]] = inverses / (shares @ inverses)
    return Leverages(pairs=pairs, slack=slack, fold_factors=factors)


def _spectral(stack: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """A function of each symmetric matrix, through its eigenvalues."""
    if stack.shape[1] == 1:
        return function(stack)
    values, vectors = np.linalg.eigh(stack)
    return (vectors * function(values)[:, None, :]) @ vectors.transpose(0, 2, 1)


@kernel
def _add_squares(drawn: Floats, fitted: Floats, one: Ints, two: Ints, squares: Floats, width: Width) -> None:
    for entry in range(len(one)):
        first, second = load(fitted, one[entry], width), load(fitted, two[entry], width)
        squares[0, entry] += across(first * second)
        squares[1, entry] += across(
            (load(drawn, one[entry], width) - first) * (load(drawn, two[entry], width) - second)
        )
