"""The sampling variance of a linear prediction without effects: x' covariance x, for each row's regressors x."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.prediction.new_data import new_columns, predict
from hdfe_models.core.linalg import row_chunks
from hdfe_models.core.silence import each_warning_once
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, UnsupportedError
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.sample.columns import stack
from hdfe_models.sample.frames import Frame, require_numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertainPrediction:
    mean: pd.Series
    variance: Floats
    weights: Floats | float  # a row's error variance is the fit's scale over its weight


def predict_with_variance(fit: Fit, covariance: Floats, data: Any, weights: Any) -> UncertainPrediction:
    """On `data`, or on the sample if that is None."""
    sample = fit.sample
    if not isinstance(fit, LeastSquaresFit) and fit.first_stages() is None:
        raise UnsupportedError("get_prediction needs least squares or 2SLS. Use predict() for point predictions.")
    if data is None:
        mean = sample.series(fit.fitted(), "mean")
        variance = _variances(sample.stack(fit.columns), covariance)[sample.frame_order]
        if weights is not None:
            return UncertainPrediction(
                mean=mean, variance=variance, weights=_weights(weights, sample.frame, sample.selection.alive)
            )
        analytic = 1.0 if sample.weights is None else sample.weights[sample.frame_order]
        copies = 1.0 if sample.frequency is None else sample.frequency[sample.frame_order]
        return UncertainPrediction(mean=mean, variance=variance, weights=analytic / copies)
    with each_warning_once():
        prediction = predict(fit, data)
        rows, columns = new_columns(fit, prediction.scope)
    variance = np.full(len(prediction.values), np.nan)
    if len(rows):
        by_name = {column.name: column for column in columns}
        variance[rows] = _variances(stack([by_name[column.name] for column in fit.columns], len(rows)), covariance)
    variance[np.isnan(prediction.values)] = np.nan
    given = 1.0 if weights is None else _weights(weights, prediction.scope.frame, slice(None))
    return UncertainPrediction(mean=prediction.series(), variance=variance, weights=given)


def _variances(regressors: Floats, covariance: Floats) -> Floats:
    parts = (regressors[:, chunk] for chunk in row_chunks(regressors))
    return np.maximum(np.concatenate([np.einsum("kn,kn->n", covariance @ part, part) for part in parts]), 0)


def _weights(given: Any, frame: Frame, rows: Any) -> Floats:
    by_row = np.full(frame.size, given) if isinstance(given, int | float) else given
    weights = require_numbers(frame.aligned(by_row, "weights")).astype(float)[rows]
    if (weights <= 0).any():
        raise DataError("The weights of a prediction must be positive. Fix or drop the other rows.")
    return weights
