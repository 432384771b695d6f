"""Predictions of a censored outcome with index m, and z = (limit - m) / σ at each limit.

The probability of being censored is Φ(z_lower) + Φ(-z_upper), and the observed mean that of the clipped normal.
"""

from typing import Any

import pandas as pd
from scipy.special import ndtr

from hdfe_models.analysis.prediction.new_data import predict
from hdfe_models.estimators.truncated import clipped_mean
from hdfe_models.fits.censored import CensoredFit
from hdfe_models.sample.limits import Limits


def predict_censored(fit: CensoredFit, data: Any, which: str) -> pd.Series:
    sample = fit.sample
    assert sample.formula.censoring is not None
    prediction = None if data is None else predict(fit, data)
    values = fit.fitted() if prediction is None else prediction.values
    if which != "latent":
        limits = fit.limits if prediction is None else Limits.read(sample.formula.censoring, prediction.scope)
        if which == "observed":
            values = clipped_mean(values, fit.sigma, limits.lower, limits.upper)
        else:
            values = ndtr((limits.lower - values) / fit.sigma) + ndtr((values - limits.upper) / fit.sigma)
    return sample.series(values, which) if prediction is None else prediction.series(values).rename(which)
