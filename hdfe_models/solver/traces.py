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

from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys, signs
from hdfe_models.core.linalg import generalized_inverse
from hdfe_models.core.runtime import in_parallel, kernel, stop_if_abandoned
from hdfe_models.core.types import Bools, Floats, Ints, Keys
from hdfe_models.errors import DataError
from hdfe_models.solver.elimination import to_block
from hdfe_models.solver.reduced import Precision, lane_dots, new_block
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


def choose_traces(solver: Solver, path: str, keys: Callable[[], Keys], seed: int, probes: int | None) -> Traces:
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

    def __init__(self, solver: Solver, keys: Keys, seed: int, probes: int | None) -> None:
        self._layout, self._weights, self._seed = solver.layout, solver.weights, seed
        self._keys = [distinct(group_keys(keys, term.groups)) for term in solver.terms]
        if probes is None:  # small problems need more probes, and can afford them
            probes = int(np.clip(2e7 / (solver.system.schur.upper.nnz + sum(map(len, self._keys))), 16, 512))
        self._blocks = -(-probes // DRAWS_PER_BLOCK)

    @cached_property
    def _coupling(self) -> sparse.csr_array:
        return self._layout.coupling(self._weights)

    def evaluate(self, solver: Solver, terms: Sequence[int]) -> list[Noisy]:
        return [self._trace(solver, term) for term in terms]

    def _trace(self, solver: Solver, term: int) -> Noisy:
        layout, size, inverse = self._layout, len(self._keys[term]), solver.elimination.inverse
        known = float(inverse.sum()) if term == layout.primary else 0.0
        if not layout.size:
            return Noisy(known)
        exhaustive = size <= self._blocks * DRAWS_PER_BLOCK  # unit vectors then give the trace exactly
        coupling = self._coupling

        def run(block: int) -> Floats:
            if exhaustive:
                probes = np.eye(size, DRAWS_PER_BLOCK, -block * DRAWS_PER_BLOCK)
            else:
                probes = signs(self._keys[term], self._seed, block).T
            rhs = new_block(layout.size, DRAWS_PER_BLOCK)
            if term == layout.primary:
                rhs[:] = coupling.T @ (probes * inverse[:, None])
            else:
                rhs[layout.block(term)] = probes
            return lane_dots(rhs, solver.system.solve_checked(rhs, _PROBE_PRECISION))

        blocks = -(-size // DRAWS_PER_BLOCK) if exhaustive else self._blocks
        values = np.concatenate(in_parallel(run, range(blocks), layout.rows))
        return Noisy(known + float(values.sum())) if exhaustive else _average(values, known)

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

    previous, product = np.zeros(vector.shape), new_block(*vector.shape)
    centres, links = [], [np.zeros(vector.shape[1])]
    values = np.full(vector.shape[1], np.inf)
    for step in range(1, _LANCZOS_STEPS + 1):
        solver.system.multiply(vector * scale, product)
        following = product * scale - links[-1] * previous
        centres.append(lane_dots(vector, following))
        following -= centres[-1] * vector
        norms = np.sqrt(lane_dots(following, following))
        links.append(np.where(norms > 1e-10, norms, 0))
        previous, vector = vector, following / np.where(norms > 1e-10, norms, np.inf)
        stop_if_abandoned()
        if step % 10 == 0:
            earlier, values = values, np.array([integrate(lane) for lane in range(len(values))])
            if np.abs(values - earlier).max() * len(vector) < 1e-3 * np.sqrt(len(vector)):
                break
    return values


@kernel
def _pick_independent(pointers: Ints, indices: Ints, order: Ints, chosen: Bools) -> None:
    blocked = np.zeros(len(chosen), np.bool_)
    for node in order:
        if not blocked[node]:
            chosen[node] = True
            for entry in range(pointers[node], pointers[node + 1]):
                blocked[indices[entry]] = True
