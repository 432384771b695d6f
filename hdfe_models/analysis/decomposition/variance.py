"""The outcome's variance, split among regressors, effects and the residual.

With y = Σₐ partₐ, Var(y) = Σₐ Cov(y, partₐ), so the shares Cov(y, partₐ) / Var(y) sum to one. An effect splits further
into its fit on covariates and the rest (Torres, Portugal, Addison and Guimarães 2013, eq. 4-8). A correction takes the
noise off the parts' covariances. The errors are uncorrelated with the true parts, so the residual gets all the rest.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.imputations import for_imputation, pooled
from hdfe_models.analysis.decomposition.parts import RESIDUAL, Members, RowValues, parts_of
from hdfe_models.analysis.decomposition.request import Decomposed, Split
from hdfe_models.analysis.decomposition.views import View
from hdfe_models.analysis.effects.explained import Explainer
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.limited_mobility.correction import Corrected, correct
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import DataError, OptionError, counted
from hdfe_models.fits.base import Fit
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.frames import require_numbers

_MOST_SUBGROUPS = 200


def decompose(fit: Fit, split: Split) -> Decomposed:
    completed = fit.completed(replace(split.imputing, studied=tuple((split.observed or {}).values()), by=split.by))
    if not completed.is_imputed:
        return _decompose(fit, split)
    each = [
        _decompose(filled, for_imputation(split, number, completed.count)) for number, filled in enumerate(completed)
    ]
    return pooled(each, completed.notes)


def _decompose(fit: Fit, split: Split) -> Decomposed:
    parts, explainers, totals = _parts(fit, split)
    values = RowValues(fit, parts, {name: explainer.fitted() for name, explainer in explainers.items()})
    views, labels = _views(fit, split)
    corrected = split.correction and correct(fit, split.correction, parts, explainers, views, values)
    fit.warn_if_incomparable("The variance decomposition")

    names = [*parts, RESIDUAL]
    of_views = [view.of_rows.moments(values) for view in views]
    covariances = np.concatenate([each for _, each in of_views])
    of_rows = of_views if split.level is None else [replace(view, units=None).of_rows.moments(values) for view in views]
    moments = _moments(fit, names, *(np.concatenate(each) for each in zip(*of_rows, strict=True)))

    notes = [f"Moments are over the means of each {split.level}."] if split.level else []
    uses_variances = bool(fit.variances_of_effects()) and not (split.level or split.observed)
    if uses_variances:
        notes.append("Random effects enter with their variance components, uncorrelated with the rest.")
    elif fit.variances_of_effects():
        notes.append("Random effects enter as BLUPs, which are shrunk towards zero.")
    notes += corrected.notes if corrected else []
    sizes = np.concatenate([_sizes(fit, view) for view in views])
    titles = ["All", *(f"{split.by} = {label}" for label in labels)]

    def of_group(group: int) -> Decomposed:
        matrix = covariances[group]
        absent = matrix.diagonal() < 1e-14 * matrix.trace()  # such as the residual's means by worker
        matrix[absent] = matrix[:, absent] = 0
        if uses_variances:
            matrix = implied_by_variances(matrix, fit, parts)
        shown = [group] if group else [*range(1, len(titles)), 0]
        plain = Decomposed(
            nobs=round(sizes[group]),
            cov=pd.DataFrame(matrix, names, names),
            totals=totals,
            moments=pd.concat({titles[each]: moments[each] for each in shown}, axis=1),
            notes=(
                *([f"Only the rows with {titles[group]}, with the effects of the whole fit."] if group else []),
                *notes,
            ),
        )
        return with_correction(plain, corrected, group) if corrected else plain

    return replace(of_group(0), by_group={label: of_group(group) for group, label in enumerate(labels, 1)})


def _parts(fit: Fit, split: Split) -> tuple[dict[str, Members], dict[str, Explainer], dict[str, list[str]]]:
    """The parts, with each observed effect as its two halves; what explains those; and the halves of each."""
    whole = parts_of(fit, split.groups)
    alone = {title: None for title, members in whole.items() if members.effects == [title] and not members.columns}
    covariates = {resolve_effect(name, alone): text for name, text in (split.observed or {}).items()}
    totals = {effect: [f"{effect}: observed", f"{effect}: unobserved"] for effect in covariates}
    parts: dict[str, Members] = {}
    for title, members in whole.items():
        if title in totals:
            observed, unobserved = totals[title]
            parts |= {observed: Members(explained=title), unobserved: Members(effects=[title], unexplained=title)}
        else:
            parts[title] = members
    return parts, {effect: Explainer(fit, effect, text) for effect, text in covariates.items()}, totals


def _views(fit: Fit, split: Split) -> tuple[list[View], list[Any]]:
    """The view of all rows and, with `by`, that of its groups; and their labels."""
    sample = fit.sample
    everyone = View(
        rows=sample.size,
        weights=sample.weights if split.weights is None else _row_weights(fit, split.weights),
        units=None if split.level is None else sample.groups(split.level),
        weighs_units=split.weights is not None,
    )
    if split.by is None:
        return [everyone], []
    groups, labels = sample.ranked_groups(split.by)
    if groups.size > _MOST_SUBGROUPS:
        raise OptionError(
            f"by={split.by!r} has {groups.size:,} values, too many for a table. Did you mean level={split.by!r}?"
        )
    if not (totals := groups.totals(everyone.weights)).all():
        raise DataError(f"The weights are zero wherever {split.by} = {labels[totals.argmin()]}. Leave those rows out.")
    return [everyone, replace(everyone, groups=groups)], labels.tolist()


def _sizes(fit: Fit, view: View) -> Floats:
    """The observations, or the units, in each group."""
    lens = view.of_rows
    counts = fit.sample.frequency if view.units is None else None
    return np.array([or_ones(counts, lens.count)[members].sum() for members in lens.members])


def _moments(fit: Fit, names: list[str], means: Floats, covariances: Floats) -> list[pd.DataFrame]:
    """By group, the mean and standard deviation of the outcome and of each part."""
    constant = sum(
        slope for column, slope in zip(fit.columns, fit.estimate.params, strict=True) if column.name == INTERCEPT
    )
    return [
        pd.DataFrame(
            {
                "mean": np.r_[mean.sum() + constant, mean],
                "sd": np.sqrt(np.maximum(np.r_[matrix.sum(), matrix.diagonal()], 0)),
            },
            [fit.sample.outcome.name, *names],
        )
        for mean, matrix in zip(means, covariances, strict=True)
    ]


def with_correction(plain: Decomposed, corrected: Corrected, group: int) -> Decomposed:
    matrix = plain.cov.to_numpy()

    def less(bias: Floats) -> pd.DataFrame:
        square = np.zeros(matrix.shape)
        square[:-1, :-1] = matrix[:-1, :-1] - bias
        square[-1, -1] = matrix.sum() - square.sum()
        return pd.DataFrame(square, plain.cov.index, plain.cov.columns)

    return replace(
        plain,
        cov=less(np.tensordot(corrected.shares, corrected.bias[:, group], 1)),
        plug_in=plain.cov,
        draws=corrected.draws,
        estimates=tuple(map(less, corrected.bias[:, group])) if corrected.draws else (),
        sampling_error=corrected.errors[group] if corrected.errors else None,
    )


def implied_by_variances(matrix: Floats, fit: Fit, parts: Mapping[str, Members]) -> Floats:
    """BLUPs are shrunk, so their spread understates the effects'. The variance components replace it."""
    matrix, sample, of_effects = matrix.copy(), fit.sample, fit.variances_of_effects()
    variances: dict[int, float] = {
        len(parts): fit.estimate.statistics["scale"] * sample.nobs / or_ones(sample.weights, sample.size).sum()
    }
    for position, (title, members) in enumerate(parts.items()):
        if random := [name for name in members.effects if name in of_effects]:
            if members.columns or random != members.effects:
                raise OptionError(f"The group {title!r} mixes random effects with other terms. Keep them apart.")
            variances[position] = sum(of_effects[name] for name in random)
    for position, variance in variances.items():
        matrix[position] = matrix[:, position] = 0
        matrix[position, position] = variance
    return matrix


def _row_weights(fit: Fit, given: Any) -> Floats:
    sample = fit.sample
    weights = require_numbers(sample.frame.aligned(given, "weights")).astype(float)[sample.rows]
    if bad := np.count_nonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"The weights are missing, negative or infinite in {counted(bad, 'row')} of the sample. Fix those rows."
        )
    return weights if sample.frequency is None else weights * sample.frequency
