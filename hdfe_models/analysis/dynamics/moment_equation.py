"""The bias-corrected moment estimator.

With M the projection off the effects and the other regressors, W the weights, and Aₖ(ρ) the map from shocks to the
outcome's lag k, ρ solves, for each k,

    y₋ₖ'WM(y - Σⱼ ρⱼ y₋ⱼ) = Σᵣ (M Aₖ(ρ))ᵣᵣ wᵣ σᵣ²,    σᵣ² = s[unit] g[period] wᵣ^γ.

Newton's method solves for ρ, g and γ together, from least squares; `conditions` has the equations. The errors and the
serial-correlation test come from each unit's part of all the conditions, so they allow for all that is estimated.
"""

from dataclasses import replace

import numpy as np

from hdfe_models.analysis.dynamics.conditions import SERIAL_ORDERS, Conditions
from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel
from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints, weighted
from hdfe_models.errors import ConvergenceError, DataError
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.inference.tests import HypothesisTest, chi_squared

SERIAL_TEST = "serial_correlation"
_MOST_STEPS = 60
_LAST_STEP = 1e-4  # the error left is of its square
_LONGEST_RHO_STEP = 0.25
_FEWEST_TESTED_UNITS = 30


def one_way_trace(careers: Careers, groups: Groups, weights: Floats, rho: float = 0.0) -> tuple[Floats, Floats]:
    """tr(P A) for the projection P on one effect: its coefficients, and each row's part at this ρ."""
    coefficients, by_row = np.zeros(careers.periods.max() + 1), np.zeros(len(weights))
    shares, powers = weights / groups.sums(weights)[groups.codes], np.power(rho, np.arange(len(coefficients)))
    _same_level_pairs(
        careers.order, careers.starts, careers.periods, groups.codes, shares, powers, coefficients, by_row
    )
    return coefficients, by_row


def moment(model: DynamicModel, seed: int) -> CorrectedFit:
    fit, careers, lags = model.fit, model.careers, list(model.lags)
    if np.diff(careers.starts).max() < 2:
        raise DataError("The histories are too short: the moment estimator needs two usable periods per unit.")
    conditions = Conditions(model, seed)
    point, jacobian = _solve(conditions, ridge=model.regression.rss / fit.sample.size)
    directions = model.profile(lags)
    params = model.regression.params + directions @ (point[: len(lags)] - conditions.least_squares)

    solved = conditions.unknowns
    to_errors = -np.linalg.inv(jacobian[:solved])
    combinations = np.block(
        [
            [to_errors[: len(lags)], np.zeros((len(lags), SERIAL_ORDERS))],
            [jacobian[solved:] @ to_errors, np.eye(SERIAL_ORDERS)],
            [np.zeros((SERIAL_ORDERS, solved)), np.eye(SERIAL_ORDERS)],
        ]
    )
    of_lags, adjusted, raw = np.split(conditions.at(point, combinations).by_unit, [len(lags), -SERIAL_ORDERS])

    plain = fit.estimate.sandwich
    # The lags' errors come from the conditions alone, and the others move with them.
    bread, residual = plain.bread - directions @ plain.bread[lags], model.residual_at(params)
    influence, pull = np.empty((len(bread), fit.sample.size)), weighted(residual, fit.sample.weights)
    for own, out in zip(bread, influence, strict=True):
        np.multiply(combine(own, plain.design, out), pull, out=out)
    # Only a whole history's part has mean zero. On one row, no choice of clusters can split it.
    middles = careers.order[(careers.starts[:-1] + careers.starts[1:]) // 2]
    for own, out in zip(directions, influence, strict=True):
        out[middles] += combine(own, of_lags)
    sandwich = Sandwich(
        design=influence,
        residual=np.ones(fit.sample.size),
        bread=np.eye(len(params)),
        classical=None,
        units=model.units,
    )
    corrected = model.corrected("moment", params, sandwich)
    test = _serial_test(adjusted, raw, conditions.pairs.weights * conditions.residual**2, careers)
    tests = {} if test is None else {SERIAL_TEST: test}
    return replace(corrected, estimate=replace(corrected.estimate, tests=tests), solves_moments=True)


def _solve(conditions: Conditions, ridge: float) -> tuple[Floats, Floats]:
    """The root and the Jacobian there. The ridge, worth one row, holds thin periods near the common variance."""
    lags, solved = len(conditions.least_squares), conditions.unknowns
    point = np.r_[conditions.least_squares, np.zeros(solved - lags)]
    penalty = np.r_[np.zeros(lags), np.full(solved - lags, ridge)]
    for _ in range(_MOST_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):
            evaluation = conditions.at(point)
        jacobian, totals = evaluation.jacobian, evaluation.totals[:solved] - penalty * point
        jacobian[:solved] -= np.diag(penalty)
        if not np.isfinite(jacobian).all():
            break
        try:
            inverse = np.linalg.inv(jacobian[:solved])
        except np.linalg.LinAlgError:
            break
        step = -inverse @ totals
        # The conditions fall through the root next to least squares, and rise through the spurious one beyond it.
        is_falling = (np.linalg.eigvals(inverse[:lags, :lags]).real < 0).all()
        if np.abs(step).max() < _LAST_STEP:
            if is_falling:
                return point + step, jacobian
            break
        if not is_falling:
            step = np.r_[(conditions.least_squares - point[:lags]) / 4, np.zeros(solved - lags)]
            step[lags:] = -np.linalg.solve(jacobian[lags:solved, lags:], totals[lags:])
        point += step / max(1, np.abs(step[:lags]).max() / _LONGEST_RHO_STEP, np.abs(step[lags:]).max())
    raise ConvergenceError(
        "The moment equation has no root, as can happen near a unit root or with few, short histories. "
        "Use bias_correct('jackknife') or bias_correct('bootstrap')."
    )


def _serial_test(adjusted: Floats, raw: Floats, squares: Floats, careers: Careers) -> HypothesisTest | None:
    """A score test on the units' autocovariances, `adjusted` for the estimates. None if nothing is left to test."""
    # Two residuals about their mean have a product that their squares fix, so such a unit's part is rounding.
    is_informative = np.abs(raw).sum(axis=0) > 1e-6 * np.add.reduceat(squares, careers.starts[:-1])
    if np.sum(is_informative & (np.diff(careers.starts) > 2)) < _FEWEST_TESTED_UNITS:
        return None
    variances, axes = np.linalg.eigh(adjusted @ adjusted.T)
    is_free = variances > 2e-3 * np.sum(raw**2)
    if not is_free.any():
        return None
    scores = adjusted.sum(axis=1) @ axes[:, is_free]
    return chi_squared("No serial correlation", np.sum(scores**2 / variances[is_free]), int(is_free.sum()))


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
