"""A fit against a base model, with or without a dynamic correction."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.parts import Members, assign
from hdfe_models.analysis.dynamics.model import CorrectedFit
from hdfe_models.analysis.gelbach.comparison import Comparison, Part
from hdfe_models.analysis.gelbach.corrections import Resampling, corrected_base, residual_shares
from hdfe_models.analysis.gelbach.errors import Clustering
from hdfe_models.analysis.gelbach.setup import added_effects, base_model
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.sample.engines import INTERCEPT

CORRECTION = "bias correction"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GelbachParts:
    contributions: pd.DataFrame
    bse: pd.DataFrame
    base_params: pd.Series
    full_params: pd.Series
    base_bse: pd.Series
    full_bse: pd.Series
    change_bse: pd.Series
    nobs: int
    correction: str | None
    _notes: tuple[str, ...]


def gelbach(
    fit: Fit,
    base_text: str,
    groups: Mapping[str, str | Sequence[str]] | None,
    request: Request,
    full_bse: pd.Series,
    resampling: Resampling,
) -> GelbachParts:
    corrected = fit if isinstance(fit, CorrectedFit) else None
    plain = corrected.uncorrected if corrected else fit.least_squares("The Gelbach decomposition")
    base = base_model(fit, base_text)
    estimated = [column.name for column in base.columns]
    added = {position: column for position, column in enumerate(fit.columns) if column.name not in estimated}
    effects = added_effects(fit, base)
    dropped = (column.term for column in fit.explanatory if column not in fit.columns)
    sources = assign(groups, added, effects.levels, dropped, by_term=True)
    names = [name for name in estimated if name != INTERCEPT]
    if not sources or not names:
        raise OptionError(
            "There is nothing to decompose: the base model needs a regressor, and the full model must add something."
        )
    shown = [estimated.index(name) for name in names]
    shares = residual_shares(corrected, effects) if corrected else {}
    comparison = Comparison(base=base, plain=plain, full=fit, shown=shown, effects=effects, residual_shares=shares)
    comparison.check_nested()
    if len(effects.levels) > 1:
        fit.warn_if_incomparable("The Gelbach decomposition")

    if corrected and not shares:
        if CORRECTION in sources:
            raise OptionError(f"The name {CORRECTION!r} is taken by another part. Choose another name in groups=.")
        sources[CORRECTION], closing = Members(), CORRECTION
    else:
        by_size = sorted(effects.levels, key=lambda name: -effects.levels[name].size)
        closing = _source_with([*shares, *by_size], sources)
    final_base, remark = corrected_base(base, corrected, resampling) if corrected else (base, "")
    to_full = 1.0 * np.array([[column.name == name for column in fit.columns] for name in names])
    base_params, full_params = final_base.estimate.params[shown], to_full @ fit.estimate.params
    parts = {title: comparison.part(members) for title, members in sources.items() if title != closing}
    values = {title: part.value for title, part in parts.items()}
    values[closing] = base_params - full_params - sum(values.values())

    clustering = Clustering.of(base, fit, effects, request.clusters(fit.sample))
    contents = [sources[title].effects for title in values]
    *of_parts, base_bse, change_bse = _errors(
        comparison, final_base, to_full, list(parts.values()), contents, clustering
    )
    errors = dict(zip(values, of_parts, strict=True))

    notes = [f"Base: {base_text}", f"Full: {fit.sample.formula.text}"]
    if corrected:
        notes.append(f"The base model {remark}.")
    if (shift := base_params - base.estimate.params[shown]).any():
        amounts = ", ".join(f"{amount:+z.4f} for {name}" for name, amount in zip(names, shift, strict=True))
        notes[-1] += f" Its correction ({amounts}) is within the part of {closing}."
    notes.append(
        f"Standard errors in parentheses, {clustering.description}; the full model's are the fit's own. "
        f"N = {fit.sample.nobs:,}."
    )
    for name, count in clustering.concentrated().items():
        notes.append(
            f"The levels of {name} count as only {count:.0f} of equal size, "
            f"so the errors are widened to allow for that."
        )
    return GelbachParts(
        contributions=pd.DataFrame({title: values[title] for title in sources}, names),
        bse=pd.DataFrame({title: errors[title] for title in sources}, names),
        base_params=pd.Series(base_params, names),
        full_params=pd.Series(full_params, names),
        base_bse=pd.Series(base_bse, names),
        full_bse=pd.Series([full_bse.get(name, 0.0) for name in names], names),
        change_bse=pd.Series(change_bse, names),
        nobs=fit.sample.nobs,
        correction=corrected.correction if corrected else None,
        _notes=tuple(notes),
    )


def _source_with(effects: list[str], sources: Mapping[str, Members]) -> str:
    """The source that holds the first of the effects; without any, one that has regressors."""
    holders = (title for name in effects for title, members in sources.items() if name in members.effects)
    return next(holders, max(sources, key=lambda title: len(sources[title].columns)))


def _errors(
    comparison: Comparison,
    base: Fit,
    to_full: Floats,
    parts: list[Part],
    contents: list[list[str]],
    clustering: Clustering,
) -> list[Floats]:
    """Of the parts, the closing part, the base model and the change. `contents` has the effects in the first two."""
    of_base, of_full = base.estimate.sandwich, comparison.full.estimate.sandwich
    to_base = np.eye(len(base.estimate.params))[comparison.shown]

    def influence(groups: Groups) -> list[Floats]:
        slopes = of_full.bread @ groups.sums(of_full.design, of_full.residual)
        base_totals = to_base @ of_base.bread @ groups.sums(of_base.design, of_base.residual)
        change, totals = -to_full @ slopes, [part.influence(groups, slopes) for part in parts]
        change += base_totals
        return [*totals, reduce(np.subtract, totals, change), base_totals, change]

    everything: Collection[str] = comparison.effects.levels.keys()
    variances = clustering.variances(influence, [*contents, everything, everything])

    # Residuals show none of the noise on a lone link between two sets of firms. The model's variance does.
    floors = [0.0 if part.noise is None else comparison.noise_variance(part.noise) for part in parts]
    noises = [part.noise for part in parts if part.noise is not None]
    floors += [comparison.closing_noise_variance(noises) if contents[-1] else 0.0, 0.0, 0.0]

    gradients, in_base = [part.gradient for part in parts], _simulation_noise(of_base, to_base)
    simulated = [_simulation_noise(of_full, gradient) for gradient in gradients]
    simulated += [in_base + _simulation_noise(of_full, to_full + sum(gradients)), in_base]
    simulated += [in_base + _simulation_noise(of_full, to_full)]
    return [
        np.sqrt(np.maximum(variance, floor) + extra)
        for variance, floor, extra in zip(variances, floors, simulated, strict=True)
    ]


def _simulation_noise(sandwich: Sandwich, gradient: Floats) -> Floats:
    extra = np.broadcast_to(sandwich.extra, (gradient.shape[1],) * 2)
    return np.einsum("ck,kl,cl->c", gradient, extra, gradient)
