"""The sample by censoring side, as in Table 8 of González de San Román and Rebollo-Sanz (2014)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.fits.censored import CensoredFit
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.covariates import covariate_columns
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.selection import CENSORED_LEVELS

_SIDES = {0: "uncensored", -1: "left-censored", 1: "right-censored"}


def describe_censoring(fit: CensoredFit, covariates: str | None) -> pd.DataFrame:
    sample = fit.sample
    if CENSORED_LEVELS in sample.selection.dropped:  # without them the censored would look fewer and more ordinary
        options = replace(sample.options, censored_levels="prior")
        sample = build_sample(sample.formula, sample.scope, options, sample.required)
    assert sample.limits is not None
    outcome = np.clip(sample.outcome.array(sample.size), sample.limits.lower, sample.limits.upper)
    codes = (sample.limits.side(outcome) % len(_SIDES)).astype(np.int32)
    sides = Groups(codes, len(_SIDES))
    totals = sides.totals(sample.weights)
    shown = [side for side in _SIDES if totals[side]]
    columns = sample.explanatory if covariates is None else covariate_columns(sample, covariates, option="covariates")
    weights = or_ones(sample.weights, sample.size)
    # Covariates are averaged over the rows that have them all. The column that marks the others gives their share.
    marks = [column for column in columns if not column.factors and column.name == f"missing({covariates})"]
    complete = weights * (1 - marks[0].array(sample.size)) if marks else weights

    def means(values: Floats, counted: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return sides.sums(values, counted)[shown] / sides.sums(counted)[shown]

    rows = [
        ("Observations", sides.totals(sample.frequency)[shown]),
        ("Share", totals[shown] / totals.sum()),
        (sample.outcome.name, means(outcome, weights)),
    ] + [
        (column.name, means(column.array(sample.size), weights if column in marks else complete))
        for column in columns
        if column.name != INTERCEPT
    ]
    names, values = zip(*rows, strict=True)
    return pd.DataFrame(list(values), list(names), [_SIDES[side] for side in shown], dtype=float)
