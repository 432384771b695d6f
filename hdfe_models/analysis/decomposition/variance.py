"""The outcome's variance, split among regressors, effects and the residual.

With y = Σₐ partₐ, Var(y) = Σₐ Cov(y, partₐ), so the shares Cov(y, partₐ) / Var(y) sum to one. An effect splits further
into its fit on covariates and the rest (Torres, Portugal, Addison and Guimarães 2013, eq. 4-8).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.limited_mobility import Correction, correct
from hdfe_models.analysis.decomposition.moments import covariance, describe, implied_by_variances
from hdfe_models.analysis.decomposition.parts import parts_of, row_values
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.effects.second_stage import explained_part
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, OptionError, UnsupportedError, counted
from hdfe_models.fits.base import Fit, Imputing
from hdfe_models.sample.frames import require_numbers

_MOST_SUBGROUPS, _FEWEST_PROBES = 200, 48


@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    """What the user asked of `variance_decomposition`."""

    correction: Correction | None = None
    groups: Mapping[str, str | Sequence[str]] | None = None
    observed: Mapping[str, str] | None = None
    level: str | None = None
    by: str | None = None
    weights: Any = None
    imputing: Imputing = field(default_factory=Imputing)

    @property
    def is_reweighted(self) -> bool:
        return bool(self.observed or self.level) or self.weights is not None

    @property
    def is_plain(self) -> bool:
        return not (self.correction or self.by or self.is_reweighted or self.imputing.given)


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
    completed = fit.completed(replace(split.imputing, studied=tuple((split.observed or {}).values()), by=split.by))
    if not completed.is_imputed:
        return _decompose(fit, split)
    each = [
        _decompose(filled, _for_imputation(split, number, completed.count)) for number, filled in enumerate(completed)
    ]
    return _pooled(each, completed.notes)


def _for_imputation(split: Split, number: int, count: int) -> Split:
    """The imputations share out the probes, whose noise averages out with theirs."""
    if split.correction is None:
        return split
    probing = split.correction.probing
    probing = replace(
        probing,
        draws=min(max(probing.draws // count, _FEWEST_PROBES), probing.draws),
        seed=probing.seed * count + number,
    )
    return replace(split, correction=replace(split.correction, probing=probing))


def _pooled(each: list[Decomposed], notes: tuple[str, ...]) -> Decomposed:
    """Rubin's rules. The spread of the imputations holds the probes' noise too."""
    first, count = each[0], len(each)

    def mean(frames: list[pd.DataFrame | None]) -> pd.DataFrame | None:
        return None if frames[0] is None else sum(frames) / count  # type: ignore[arg-type]

    spread = np.std([parts.cov for parts in each], axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return replace(
        first,
        cov=mean([parts.cov for parts in each]),
        plug_in=mean([parts.plug_in for parts in each]),
        moments=mean([parts.moments for parts in each]),
        simulation_error=0 * first.cov.abs() + spread,
        draws=first.draws * count,
        notes=(*(note.replace(" random draws", " random draws per imputation") for note in first.notes), *notes),
    )


def _decompose(fit: Fit, split: Split) -> Decomposed:
    sample, parts, level = fit.sample, parts_of(fit, split.groups), split.level
    values = row_values(fit, parts)
    weights = sample.weights if split.weights is None else _row_weights(fit, split.weights)
    totals = {}
    for name, covariates in (split.observed or {}).items():
        effect = resolve_effect(name, {title: None for title, members in parts.items() if members.effects == [title]})
        values, totals[effect] = _with_effect_split(fit, values, effect, covariates)
    units = None if level is None else sample.groups(level)
    matrix = covariance(values, weights, units, split.weights is not None)

    notes = [f"Moments are over the means of each {level}."] if level else []
    if fit.variances_of_effects() and not (level or split.observed):
        matrix = implied_by_variances(matrix, fit, parts)
        notes.append("Random effects enter with their variance components, uncorrelated with the rest.")
    elif fit.variances_of_effects():
        notes.append("Random effects enter as BLUPs, which are shrunk towards zero.")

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
        moments=_moments(fit, values, weights, split.by),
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


def _moments(fit: Fit, values: dict[str, Floats], weights: Floats | None, by: str | None) -> pd.DataFrame:
    outcome = fit.sample.outcome.name
    everything = {outcome: fit.outcome()} | values
    if by is None:
        return describe(everything, weights, None, [])
    groups, labels = fit.sample.ranked_groups(by)
    if groups.size > _MOST_SUBGROUPS:
        raise OptionError(f"by={by!r} has {groups.size:,} values, too many for a table. Did you mean level={by!r}?")
    return describe(everything, weights, groups, [f"{by} = {value}" for value in labels])


def _row_weights(fit: Fit, given: Any) -> Floats:
    sample = fit.sample
    weights = require_numbers(sample.frame.aligned(given, "weights")).astype(float)[sample.rows]
    if bad := np.count_nonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"The weights are missing, negative or infinite in {counted(bad, 'row')} of the sample. Fix those rows."
        )
    return weights if sample.frequency is None else weights * sample.frequency
