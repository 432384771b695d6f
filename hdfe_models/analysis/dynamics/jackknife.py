"""The split-panel jackknife (Dhaene and Jochmans 2015): corrected = 2 params - the mean of the halves' params.

Each unit's own history is halved (Chudik, Pesaran and Yang 2018), after the lags are taken.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Bools, Floats, Ints, or_ones
from hdfe_models.errors import DataError
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import problem_of
from hdfe_models.inference.covariance import Sandwich

_HALF_TOL = 1e-6  # the slopes' error is of its square


def halves(model: DynamicModel) -> list[Ints]:
    """The rows of each half. Odd histories are split both ways, which makes four."""
    careers = model.careers
    lengths, unit = np.diff(careers.starts), careers.unit
    if lengths.max() < 4:
        raise _too_short(f"the longest has {lengths.max()} usable periods, and each half needs two")
    step = np.arange(len(unit)) - careers.starts[unit]
    found: list[Ints] = []
    for extra in (0, 1) if (lengths % 2).any() else (0,):
        early = np.zeros(len(unit), bool)
        early[careers.order] = step < ((lengths + extra) // 2)[unit]
        found += [np.flatnonzero(early), np.flatnonzero(~early)]
    return found


def _too_short(reason: str) -> DataError:
    return DataError(f"The histories are too short to split: {reason}. Use bias_correct('moment') instead.")


def _comparable(regression: Regression, count: int) -> Bools:
    """The slopes that mean the same in a half. A dummy that vanishes there changes its siblings' base."""
    comparable, coordinates = np.zeros(count, bool), regression.basis.coordinates
    comparable[regression.kept] = True
    norms = np.linalg.norm(coordinates, axis=0)
    for column in regression.dropped:
        loadings = regression.to_params @ coordinates[regression.moment_rows, column]
        comparable[regression.kept] &= np.abs(loadings) * norms[regression.kept] <= 1e-4 * norms[column]
    return comparable


def jackknife(model: DynamicModel, tick: Callable[[], None]) -> CorrectedFit:
    fit, params = model.fit, model.regression.params
    precision = replace(fit.solver.precision, tol=max(fit.solver.precision.tol, _HALF_TOL))
    problem, splits = problem_of(fit.sample, precision, fit.columns), halves(model)

    def fit_half(rows: Ints) -> tuple[Regression, Floats]:
        solved = problem.take(rows).solve()
        influence = solved.functionals()
        influence *= solved.residual() / len(splits)
        tick()
        return solved.regression, influence

    # The variance of the jackknife exceeds that of least squares in short panels. Combining the
    # influence of each row as the estimates are combined captures that.
    own = fit.estimate.sandwich.bread @ fit.estimate.sandwich.design * fit.estimate.residual
    shift, influence, stable = params.copy(), own.copy(), np.ones(len(params), bool)
    for rows, (regression, of_half) in zip(splits, in_parallel(fit_half, splits, fit.sample.size), strict=True):
        stable &= _comparable(regression, len(params))
        shift[regression.kept] -= regression.params / len(splits)
        for column, values in zip(regression.kept, of_half, strict=True):
            np.subtract.at(influence[column], rows, values)
    if not stable[list(model.lags)].all():
        raise _too_short("the lagged outcome does not vary within the effects in one of the halves")

    # Slopes that a half cannot estimate follow the corrected ones, as least squares would have them.
    chosen = np.flatnonzero(stable).tolist()
    follow = model.profile(chosen)
    own += influence if stable.all() else follow @ influence[chosen]
    weights = or_ones(fit.sample.weights, fit.sample.size)
    sandwich = Sandwich(design=own, residual=weights, bread=np.eye(len(params)), classical=None, units=model.units)
    return model.corrected("jackknife", params + follow @ shift[chosen], sandwich)
