"""The base model on the full model's rows, and the effects that only the full one has."""

from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.errors import DataError, FormulaError
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.fits.linear import fit_least_squares
from hdfe_models.formula.names import identity
from hdfe_models.formula.parser import parse
from hdfe_models.sample.design import Design
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.sample import Part
from hdfe_models.solver.structure import RECOVERY_TOL
from hdfe_models.solver.terms import Term

MATCH_QUALITY = "match quality"


@dataclass(frozen=True, eq=False, kw_only=True)
class AddedEffects:
    levels: dict[str, Groups]  # of each effect that gets a part
    match: str | None  # the effect that is split
    sides: list[Term]  # its worker and firm

    @property
    def of_match(self) -> list[str]:
        return [*(side.name for side in self.sides), MATCH_QUALITY] if self.match else []


def base_model(fit: Fit, text: str) -> LeastSquaresFit:
    sample, formula = fit.sample, parse(text)
    same_outcome = formula.terms["outcome"] == sample.formula.terms["outcome"]
    if not same_outcome or formula.endogenous or formula.censoring or formula.has_random_effects:
        raise FormulaError(
            f"The base model must be least squares for {sample.formula.outcome}, with fewer terms than the full one."
        )
    panel = sample.scope.panel
    scope = Scope(sample.frame, sample.scope.namespace | Namespace.of_caller(text), panel.names if panel else None)
    design = Design(formula, "regressors", scope, sample.options.engine)
    missing = (series.isna().to_numpy() for series in design.required().values())
    if any(rows.any() and rows[sample.rows].any() for rows in missing):
        raise _not_nested()
    # The full model's spelling of a shared term stands, so that the two line up.
    spelling = {identity(column.name): column.name for column in sample.explanatory}
    built, encoding = design.build(sample.rows)
    columns = [replace(column, name=spelling.get(identity(column.name), column.name)) for column in built]
    unshared = [column for column in columns if identity(column.name) not in spelling]
    foreign = [effect.name for effect in formula.effects if effect.slope and effect.slope not in sample.slopes]
    if foreign or not np.isfinite(sample.stack(unshared)).all():
        raise _not_nested()
    precision = replace(fit.solver.precision, tol=min(fit.solver.precision.tol, RECOVERY_TOL))
    parts = {"outcome": sample.parts["outcome"], "regressors": Part(design, columns, encoding)}
    return fit_least_squares(replace(sample, formula=formula, parts=parts), precision).least_squares("The base model")


def _not_nested() -> DataError:
    return DataError(
        "The base model is not nested in the full one: it has terms that are missing on the full model's rows."
    )


def added_effects(fit: Fit, base: Fit) -> AddedEffects:
    """The effects that the base lacks; a match effect gives way to its two sides and match quality."""
    sample, present = fit.sample, [term for term in base.terms.values() if term.values is None]

    def is_new(term: Term) -> bool:
        if term.values is not None:
            return term.name not in base.terms
        return not any(other.groups.within(term.groups) for other in present)

    active = {term.name for term in fit.structure.active}
    levels: dict[str, Groups] = {}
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
            levels |= {side.name: side.groups for side in sides if is_new(side)}
            levels[MATCH_QUALITY] = fit.terms[match].groups
        else:
            levels[effect.name] = fit.terms[effect.name].groups
    return AddedEffects(levels=levels, match=match, sides=sides)
