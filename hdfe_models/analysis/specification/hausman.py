"""Hausman's (1978) test.

With `gap` the difference between two fits' estimates of the same functions of the slopes (estimable.py), and V₀ and
V₁ their covariances, gap' (V₀ - V₁)⁺ gap is χ² with the rank of V₀ - V₁ if the second fit is efficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.specification.estimable import Contrasts, shared_functions
from hdfe_models.analysis.specification.pairs import Fitted, matching_rows, same_outcomes, same_weights
from hdfe_models.analysis.specification.robust_hausman import is_linear, robust_test
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import OptionError, warn
from hdfe_models.inference.tests import HypothesisTest, chi_squared, quadratic_form
from hdfe_models.report.record import Record
from hdfe_models.sample.selection import SINGLETONS


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What is compared, whichever covariance the gap is then given."""

    consistent: Fitted
    efficient: Fitted
    rows: Ints | None  # the consistent fit's among the efficient fit's, where both are in memory
    contrasts: Contrasts

    @property
    def gap(self) -> Floats:
        first, second = self.contrasts
        return first @ self.consistent.record.params - second @ self.efficient.record.params


def hausman_test(consistent: Fitted, efficient: Fitted, requests: Sequence[Request] = ()) -> HypothesisTest:
    """`requests` are the covariances that were asked of the two fits."""
    comparison = compare(consistent, efficient)
    if any(side.record.covariance.kind != "nonrobust" for side in (consistent, efficient)):
        sides = comparison.consistent, comparison.efficient
        first, second = (side.fit for side in sides)
        is_corrected = any(side.record.correction for side in sides)
        if is_linear(first) and is_linear(second) and comparison.rows is not None and not is_corrected:
            return robust_test(first, second, comparison.rows, comparison.contrasts, comparison.gap, requests)
        warn(
            "This Hausman test assumes that one fit is efficient, and is not valid with robust or clustered errors. "
            "The robust test needs two linear or random-effects fits of the same rows, in memory."
        )
    return chi_squared("Hausman test", *_classical(comparison))


def compare(one: Fitted, two: Fitted) -> Comparison:
    consistent, efficient = sorted((one, two), key=lambda side: sum(effect.random for effect in side.record.effects))
    if ("deviance" in consistent.record.statistics) != ("deviance" in efficient.record.statistics):
        raise OptionError("The Hausman test cannot compare slopes of the mean's log with those of a linear model.")
    if consistent.record.outcome != efficient.record.outcome:
        raise OptionError("The Hausman test needs two fits of the same outcome with a slope in common.")
    rows, same_rows = None, _same_count(consistent.record, efficient.record)
    if consistent.fit is not None and efficient.fit is not None:
        samples = consistent.fit.sample, efficient.fit.sample
        rows = matching_rows(*samples)
        same_rows &= rows is not None or same_outcomes(*samples)
    if not same_rows:
        warn(
            f"The two fits use different rows ({consistent.record.nobs:,} and {efficient.record.nobs:,} observations), "
            "so the Hausman test is not valid. Fit both on the same rows."
        )
    elif not same_weights(consistent, efficient, rows):
        warn("The two fits have different weights, so the Hausman test is not valid. Give both the same weights.")
    contrasts = shared_functions(consistent, efficient, rows)
    if not len(contrasts.first):
        raise OptionError("The Hausman test needs two fits of the same outcome with a slope in common.")
    return Comparison(consistent=consistent, efficient=efficient, rows=rows, contrasts=contrasts)


def _same_count(one: Record, two: Record) -> bool:
    """Singletons change no slope of the fit that drops them, so they may differ."""
    offered = [
        record.rows_in_data - sum(rows for reason, rows in record.rows_dropped.items() if reason != SINGLETONS)
        for record in (one, two)
    ]
    return one.nobs == two.nobs or offered[0] == offered[1]


def _classical(comparison: Comparison) -> tuple[float, int]:
    records, gap = (comparison.consistent.record, comparison.efficient.record), comparison.gap
    wide, narrow = (
        contrast @ record.covariance.matrix @ contrast.T
        for contrast, record in zip(comparison.contrasts, records, strict=True)
    )
    scale = wide.diagonal()

    def least_gain(ratio: float) -> float:
        return float(np.linalg.eigvalsh((ratio * wide - narrow) / np.sqrt(np.outer(scale, scale)))[0])

    statistic, df = quadratic_form(gap, wide - narrow, scale)
    if all("scale" in record.statistics for record in records):
        # Two estimates of σ² can hide a gain in efficiency, or feign one, as for a balanced panel's year dummies.
        # The efficient fit's then serves both.
        ratio = records[1].statistics["scale"] / records[0].statistics["scale"]
        if abs(least_gain(ratio)) < 1e-9:
            statistic, df = quadratic_form(gap, ratio * wide - narrow, scale)
            if df:
                return statistic, df
        elif df < len(gap):
            statistic, df = quadratic_form(gap, max(ratio, 1) * wide - narrow, scale)
    if not df:
        raise OptionError("The first fit is nowhere less precise than the second. Pass the consistent fit first.")
    # Variances that the two fits share differ by a percent or so, as their variance components do.
    if least_gain(1) < -0.05:
        warn(f"The difference of the covariances is positive in only {df} of {len(gap)} directions; those are tested.")
    return statistic, df
