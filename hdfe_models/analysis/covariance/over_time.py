"""Newey-West and Driscoll-Kraay covariances, with fixest's conventions.

With T the periods that occur in the sample, the meat of inference/autocorrelation.py gets

    factor = (nobs - 1) / (nobs - parameters) T / (T - 1),    tests t(T - 1),    lags = ⌊T^¼⌋

The parameters include every effect, even those nested in the unit or the time.
"""

import math
from collections.abc import Callable

import numpy as np

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import DataError, OptionError, UnsupportedError, counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.inference.autocorrelation import Histories, bartlett_meat
from hdfe_models.inference.covariance import (
    FEW_CLUSTERS,
    NEWEY_WEST,
    Counts,
    Covariance,
    Sandwich,
    cluster_factor,
    moment_covariance,
)
from hdfe_models.sample.panel import histories


def estimator_over_time(fit: Fit, request: Request) -> Callable[[Sandwich, int], tuple[Covariance, Floats]]:
    sample, kind, scores = fit.sample, request.kind, fit.estimate.sandwich
    if scores.default_clusters or scores.crossed or sample.formula.has_random_effects:
        raise UnsupportedError(
            f"cov_type={kind!r} does not apply to random effects, spell FEIV, or the jackknife and moment corrections, "
            "whose scores are dependent over a unit's whole history. Use cluster= instead."
        )
    names = request.panel_columns(sample)
    groupings = [sample.groups((name,)) for name in names]
    times, panel = groupings[-1], sample.scope.panel
    assert panel is not None
    lags = math.isqrt(math.isqrt(times.size)) if request.lags is None else request.lags
    if times.size < 2:
        raise DataError(f"cov_type={kind!r} needs several periods, but {names[-1]!r} has one. Use cov_type='HC1'.")
    if lags:
        panel.check_step(f"cov_type={kind!r}")
    if kind == NEWEY_WEST:
        _check_no_copies(sample.frequency)
        ordered = _of_units(groupings[0], panel.periods[sample.rows], names)
    else:
        ordered = _of_periods(panel.periods[sample.rows[times.first_rows()]], lags, names[-1])
    rank = fit.structure.rank()

    def estimate(sandwich: Sandwich, slopes: int) -> tuple[Covariance, Floats]:
        if kind == NEWEY_WEST:
            meat = bartlett_meat(sandwich.design, sandwich.residual, ordered, lags)
        else:
            meat = bartlett_meat(times.sums(sandwich.design, sandwich.residual), np.ones(times.size), ordered, lags)
        counts = Counts(nobs=sample.nobs, parameters=slopes + rank, parameters_outside_clusters=slopes + rank)
        matrix = cluster_factor(counts, times.size) * sandwich.bread @ meat @ sandwich.bread.T
        covariance = Covariance(
            matrix=(matrix + matrix.T) / 2 + sandwich.extra, kind=kind, df=times.size - 1, lags=lags
        )
        return covariance, moment_covariance({(): meat}, sample.nobs, rank)

    return estimate


def _check_no_copies(frequency: Floats | None) -> None:
    if frequency is not None and (frequency != 1).any():
        raise UnsupportedError(
            f"cov_type={NEWEY_WEST!r} needs one row per unit and period, and frequency weights repeat rows. "
            "Use weights=, cluster= or cov_type='hac-groupsum'."
        )


def _of_units(units: Groups, periods: Ints, names: list[str]) -> Histories:
    rows = histories(units, periods)[0]
    ordered = Histories(rows=rows, units=units.codes[rows], periods=periods[rows])
    if repeated := np.count_nonzero((np.diff(ordered.units) == 0) & (np.diff(ordered.periods) == 0)):
        raise DataError(
            f"cov_type={NEWEY_WEST!r} needs one row per ({', '.join(names)}), but the sample repeats "
            f"{counted(repeated, 'pair')}. Keep one row of each, or use cluster= or cov_type='hac-groupsum'."
        )
    return ordered


def _of_periods(periods: Ints, lags: int, time: str) -> Histories:
    if lags > (longest := int(np.ptp(periods))):
        # The scores sum to zero, so as the weights near one the errors would vanish.
        raise OptionError(f"maxlags={lags} is beyond the sample, whose longest lag in {time!r} is {longest}. Lower it.")
    if len(periods) < FEW_CLUSTERS:
        warn(
            f"{time!r} has only {len(periods)} periods. With so few, Driscoll-Kraay errors tend to be too small. "
            "Compare them with clustered errors."
        )
    order = np.argsort(periods)
    return Histories(rows=order, units=np.zeros(len(order), np.int32), periods=periods[order])
