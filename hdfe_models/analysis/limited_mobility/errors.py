"""Estimates of the errors' covariance Ω, as `left` @ `right`.T with few entries in each column.

    homoskedastic   Ω = σ²W⁻¹, with σ² = RSS / (N - K)             Andrews, Gill, Schank and Upward (2008)
    leave-out       Ω_g = (y_g - ȳ) r_g',  r_g = (I - P_gg)⁻¹ ê_g   Kline, Saggio and Sølvsten (2020)

r_g is block g's residual from the fit without it, so Ω_g is unbiased under any correlation within the block. Where the
fit cannot do without the block, as for a stayer's mean, no such residual exists. The variance of the deviations from
that mean stands in, which is too low if errors are positively correlated. For any other such direction, σ² does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY, Probing, per_copy
from hdfe_models.analysis.limited_mobility.block_residuals import BlockResiduals, block_residuals
from hdfe_models.analysis.limited_mobility.design import CollapsedDesign
from hdfe_models.analysis.limited_mobility.leverages import Leverages, exact_leverages, probed_leverages
from hdfe_models.core.draws import distinct, group_keys
from hdfe_models.core.groups import Groups, position_type
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Floats, Ints, Keys
from hdfe_models.solver.exact import ExactProjection


@dataclass(frozen=True, eq=False, kw_only=True)
class CellErrors:
    """The covariance of the cells' mean errors, with each pair of columns of equal length."""

    left: sparse.csr_array
    right: sparse.csr_array  # the same object if Ω is its square
    keys: Keys
    blocks: Ints  # whose leave-out residual each column holds, or -1


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorCovariance:
    design: CollapsedDesign
    left: sparse.csr_array
    right: sparse.csr_array

    def covariance(self, functionals: Floats) -> Floats:
        """Of functionals @ y."""
        product = (functionals @ self.left) @ (functionals @ self.right).T
        return (product + product.T) / 2

    def at_cells(self) -> CellErrors:
        design = self.design
        root = sparse.diags_array(np.sqrt(design.fit.estimate.statistics["scale"] / design.totals), format="csr")
        return CellErrors(left=root, right=root, keys=design.keys, blocks=np.full(design.cells.size, -1))


@dataclass(frozen=True, eq=False, kw_only=True)
class LeaveOutErrors(ErrorCovariance):
    """The first columns belong to the blocks, one each. The rest hold the variances that stand in."""

    leverages: Leverages
    residuals: BlockResiduals
    deviations: Floats  # the variance within each block, per unit of weight
    stand_in_blocks: Ints  # of the further columns
    unestimated: int  # blocks that have nothing to go on but σ²

    def steady_covariance(self, functionals: Floats) -> Floats:
        """With ê_g in place of y_g - ȳ, as in CR2: far less noisy, but biased if variances differ between linked
        blocks."""
        blocks, count = self.design.blocks, self.left.shape[1] - len(self.stand_in_blocks)
        assert blocks is not None
        plain, left_out = (
            blocks.sums(functionals, self.design.fit.estimate.residual),
            functionals @ self.right[:, :count],
        )
        stand_ins = (functionals @ self.left[:, count:]) @ (functionals @ self.right[:, count:]).T
        values, vectors = np.linalg.eigh((plain @ left_out.T + left_out @ plain.T) / 2 + stand_ins)
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def by_fold(self) -> list[ErrorCovariance]:
        """As each fold of the probes alone would have it."""
        factors, rest = self.leverages.fold_factors, np.ones(len(self.stand_in_blocks))
        return [
            ErrorCovariance(
                design=self.design, left=self.left, right=self.right @ sparse.diags_array(np.r_[fold, rest])
            )
            for fold in (() if factors is None else factors)
        ]

    def at_cells(self) -> CellErrors:
        design = self.design
        assert design.blocks is not None and design.block_of is not None
        to_cells, rows = design.to_cells, len(design.weights)
        left, right = in_parallel(lambda side: to_cells @ side, [self.left, self.right], rows)
        sizes = in_parallel(lambda side: np.sqrt(design.totals @ side**2), [left, right], rows)
        sigma = np.sqrt(design.fit.estimate.statistics["scale"])
        used = np.flatnonzero((sizes[0] > 1e-9 * sigma) & (sizes[1] > 1e-9 * sigma))
        balance = np.sqrt(sizes[1][used] / sizes[0][used])
        block_keys = distinct(group_keys(design.keys, design.block_of))
        keys = distinct(np.r_[block_keys, block_keys[self.stand_in_blocks] * np.uint64(3)])
        left, right = left[:, used], right[:, used]
        left.data *= balance[left.indices]
        right.data /= balance[right.indices]
        return CellErrors(left=left, right=right, keys=keys[used], blocks=np.where(used < design.blocks.size, used, -1))


def homoskedastic_errors(design: CollapsedDesign) -> ErrorCovariance:
    root = sparse.diags_array(np.sqrt(design.fit.estimate.statistics["scale"] / design.weights), format="csr")
    return ErrorCovariance(design=design, left=root, right=root)


def estimate_errors(
    design: CollapsedDesign,
    probing: Probing,
    projection: ExactProjection | None,
    centering: str = "mean",
    by_row: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> LeaveOutErrors:
    """Leave out each of the design's blocks. `by_row` says that they are rows, whose copies then go one at a time."""
    fit, blocks, weights = design.fit, design.blocks, design.weights
    assert blocks is not None
    leverages = exact_leverages(design, projection) if projection else probed_leverages(design, probing, tick)
    residuals = block_residuals(design, leverages)
    frequency, pooled = fit.sample.frequency, fit.estimate.statistics["scale"]
    outcome, left_out, is_fitted = (
        _centered(design, centering),
        residuals.left_out,
        residuals.mean_slack <= FITTED_EXACTLY,
    )
    if by_row and frequency is not None:
        slack = per_copy(residuals.mean_slack, frequency)
        left_out, is_fitted = (
            fit.estimate.residual / (frequency * np.maximum(slack, FITTED_EXACTLY)),
            slack <= FITTED_EXACTLY,
        )

    totals, means = blocks.sums(weights), blocks.means(outcome, weights)
    nulls = residuals.null_directions
    free = blocks.totals(frequency) - 1 - np.bincount(residuals.null_blocks, minlength=blocks.size)
    products = blocks.sums((outcome - means[blocks.codes]) * left_out, weights)
    deviations = np.where(free > 0, products / np.maximum(free, 1), pooled)

    # y r' gives the covariance of a fitted direction with the others on one side only, so that part counts twice.
    if nulls.shape[1]:
        outcome += nulls @ (nulls.T @ (weights * outcome))
    outcome += np.where(is_fitted, means, 0).take(blocks.codes)
    fitted = np.flatnonzero(is_fitted)
    root = np.sqrt(np.abs(deviations[fitted]) / totals[fitted])
    left, right = _side_by_side(blocks, fitted, [(outcome, root), (left_out, root * np.sign(deviations[fitted]))])
    if nulls.shape[1]:
        left, right = (sparse.hstack([side, np.sqrt(pooled) * nulls], format="csr") for side in (left, right))
    return LeaveOutErrors(
        design=design,
        left=left,
        right=right,
        leverages=leverages,
        residuals=residuals,
        deviations=deviations,
        stand_in_blocks=np.r_[fitted, residuals.null_blocks],
        unestimated=int(np.count_nonzero(is_fitted & (free <= 0))),
    )


def _side_by_side(blocks: Groups, listed: Ints, sides: list[tuple[Floats, Floats]]) -> list[sparse.csr_array]:
    """For each side, a column per block with its rows' values, and then one per listed block with its constant."""
    rows, place = len(blocks.codes), np.full(blocks.size, -1, np.int32)
    place[listed] = np.arange(len(listed))
    entries = rows + int(blocks.counts()[listed].sum())
    index_type = position_type(entries)
    matrices = []
    pointers, indices = np.zeros(rows + 1, index_type), np.empty(entries, index_type)
    for values, constants in sides:
        data = np.empty(entries)
        _fill_rows(blocks.codes, place, values, constants, pointers, indices, data)
        matrices.append(sparse.csr_array((data, indices, pointers), shape=(rows, blocks.size + len(listed))))
    return matrices


def _centered(design: CollapsedDesign, centering: str) -> Floats:
    outcome, blocks = design.fit.outcome(), design.blocks
    if centering == "mean" or blocks is None:
        return outcome - np.average(outcome, weights=design.weights)
    # LeaveOutTwoWay centres after weighting, which is unbiased too but depends on the outcome's level.
    root = np.sqrt(blocks.sums(design.weights))
    return outcome - (np.mean(root * blocks.means(outcome, design.weights)) / root)[blocks.codes]


@kernel
def _fill_rows(
    codes: Ints, place: Ints, values: Floats, constants: Floats, pointers: Ints, indices: Ints, data: Floats
) -> None:
    used = 0
    for row in range(len(codes)):
        block = codes[row]
        indices[used], data[used] = block, values[row]
        used += 1
        if place[block] >= 0:
            indices[used], data[used] = len(place) + place[block], constants[place[block]]
            used += 1
        pointers[row + 1] = used
