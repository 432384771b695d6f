"""A fit applied to other rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Floats
from hdfe_models.errors import counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.sample.build import designs_of
from hdfe_models.sample.columns import linear_index
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame, require_numbers
from hdfe_models.sample.ids import match_levels
from hdfe_models.sample.selection import irregular_values

_ESTIMABLE = 1e-4  # against a null direction of unit size, solved to about 1e-9


@dataclass(frozen=True, eq=False)
class Prediction:
    values: Floats
    scope: Scope

    def series(self, values: Floats | None = None) -> pd.Series:
        return pd.Series(self.values if values is None else values, self.scope.frame.index)


def predict(fit: Fit, data: Any, random: bool = True) -> Prediction:
    """The linear prediction on a new frame."""
    sample = fit.sample
    frame = Frame(data)
    panel = sample.scope.panel
    has_panel = panel is not None and panel.names.unit in frame and panel.names.time in frame
    scope = Scope(
        frame, sample.scope.namespace, replace(panel.names, needs_lags=False) if panel and has_panel else None
    )
    values = _regressor_part(fit, scope)

    drift = np.zeros(frame.size)
    for effect in sample.formula.effects:
        if effect.random and not random:
            continue
        codes = match_levels(sample.levels(effect.factors), frame, effect.factors)
        scale = require_numbers(scope.evaluate(effect.slope)) if effect.slope else 1.0
        values += np.append(fit.effects[effect.name], 0 if effect.random else np.nan)[codes] * scale
        if effect.name in fit.null_direction:
            drift += np.append(fit.null_direction[effect.name], np.nan)[codes] * scale
        if effect.random and frame.size > 1 and (codes < 0).all():
            warn(f"No level of {effect.name} was in the fit, so its effect is zero in every row. Check the ids' type.")
        if not effect.random and (unseen := np.count_nonzero(codes < 0)):
            warn(
                f"{effect.name} has a missing or unseen level in {counted(unseen, 'row')}; the prediction there is NaN."
            )
    if (unlinked := np.abs(drift) > _ESTIMABLE).any():
        values[unlinked] = np.nan
        warn(
            f"In {counted(unlinked.sum(), 'row')} the levels come from different mobility groups, or the data does not "
            "identify their sum for another reason; the prediction there is NaN."
        )
    if random:
        values += fit.predicted_controls(frame)
    return Prediction(values, scope)


def _regressor_part(fit: Fit, scope: Scope) -> Floats:
    sample, size = fit.sample, scope.frame.size
    parts = [name for name in ("regressors", "endogenous") if name in sample.parts]
    designs = designs_of(sample.formula, scope, sample.options.engine, parts)
    usable, unseen = np.ones(size, bool), np.zeros(size, bool)
    for name, design in designs.items():
        design.check_like(sample.parts[name].design)
        unseen |= design.unseen(sample.encoding(name))
        for series in design.required().values():
            missing = irregular_values(series)[0]
            usable &= True if missing is None else ~missing
    if unseen.any():
        warn(f"A regressor has an unseen category in {counted(unseen.sum(), 'row')}; the prediction there is NaN.")
    rows, values = np.flatnonzero(usable & ~unseen).astype(np.int32), np.full(size, np.nan)
    if len(rows):
        slopes = dict(zip((column.name for column in fit.columns), fit.estimate.params, strict=True))
        built = [column for name, design in designs.items() for column in design.build(rows, sample.encoding(name))[0]]
        columns = [column for column in built if column.name in slopes]
        values[rows] = linear_index(columns, np.array([slopes[column.name] for column in columns]), len(rows))
    return values
