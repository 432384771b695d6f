"""The outcome's variance, split among regressors, effects and the residual.

With y = Σₐ partₐ, Var(y) = Σₐ Cov(y, partₐ), so the shares Cov(y, partₐ) / Var(y) sum to one. An effect splits further
into its fit on covariates and the rest (Torres, Portugal, Addison and Guimarães 2013, eq. 4-8).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.limited_mobility import Correction, correct
from hdfe_models.analysis.decomposition.moments import covariance, describe, implied_by_variances
from hdfe_models.analysis.decomposition.parts import RESIDUAL, parts_of, row_values
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.effects.second_stage import explained_part
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, OptionError, UnsupportedError, counted
from hdfe_models.fits.base import Fit
from hdfe_models.sample.frames import require_numbers
from hdfe_models.sample.ids import sorted_if_possible

_MOST_SUBGROUPS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    """What the user asked of `variance_decomposition`."""

    correction: Correction | None = None
    groups: Mapping[str, str | Sequence[str]] | None = None
    observed: Mapping[str, str] | None = None
    level: str | None = None
    by: str | None = None
    weights: Any = None

    @property
    def is_reweighted(self) -> bool:
        return bool(self.observed or self.level) or self.weights is not None

    @property
    def is_plain(self) -> bool:
        return not (self.correction or self.by or self.is_reweighted)


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposed:
    nobs: int
    cov: pd.DataFrame  # of the parts that sum to the outcome
    draws: int = 0
    plug_in: pd.DataFrame | None = None
    simulation_error: pd.DataFrame | None = None
    totals: dict[str, list[str]] = field(default_factory=dict)  # effects that were split, and their parts
    moments: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


def decompose(fit: Fit, split: Split) -> Decomposed:
    if split.correction and split.is_reweighted:
        raise UnsupportedError(
            "A correction is by row and under the model's weights. Leave out observed, level and weights."
        )
    sample, parts, level = fit.sample, parts_of(fit, split.groups), split.level
    values, hidden = row_values(fit, parts)
    weights = sample.weights if split.weights is None else _row_weights(fit, split.weights)
    totals = {}
    for name, covariates in (split.observed or {}).items():
        effect = resolve_effect(name, {title: None for title, members in parts.items() if members.effects == [title]})
        values, totals[effect] = _with_effect_split(fit, values, effect, covariates)
    units = None if level is None else sample.groups(level)
    matrix = covariance(values, hidden, weights, units, split.weights is not None)

    notes = [f"Moments are over the means of each {level}."] if level else []
    if fit.variances_of_effects() and not (level or split.observed):
        matrix = implied_by_variances(matrix, fit, parts)
        notes.append("Random effects enter with their variance components, uncorrelated with the rest.")
    elif fit.variances_of_effects():
        notes.append("Random effects enter as BLUPs, which are shrunk towards zero.")
    notes += fit.decomposition_notes()

    def labelled(square: Floats) -> pd.DataFrame:
        return pd.DataFrame(square, list(values), list(values))

    plug_in = error = None
    draws = 0
    if correction := split.correction:
        plug_in = labelled(matrix)
        matrix, noise, draws = correct(matrix, fit, parts, correction)
        error = labelled(noise)
        what = f"Each {correction.unit} is left out in turn. " if correction.kind == "leave_out" else ""
        notes.append(what + (f"The correction uses {draws} random draws." if draws else "The correction is exact."))
    fit.warn_if_incomparable("The variance decomposition")
    return Decomposed(
        nobs=sample.nobs if units is None else units.size,
        cov=labelled(matrix),
        draws=draws,
        plug_in=plug_in,
        simulation_error=error,
        totals=totals,
        moments=_moments(fit, values, hidden, weights, split.by),
        notes=tuple(notes),
    )


def _with_effect_split(
    fit: Fit, values: dict[str, Floats], effect: str, covariates: str
) -> tuple[dict[str, Floats], list[str]]:
    explained = explained_part(fit, effect, covariates)
    halves = {f"{effect}: observed": explained, f"{effect}: unobserved": values[effect] - explained}
    split: dict[str, Floats] = {}
    for title, column in values.items():
        split |= halves if title == effect else {title: column}
    return split, list(halves)


def _moments(
    fit: Fit, values: dict[str, Floats], hidden: Floats | None, weights: Floats | None, by: str | None
) -> pd.DataFrame:
    outcome = fit.sample.outcome.name
    everything = {outcome: fit.fitted() + values[RESIDUAL]} | values
    unseen = {} if hidden is None else dict.fromkeys((outcome, RESIDUAL), hidden)
    if by is None:
        return describe(everything, unseen, weights, None, [])
    groups = fit.sample.groups(by)
    if groups.size > _MOST_SUBGROUPS:
        raise OptionError(f"by={by!r} has {groups.size:,} values, too many for a table. Did you mean level={by!r}?")
    order = sorted_if_possible(pd.Series(np.arange(groups.size), fit.sample.levels(fit.sample.factors(by))))
    ranked = Groups(np.argsort(order.to_numpy()).astype(np.int32)[groups.codes], groups.size)
    return describe(everything, unseen, weights, ranked, [f"{by} = {value}" for value in order.index])


def _row_weights(fit: Fit, given: Any) -> Floats:
    sample = fit.sample
    weights = require_numbers(sample.frame.aligned(given, "weights")).astype(float)[sample.rows]
    if bad := np.count_nonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"The weights are missing, negative or infinite in {counted(bad, 'row')} of the sample. Fix those rows."
        )
    return weights if sample.frequency is None else weights * sample.frequency
