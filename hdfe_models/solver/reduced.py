"""Preconditioned conjugate gradients on the Schur complement.

A block here is C-ordered with one row per unknown and one column per lane.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdfe_models.core.lanes import AHEAD, Width, load, new_block, prefetch, store, zeros
from hdfe_models.core.linalg import generalized_inverse
from hdfe_models.core.runtime import in_parallel, kernel, stop_if_abandoned, thread_count
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import ConvergenceError, counted
from hdfe_models.solver.approx_cholesky import Factor, factorize, solve_in_place
from hdfe_models.solver.schur import Schur

# Squared errors below this share of a column's sum of squares are rounding.
_ROUNDING = 1e-25
_NEAR_ROUNDING = 1e-8
_ABSORBED_SLOPE = 1e-11
# A graph with this many edges per node is costly to factor, and usually so well connected that its
# diagonal serves as well. It is factored only for solves that outlast the patience.
_DENSE_GRAPH, _COSTLY_EDGES, _PATIENCE = 16, 100_000, 40


@dataclass(frozen=True)
class Precision:
    """How accurately to solve, and how long to try."""

    tol: float = 1e-8
    maxiter: int = 10_000

    def error(self, energy: Floats, remaining: Floats, original: Floats) -> Floats:
        """The estimated error of each projected column, relative to its norm."""
        scale = np.maximum(remaining, original * _ROUNDING / self.tol**2)
        return np.sqrt(np.abs(energy) / np.where(scale > 0, scale, 1))

    def failure(self, reached: float, iterations: int) -> ConvergenceError:
        remedy = "Raise maxiter or loosen tol; keep='connected' or fewer weakly linked effects make the problem easier."
        if iterations < self.maxiter:
            remedy = (
                "Rounding stops it there. Loosen tol, trim extreme weights, or drop an effect that others nearly span."
            )
        return ConvergenceError(
            f"The solver did not converge: it reached an accuracy of {reached:.1e} after "
            f"{counted(iterations, 'iteration')}, short of tol={self.tol:g}. {remedy}"
        )


class ReducedSystem:
    """S with a block-diagonal preconditioner: an approximate Cholesky factor for each large
    intercept term, the diagonal for large slope terms, and the exact inverse of the small ones."""

    def __init__(self, schur: Schur) -> None:
        self.schur = schur
        self.size, self._first_small = schur.size, len(schur.diagonal)
        self._low_rank: Any
        self._low_rank, self._corner = schur.low_rank() if len(schur.hub_inverse) else (None, schur.corner)
        self._corner_inverse, _ = generalized_inverse(schur.corner, schur.corner_scale)
        self._work_rows = self.size + len(schur.hub_inverse) * len(schur.is_slope)
        self._first_factors: list[Factor] | None = None

    def factors(self) -> list[Factor]:
        """Made on first use, or earlier by a caller with a thread to spare."""
        if self._first_factors is None:
            self._first_factors = in_parallel(self._first_factor, range(len(self.schur.is_slope)), self.schur.upper.nnz)
        return self._first_factors

    def borrow_factors(self, other: "ReducedSystem") -> None:
        """From a system on the same layout whose matrix is nearly this one."""
        self._first_factors = other.factors()

    @cached_property
    def _full_factors(self) -> list[Factor]:
        return [self._factor(term) if self._is_dense(term) else factor for term, factor in enumerate(self.factors())]

    def _is_dense(self, term: int) -> bool:
        start, stop = self.schur.offsets[term : term + 2]
        upper = self.schur.upper
        edges = np.count_nonzero(upper.indices[upper.indptr[start] : upper.indptr[stop]] < stop)
        return bool(edges > max(_DENSE_GRAPH * (stop - start), _COSTLY_EDGES) and not self.schur.is_slope[term])

    def _first_factor(self, term: int) -> Factor:
        if not self.schur.is_slope[term] and not self._is_dense(term):
            return self._factor(term)
        start, stop = self.schur.offsets[term : term + 2]
        diagonal, no_edges = self.diagonal()[start:stop], np.empty(0, np.int32)
        kept = np.where(diagonal > _ABSORBED_SLOPE * self.schur.excess[start:stop], diagonal, 0)
        return factorize(no_edges, no_edges, np.empty(0), kept, np.arange(start, stop))

    def diagonal(self) -> Floats:
        diagonal = np.concatenate([self.schur.diagonal, self._corner.diagonal()])
        return diagonal if self._low_rank is None else diagonal - (self._low_rank**2).sum(axis=0)

    def _factor(self, term: int) -> Factor:
        schur = self.schur
        start, stop = schur.offsets[term : term + 2]
        names, excess = np.arange(start, stop), schur.excess[start:stop]
        upper, room = schur.upper, schur.upper.indptr[stop] - schur.upper.indptr[start]
        tails, heads, weights = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        count = _edges(upper.indptr, upper.indices, upper.data, start, stop, tails, heads, weights)
        tails, heads, weights = tails[:count], heads[:count], weights[:count]
        if hub_count := len(schur.hub_inverse):
            # Each hub stays in the graph as a node of its own, in a spare row of the work vector.
            stars = schur.hubs[:, start:stop].tocoo()
            tails, heads = np.r_[tails, stars.col], np.r_[heads, stop - start + stars.row]
            weights, excess = np.r_[weights, stars.data], np.r_[excess, np.full(hub_count, schur.hub_ridge)]
            names = np.r_[names, self.size + term * hub_count + np.arange(hub_count)]
        return factorize(tails, heads, weights, excess, names)

    def multiply(self, block: Floats, out: Floats, spares: Sequence[Floats] = ()) -> None:
        """out = S block. Each spare block lets one more thread take a share of the rows."""
        upper, small, targets = self.schur.upper, slice(self._first_small, None), [out, *spares]
        cuts = [
            0,
            *np.searchsorted(upper.indptr, np.arange(1, len(targets)) * upper.nnz // len(targets)),
            self._first_small,
        ]

        def share(part: int) -> None:
            targets[part][:] = 0
            _multiply(
                upper.indptr,
                upper.indices,
                upper.data,
                self.schur.diagonal,
                cuts[part],
                cuts[part + 1],
                block,
                targets[part],
                _width(block),
            )

        in_parallel(share, range(len(targets)))
        for spare in spares:
            out += spare
        out[small] += self._corner @ block[small]
        if self._low_rank is not None:
            out -= self._low_rank.T @ (self._low_rank @ block)

    def _precondition(self, factors: list[Factor], residual: Floats, work: Floats) -> Floats:
        """Leaves M⁻¹r in `work`, and returns r'M⁻¹r, which estimates the squared error of the fit."""
        small = slice(self._first_small, self.size)
        work[: self.size], work[self.size :] = residual, 0
        in_parallel(lambda factor: solve_in_place(*factor, work, _width(work)), factors, self.size)
        work[small] = self._corner_inverse @ residual[small]
        return lane_dots(residual, work)

    def energy(self, residual: Floats) -> Floats:
        return self._precondition(self.factors(), residual, new_block(self._work_rows, residual.shape[1]))

    def solve(
        self,
        rhs: Floats,
        error: Callable[[Floats, Floats], Floats],
        precision: Precision,
        tick: Callable[[], None] | None = None,
    ) -> tuple[Floats, int]:
        """Iterate until error(energy, explained) is within tolerance in every lane, or maxiter.

        `explained` is b'x, the sum of squares that the current solution accounts for.
        """
        lanes, width = rhs.shape[1], _width(rhs)
        solution, residual, direction, product = (new_block(self.size, lanes) for _ in range(4))
        work = new_block(self._work_rows, lanes)
        spares = [new_block(self.size, lanes) for _ in range(min(thread_count(self.schur.upper.nnz // 10), 4) - 1)]
        residual[:] = rhs
        explained, previous, active = np.zeros(lanes), np.ones(lanes), np.ones(lanes, bool)
        factors, best, least = self.factors(), None, np.full(lanes, np.inf)
        for iteration in range(precision.maxiter):
            if iteration == _PATIENCE and any(map(self._is_dense, range(len(factors)))):
                factors, direction[:] = self._full_factors, 0
            energy = self._precondition(factors, residual, work)
            # The margin leaves room for the gap between this recursion and the true residual.
            errors = error(energy, explained)
            active &= errors > 0.9 * precision.tol
            if (errors[active] < _NEAR_ROUNDING).any() or best is not None:
                # Past the attainable accuracy, the iterates run off along the null space. Keep the best.
                best = solution.copy() if best is None else best
                improved, lost = errors <= least, active & (errors > 100 * least) & (least < _NEAR_ROUNDING)
                np.copyto(best, solution, where=improved)
                np.copyto(solution, best, where=lost)
                least, active = np.minimum(least, errors), active & ~lost
            if not active.any():
                return solution, iteration
            _scale_and_add(direction, _ratio(energy, previous, active), work, width)
            self.multiply(direction, product, spares)
            curvature = lane_dots(direction, product)
            active &= curvature > 1e-9 * energy  # a flatter direction is the null space, seen through rounding
            step = _ratio(energy, curvature, active)
            _advance(solution, residual, direction, product, step, width)
            explained, previous = explained + step * energy, energy
            stop_if_abandoned()
            if tick:
                tick()
        return solution, precision.maxiter

    def solve_projection(
        self,
        rhs: Floats,
        remaining: Floats,
        original: Floats,
        precision: Precision,
        spent: int,
        tick: Callable[[], None] | None = None,
    ) -> tuple[Floats, int]:
        """Solve for columns with these sums of squares now and at first, after `spent` iterations."""
        budget = replace(precision, maxiter=precision.maxiter - spent)

        def solve(lanes: slice) -> tuple[Floats, int]:
            left, first = remaining[lanes], original[lanes]
            ticks = None if lanes.start else tick
            return self.solve(
                rhs[:, lanes], lambda energy, explained: precision.error(energy, left - explained, first), budget, ticks
            )

        if rhs.shape[1] < 8 or thread_count(self.size) not in (2, 3):
            return solve(slice(0, None))
        # Two threads do better on half of the lanes each than on half of each product.
        self.factors()
        halves, iterations = zip(*in_parallel(solve, [slice(0, 4), slice(4, 8)]), strict=True)
        return np.concatenate(halves, axis=1, out=new_block(*rhs.shape)), max(iterations)

    def solve_checked(self, rhs: Floats, precision: Precision) -> Floats:
        """S⁻¹ rhs, accurate relative to its own size."""

        def error(energy: Floats, explained: Floats) -> Floats:
            return precision.error(energy, explained + energy, explained)

        solution, iterations = self.solve(rhs, error, precision)
        if iterations == precision.maxiter:
            product = new_block(*rhs.shape)
            self.multiply(solution, product)
            reached = float(error(self.energy(rhs - product), lane_dots(rhs, solution)).max())
            if not reached <= precision.tol:
                raise precision.failure(reached, iterations)
        return solution


def lane_dots(left: Floats, right: Floats) -> Floats:
    out = np.empty(left.shape[1])
    _dots(left, right, out, _width(left))
    return out


def _width(block: Floats) -> Width:
    return (0,) * block.shape[1]


def _ratio(top: Floats, bottom: Floats, active: np.ndarray) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=active)


@kernel
def _edges(
    pointers: Ints, indices: Ints, data: Floats, start: int, stop: int, tails: Ints, heads: Ints, weights: Floats
) -> int:
    count = 0
    for row in range(start, stop):
        for entry in range(pointers[row], pointers[row + 1]):
            if indices[entry] < stop and data[entry] < 0:
                tails[count], heads[count], weights[count] = row - start, indices[entry] - start, -data[entry]
                count += 1
    return count


@kernel
def _multiply(
    pointers: Ints,
    indices: Ints,
    data: Floats,
    diagonal: Floats,
    start: int,
    stop: int,
    block: Floats,
    out: Floats,
    width: Width,
) -> None:
    for row in range(start, stop):
        own = load(block, row, width)
        total = diagonal[row] * own
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            ahead = indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width)
            prefetch(block, ahead)
            prefetch(out, ahead)
            column, value = indices[entry], data[entry]
            total += value * load(block, column, width)
            store(out, column, load(out, column, width) + value * own)
        store(out, row, load(out, row, width) + total)


@kernel
def _dots(left: Floats, right: Floats, out: Floats, width: Width) -> None:
    total = zeros(width)
    for row in range(len(left)):
        total += load(left, row, width) * load(right, row, width)
    store(out, 0, total)


@kernel
def _scale_and_add(block: Floats, factors: Floats, addend: Floats, width: Width) -> None:
    factor = load(factors, 0, width)
    for row in range(len(block)):
        store(block, row, factor * load(block, row, width) + load(addend, row, width))


@kernel
def _advance(
    solution: Floats, residual: Floats, direction: Floats, product: Floats, steps: Floats, width: Width
) -> None:
    step = load(steps, 0, width)
    for row in range(len(solution)):
        store(solution, row, load(solution, row, width) + step * load(direction, row, width))
        store(residual, row, load(residual, row, width) - step * load(product, row, width))
