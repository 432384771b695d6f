"""Traces of the inverse, and the log-determinant, of a solver's full system C = Z'WZ + ridge.

Random-effects likelihoods need both. With S, `inverse` and `coupling` as in schur.py, and scaled = inverse coupling:

    log|C|                          = log|S| - Σ log inverse
    tr(the primary's block of C⁻¹)  = Σ inverse + tr(scaled S⁻¹ scaled')
    tr(another term's block of C⁻¹) = tr(its block of S⁻¹)

Two engines share one interface. One factorises S exactly. The other takes tr(A) as the mean of z'Az over probes z of
random signs (Hutchinson 1989), with conjugate gradients for S⁻¹z, and Lanczos quadrature for log|S| = tr(log S)
(Ubaru, Chen and Saad 2017).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from hdfe_models.core.draws import DRAWS_PER_BLOCK, SIGN_PATTERNS, sign_codes, signs
from hdfe_models.core.lanes import Width, load, new_block, store, zeros
from hdfe_models.core.linalg import generalized_inverse
from hdfe_models.core.runtime import in_parallel, kernel, stop_if_abandoned
from hdfe_models.core.sparse_lanes import transposed_times
from hdfe_models.core.types import Bools, Floats, Ints, Keys
from hdfe_models.errors import DataError
from hdfe_models.solver.elimination import to_block
from hdfe_models.solver.reduced import Precision, lane_dots
from hdfe_models.solver.solver import Solver

_CHEAP_CORE, _LARGEST_CORE = 2500, 20_000
_PROBE_PRECISION = Precision(tol=1e-6)  # the error in z'S⁻¹z is of its square
_LANCZOS_STEPS = 400


class Noisy(NamedTuple):
    value: float
    error: float = 0.0  # the simulation standard error


class Traces(Protocol):
    """Serves any solver with the layout and weights of the one that it was made from."""

    def evaluate(self, solver: Solver, terms: Sequence[int]) -> list[Noisy]:
        """The trace of each term's diagonal block of the inverse."""

    def log_determinant(self, solver: Solver) -> Noisy: ...


def choose_traces(solver: Solver, path: str, keys: Callable[[], list[Keys]], seed: int, probes: int | None) -> Traces:
    """`keys` gives those of each term's levels."""
    if path != "iterative":
        sparse_nodes = _independent_nodes(solver)
        core = int(np.count_nonzero(~sparse_nodes))
        if core <= (_CHEAP_CORE if path == "auto" else _LARGEST_CORE):
            return ExactTraces(solver, sparse_nodes)
        if path == "exact":
            raise DataError(f"The exact path would need a dense matrix of {core:,} rows. Use path='iterative'.")
    return ProbedTraces(solver, keys(), seed, probes)


def _primary_log_determinant(solver: Solver) -> float:
    return 0.0 if solver.layout.primary is None else -float(np.log(solver.elimination.inverse).sum())


def _independent_nodes(solver: Solver) -> Bools:
    """Unknowns with few neighbours and none in common edges, found greedily; their block of S is diagonal."""
    matrix = solver.system.schur.matrix()
    degrees = np.diff(matrix.indptr)
    order = np.argsort(degrees, kind="stable")
    chosen = np.zeros(len(degrees), bool)
    usable = (degrees[order] <= 200) & (order < solver.layout.sparse_size) & (matrix.diagonal()[order] > 0)
    _pick_independent(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), order[usable], chosen)
    return chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class _Factored:
    """One solver's S⁻¹ = diag(reciprocals) + lift core_inverse lift'."""

    solver: Solver
    reciprocals: Floats
    lift: sparse.csr_array
    core_inverse: Floats
    log_determinant: float


class ExactTraces:
    """Eliminates the independent unknowns, and inverts the dense core that is left.

    With S = [D, B; B', E] and D diagonal, core = E - B'D⁻¹B, lift = [-D⁻¹B; I], and the reciprocals are those of D.
    """

    def __init__(self, solver: Solver, sparse_nodes: Bools) -> None:
        self._coupling = solver.layout.coupling(solver.weights)
        self._is_sparse = sparse_nodes
        self._latest: _Factored | None = None

    def _factor(self, solver: Solver) -> _Factored:
        if self._latest is None or self._latest.solver is not solver:
            matrix = solver.system.schur.matrix()
            pivots, core = matrix.diagonal(), np.flatnonzero(~self._is_sparse)
            reciprocals = np.divide(1, pivots, out=np.zeros(len(pivots)), where=self._is_sparse)
            lift = (sparse.eye_array(len(pivots), format="csr") - sparse.diags_array(reciprocals) @ matrix)[:, core]
            inverse, log_determinant = generalized_inverse((matrix[core] @ lift).toarray(), pivots[core])
            log_determinant += np.log(pivots[self._is_sparse]).sum()
            self._latest = _Factored(
                solver=solver,
                reciprocals=reciprocals,
                lift=sparse.csr_array(lift),
                core_inverse=inverse,
                log_determinant=float(log_determinant),
            )
        return self._latest

    def evaluate(self, solver: Solver, terms: Sequence[int]) -> list[Noisy]:
        factored = self._factor(solver)
        reciprocals, lift = factored.reciprocals, factored.lift

        def against_inverse(matrix: sparse.csr_array) -> float:
            entries = matrix.tocoo()
            return float(np.sum(entries.data * factored.core_inverse[entries.row, entries.col]))

        traces = []
        for term in terms:
            if term == solver.layout.primary:
                scaled = sparse.diags_array(solver.elimination.inverse) @ self._coupling
                outer = sparse.csr_array(scaled.T @ scaled)
                diagonal_part = solver.elimination.inverse.sum() + np.sum(reciprocals * outer.diagonal())
                traces.append(Noisy(float(diagonal_part) + against_inverse(lift.T @ (outer @ lift))))
            else:
                block = solver.layout.block(term)
                traces.append(Noisy(float(reciprocals[block].sum()) + against_inverse(lift[block].T @ lift[block])))
        return traces

    def log_determinant(self, solver: Solver) -> Noisy:
        return Noisy(_primary_log_determinant(solver) + self._factor(solver).log_determinant)


class ProbedTraces:
    """Hutchinson's estimator and Lanczos quadrature. The probes are fixed, so both are smooth in the ridges."""

    def __init__(self, solver: Solver, keys: list[Keys], seed: int, probes: int | None) -> None:
        self._layout, self._weights, self._seed, self._keys = solver.layout, solver.weights, seed, keys
        if probes is None:  # small problems need more probes, and can afford them
            probes = int(np.clip(2e7 / (solver.system.schur.upper.nnz + sum(map(len, self._keys))), 16, 512))
        self._blocks = -(-probes // DRAWS_PER_BLOCK)

    @cached_property
    def _coupling(self) -> sparse.csr_array:
        return self._layout.coupling(self._weights)

    def evaluate(self, solver: Solver, terms: Sequence[int]) -> list[Noisy]:
        layout, inverse = self._layout, solver.elimination.inverse
        known = [float(inverse.sum()) if term == layout.primary else 0.0 for term in terms]
        if not layout.size:
            return [Noisy(own) for own in known]
        scaled = self._coupling.copy()
        scaled.data *= np.repeat(inverse, np.diff(scaled.indptr))
        # For a term with no more levels than probes, unit vectors give the trace exactly.
        needed = {term: -(-len(self._keys[term]) // DRAWS_PER_BLOCK) for term in terms}

        def run(task: tuple[int, int]) -> Floats:
            term, block = task
            keys, rhs = self._keys[term], new_block(layout.size, DRAWS_PER_BLOCK)
            codes: Ints
            if needed[term] <= self._blocks:
                patterns = np.eye(DRAWS_PER_BLOCK + 1, DRAWS_PER_BLOCK)
                codes, first = np.full(len(keys), DRAWS_PER_BLOCK, np.uint8), block * DRAWS_PER_BLOCK
                codes[first : first + DRAWS_PER_BLOCK] = np.arange(min(DRAWS_PER_BLOCK, len(keys) - first))
            else:
                patterns, codes = SIGN_PATTERNS, sign_codes(keys, self._seed, block)
            if term == layout.primary:
                transposed_times(scaled, patterns, rhs, codes)
            else:
                rhs[layout.block(term)] = patterns[codes]
            return lane_dots(rhs, solver.system.solve_checked(rhs, _PROBE_PRECISION))

        solver.system.factors()  # once, and not in each thread
        tasks = [(term, block) for term in terms for block in range(min(needed[term], self._blocks))]
        found, traces = in_parallel(run, tasks, layout.rows), []
        for term, offset in zip(terms, known, strict=True):
            values = np.concatenate([own for (of, _), own in zip(tasks, found, strict=True) if of == term])
            traces.append(
                Noisy(offset + float(values.sum())) if needed[term] <= self._blocks else _average(values, offset)
            )
        return traces

    def log_determinant(self, solver: Solver) -> Noisy:
        """With S scaled to unit diagonal, I + E, only log(I + E) - E + E²/2 is left to the probes."""
        if not self._layout.size:
            return Noisy(_primary_log_determinant(solver))
        diagonal = solver.system.diagonal()
        scale = 1 / np.sqrt(diagonal)
        keys = np.concatenate([self._keys[term] for term in self._layout.others])
        known = _primary_log_determinant(solver) + float(np.log(diagonal).sum())
        second_order = not len(solver.system.schur.hub_inverse)  # hubs would make S dense
        if second_order:
            known -= (float(scale**2 @ (solver.system.schur.matrix() ** 2 @ scale**2)) - len(scale)) / 2

        def run(block: int) -> Floats:
            probes = to_block(signs(keys, self._seed, block, 1), DRAWS_PER_BLOCK)
            return len(scale) * _quadrature(solver, scale[:, None], probes / np.sqrt(len(scale)), second_order)

        return _average(np.concatenate(in_parallel(run, range(2 * self._blocks), self._layout.rows)), known)


def _average(values: Floats, offset: float) -> Noisy:
    return Noisy(value=offset + float(values.mean()), error=float(values.std(ddof=1) / np.sqrt(len(values))))


def _quadrature(solver: Solver, scale: Floats, vector: Floats, second_order: bool) -> Floats:
    """v'f(A)v in each lane, by Lanczos."""

    def integrate(lane: int) -> float:
        nodes, vectors = eigh_tridiagonal(np.array(centres)[:, lane], np.array(links)[1:-1, lane])
        excess = nodes - 1
        logs = np.log(np.where(nodes > 1e-12, nodes, 1))
        return float(vectors[0] ** 2 @ (logs - excess + second_order * excess**2 / 2))

    previous, scaled, product = (new_block(*vector.shape) for _ in range(3))
    centres, links = [], [np.zeros(vector.shape[1])]
    values = np.full(vector.shape[1], np.inf)
    for step in range(1, _LANCZOS_STEPS + 1):
        solver.system.multiply(np.multiply(vector, scale, out=scaled), product)
        following, previous = previous, vector
        centre, squares = np.empty((2, len(values)))
        _lanczos_step(product, scale.ravel(), vector, links[-1], following, centre, squares, (0,) * len(values))
        norms = np.sqrt(squares)
        centres.append(centre)
        links.append(np.where(norms > 1e-10, norms, 0))
        vector = np.multiply(following, 1 / np.where(norms > 1e-10, norms, np.inf), out=following)
        stop_if_abandoned()
        if step % 10 == 0:
            earlier, values = values, np.array([integrate(lane) for lane in range(len(values))])
            if np.abs(values - earlier).max() * len(vector) < 1e-3 * np.sqrt(len(vector)):
                break
    return values


@kernel
def _lanczos_step(
    product: Floats,
    scale: Floats,
    vector: Floats,
    link: Floats,
    following: Floats,
    centre: Floats,
    squares: Floats,
    width: Width,
) -> None:
    """`following` holds the previous vector on entry, and the next one, not yet normalised, on exit."""
    along, total = zeros(width), zeros(width)
    for row in range(len(vector)):
        value = scale[row] * load(product, row, width) - load(link, 0, width) * load(following, row, width)
        store(following, row, value)
        along += value * load(vector, row, width)
    for row in range(len(vector)):
        value = load(following, row, width) - along * load(vector, row, width)
        store(following, row, value)
        total += value * value
    store(centre, 0, along)
    store(squares, 0, total)


@kernel
def _pick_independent(pointers: Ints, indices: Ints, order: Ints, chosen: Bools) -> None:
    blocked = np.zeros(len(chosen), np.bool_)
    for node in order:
        if not blocked[node]:
            chosen[node] = True
            for entry in range(pointers[node], pointers[node + 1]):
                blocked[indices[entry]] = True
