"""Each block's residuals from the fit without it: r_g = (I - P_gg)⁺ ê_g, with P_gg = P₀'s block + H_g H_g'W."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY
from hdfe_models.analysis.limited_mobility.design import CollapsedDesign
from hdfe_models.analysis.limited_mobility.leverages import Leverages
from hdfe_models.core.runtime import in_parallel, reducing_kernel, spans, thread_count
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError

_LONGEST_BLOCK = 5000
_Design = tuple[Floats, Floats, Ints, Floats, Ints, Floats, Ints, Ints, Floats, Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockResiduals:
    left_out: Floats  # by row
    mean_slack: Floats  # one less the leverage of each block's mean
    null_directions: sparse.csr_array  # rows by the directions, beyond means, that are fitted exactly; N'WN = I
    null_blocks: Ints


def block_residuals(design: CollapsedDesign, leverages: Leverages) -> BlockResiduals:
    assert design.blocks is not None
    (order, starts), rows, pairs = design.blocks.order(), len(design.weights), leverages.pairs
    longest = int(np.diff(starts).max())
    if longest > _LONGEST_BLOCK:
        raise DataError(
            f"A match has {longest:,} rows, above the limit of {_LONGEST_BLOCK:,}. Collapse them, "
            f"or pass leave_out='row'."
        )
    root = np.sqrt(design.weights)
    inputs: _Design = (
        design.regressors,
        np.ascontiguousarray(design.whitening),
        design.dummies,
        np.ascontiguousarray(design.fitted),
        design.cells.codes,
        np.sqrt(design.totals),
        pairs.row_starts,
        pairs.place,
        leverages.slack,
        root,
    )
    left_out, mean_slack, is_singular = (
        root * design.fit.estimate.residual,
        np.empty(len(starts) - 1),
        np.zeros(len(starts) - 1, bool),
    )

    def solve(span: tuple[int, int]) -> None:
        work = np.empty((longest, longest)), np.empty((longest, design.rank)), np.empty(longest)
        _solve_blocks(inputs, order, starts, *span, FITTED_EXACTLY, *work, left_out, mean_slack, is_singular)

    in_parallel(solve, spans(len(mean_slack), 4 * thread_count(rows)))

    # An eigenvector's sign would depend on the order of the rows.
    reference = design.fit.sample.keys.astype(float) if is_singular.any() else root
    directions, blocks = [np.empty(0)], []
    members: list[Ints] = [np.empty(0, np.int32)]
    for block in np.flatnonzero(is_singular):
        inside = order[starts[block] : starts[block + 1]]
        matrix = np.empty((len(inside), len(inside)))
        _fill_block(inputs, inside, FITTED_EXACTLY, matrix, np.empty((len(inside), design.rank)))
        values, vectors = np.linalg.eigh(matrix)  # reads the lower triangle
        is_free = values > FITTED_EXACTLY
        left_out[inside] = vectors[:, is_free] @ (left_out[inside] @ vectors[:, is_free] / values[is_free])
        for vector in vectors.T[~is_free]:
            directions.append(np.copysign(1, vector @ reference[inside]) * vector / root[inside])
            members.append(inside)
            blocks.append(block)
    pointers = np.cumsum([len(inside) for inside in members])
    nulls = sparse.csc_array((np.concatenate(directions), np.concatenate(members), pointers), shape=(rows, len(blocks)))
    return BlockResiduals(
        left_out=left_out / root,
        mean_slack=mean_slack,
        null_directions=nulls.tocsr(),
        null_blocks=np.array(blocks, np.int64),
    )


@reducing_kernel
def _fill_block(design: _Design, rows: Ints, tol: float, matrix: Floats, dense: Floats) -> float:
    """The lower triangle of I - P_gg. Returns the slack of the mean; if there is none, that direction gets a one."""
    regressors, whitening, small, fitted, cells, cell_roots, row_starts, place, slack, root = design
    count, rank = len(rows), whitening.shape[1]
    total = mean_slack = 0.0
    for one in range(count):
        row, cell = rows[one], cells[rows[one]]
        for column in range(rank):
            dense[one, column] = -fitted[cell, column]
        for regressor in range(len(regressors)):
            value = regressors[regressor, row]
            for column in range(rank):
                dense[one, column] += value * whitening[regressor, column]
        for term in range(len(small)):
            level = small[term, row]
            for column in range(rank):
                dense[one, column] += whitening[level, column]
        total += root[row] ** 2
        for two in range(one + 1):
            other = cells[rows[two]]
            leverage = ((cell == other) - slack[row_starts[cell] + place[other]]) / (
                cell_roots[cell] * cell_roots[other]
            )
            for column in range(rank):
                leverage += dense[one, column] * dense[two, column]
            scale = root[row] * root[rows[two]]
            matrix[one, two] = (one == two) - scale * leverage
            mean_slack += (2 - (one == two)) * scale * matrix[one, two]
    if mean_slack <= tol * total:
        for one in range(count):
            for two in range(one + 1):
                matrix[one, two] += root[rows[one]] * root[rows[two]] / total
    return mean_slack / total


@reducing_kernel
def _solve_blocks(
    design: _Design,
    order: Ints,
    starts: Ints,
    start: int,
    stop: int,
    tol: float,
    matrix: Floats,
    dense: Floats,
    work: Floats,
    residual: Floats,
    mean_slack: Floats,
    is_singular: Bools,
) -> None:
    """By Cholesky's method, in place. A singular block is marked and left as it is."""
    for block in range(start, stop):
        rows = order[starts[block] : starts[block + 1]]
        mean_slack[block] = _fill_block(design, rows, tol, matrix, dense)
        for one in range(len(rows)):
            for two in range(one + 1):
                rest = matrix[one, two]
                for earlier in range(two):
                    rest -= matrix[one, earlier] * matrix[two, earlier]
                if two < one:
                    matrix[one, two] = rest / matrix[two, two]
                else:
                    is_singular[block] |= rest <= 100 * tol
                    matrix[one, one] = np.sqrt(max(rest, tol))
            rest = residual[rows[one]]
            for earlier in range(one):
                rest -= matrix[one, earlier] * work[earlier]
            work[one] = rest / matrix[one, one]
        for one in range(len(rows) - 1, -1, -1):
            if not is_singular[block]:
                work[one] /= matrix[one, one]
                residual[rows[one]] = work[one]
                for earlier in range(one):
                    work[earlier] -= matrix[one, earlier] * work[one]
