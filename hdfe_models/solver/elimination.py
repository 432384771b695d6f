"""Exact elimination of the primary term: the passes over the rows."""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.lanes import AHEAD, Width, gather, load, new_block, prefetch, scatter, store, zeros
from hdfe_models.core.runtime import chunks, in_parallel, kernel
from hdfe_models.core.types import NO_FLOATS, Floats, Ints, or_empty
from hdfe_models.solver.schur import Schur, assemble
from hdfe_models.solver.terms import Layout

_NO_BLOCK = NO_FLOATS.reshape(0, 1)


def lane_plan(columns: int) -> tuple[int, list[slice]]:
    """The lane count for this many columns, and the blocks to cut them into."""
    lanes = 1 if columns == 1 else 4 if columns <= 4 else 8
    blocks = max(-(-columns // lanes), 1)
    return lanes, chunks(columns, max(-(-columns // blocks), 1))


def to_block(columns: Floats, lanes: int) -> Floats:
    """Columns as lanes; spare lanes repeat the last column, as they do in the row passes."""
    block = new_block(columns.shape[1], lanes)
    block[:] = columns[np.minimum(np.arange(lanes), len(columns) - 1)].T
    return block


@dataclass(frozen=True, eq=False)
class Sweep:
    """What one pass over a block of columns found, by lane."""

    rhs: Floats  # Z'W times what is left of the columns
    before: Floats  # sums of squares on entry
    after: Floats  # and on exit, with the primary term's ridge penalty


class Elimination:
    """A layout with weights, and a ridge on the primary term."""

    def __init__(self, layout: Layout, weights: Floats | None, ridge: float = 0.0) -> None:
        self.layout = layout
        self.weights = None if weights is None else layout.sorted(weights)
        if layout.primary is None:
            # Nothing to eliminate: each row is a group whose effect is held at zero.
            self.ridge, self.inverse = 1e300, np.full(layout.rows, 1e-300)
        else:
            totals = np.diff(layout.starts) if weights is None else layout.terms[layout.primary].groups.sums(weights)
            self.ridge, self.inverse = ridge, 1 / (totals + ridge)

    def schur(self, ridge: Floats) -> Schur:
        return assemble(self.layout, self.weights, self.inverse, self.ridge, ridge)

    def sweep(self, columns: Floats, lanes: int, step: Floats | None = None, primary: Floats | None = None) -> Sweep:
        """Subtract Z step from the sorted columns in place, then the best primary effects.

        `primary` accumulates those effects; with a ridge it must be passed on every sweep.
        """
        layout = self.layout

        def run(span: tuple[int, int]) -> tuple[Floats, Floats]:
            rhs, squares = new_block(layout.size, lanes), np.empty((2, lanes))
            _sweep(
                layout.starts, layout.codes, layout.values, layout.slope_of, or_empty(self.weights), self.inverse,
                self.ridge, layout.sparse_terms, *span, columns, _NO_BLOCK if step is None else step,
                _NO_BLOCK if primary is None else primary, np.empty((layout.longest, lanes)), rhs, squares,
                (0,) * lanes,
            )  # fmt: skip
            return rhs, squares

        (rhs, squares), *rest = in_parallel(run, layout.group_spans())
        for more_rhs, more_squares in rest:
            rhs += more_rhs
            squares += more_squares
        return Sweep(rhs=rhs, before=squares[0], after=squares[1])


@kernel
def _sweep(
    starts: Ints,
    codes: Ints,
    values: Floats,
    slope_of: Ints,
    weights: Floats,
    inverse: Floats,
    ridge: float,
    large_terms: int,
    start: int,
    stop: int,
    columns: Floats,
    step: Floats,
    primary: Floats,
    held: Floats,
    rhs: Floats,
    squares: Floats,
    width: Width,
) -> None:
    before, after = zeros(width), zeros(width)
    terms = np.uint64(codes.shape[1])
    stepped = terms if len(step) else np.uint64(0)
    for group in range(start, stop):
        first, last = np.uint64(starts[group]), np.uint64(starts[group + 1])
        total = zeros(width)
        for row in range(first, last):
            weight = weights[row] if len(weights) else 1.0
            ahead = min(row + np.uint64(AHEAD), np.uint64(len(codes) - 1))
            for term in range(large_terms):
                prefetch(rhs, codes[ahead, term] * len(width))
                prefetch(step, codes[ahead, term] * len(width) * (len(step) > 0))
            value = gather(columns, row, width)
            before += weight * value * value
            for term in range(stepped):
                scale = values[slope_of[term], row] if len(values) and slope_of[term] >= 0 else 1.0
                value -= scale * load(step, codes[row, term], width)
            store(held, row - first, value)
            total += weight * value
        if len(primary):
            earlier = load(primary, group, width)
            mean = inverse[group] * (total - ridge * earlier)
            effect = earlier + mean
            store(primary, group, effect)
            after += ridge * effect * effect
        else:
            mean = inverse[group] * total
        for row in range(first, last):
            value = load(held, row - first, width) - mean
            scatter(columns, row, value)
            pull = (weights[row] if len(weights) else 1.0) * value
            after += pull * value
            for term in range(terms):
                scale = values[slope_of[term], row] if len(values) and slope_of[term] >= 0 else 1.0
                store(rhs, codes[row, term], load(rhs, codes[row, term], width) + scale * pull)
    store(squares, 0, before)
    store(squares, 1, after)
