"""The record that every estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, counted
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.inference.tests import HypothesisTest


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    kept: list[int]  # the explanatory columns that have a coefficient
    dropped: dict[int, str]  # and why the others have none
    params: Floats
    sandwich: Sandwich
    residual: Floats
    statistics: dict[str, float]
    iterations: int
    accuracy: float
    fixed_part: Floats | None = None  # regressors plus fixed effects, unless least squares on the outcome gives it
    tests: dict[str, HypothesisTest] = field(default_factory=dict)


def residual_df(nobs: int, parameters: int) -> int:
    if nobs <= parameters:
        raise DataError(
            f"The model has {counted(parameters, 'parameter')}, effects included, but only {counted(nobs, 'row')}, "
            "so no residual degrees of freedom are left. Use fewer effects or more data."
        )
    return nobs - parameters


def log_weight_sum(weights: Floats | None, frequency: Floats | None) -> float:
    """Σ log(analytic weight) over the expanded rows, which a Gaussian likelihood needs."""
    if weights is None or weights is frequency:
        return 0.0
    return float(np.log(weights).sum() if frequency is None else frequency @ np.log(weights / frequency))
