"""Rubin's (1987) rules for m imputations.

The estimate is the mean. With `within` the mean of the covariances, and `between` the estimates' own covariance,

    total = within + (1 + 1/m) between.

The degrees of freedom are Barnard and Rubin's (1999), for the coefficient that the imputations leave least certain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.inference.covariance import Covariance


def between_imputations(estimates: Floats) -> Floats:
    """(1 + 1/m) between, for one row of estimates per imputation."""
    count, deviations = len(estimates), estimates - estimates.mean(axis=0)
    if count == 1:
        warn("One imputation cannot show its own uncertainty, so the standard errors are too small. Use five or more.")
    return (1 + 1 / count) * deviations.T @ deviations / max(count - 1, 1)


def pool(estimates: Sequence[Floats], covariances: Sequence[Covariance]) -> tuple[Floats, Covariance]:
    count, mean = len(estimates), np.mean(estimates, axis=0)
    added = between_imputations(np.array(estimates))
    total = np.mean([covariance.matrix for covariance in covariances], axis=0) + added
    lost = float(np.max(added.diagonal() / np.maximum(total.diagonal(), 1e-300), initial=0))
    df = covariances[0].df
    if lost > 0:
        observed = np.inf if df is None else (df + 1) / (df + 3) * df * max(1 - lost, 0.01)
        df = 1 / (lost**2 / (count - 1) + 1 / observed)
    return mean, replace(covariances[0], matrix=total, df=df)
