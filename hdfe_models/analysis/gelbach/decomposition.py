"""A fit against a base model, with or without a dynamic correction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
from numpy.polynomial.polynomial import polyval

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.parts import assign
from hdfe_models.analysis.dynamics.jackknife import halves
from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel, unit_effects
from hdfe_models.analysis.dynamics.moment_equation import one_way_trace
from hdfe_models.analysis.gelbach.comparison import MATCH_QUALITY, Comparison, Corrected, jackknifed
from hdfe_models.analysis.gelbach.errors import standard_errors
from hdfe_models.analysis.gelbach.setup import base_model, effect_sources
from hdfe_models.core.types import or_ones
from hdfe_models.errors import OptionError, UnsupportedError
from hdfe_models.fits.base import Fit, problem_of
from hdfe_models.sample.engines import INTERCEPT


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GelbachParts:
    contributions: pd.DataFrame
    bse: pd.DataFrame
    base_params: pd.Series
    full_params: pd.Series
    nobs: int
    correction: str | None
    _notes: tuple[str, ...]


def gelbach(fit: Fit, base: str, groups: Mapping[str, str | Sequence[str]] | None, request: Request) -> GelbachParts:
    corrected = fit if isinstance(fit, CorrectedFit) else None
    plain = corrected.uncorrected if corrected else fit.least_squares("The Gelbach decomposition")
    sample = fit.sample
    base_columns, base_problem = base_model(fit, base)
    names = [column.name for column in base_columns]
    estimated = [names[position] for position in base_problem.take().solve().regression.kept]
    added = {at: column for at, column in enumerate(fit.columns) if column.name not in estimated}
    effects, match, sides = effect_sources(fit, base_problem)
    sources = assign(
        groups, added, effects, (column.term for column in fit.explanatory if column not in fit.columns), by_term=True
    )
    shown = [name for name in estimated if name != INTERCEPT]
    if not sources or not shown:
        raise OptionError(
            "There is nothing to decompose: the base model needs a regressor, and the full model must add something."
        )
    full = replace(
        problem_of(sample, base_problem.precision, fit.columns),
        terms=[fit.terms[term.name] for term in fit.structure.active],
    )
    comparison = Comparison(full=full, base=base_problem, sources=sources, match=match, sides=sides)

    wanted = [names.index(name) for name in shown]
    if corrected and corrected.correction == "jackknife":
        parts = jackknifed(comparison, halves(DynamicModel.of(plain, "jackknife")), wanted)
    else:
        parts = comparison.decompose(_corrected(fit, plain, comparison) if corrected else None)
    if len(effects) > 1:
        fit.warn_if_incomparable("The Gelbach decomposition")
    rows = [parts.kept.index(position) for position in wanted]
    slopes = pd.Series(parts.slopes, [column.name for column in fit.columns])
    errors, note = standard_errors(fit, parts, comparison, request)
    return GelbachParts(
        contributions=pd.DataFrame({title: part[rows] for title, part in parts.contributions.items()}, shown),
        bse=pd.DataFrame({title: error[rows] for title, error in errors.items()}, shown),
        base_params=pd.Series(parts.base[rows], shown),
        full_params=slopes.reindex(shown, fill_value=0.0),
        nobs=sample.nobs,
        correction=corrected.correction if corrected else None,
        _notes=(
            f"Base: {base}",
            f"Full: {sample.formula.text}",
            f"Standard errors in parentheses, {note}. N = {sample.nobs:,}.",
        ),
    )


def _corrected(fit: Fit, plain: Fit, comparison: Comparison) -> Corrected:
    """The residual's correlation with the lag is noise in the unit-level effect. With a match effect, the
    worker's share of that noise is the share of its trace."""
    sandwich, unit = fit.estimate.sandwich, unit_effects(plain)[0]
    shares = {unit.name: 1.0}
    if unit.name == comparison.match:
        model, weights = DynamicModel.of(plain, "jackknife"), or_ones(fit.sample.weights, fit.sample.size)
        rho = fit.estimate.params[list(model.lags)].sum()
        worker, match = (
            polyval(rho, one_way_trace(model.careers, groups, weights)[0]) for groups in (model.units[1], unit.groups)
        )
        shares = {model.units[0]: float(worker / match), MATCH_QUALITY: float(1 - worker / match)}
    if not shares.keys() <= {name for members in comparison.sources.values() for name in members.effects}:
        raise UnsupportedError("With effects for each unit, the base model is biased too. Use correction='jackknife'.")
    return Corrected(
        slopes=fit.estimate.params, influence=sandwich.bread @ sandwich.design * sandwich.residual, shares=shares
    )
