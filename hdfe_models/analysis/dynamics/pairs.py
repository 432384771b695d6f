"""The entries of P, the projection on the effects and the regressors that are not lags, within each unit.

P is the primary effect's group means, plus what the further effects add, plus what the regressors add. The middle part
is exact on small problems. On large ones it is the mean of (Pz)(Pz)' over random signs z.
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.analysis.dynamics.model import DynamicModel
from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.draws import DRAWS_PER_BLOCK, SIGN_PATTERNS, sign_codes, signs
from hdfe_models.core.runtime import in_parallel, in_stretches, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, or_empty, or_ones
from hdfe_models.solver.exact import ExactProjection, is_cheap

_EXACT_ROWS = 50_000
_EXACT_PRODUCTS = 2e9
_PROBE_TOL = 1e-4  # far below the probes' own noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Pairs:
    """Rows stand in the order of the careers."""

    weights: Floats
    shares: Floats  # a row's weight in its level of the primary effect
    levels: Ints  # that level, named by the step of the history at which it first appears
    retained: Floats  # the share of 1 - shares that is left on the diagonal of I - P
    further: Floats  # P[earlier, later] / weights[later] beyond the primary effect, by unit, earlier row and later row

    @classmethod
    def of(cls, model: DynamicModel, seed: int) -> "Pairs":
        fit, order, starts = model.fit, model.careers.order, model.careers.starts
        weights, primary = or_ones(fit.sample.weights, fit.sample.size), fit.structure.intercepts[0].groups
        shares, lengths = (weights / primary.sums(weights)[primary.codes])[order], np.diff(starts).astype(np.int64)
        count, room = int(lengths @ (lengths - 1)) // 2, np.maximum(1 - shares, 1e-12)
        further: Floats = np.zeros(count, "float64" if len(order) <= _EXACT_ROWS else "float32")
        diagonal = np.zeros(len(order))
        if len(fit.structure.active) > 1 and not _add_exact(model, further, diagonal):
            diagonal = _add_probed(model, seed, further) * room / weights[order]
        _add_all_products(model.careers, model.others()[0], 1.0, further, diagonal)
        retained = 1 - diagonal * weights[order] / room
        return cls(
            weights=weights[order],
            shares=shares,
            levels=_first_steps(order, starts, primary.codes),
            retained=np.where((retained > 1e-6) & (room > 1e-10), retained, 0.0),
            further=further,
        )


def _add_exact(model: DynamicModel, further: Floats, diagonal: Floats) -> bool:
    """Add the further effects' part, if that is cheap."""
    solver, careers = model.fit.solver, model.careers
    if len(diagonal) > _EXACT_ROWS or not is_cheap(solver, 0):
        return False
    projection = ExactProjection(solver, np.empty((0, len(diagonal))))
    within = projection.within[careers.order]
    if len(further) * (within.nnz / len(diagonal)) ** 2 > _EXACT_PRODUCTS:
        return False
    pointers, indices = within.indptr.astype(np.int64), within.indices.astype(np.int32)
    inverse = np.ascontiguousarray(projection.inverse)
    _add_bilinear_forms(careers.starts, pointers, indices, within.data, inverse, further, diagonal)
    return True


def _add_probed(model: DynamicModel, seed: int, further: Floats) -> Floats:
    """Add the further effects' part. Returns the share that they take of what the primary leaves on the diagonal."""
    fit, careers, rows = model.fit, model.careers, model.fit.sample.size
    weights, primary = fit.sample.weights, fit.structure.intercepts[0].groups
    blocks = int(np.clip(2e6 / rows, 1, 32))
    draws, taken, left = blocks * DRAWS_PER_BLOCK, np.zeros(rows), np.zeros(rows)
    roots, probes = None if weights is None else weights**-0.5, np.empty((DRAWS_PER_BLOCK, rows))

    def split(number: int, means: Floats) -> None:
        """Leave in `probes`, which hold their residuals, their fit beyond the primary effect."""
        drawn = sign_codes(fit.sample.keys, seed, number)
        in_stretches(
            lambda part: _split_probes(
                SIGN_PATTERNS, drawn, or_empty(roots), means, primary.codes, part.start, part.stop, probes, left
            ),
            rows,
        )

    for number in range(blocks):
        signs(fit.sample.keys, seed, number, out=probes)
        if roots is not None:
            probes *= roots
        means = primary.means(probes, weights)
        fit.solver.project(probes, tol=_PROBE_TOL)
        split(number, means)
        _add_all_products(careers, probes, 1 / draws, further, taken)
    # A ratio stays between zero and one. The second term removes its bias of order 1 / draws.
    share = taken / np.maximum(taken + left[careers.order] / draws, np.finfo(float).tiny)
    return share - 2 / draws * share * (1 - share) * (1 - 2 * share)


def thread_shares(starts: Ints) -> list[tuple[int, int, int]]:
    """Each thread's first unit, its end, and its first pair."""
    lengths = np.diff(starts).astype(np.int64)
    return [
        (start, stop, int(np.sum(lengths[:start] * (lengths[:start] - 1) // 2)))
        for start, stop in spans(len(lengths), thread_count(int(starts[-1])))
    ]


def _add_all_products(careers: Careers, columns: Floats, factor: float, pairs: Floats, diagonal: Floats) -> None:
    def add(share: tuple[int, int, int]) -> None:
        start, stop, pair = share
        _add_products(careers.order, careers.starts[start : stop + 1], columns, factor, pairs[pair:], diagonal)

    in_parallel(add, thread_shares(careers.starts))


@kernel
def _split_probes(
    patterns: Floats,
    drawn: Ints,
    roots: Floats,
    means: Floats,
    codes: Ints,
    start: int,
    stop: int,
    residual: Floats,
    squares: Floats,
) -> None:
    for first in range(start, stop, 2048):
        for column in range(len(residual)):
            for row in range(first, min(first + 2048, stop)):
                probe = patterns[drawn[row], column] * (roots[row] if len(roots) else 1.0)
                squares[row] += residual[column, row] ** 2
                residual[column, row] = probe - residual[column, row] - means[column, codes[row]]


@kernel
def _first_steps(order: Ints, starts: Ints, codes: Ints) -> Ints:
    steps = np.empty(len(order), np.int32)
    for unit in range(len(starts) - 1):
        for position in range(starts[unit], starts[unit + 1]):
            first = starts[unit]
            while codes[order[first]] != codes[order[position]]:
                first += 1
            steps[position] = first - starts[unit]
    return steps


@kernel
def _add_products(order: Ints, starts: Ints, columns: Floats, factor: float, pairs: Floats, diagonal: Floats) -> None:
    held, pair = np.empty((np.max(starts[1:] - starts[:-1]), len(columns))), 0
    for unit in range(len(starts) - 1):
        first, length = starts[unit], starts[unit + 1] - starts[unit]
        for step in range(length):
            for column in range(len(columns)):
                held[step, column] = columns[column, order[first + step]]
        for earlier in range(length):
            for later in range(earlier, length):
                total = 0.0
                for column in range(len(columns)):
                    total += held[earlier, column] * held[later, column]
                if later == earlier:
                    diagonal[first + earlier] += factor * total
                else:
                    pairs[pair] += factor * total
                    pair += 1


@kernel
def _add_bilinear_forms(
    starts: Ints, pointers: Ints, indices: Ints, data: Floats, matrix: Floats, pairs: Floats, diagonal: Floats
) -> None:
    pair = 0
    for unit in range(len(starts) - 1):
        for earlier in range(starts[unit], starts[unit + 1]):
            for later in range(earlier, starts[unit + 1]):
                total = 0.0
                for one in range(pointers[earlier], pointers[earlier + 1]):
                    for two in range(pointers[later], pointers[later + 1]):
                        total += data[one] * data[two] * matrix[indices[one], indices[two]]
                if later == earlier:
                    diagonal[earlier] += total
                else:
                    pairs[pair] += total
                    pair += 1
