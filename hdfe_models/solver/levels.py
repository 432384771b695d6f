"""The normal equations of solver.py for right-hand sides that are already summed by level, with no pass over the rows.

    means = inverse Z₁'Wx
    S α₂  = Z₂'Wx - coupling' means
    α₁    = means - inverse coupling α₂

A block has the primary term's levels first, then the reduced system's, and one column per lane.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups, position_type
from hdfe_models.core.lanes import AHEAD, Width, load, new_block, prefetch, store, zeros
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.solver.solver import Solver

_REFINEMENTS = 4


class LevelSolver:
    """For columns that are zero outside `rows`. It then holds only the primary levels that those rows touch."""

    def __init__(self, solver: Solver, rows: Ints | None = None) -> None:
        self._solver, layout = solver, solver.layout
        solver.system.factors()
        chosen = slice(None) if rows is None else rows
        coupling, inverse = layout.coupling(solver.weights), solver.elimination.inverse
        primary: Ints = np.arange(layout.rows, dtype=np.int32)
        primary = (primary if layout.primary is None else layout.terms[layout.primary].groups.codes)[chosen]
        if rows is not None:
            touched = Groups(primary, len(inverse)).counts() > 0
            coupling, inverse, primary = coupling[touched], inverse[touched], (np.cumsum(touched) - 1)[primary]
        self._coupling, self._inverse, self.size = coupling, inverse, len(inverse) + layout.size

        codes = np.empty((len(primary), 1 + len(layout.others)), np.int32)
        values = np.ones(codes.shape)
        codes[:, 0] = primary
        for column, index in enumerate(layout.others, 1):
            term = layout.terms[index]
            codes[:, column] = term.groups.codes[chosen] + self.block(index).start
            values[:, column] = or_ones(term.values, layout.rows)[chosen]
        pointers = np.arange(0, codes.size + 1, codes.shape[1], dtype=position_type(codes.size))
        self.design = sparse.csr_array((values.ravel(), codes.ravel(), pointers), shape=(len(codes), self.size))

    def block(self, term: int) -> slice:
        if term == self._solver.layout.primary:
            return slice(0, len(self._inverse))
        reduced = self._solver.layout.block(term)
        return slice(len(self._inverse) + reduced.start, len(self._inverse) + reduced.stop)

    def solve(self, block: Floats, tol: float, scale: float = 0.0) -> Floats:
        """Replace Z'Wx by the coefficients, in place.

        The error of the fit is within `tol` of the root of `scale`, a sum of squares; or of α₂'s fit if that is larger.
        """
        coupling, width = self._coupling, (0,) * block.shape[1]
        parts = (coupling.indptr, coupling.indices, coupling.data, self._inverse)
        primary, rest, squares = block[: len(self._inverse)], block[len(self._inverse) :], np.empty(len(width))
        _eliminate(*parts, primary, rest, squares, width)
        if len(rest):
            rest[:] = self._reduced(rest, squares, tol, scale)
            _substitute(*parts, primary, rest, width)
        return block

    def _reduced(self, rhs: Floats, original: Floats, tol: float, scale: float) -> Floats:
        system, precision = self._solver.system, replace(self._solver.precision, tol=tol)
        solution, residual, spent = new_block(*rhs.shape), rhs, 0
        known = np.zeros(rhs.shape[1])

        def error(energy: Floats, explained: Floats) -> Floats:
            return precision.error(energy, np.maximum(scale, known + explained + energy), original + known)

        for _ in range(_REFINEMENTS):
            step, used = system.solve(residual, error, replace(precision, maxiter=precision.maxiter - spent))
            solution += step
            system.multiply(solution, step)
            residual, spent = np.subtract(rhs, step, out=step), spent + used
            known, energy = np.einsum("ul,ul->l", rhs, solution), system.energy(residual)
            errors = error(energy, np.zeros(len(known)))
            if (errors <= tol).all() or spent >= precision.maxiter:
                break
        # As in Solver, a tolerance tighter than the user's is met as far as rounding lets.
        if not ((errors <= max(tol, self._solver.precision.tol)) | (energy <= 1e-20 * (original + known))).all():
            raise precision.failure(float(errors.max()), spent)
        return solution


@kernel
def _eliminate(
    pointers: Ints,
    indices: Ints,
    data: Floats,
    inverse: Floats,
    primary: Floats,
    rest: Floats,
    squares: Floats,
    width: Width,
) -> None:
    explained = zeros(width)
    for group in range(len(inverse)):
        total = load(primary, group, width)
        mean = inverse[group] * total
        store(primary, group, mean)
        explained += mean * total
        for entry in range(np.uint64(pointers[group]), np.uint64(pointers[group + 1])):
            prefetch(rest, indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width))
            store(rest, indices[entry], load(rest, indices[entry], width) - data[entry] * mean)
    store(squares, 0, explained)


@kernel
def _substitute(
    pointers: Ints, indices: Ints, data: Floats, inverse: Floats, primary: Floats, rest: Floats, width: Width
) -> None:
    for group in range(len(inverse)):
        total = zeros(width)
        for entry in range(np.uint64(pointers[group]), np.uint64(pointers[group + 1])):
            prefetch(rest, indices[min(entry + np.uint64(AHEAD), np.uint64(len(indices) - 1))] * len(width))
            total += data[entry] * load(rest, indices[entry], width)
        store(primary, group, load(primary, group, width) - inverse[group] * total)
