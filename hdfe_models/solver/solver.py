"""Weighted least squares on many effects, built once and reused across right-hand sides.

For a column x, with Z the terms' design and W the weights, the coefficients α and the residual x - Zα come from

    (Z'WZ + ridge) α = Z'Wx

Split Z into the primary term Z₁, whose block is diagonal, and the others Z₂. Then, with S as in schur.py,

    inverse = (Z₁'WZ₁ + ridge₁)⁻¹
    rhs     = Z₂'W (x - Z₁ inverse Z₁'Wx)        a pass over the rows (elimination.py)
    S α₂    = rhs                                conjugate gradients (reduced.py); α₂ is `solution`
    α₁      = inverse Z₁'W (x - Z₂α₂)            another pass; α₁ is `primary`

The second pass also gives the true residual of the equations, on which the solve repeats until it is within `tol`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdfe_models.core.groups import SUMMED_LANES
from hdfe_models.core.lanes import AHEAD, Width, from_block, gather, load, new_block, prefetch, scatter, store
from hdfe_models.core.runtime import even_chunks, in_parallel, kernel
from hdfe_models.core.types import Floats, Ints
from hdfe_models.solver.elimination import Elimination, lane_plan, to_block
from hdfe_models.solver.reduced import Precision, ReducedSystem, lane_dots
from hdfe_models.solver.terms import Layout, Term

_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class Projection:
    iterations: int
    accuracy: float  # measured on the true residual of the normal equations
    coefficients: list[Floats]  # per term, shaped (columns, levels); empty unless asked for
    reduced: Floats | None = None  # α₂, shaped (columns, unknowns), from which a later solve can start


class Solver:
    """Minimises Σ w (x - Σ Zα)² + Σ ridge α² for any column x. A ridge makes a term random."""

    def __init__(
        self,
        terms: Sequence[Term],
        weights: Floats | None = None,
        precision: Precision | None = None,
        ridges: Sequence[float | Floats] | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.terms, self.weights = tuple(terms), weights
        self.precision = precision or Precision()
        self.ridges = list(ridges) if ridges is not None else [0.0] * len(terms)
        if not terms:
            return
        self.layout = layout = layout or Layout(terms)
        self._ridge = np.zeros(layout.size)
        for index in layout.others:
            self._ridge[layout.block(index)] = self.ridges[index]
        primary_ridge = 0.0 if layout.primary is None else float(self.ridges[layout.primary])
        self.elimination = Elimination(layout, weights, primary_ridge)
        self.system = ReducedSystem(self.elimination.schur(self._ridge))

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.terms, self.weights, self.precision, self.ridges)

    def rebuilt(self, weights: Floats | None, ridges: Sequence[float | Floats] | None = None) -> "Solver":
        """The same terms under other weights or ridges."""
        return Solver(self.terms, weights, self.precision, ridges, self.layout if self.terms else None)

    def project(
        self,
        columns: Floats,
        *,
        coefficients: bool = False,
        start: Sequence[Floats] | None = None,
        tol: float | None = None,
        tick: Callable[[], None] | None = None,
    ) -> Projection:
        """Replace each column by its residual, in place. `start` is earlier coefficients."""
        if not self.terms:
            return Projection(iterations=0, accuracy=0.0, coefficients=[])
        assert columns.flags.c_contiguous and columns.dtype == np.float64 and columns.shape[1] == self.layout.rows
        layout = self.layout
        if not layout.size and layout.is_shuffled:
            return self._demean(columns, coefficients)
        precision = self.precision if tol is None else replace(self.precision, tol=tol)
        by_term = [np.empty((len(columns), term.size)) for term in self.terms] if coefficients else []
        reduced = np.empty((len(columns), layout.size))
        lanes, blocks = lane_plan(len(columns))

        self.system.factors()  # once, and not in each thread

        def run(block: slice) -> tuple[int, float]:
            work = layout.sorted(columns[block])
            solution = new_block(layout.size, lanes)
            if start is not None:
                for index in layout.others:
                    solution[layout.block(index)] = to_block(start[index][block], lanes)
            tracked = coefficients or self.elimination.ridge > 0
            primary = new_block(len(layout.starts) - 1, lanes) if tracked else None
            outcome = self._refine(work, solution, primary, start is not None, precision, tick)
            if layout.order is not None:
                columns[block, layout.order] = work
            from_block(solution, reduced[block])
            for index, out in enumerate(by_term):
                from_block(
                    primary if index == layout.primary and primary is not None else solution[layout.block(index)],
                    out[block],
                )
            return outcome

        iterations, accuracies = zip((0, 0.0), *in_parallel(run, blocks, layout.rows), strict=True)
        return Projection(iterations=max(iterations), accuracy=max(accuracies), coefficients=by_term, reduced=reduced)

    def _demean(self, columns: Floats, coefficients: bool) -> Projection:
        """A lone term whose rows are not in order, where sorting them would cost more than the fit."""
        groups, inverse = self.terms[0].groups, self.elimination.inverse
        means = np.empty((len(columns), groups.size if coefficients else 0))

        def run(part: slice) -> None:
            block = groups.lane_sums(columns[part], self.weights)
            _subtract_means(groups.codes, inverse, block, columns[part], (0,) * SUMMED_LANES)
            if coefficients:
                from_block(block, means[part])

        in_parallel(run, even_chunks(len(columns), SUMMED_LANES), self.layout.rows)
        return Projection(iterations=0, accuracy=0.0, coefficients=[means] if coefficients else [])

    def _refine(
        self,
        columns: Floats,
        solution: Floats,
        primary: Floats | None,
        warm: bool,
        precision: Precision,
        tick: Callable[[], None] | None,
    ) -> tuple[int, float]:
        """Alternate row passes and reduced solves until the true residual is within tolerance."""
        step, iterations = solution if warm else None, 0
        for attempt in range(_REFINEMENTS + 1):
            sweep = self.elimination.sweep(columns, solution.shape[1], step, primary)
            if not self.layout.size:
                return 0, 0.0
            rhs, remaining = sweep.rhs, sweep.after
            if self._ridge.any():
                penalty = self._ridge[:, None] * solution
                rhs, remaining = rhs - penalty, remaining + lane_dots(penalty, solution)
            if attempt == 0:
                original = sweep.before
            else:
                energy = self.system.energy(rhs)
                errors = precision.error(energy, remaining, original)
                accuracy = float(errors.max())
                if accuracy <= precision.tol:
                    return iterations, accuracy
                if iterations >= precision.maxiter or attempt == _REFINEMENTS:
                    # A tighter tolerance than the user's, and a column fitted exactly, are met as far as rounding lets.
                    if ((errors <= self.precision.tol) | (energy <= 1e-20 * original)).all():
                        return iterations, accuracy
                    break
            step, used = self.system.solve_projection(rhs, remaining, original, precision, iterations, tick)
            solution += step
            iterations += used
        raise precision.failure(accuracy, iterations)

    def residual(self, column: Floats, tol: float | None = None) -> tuple[Floats, list[Floats]]:
        """One column's residual and coefficients; the column itself is left alone."""
        work = np.array(column, float, ndmin=2)
        projection = self.project(work, coefficients=True, tol=tol)
        return work[0], [effects[0] for effects in projection.coefficients]

    def start_at(self, reduced: Floats) -> list[Floats]:
        """A `start` from α₂. The primary term needs none."""
        indices = range(len(self.terms))
        return [reduced[:, self.layout.block(index) if index in self.layout.others else slice(0)] for index in indices]


@kernel
def _subtract_means(codes: Ints, inverse: Floats, sums: Floats, columns: Floats, width: Width) -> None:
    """Leaves the means in `sums`."""
    for level in range(len(inverse)):
        store(sums, level, inverse[level] * load(sums, level, width))
    for row in range(len(codes)):
        prefetch(sums, codes[min(row + 2 * AHEAD, len(codes) - 1)] * len(width))
        scatter(columns, row, gather(columns, row, width) - load(sums, codes[row], width))
