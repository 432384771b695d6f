"""Weighted means and standard deviations by group, over the n observations that have a value.

    mean = Σ w x / Σ w,    sd² = n / (n - 1) × Σ w (x - mean)² / Σ w

A frequency weight counts both in w and in n, so it gives the figures of the repeated rows.
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, or_ones


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    mean: Floats
    sd: Floats
    count: Floats


def moments(values: Floats, groups: Groups, weights: Floats | None, frequency: Floats | None) -> Moments:
    is_missing = np.isnan(values)
    if is_missing.any():
        values = np.where(is_missing, 0.0, values)
        weights, frequency = (or_ones(each, len(values)) * ~is_missing for each in (weights, frequency))
    total, count = groups.totals(weights), groups.totals(frequency)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = groups.sums(values, weights) / total
        squares = groups.sums(np.square(values - mean[groups.codes]), weights)
        sd = np.sqrt(np.where(count > 1, squares / total * count / (count - 1), np.nan))
    return Moments(mean=mean, sd=sd, count=count)
