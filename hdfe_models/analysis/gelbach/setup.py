"""The base model on the full model's rows, and the effects that only the full one has."""

from dataclasses import replace

import numpy as np

from hdfe_models.analysis.gelbach.comparison import MATCH_QUALITY
from hdfe_models.errors import DataError, FormulaError
from hdfe_models.estimators.problem import Problem
from hdfe_models.fits.base import Fit, terms_of
from hdfe_models.formula.names import identity
from hdfe_models.formula.parser import parse
from hdfe_models.sample.columns import Column, bases_of
from hdfe_models.sample.design import Design
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.namespace import Namespace
from hdfe_models.solver.structure import RECOVERY_TOL
from hdfe_models.solver.terms import Term


def base_model(fit: Fit, text: str) -> tuple[list[Column], Problem]:
    sample, formula = fit.sample, parse(text)
    same_outcome = formula.terms["outcome"] == sample.formula.terms["outcome"]
    if not same_outcome or formula.endogenous or formula.censoring or formula.has_random_effects:
        raise FormulaError(
            f"The base model must be least squares for {sample.formula.outcome}, with fewer terms than the full one."
        )
    panel = sample.scope.panel
    scope = Scope(sample.frame, sample.scope.namespace | Namespace.of_caller(text), panel.names if panel else None)
    design = Design(formula, "regressors", scope, sample.options.engine)
    if any(series.take(sample.rows).isna().any() for series in design.required().values()):
        raise _not_nested()
    # The full model's spelling of a shared term stands, so that the two line up.
    spelling = {identity(column.name): column.name for column in sample.explanatory}
    columns = [
        replace(column, name=spelling.get(identity(column.name), column.name))
        for column in design.build(sample.rows)[0]
    ]
    stacked = sample.stack([*columns, sample.outcome])
    foreign = [effect.name for effect in formula.effects if effect.slope and effect.slope not in sample.slopes]
    if foreign or not np.isfinite(stacked).all():
        raise _not_nested()
    precision = replace(fit.solver.precision, tol=min(fit.solver.precision.tol, RECOVERY_TOL))
    terms = terms_of(replace(sample, formula=formula))
    has_intercept = bool(columns) and columns[0].name == INTERCEPT
    problem = Problem(
        columns=stacked,
        terms=terms,
        weights=sample.weights,
        precision=precision,
        intercept=0 if has_intercept else None,
        bases=bases_of(columns),
    )
    return columns, problem


def _not_nested() -> DataError:
    return DataError(
        "The base model is not nested in the full one: it has terms that are missing on the full model's rows."
    )


def effect_sources(fit: Fit, base: Problem) -> tuple[list[str], str | None, list[Term]]:
    """The effects that the base lacks; a match effect gives way to its two sides and match quality."""
    sample, present = fit.sample, [term for term in base.terms if term.values is None]

    def is_new(term: Term) -> bool:
        if term.values is not None:
            return term.name not in {other.name for other in base.terms}
        return not any(other.groups.within(term.groups) for other in present)

    active = {term.name for term in fit.structure.active}
    names: list[str] = []
    match, sides = None, []
    for effect in sample.formula.effects:
        if effect.name not in active or not is_new(fit.terms[effect.name]):
            continue
        if (
            match is None
            and effect.slope is None
            and set(effect.factors) == set(sample.network[:2])
            and not active & set(effect.factors)
        ):
            match, sides = effect.name, [Term(name, sample.groups(name)) for name in effect.factors]
            names += [side.name for side in sides if is_new(side)] + [MATCH_QUALITY]
        else:
            names.append(effect.name)
    return names, match, sides
