"""Hausman's (1978) test.

With `gap` the difference between two fits' common slopes, and V₀ and V₁ their covariances,
gap' (V₀ - V₁)⁺ gap is χ² with the rank of V₀ - V₁ if the second fit is efficient.
"""

import numpy as np

from hdfe_models.errors import OptionError, warn
from hdfe_models.inference.tests import HypothesisTest, chi_squared, quadratic_form
from hdfe_models.report.record import Record
from hdfe_models.sample.engines import INTERCEPT


def hausman_test(consistent: Record, efficient: Record) -> HypothesisTest:
    records = sorted((consistent, efficient), key=lambda record: sum(effect.random for effect in record.effects))
    common = [name for name in records[0].names if name in records[1].names and name != INTERCEPT]
    if not common or records[0].outcome != records[1].outcome:
        raise OptionError("The Hausman test needs two fits of the same outcome with a slope in common.")
    if any(record.covariance.kind != "nonrobust" for record in records):
        warn("The Hausman test assumes that one fit is efficient, and is not valid with robust or clustered errors.")
    params, covariances = [], []
    for record in records:
        positions = [record.names.index(name) for name in common]
        params.append(record.params[positions])
        covariances.append(record.covariance.matrix[np.ix_(positions, positions)])
    gap, scale = params[0] - params[1], covariances[0].diagonal()
    statistic, df = quadratic_form(gap, covariances[0] - covariances[1], scale)
    if df < len(common) and all("scale" in record.statistics for record in records):
        # Two estimates of σ² can hide the gain in efficiency. The efficient fit's then serves both.
        ratio = max(records[1].statistics["scale"] / records[0].statistics["scale"], 1)
        statistic, df = quadratic_form(gap, ratio * covariances[0] - covariances[1], scale)
    if not df:
        raise OptionError("The first fit is nowhere less precise than the second. Pass the consistent fit first.")
    # Variances that the two fits share differ by a percent or so, as their variance components do.
    if np.linalg.eigvalsh((covariances[0] - covariances[1]) / np.sqrt(np.outer(scale, scale)))[0] < -0.05:
        warn(
            f"The difference of the covariances is positive in only {df} of {len(common)} directions; those are tested."
        )
    return chi_squared("Hausman test", statistic, df)
