"""The bias-corrected moment estimator.

With M the projection off the effects and the other regressors, and A(ρ) the map from shocks to the
lagged outcome, ρ solves  y₋₁'M(y - ρy₋₁) = σ²(ρ) tr(M A(ρ)),  where σ²(ρ) = RSS(ρ) / tr(M).
A(ρ) holds ρ^(k-1) for two rows of a unit that are k periods apart, so the trace is a polynomial.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import sparse

from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel
from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.draws import DRAWS_PER_BLOCK, signs
from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import ConvergenceError, DataError
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.solver.exact import ExactProjection, is_cheap

_EXACT_ROWS = 50_000


def one_way_trace(careers: Careers, groups: Groups, weights: Floats, rho: float = 0.0) -> tuple[Floats, Floats]:
    """tr(P A) for the projection P on one effect: its coefficients, and each row's part at this ρ."""
    coefficients, by_row = np.zeros(careers.periods.max() + 1), np.zeros(len(weights))
    shares, powers = weights / groups.sums(weights)[groups.codes], np.power(rho, np.arange(len(coefficients)))
    _same_level_pairs(
        careers.order, careers.starts, careers.periods, groups.codes, shares, powers, coefficients, by_row
    )
    return coefficients, by_row


def _lag_products(careers: Careers, columns: Floats, weights: Floats) -> Floats:
    """Σ over the columns of x[earlier row] × w x[later row], by the periods between the two, less one."""

    def of_column(column: Floats) -> Floats:
        products = np.zeros(careers.periods.max() + 1)
        _pair_products(careers.starts, careers.periods, column[careers.order], weights[careers.order], products)
        return products

    return sum(in_parallel(of_column, columns, len(weights)), np.zeros(careers.periods.max() + 1))


def _further_effects_trace(model: DynamicModel, primary: Groups, weights: Floats, seed: int) -> Floats:
    """The coefficients of tr(P A) for what the other effects add to the largest one's projection."""
    solver, careers = model.fit.solver, model.careers
    coefficients = np.zeros(careers.periods.max() + 1)
    if len(weights) <= _EXACT_ROWS and len(coefficients) <= 100 and is_cheap(solver, 0):
        projection = ExactProjection(solver, np.empty((0, len(weights))))
        within, unit = projection.within[careers.order], careers.unit
        pulled = sparse.diags_array(weights[careers.order]) @ within
        stamps = unit * 2 * len(coefficients) + careers.periods
        for gap in range(1, len(coefficients)):
            found = np.searchsorted(stamps, stamps - gap)
            later = np.flatnonzero(stamps[found] == stamps - gap)
            coefficients[gap - 1] = (within[found[later]].T @ pulled[later]).multiply(projection.inverse).sum()
        return coefficients
    blocks = int(np.clip(2e6 / len(weights), 1, 32))
    for number in range(blocks):
        probes = signs(model.fit.sample.keys, seed, number) / np.sqrt(weights)
        residual = probes.copy()
        solver.project(residual, tol=1e-5)
        probes -= residual
        for column, means in zip(probes, primary.means(probes, weights), strict=True):
            column -= means[primary.codes]
        coefficients += _lag_products(careers, probes, weights)
    return coefficients / (blocks * DRAWS_PER_BLOCK)


def moment(model: DynamicModel, seed: int) -> CorrectedFit:
    fit, regression, careers = model.fit, model.regression, model.careers
    (lag,) = model.lags
    if np.diff(careers.starts).max() < 2:
        raise DataError("The histories are too short: the moment estimator needs two usable periods per unit.")
    weights, primary = or_ones(fit.sample.weights, fit.sample.size), fit.structure.intercepts[0].groups
    trace = one_way_trace(careers, primary, weights)[0] + _lag_products(careers, model.others()[0], weights)
    if len(fit.structure.active) > 1:
        trace += _further_effects_trace(model, primary, weights, seed)
    trace = np.trim_zeros(trace, "b")
    start, variation = regression.params[lag], 1 / regression.unscaled[lag, lag]
    df = fit.sample.nobs - fit.parameters + 1

    def equation(rho: Floats) -> Floats:
        """tr(M A) = -tr(P A), as A has a zero diagonal."""
        variance = (regression.rss + variation * (rho - start) ** 2) / df
        return variation * (start - rho) + variance * polyval(rho, trace)

    rho = _nearest_root(equation, start)
    direction = model.profile([lag])[:, 0]
    params = regression.params + direction * (rho - start)

    # Each row's term of the equation, less its expectation, which differs between long and short histories.
    residual, ratio = model.residual_at(params), polyval(rho, trace) / df
    variance = np.sum(weights * residual**2) / df
    leverage = weights / primary.sums(weights)[primary.codes]
    expected = variance * (ratio * (1 - leverage) - one_way_trace(careers, primary, weights, rho)[1])
    partialled = model.projected(direction)
    terms = weights * residual * (partialled + ratio * residual) - expected + expected.mean()
    slope = (equation(np.array(rho - 1e-6)) - equation(np.array(rho + 1e-6))) / 2e-6
    influence = fit.estimate.sandwich.bread @ fit.estimate.sandwich.design * (weights * residual)
    influence += np.outer(direction, terms / slope - influence[lag])
    sandwich = Sandwich(
        design=influence, residual=np.ones(len(weights)), bread=np.eye(len(params)), classical=None, units=model.units
    )
    return model.corrected("moment", params, sandwich)


def _nearest_root(equation: Callable[[Floats], Floats], start: float) -> float:
    from scipy.optimize import brentq

    grid = start + np.linspace(-2, 2, 4001)
    with np.errstate(over="ignore", invalid="ignore"):
        positive = equation(grid) > 0
    crossings = np.flatnonzero(positive[1:] != positive[:-1])
    if not len(crossings):
        raise ConvergenceError(
            "The moment equation has no root, as can happen near a unit root or when the error variance changes "
            "over time. Use bias_correct('jackknife') or bias_correct('bootstrap')."
        )
    nearest = crossings[np.argmin(np.abs(grid[crossings] - start))]
    return float(brentq(equation, grid[nearest], grid[nearest + 1], xtol=1e-14))


@kernel
def _same_level_pairs(
    order: Ints,
    starts: Ints,
    periods: Ints,
    codes: Ints,
    shares: Floats,
    powers: Floats,
    by_gap: Floats,
    by_row: Floats,
) -> None:
    for unit in range(len(starts) - 1):
        for later in range(starts[unit], starts[unit + 1]):
            row = order[later]
            for earlier in range(starts[unit], later):
                if codes[order[earlier]] == codes[row]:
                    gap = periods[later] - periods[earlier] - 1
                    by_gap[gap] += shares[row]
                    by_row[row] += shares[row] * powers[gap]


@kernel
def _pair_products(starts: Ints, periods: Ints, values: Floats, weights: Floats, by_gap: Floats) -> None:
    for unit in range(len(starts) - 1):
        for later in range(starts[unit], starts[unit + 1]):
            pull = weights[later] * values[later]
            for earlier in range(starts[unit], later):
                by_gap[periods[later] - periods[earlier] - 1] += pull * values[earlier]
