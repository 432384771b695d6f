"""The correlation of two models' effects, matched by id, over one model's rows or over a column's levels.

Imputations are paired by their number, and their correlations averaged on Fisher's scale.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.views import View
from hdfe_models.errors import DataError, counted, warn
from hdfe_models.fits.base import Completed, Fit
from hdfe_models.sample.ids import match_levels


def correlate(
    completed: Completed, effect: str, other: Callable[[int], pd.Series], count: int, level: str | None
) -> float:
    """`other` gives the other model's effect in each of its `count` imputations."""
    correlations = [
        _correlation(completed.fit(number % completed.count), effect, other(number % count), level, is_first=not number)
        for number in range(max(completed.count, count))
    ]
    if len(correlations) == 1:
        return correlations[0]
    return float(np.tanh(np.mean(np.arctanh(np.clip(correlations, -1 + 1e-15, 1 - 1e-15)))))


def _correlation(fit: Fit, effect: str, other: pd.Series, level: str | None, is_first: bool) -> float:
    sample = fit.sample
    codes = match_levels(other.index, sample.frame, other.index.names)[sample.rows]
    rows = np.flatnonzero(codes >= 0)
    if len(rows) < 2:
        raise DataError(f"The two models share no levels of {other.name}. Check that the ids have the same type.")
    if len(rows) < sample.size and is_first:
        warn(f"Left out {counted(sample.size - len(rows), 'row')} with no {other.name} effect in the other model.")
    fit.warn_if_incomparable("The correlation")
    values = np.array([fit.effects[effect][fit.terms[effect].groups.codes[rows]], other.to_numpy()[codes[rows]]])
    units = None if level is None else sample.groups(level).take(rows)
    view = View(
        rows=len(rows), weights=None if sample.weights is None else sample.weights[rows], units=units, weighs_units=True
    )
    _, (cov,) = view.of_rows.moments(lambda rows: values[:, rows].copy())
    return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
