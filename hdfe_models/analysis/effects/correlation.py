"""The correlation of two models' effects, matched by id, over one model's rows or over a column's levels."""

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.moments import covariance
from hdfe_models.errors import DataError, counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.sample.ids import match_levels


def correlate(fit: Fit, effect: str, other: pd.Series, level: str | None) -> float:
    sample = fit.sample
    codes = match_levels(other.index, sample.frame, other.index.names)[sample.rows]
    rows = np.flatnonzero(codes >= 0)
    if len(rows) < 2:
        raise DataError(f"The two models share no levels of {other.name}. Check that the ids have the same type.")
    if len(rows) < sample.size:
        warn(f"Left out {counted(sample.size - len(rows), 'row')} with no {other.name} effect in the other model.")
    values = {"own": fit.effects[effect][fit.terms[effect].groups.codes[rows]], "other": other.to_numpy()[codes[rows]]}
    units = None if level is None else sample.groups(level).take(rows)
    cov = covariance(values, None, None if sample.weights is None else sample.weights[rows], units, True)
    return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
