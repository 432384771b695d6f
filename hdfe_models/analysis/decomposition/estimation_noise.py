"""The covariance that estimation error alone puts between the parts of a fit.

The parts are the effects, then groups of regressors. Part a is linear in the outcome, Lₐy. With errors of
covariance Ω, weights W and their total N, the bias of the plug-in Cov(a, b) is

    noise[a, b] = tr(Lₐ'W L_b Ω) / N - 1'W Lₐ Ω L_b'W 1 / N².

`exact_noise` forms the traces from the inverse of the reduced system. `ProbedNoise` fits the model to random errors
of covariance Ω and averages the parts' covariance, which is Hutchinson's estimator of the same traces.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import FullDesign
from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys, signs
from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import stop_if_abandoned
from hdfe_models.core.types import Floats
from hdfe_models.solver.exact import ExactProjection, averaging
from hdfe_models.solver.structure import Structure

_PROBE_TOL = 1e-4


@dataclass(frozen=True, eq=False)
class ErrorVariances:
    """Variances per unit of weight, which as estimates may be negative.

    Without blocks, `of_rows` has one per independent row. With blocks, errors are exchangeable within
    each: `of_means` is for the block's mean, and `of_rows` for each row's deviation from it.
    """

    of_rows: Floats
    blocks: Groups | None = None
    of_means: Floats | None = None


def _indicators(groups: Groups) -> sparse.csr_array:
    rows = len(groups.codes)
    return sparse.csr_array((np.ones(rows), groups.codes, np.arange(rows + 1)), shape=(rows, groups.size))


def exact_noise(
    projection: ExactProjection,
    design: FullDesign,
    structure: Structure,
    groups: Sequence[list[int]],
    errors: ErrorVariances,
) -> Floats:
    layout, weights = design.solver.layout, design.weights
    by_weight, total = sparse.diags_array(weights), weights.sum()
    spread, variances = sparse.eye_array(len(weights), format="csr"), errors.of_rows / weights
    if errors.blocks is not None and errors.of_means is not None:
        common = (errors.of_means - errors.of_rows[errors.blocks.first_rows()]) / errors.blocks.sums(weights)
        spread, variances = sparse.hstack([spread, _indicators(errors.blocks)], format="csr"), np.r_[variances, common]
    middle = sparse.diags_array(variances)  # the errors' covariance is spread @ middle @ spread.T

    # The unknowns beyond the primary term are response @ H'W errors, normalised as the effects are.
    response = projection.inverse.copy()
    views = {term.name: response[:, layout.block(at)] for at, term in enumerate(layout.terms) if at != layout.primary}
    structure.center(views | {structure.intercepts[0].name: np.empty((len(response), 0))})
    response = response.T
    pulled = (by_weight @ projection.within).T @ spread
    covariance = response @ (pulled @ middle @ pulled.T).toarray() @ response.T
    means = averaging(projection.groups, weights) @ spread
    with_means = (means @ middle @ pulled.T)[projection.groups.codes]

    def only(columns: slice | np.ndarray) -> sparse.csr_array:
        chosen = np.zeros(len(response))
        chosen[columns] = 1
        return projection.design @ sparse.diags_array(chosen)

    primary = layout.primary
    parts = [
        -projection.means[projection.groups.codes] if at == primary else only(layout.block(at))
        for at in range(len(layout.terms))
    ]
    parts += [only(layout.size + np.array(columns, int)) for columns in groups]
    noise = np.zeros((len(parts), len(parts)))
    averages = np.array([pulled.T @ (response.T @ (part.T @ weights)) for part in parts])
    averages[primary] += spread.T @ weights
    for row, part in enumerate(parts):
        left = (by_weight @ part).T.tocsr()
        for column in range(row + 1):
            noise[row, column] = noise[column, row] = (left @ parts[column]).multiply(covariance).sum()
    for row, part in enumerate(parts):
        shared = ((by_weight @ part).T @ with_means).multiply(response).sum()
        noise[row, primary] += shared
        noise[primary, row] += shared
    noise[primary, primary] += projection.groups.sums(weights) @ (means**2 @ variances)
    return noise / total - (averages * variances) @ averages.T / total**2


class ProbedNoise:
    """Fits the model to random errors with the given covariance, and takes the parts' covariance."""

    def __init__(self, design: FullDesign, structure: Structure, groups: Sequence[list[int]]) -> None:
        self._design, self._structure, self._groups = design, structure, groups
        weights, terms = design.weights, design.solver.terms
        self._total = weights.sum()
        self._effects_of_regressors = design.solver.project(design.regressors.copy(), coefficients=True).coefficients
        self._to_slopes = np.linalg.inv((design.basis * weights) @ design.regressors.T)
        designs = [_indicators(term.groups) for term in terms] + [design.regressors[columns].T for columns in groups]
        pulled = [(sparse.diags_array(weights) @ part).T for part in designs]
        self._sums = [part.T @ weights for part in designs]
        self._products = {(a, b): pulled[a] @ designs[b] for a in range(len(designs)) for b in range(a + 1)}

    def _parts(self, errors: Floats) -> list[Floats]:
        """Each part's coefficients, shaped (unknowns, draws)."""
        coordinates, effects = self._design.residualize(errors, _PROBE_TOL, coefficients=True)
        slopes = coordinates @ self._to_slopes.T
        for own, of_regressors in zip(effects, self._effects_of_regressors, strict=True) if slopes.size else ():
            own -= slopes @ of_regressors
        self._structure.center({term.name: own for term, own in zip(self._design.solver.terms, effects, strict=True)})
        return [np.ascontiguousarray(own.T) for own in [*effects, *(slopes[:, columns] for columns in self._groups)]]

    def average(self, errors: ErrorVariances, numbers: Sequence[int], seed: int, tick: Callable[[], None]) -> Floats:
        weights, keys, blocks = self._design.weights, self._design.keys(), errors.blocks
        scales = [errors.of_rows / weights]
        if blocks is not None and errors.of_means is not None:
            block_keys, totals = distinct(group_keys(keys, blocks)), blocks.sums(weights)
            scales.append(errors.of_means / totals)
        # A negative variance has no root, so two copies of each draw differ in sign there.
        roots = [[np.sqrt(np.abs(scale)) for scale in scales]]
        if any((scale < 0).any() for scale in scales):
            roots.append([np.sign(scale) * root for scale, root in zip(scales, roots[0], strict=True)])
        noise = np.zeros((len(self._sums), len(self._sums)))
        work = np.empty((DRAWS_PER_BLOCK, len(keys)))
        for number in numbers:
            fits = []
            for root in roots:
                signs(keys, seed, number, 1, out=work)
                work *= root[0]
                if blocks is not None:
                    shifts = signs(block_keys, seed, number, 2) * root[1] - blocks.sums(work, weights) / totals
                    for column, shift in zip(work, shifts, strict=True):
                        column += shift[blocks.codes]
                fits.append(self._parts(work))
            left, right = (
                [np.einsum("l,ld->d", s, own) for s, own in zip(self._sums, fit, strict=True)]
                for fit in (fits[0], fits[-1])
            )
            for (a, b), product in self._products.items():
                raw = np.einsum("ld,ld->", fits[0][a], product @ fits[-1][b])
                noise[a, b] += raw / self._total - left[a] @ right[b] / self._total**2
            stop_if_abandoned()
            tick()
        return (noise + np.tril(noise, -1).T) / (len(numbers) * DRAWS_PER_BLOCK)
