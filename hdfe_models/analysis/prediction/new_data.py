"""A fit applied to other rows.

A prediction is identified only if it is the same for all parameters that fit the sample alike. Two random directions
along which the fit does not change test that: one among the effects, and one through the dropped regressors.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import counted, warn
from hdfe_models.fits.base import Fit, problem_of
from hdfe_models.formula.scan import shortened
from hdfe_models.sample.columns import Column, linear_index
from hdfe_models.sample.design import Design
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame, require_numbers
from hdfe_models.sample.ids import match_levels
from hdfe_models.sample.selection import irregular_values
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.structure import RECOVERY_TOL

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
    scope = sample.scope.for_new_data(frame)
    rows, columns = new_columns(fit, scope)

    def index(slopes: Mapping[str, float]) -> Floats:
        values, used = np.full(frame.size, np.nan), [column for column in columns if column.name in slopes]
        values[rows] = linear_index(used, np.array([slopes[column.name] for column in used]), len(rows))
        return values

    values = index(dict(zip((column.name for column in fit.columns), fit.estimate.params, strict=True)))
    idle_slopes, idle_effects = _through_dropped_regressors(fit)
    drift, stray = np.zeros(frame.size), index(idle_slopes)
    for effect in sample.formula.effects:
        if effect.random and not random:
            continue
        codes = match_levels(sample.levels(effect.factors), frame, effect.factors)
        scale = require_numbers(scope.evaluate(effect.slope)) if effect.slope else 1.0
        values += np.append(fit.effects[effect.name], 0 if effect.random else np.nan)[codes] * scale
        if effect.name in fit.null_direction:
            drift += np.append(fit.null_direction[effect.name], np.nan)[codes] * scale
        if effect.name in idle_effects:
            stray += np.append(idle_effects[effect.name], np.nan)[codes] * scale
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
    if (unidentified := (np.abs(stray) > _ESTIMABLE) & ~np.isnan(values)).any():
        values[unidentified] = np.nan
        warn(
            f"In {counted(unidentified.sum(), 'row')} the prediction depends on a regressor that the fit dropped "
            f"({shortened(', '.join(fit.dropped()))}), as in a cell without data; it is NaN there."
        )
    if random:
        values += fit.predicted_controls(frame)
    return Prediction(values, scope)


def new_columns(fit: Fit, scope: Scope) -> tuple[Ints, list[Column]]:
    """The rows that have all regressors, and the regressors on them."""
    sample, size = fit.sample, scope.frame.size
    designs = {
        name: Design(sample.formula, name, scope, sample.options.engine, like=part.design)
        for name, part in sample.parts.items()
        if name in ("regressors", "endogenous")
    }
    usable, unseen = np.ones(size, bool), np.zeros(size, bool)
    for name, design in designs.items():
        unseen |= design.unseen(sample.encoding(name))
        for series in design.required().values():
            missing = irregular_values(series)[0]
            usable &= True if missing is None else ~missing
    if unseen.any():
        warn(f"A regressor has an unseen category in {counted(unseen.sum(), 'row')}; the prediction there is NaN.")
    rows = np.flatnonzero(usable & ~unseen).astype(np.int32)
    if not len(rows):
        return rows, []
    return rows, [column for name, design in designs.items() for column in design.build(rows, sample.encoding(name))[0]]


def _through_dropped_regressors(fit: Fit) -> tuple[dict[str, float], dict[str, Floats]]:
    """Slopes and effects whose fit is zero on the sample, with a random slope of unit size on each dropped column."""
    sample, kept = fit.sample, set(fit.columns)
    dropped = [column for column in sample.explanatory if column not in kept]
    if not dropped:
        return {}, {}
    spreads = np.array([np.ptp(column.array(sample.size)) or 1.0 for column in dropped])
    drawn = np.random.default_rng(0).uniform(1, 2, len(dropped)) / spreads
    target = linear_index(dropped, drawn, sample.size)
    problem = problem_of(sample, Precision(tol=RECOVERY_TOL), fit.columns)
    problem.columns[-1] = target
    solved = problem.solve()
    spanning, loadings = [fit.columns[position] for position in solved.regression.kept], solved.regression.params
    slopes = dict(zip((column.name for column in [*dropped, *spanning]), [*drawn, *-loadings], strict=True))
    rest = linear_index(spanning, loadings, sample.size) - target
    return slopes, solved.structure.recover(solved.solver, rest) if solved.structure.terms else {}
