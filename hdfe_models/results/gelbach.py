"""The Gelbach decomposition of a fit against a base model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

from hdfe_models.analysis.decomposition import assign
from hdfe_models.analysis.dynamics import DynamicModel, unit_effects
from hdfe_models.analysis.fit import Fit, problem_of, terms_of
from hdfe_models.analysis.gelbach import MATCH_QUALITY, Comparison, Corrected, Parts, jackknifed
from hdfe_models.analysis.jackknife import halves
from hdfe_models.analysis.moment import one_way_trace
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import or_ones
from hdfe_models.errors import DataError, FormulaError, OptionError, UnsupportedError, suggest
from hdfe_models.estimators.problem import Problem
from hdfe_models.formula.parser import parse
from hdfe_models.inference.covariance import Counts, Sandwich, meats, robust
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.labels import CORRECTIONS
from hdfe_models.report.numbers import Cell, Number, count, decimal, number
from hdfe_models.report.table import Summarized, Table
from hdfe_models.results.covariances import Request
from hdfe_models.sample.columns import Column
from hdfe_models.sample.design import Design
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.expressions import Namespace, Scope
from hdfe_models.solver.structure import RECOVERY_TOL
from hdfe_models.solver.terms import Term


@dataclass(frozen=True, eq=False, repr=False)
class GelbachDecomposition(Summarized):
    """How much of each base coefficient's change is due to each source that the full model adds.

    Attributes
    ----------
    contributions, bse : DataFrame
        One row per base coefficient and one column per source. A row sums to `change`.
    base_params, full_params : Series
    nobs : int
    correction : str or None
    """

    contributions: pd.DataFrame
    bse: pd.DataFrame
    base_params: pd.Series
    full_params: pd.Series
    nobs: int
    correction: str | None
    _notes: tuple[str, ...]

    @property
    def change(self) -> pd.Series:
        """The base coefficients less the full model's."""
        return self.base_params - self.full_params

    def summary(self, digits: int = 4) -> Table:
        """One column per base coefficient."""
        totals = {"Base model": self.base_params, "Full model": self.full_params, "Change": self.change}
        top: list[list[Cell]] = [[title, *(number(value, digits) for value in row)] for title, row in totals.items()]
        parts: list[list[Cell]] = []
        for source in self.contributions:
            parts.append([source, *(number(value, digits) for value in self.contributions[source])])
            parts.append(["", *(Number(f"({decimal(value, digits)})") for value in self.bse[source])])
        names = list(self.contributions.index)
        grid = Grid([[(title, 1) for title in ["", *names]]], [top, parts], "l" + "c" * len(names))
        title = "Gelbach decomposition" + (
            f", bias-corrected ({CORRECTIONS[self.correction]})" if self.correction else ""
        )
        return Table([grid], title, notes=self._notes)

    def _table_column(self, digits: int) -> list[dict[str, Cell]]:
        name = self.contributions.index[0]
        totals = {"base model": self.base_params, "full model": self.full_params, "change": self.change}
        return [
            {f"{name}, {title}": number(row[name], digits) for title, row in totals.items()},
            {str(source): number(value, digits) for source, value in self.contributions.loc[name].items()},
            {"Bias correction": CORRECTIONS.get(self.correction or "", "None"), "Observations": count(self.nobs)},
        ]

    def plot(self, coefficient: str | None = None, ax: Any = None) -> Any:
        """One coefficient's parts with 95% intervals; by default the first coefficient's."""
        name = self.contributions.index[0] if coefficient is None else coefficient
        if name not in self.contributions.index:
            raise OptionError(f"The base model has no coefficient {name!r}. {suggest(name, self.contributions.index)}")
        label = f"Contribution to the change in the coefficient on {name}"
        parts = self.contributions.loc[name]
        digits = len(decimal(min(parts.abs().max(), 1)).partition(".")[2])
        return plots.bars(parts.to_frame(), label, digits, ax, 1.96 * self.bse.loc[name])


def gelbach(
    fit: Fit, plain: Fit, base: str, groups: Mapping[str, str | Sequence[str]] | None, request: Request
) -> GelbachDecomposition:
    """`plain` is the fit before any bias correction."""
    if fit.method != "ols":
        raise UnsupportedError(
            "The Gelbach decomposition holds for least squares only. Fit without instruments, by 'ols'."
        )
    sample = fit.sample
    base_columns, base_problem = _base_problem(fit, base)
    names = [column.name for column in base_columns]
    estimated = [names[position] for position in base_problem.take().solve().regression.kept]
    added = {at: column for at, column in enumerate(fit.columns) if column.name not in estimated}
    effects, match, sides = _effect_sources(fit, base_problem)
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
    comparison = Comparison(full, base_problem, sources, match, sides)

    wanted = [names.index(name) for name in shown]
    if fit.correction == "jackknife":
        parts = jackknifed(comparison, halves(DynamicModel.of(plain, "jackknife")), wanted)
    else:
        parts = comparison.decompose(_corrected(fit, plain, comparison) if fit.correction else None)
    if len(effects) > 1:
        fit.warn_if_incomparable("The Gelbach decomposition")
    rows = [parts.kept.index(position) for position in wanted]
    slopes = pd.Series(parts.slopes, [column.name for column in fit.columns])
    errors, note = _errors(fit, parts, comparison, request)
    return GelbachDecomposition(
        pd.DataFrame({title: own[rows] for title, own in parts.contributions.items()}, shown),
        pd.DataFrame({title: own[rows] for title, own in errors.items()}, shown),
        pd.Series(parts.base[rows], shown),
        slopes.reindex(shown, fill_value=0.0),
        sample.nobs,
        fit.correction,
        (
            f"Base: {base}",
            f"Full: {sample.formula.text}",
            f"Standard errors in parentheses, {note}. N = {sample.nobs:,}.",
        ),
    )


def _base_problem(fit: Fit, text: str) -> tuple[list[Column], Problem]:
    sample, formula = fit.sample, parse(text)
    same_outcome = formula.outcome.replace(" ", "") == sample.formula.outcome.replace(" ", "")
    if not same_outcome or formula.endogenous or formula.censoring or formula.has_random_effects:
        raise FormulaError(
            f"The base model must be least squares for {sample.formula.outcome}, with fewer terms than the full one."
        )
    panel = sample.scope.panel
    scope = Scope(sample.frame, sample.scope.namespace | Namespace.of_caller(text), panel.names if panel else None)
    design = Design(formula.regressors, scope, sample.options.engine, intercept=not formula.absorbs_constant)
    columns = design.build(sample.rows)[0]
    stacked = sample.stack([*columns, sample.outcome])
    foreign = [effect.name for effect in formula.effects if effect.slope and effect.slope not in sample.slopes]
    if foreign or not np.isfinite(stacked).all():
        raise DataError(
            "The base model is not nested in the full one: it has terms that are missing on the full model's rows."
        )
    precision = replace(fit.solver.precision, tol=min(fit.solver.precision.tol, RECOVERY_TOL))
    terms = terms_of(replace(sample, formula=formula))
    return columns, Problem(
        stacked,
        terms,
        sample.weights,
        precision,
        None if formula.absorbs_constant or (columns[:1] and columns[0].name != INTERCEPT) else 0,
    )


def _effect_sources(fit: Fit, base: Problem) -> tuple[list[str], str | None, list[Term]]:
    """The effects that the base lacks; a match effect gives way to its two sides and match quality."""
    sample, present = fit.sample, [term for term in base.terms if term.values is None]

    def is_new(term: Term) -> bool:
        if term.values is not None:
            return term.name not in {own.name for own in base.terms}
        return not any(own.groups.within(term.groups) for own in present)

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
        shares = {model.units[0]: worker / match, MATCH_QUALITY: 1 - worker / match}
    if not shares.keys() <= {name for members in comparison.sources.values() for name in members.effects}:
        raise UnsupportedError("With effects for each unit, the base model is biased too. Use correction='jackknife'.")
    return Corrected(fit.estimate.params, sandwich.bread @ sandwich.design * sandwich.residual, shares)


def _errors(fit: Fit, parts: Parts, comparison: Comparison, request: Request) -> tuple[dict[str, Any], str]:
    sample, chosen = fit.sample, request.clusters(fit.sample)
    own = {name: term.groups for name, term in fit.terms.items()} | {
        side.name: side.groups for side in comparison.sides
    }
    if comparison.match:
        own[MATCH_QUALITY] = own[comparison.match]
    counts, errors = Counts(sample.nobs, parts.base_parameters, parts.base_parameters), {}
    for title, members in comparison.sources.items():
        clusters: dict[str, Groups] = chosen or {name: own[name] for name in members.effects}
        influence = parts.influence[title]
        sandwich = Sandwich(influence, np.ones(sample.size), np.eye(len(influence)), None)
        sizes = {name: groups.size for name, groups in clusters.items()}
        matrix = robust(
            "cluster" if sizes else "HC1", sandwich.bread, meats(sandwich, clusters, sample.frequency), counts, sizes
        )
        errors[title] = np.sqrt(matrix.diagonal())
    return (
        errors,
        f"clustered by {' and '.join(chosen)}"
        if chosen
        else "clustered by each effect's own levels, and robust for regressors",
    )
