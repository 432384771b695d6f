"""The model whose outcome is an estimated effect."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hdfe_models.analysis.fit import Fit
from hdfe_models.errors import DataError
from hdfe_models.formula.parser import parse
from hdfe_models.formula.spec import Formula
from hdfe_models.sample.expressions import Namespace, Scope
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids

if TYPE_CHECKING:
    from hdfe_models.models.fixed_effects import FixedEffects


def second_stage_model(
    fit: Fit, effect: str, covariates: str, by_level: bool, clusters: Sequence[str] = ()
) -> "FixedEffects":
    from hdfe_models.models.fixed_effects import FixedEffects

    sample, outcome = fit.sample, f"{effect} effect"
    formula = f"`{outcome}` ~ {covariates.strip().removeprefix('~')}"
    groups = fit.terms[effect].groups
    if by_level:
        frame = _by_level(fit, effect, parse(formula), clusters)
        return FixedEffects(formula, frame.assign(**{outcome: fit.effects[effect]}), singletons="keep")
    values = np.full(sample.frame.size, np.nan)
    values[sample.rows] = fit.effects[effect][groups.codes]
    options, data = sample.options, sample.frame.with_column(outcome, values)
    return FixedEffects(
        formula,
        data,
        weights=options.weights,
        freq_weights=options.freq_weights,
        panel=options.panel,
        engine=options.engine,
        subset=sample.selection.alive,
        singletons="keep",
    )


def _by_level(fit: Fit, effect: str, formula: Formula, clusters: Sequence[str]) -> pd.DataFrame:
    """One row per level: numbers are averaged, and anything else must be constant."""
    sample, groups = fit.sample, fit.terms[effect].groups
    frame: Frame = sample.frame
    scope = Scope(frame, Namespace.of_caller(formula.text), None)
    texts = [formula.regressors, formula.endogenous, formula.instruments, *(own.slope for own in formula.effects)]
    variables = [item for text in texts if text for item in scope.read(text).variables.values()]
    ids = {name for own in formula.effects for name in own.factors} | {
        name for text in clusters for name in sample.factors(text)
    }
    ids |= {variable.name for variable in variables if variable.role == "category"}
    columns = {}
    for name in ids | {variable.name for variable in variables}:
        series = frame.column(name)
        numbers = None if name in ids else as_numbers(series)
        if numbers is not None:
            values = numbers[sample.rows].astype(float)
            with np.errstate(invalid="ignore"):
                columns[name] = groups.sums(np.nan_to_num(values), sample.weights) / groups.sums(
                    1.0 - np.isnan(values), sample.weights
                )
        elif groups.is_constant(code_ids(series).codes[sample.rows].astype(float)):
            columns[name] = series.take(sample.rows[groups.first_rows()]).reset_index(drop=True)
        else:
            raise DataError(f"{name!r} varies within a level of {effect}, and cannot be averaged. Use by='row'.")
    return pd.DataFrame(columns, index=pd.RangeIndex(groups.size))
