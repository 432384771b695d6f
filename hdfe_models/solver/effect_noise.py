"""How far the errors move each row's fitted effects.

With Z the terms' design and W the solver's weights, the effects' fit to a column x is G W x, where G = Z (Z'WZ)⁻ Z'.
If the entries of W x are independent, with variances W `excess`, then

    reach    = diag(G)                     a row's leverage over its weight
    variance = diag(G W excess G)          of the row's fit; equal to reach where excess is one

The primary term's part of each is exact. The rest is exact where exact.py is cheap, and else a mean over random probes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.core.draws import DRAWS_PER_BLOCK, signs
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.solver.exact import ExactProjection, averaging, is_cheap, quadratic_forms
from hdfe_models.solver.solver import Solver

PROBES = 4 * DRAWS_PER_BLOCK  # the results enter only sums over all rows, in which the probes' noise averages out
_PROBE_TOL = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectNoise:
    reach: Floats
    variance: Floats
    exact: bool


def effect_noise(
    solver: Solver, rows: int, excess: Floats | None, keys: Callable[[], Keys], seed: int, tick: Callable[[], None]
) -> EffectNoise:
    if not solver.terms:
        return EffectNoise(reach=np.zeros(rows), variance=np.zeros(rows), exact=True)
    weights = or_ones(solver.weights, rows)
    exact = not solver.layout.size or is_cheap(solver, 0)

    def variance(ratio: Floats) -> Floats:
        primary = _primary_variance(solver, weights, ratio)
        if not solver.layout.size:
            return primary
        return primary + (
            _exact_rest(projection, ratio) if projection else _probed_rest(solver, ratio, keys(), seed, tick)
        )

    projection = ExactProjection(solver, np.empty((0, rows))) if exact and solver.layout.size else None
    reach = projection.leverages() / weights if projection else variance(np.ones(rows))
    return EffectNoise(reach=reach, variance=reach if excess is None else variance(excess), exact=exact)


def _primary_variance(solver: Solver, weights: Floats, excess: Floats) -> Floats:
    if solver.layout.primary is None:
        return np.zeros(len(weights))
    groups = solver.terms[solver.layout.primary].groups
    return (groups.sums(weights * excess) / groups.sums(weights) ** 2)[groups.codes]


def _exact_rest(projection: ExactProjection, excess: Floats) -> Floats:
    """The variance of the other terms' fit, and twice its covariance with the primary's."""
    within, inverse, groups = projection.within, projection.inverse, projection.groups
    scaled = sparse.csr_array(sparse.diags_array(excess) @ within)
    meat = (within.T @ sparse.diags_array(projection.weights) @ scaled).toarray()
    means = sparse.csr_array(averaging(groups, projection.weights) @ scaled)[groups.codes]
    plus, minus = (quadratic_forms(sparse.csr_array(within + sign * means), inverse) for sign in (1, -1))
    return quadratic_forms(within, inverse @ meat @ inverse) + (plus - minus) / 2


def _probed_rest(solver: Solver, excess: Floats, keys: Keys, seed: int, tick: Callable[[], None]) -> Floats:
    weights, total = or_ones(solver.weights, len(keys)), np.zeros(len(keys))
    spread, primary = np.sqrt(excess / weights), solver.layout.primary
    for block in range(PROBES // DRAWS_PER_BLOCK):
        probes = signs(keys, seed, block)
        probes *= spread
        residuals = probes.copy()
        solver.project(residuals, tol=_PROBE_TOL)
        for probe, residual in zip(probes, residuals, strict=True):
            total += (probe - residual) ** 2
            if primary is not None:
                groups = solver.terms[primary].groups
                total -= (groups.means(probe, weights) ** 2)[groups.codes]
        tick()
    return total / PROBES
