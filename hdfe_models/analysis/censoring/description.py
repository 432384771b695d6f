"""The sample by censoring side, as in Table 8 of González de San Román and Rebollo-Sanz (2014)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_models.analysis.descriptives.moments import moments
from hdfe_models.analysis.descriptives.variables import further_variables, model_variables, recorded_outcome
from hdfe_models.core.groups import Groups
from hdfe_models.errors import warn
from hdfe_models.fits.censored import CensoredFit
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.selection import CENSORED_LEVELS

_SIDES = {0: "uncensored", -1: "left-censored", 1: "right-censored"}


def describe_censoring(fit: CensoredFit, covariates: str | None) -> pd.DataFrame:
    sample = fit.sample
    if CENSORED_LEVELS in sample.selection.dropped:  # without them the censored would look fewer and more ordinary
        options = replace(sample.options, censored_levels="prior")
        sample = build_sample(sample.formula, sample.scope, options, sample.required)
    assert sample.limits is not None
    outcome = recorded_outcome(sample)
    sides = Groups((sample.limits.side(outcome.values) % len(_SIDES)).astype(np.int32), len(_SIDES))
    totals = sides.totals(sample.weights)
    rows = {"Observations": sides.totals(sample.frequency), "Share": totals / totals.sum()}
    rows[outcome.name] = moments(outcome.values, sides, sample.weights, sample.frequency).mean
    incomplete = {}
    for name, term, values in (
        model_variables(sample, ("regressors",)) if covariates is None else further_variables(sample, covariates)
    ):
        rows[name] = moments(values, sides, sample.weights, sample.frequency).mean
        if count := np.count_nonzero(np.isnan(values)):
            incomplete[term] = f"{term} ({count:,})"
    if incomplete:
        warn(f"Some rows are missing {', '.join(incomplete.values())}. Each mean is over the rows that have a value.")
    shown = [side for side in _SIDES if totals[side]]
    return pd.DataFrame([row[shown] for row in rows.values()], list(rows), [_SIDES[side] for side in shown])
