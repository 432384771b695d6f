"""What the terms in one variable add to the outcome, as in Figures 4 and 5 of González de San Román and Rebollo-Sanz.

With x(v) those terms' columns at the value v, and v₀ the least value in the sample,

    profile(v) = (x(v) - x(v₀))'β,    with variance (x(v) - x(v₀))' Cov(β) (x(v) - x(v₀))
"""

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, warn
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import critical_value
from hdfe_models.sample.columns import Column
from hdfe_models.sample.frames import require_numbers

_MOST_POINTS = 200


def profile(fit: Fit, covariance: Covariance, variable: str, alpha: float, origin: float | None = None) -> pd.DataFrame:
    """The estimate and its interval by value. `origin` replaces v₀, so that several fits can share it."""
    sample = fit.sample
    values = require_numbers(sample.frame.column(variable)).astype(float)[sample.rows]
    distinct, first_rows, codes = np.unique(values, return_index=True, return_inverse=True)
    groups = Groups(codes.astype(np.int32), len(distinct))
    design, interactions = np.zeros((len(distinct), len(fit.columns))), []
    for position, column in enumerate(fit.columns):
        column_values, inputs = column.array(sample.size), _inputs(fit, column)
        # A square that was computed beforehand has another name, but shows in the data.
        follows_in_data = 2 * groups.size <= sample.size and groups.is_constant(column_values)
        if inputs == {variable} or follows_in_data:
            design[:, position] = column_values[first_rows]
        elif variable in inputs:
            interactions.append(column.term)
    if np.isnan(distinct).any() or not np.ptp(design, axis=0).any():
        raise OptionError(f"No coefficient belongs to {variable!r} alone. Name a numeric column among the regressors.")
    if interactions:
        terms = ", ".join(dict.fromkeys(interactions))
        warn(f"The profile of {variable} leaves out {terms}, so it holds only where that is zero.")
    design -= _at(distinct[0] if origin is None else origin, distinct, design)
    shown = np.unique(np.linspace(0, len(distinct) - 1, _MOST_POINTS).round().astype(int))
    design = design[shown]
    estimate = design @ fit.estimate.params
    variance = np.einsum("vk,kl,vl->v", design, covariance.matrix, design)
    margin = critical_value(alpha, covariance.df) * np.sqrt(np.maximum(variance, 0))
    table = {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}
    return pd.DataFrame(table, pd.Index(distinct[shown], name=variable))


def _inputs(fit: Fit, column: Column) -> set[str]:
    scope = fit.sample.scope
    return {name for factor in column.factors for name in scope.columns_in(factor.tree)}


def _at(value: float, distinct: Floats, design: Floats) -> Floats:
    return np.array([np.interp(value, distinct, column) for column in design.T])
