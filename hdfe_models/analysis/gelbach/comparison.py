"""Gelbach's (2016) decomposition: why a coefficient changes between a base model and the full one.

The base model's coefficients are linear in the outcome, `functionals` @ y. The full fit is a sum of sources and a
residual that is orthogonal to the base model, so

    base - full = Σₛ functionals @ valuesₛ,

where valuesₛ is source s's share of the full fit. A match effect is split further into worker, firm and match quality
by eq. 13-14 of Carneiro, Portugal, Raposo and Rodrigues (2021).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.core.linalg import combine
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import DataError
from hdfe_models.estimators.problem import Problem, Solved, take_terms
from hdfe_models.solver.terms import Term

MATCH_QUALITY = "match quality"


@dataclass(frozen=True, eq=False, kw_only=True)
class Parts:
    """By base coefficient; `influence` gives each row's share of a part's estimation error."""

    kept: list[int]  # the base columns that have a coefficient
    base: Floats
    slopes: Floats  # of the full model, zero where it drops a column
    contributions: dict[str, Floats]
    influence: dict[str, Floats]
    base_parameters: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrected:
    """Bias-corrected slopes. Their residuals are not orthogonal to the lag; `shares` says whose noise that is."""

    slopes: Floats
    influence: Floats
    shares: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    full: Problem
    base: Problem
    sources: Mapping[str, Members]
    match: str | None  # the effect to split
    sides: list[Term]  # its worker and firm

    def take(self, rows: Ints) -> "Comparison":
        return replace(self, full=self.full.take(rows), base=self.base.take(rows), sides=take_terms(self.sides, rows))

    def decompose(self, corrected: Corrected | None = None) -> Parts:
        base, full = self.base.take().solve(), self.full.take().solve()
        weights = or_ones(self.full.weights, self.full.columns.shape[1])
        functionals = base.functionals() * weights
        columns, residual = self.full.columns, full.residual()
        _check_nested(base, functionals, residual, weights)

        slopes, of_slopes = np.zeros(len(columns) - 1), np.zeros((len(columns) - 1, len(weights)))
        if corrected is None:
            slopes[full.regression.kept] = full.regression.params
            of_slopes[full.regression.kept] = full.functionals() * (weights * residual)
        else:
            slopes, of_slopes = corrected.slopes, corrected.influence
        mix = np.r_[-slopes, 1]
        effects, left = self._effects(full)
        on_residual = functionals @ left.T

        contributions, influence = {}, {}
        for title, members in self.sources.items():
            own = np.zeros(len(columns))
            own[members.columns] = slopes[members.columns]
            values, gradient = combine(own, columns), np.zeros((len(functionals), len(columns)))
            gradient[:, members.columns] = functionals @ columns[members.columns].T
            for name in members.effects:
                for sign, term, coefficients in effects[name]:
                    values += sign * term.expand(mix @ coefficients)
                    gradient -= sign * term.sums(functionals, None) @ coefficients.T
                if share := corrected and corrected.shares.get(name):
                    values += share * combine(mix, left)
                    gradient -= share * on_residual
            contributions[title] = functionals @ values
            influence[title] = functionals * _base_residual(base, functionals, values) + gradient[:, :-1] @ of_slopes
        regression = base.regression
        parameters = len(regression.kept) + base.structure.rank()
        return Parts(
            kept=regression.kept,
            base=regression.params,
            slopes=slopes,
            contributions=contributions,
            influence=influence,
            base_parameters=parameters,
        )

    def _effects(self, full: Solved) -> tuple[dict[str, list[tuple[int, Term, Floats]]], Floats]:
        """Each effect's signed terms with their coefficients for every column, and what they leave of the columns."""
        left = self.full.columns.copy()
        found = full.structure.normalized(full.solver.project(left, coefficients=True).coefficients)
        effects = {name: [(1, full.structure.terms[name], own)] for name, own in found.items()}
        if self.match is None:
            return effects, left
        match = effects.pop(self.match)
        others = [term for term in self.base.terms if term.name not in {side.name for side in self.sides}]
        two_way = replace(self.base, terms=[*self.sides, *others], intercept=None).take().solve()
        values = match[0][1].expand(match[0][2])
        quality = (values * or_ones(self.full.weights, values.shape[1])) @ two_way.functionals().T
        values -= quality @ self.base.columns[two_way.regression.kept]
        split = two_way.structure.normalized(two_way.solver.project(values, coefficients=True).coefficients)
        for side in self.sides:
            effects[side.name] = [(1, side, split[side.name])]
            match.append((-1, side, split[side.name]))
        return effects | {MATCH_QUALITY: match}, left


def _base_residual(base: Solved, functionals: Floats, values: Floats) -> Floats:
    residual = values[None].copy()
    base.solver.project(residual)
    coordinates = np.linalg.solve(base.regression.to_params, functionals @ values)
    return residual[0] - combine(coordinates @ base.regression.basis.to_basis[base.regression.moment_rows], base.stored)


def _check_nested(base: Solved, functionals: Floats, residual: Floats, weights: Floats) -> None:
    """The full model's residual must be orthogonal to the base model."""
    size = np.sqrt(np.sum(weights * residual**2))
    if (np.abs(functionals @ residual) > 1e-7 * size * np.sqrt(base.regression.unscaled.diagonal())).any():
        raise DataError(
            "The base model is not nested in the full one. Give it only regressors and effects that the full model has."
        )


def jackknifed(comparison: Comparison, halves: list[Ints], wanted: list[int]) -> Parts:
    """Twice the full sample's parts less the mean of the halves', which keeps their sum exact."""
    whole = comparison.decompose()
    rows = [whole.kept.index(column) for column in wanted]
    base, slopes = 2 * whole.base[rows], 2 * whole.slopes
    contributions = {title: 2 * own[rows] for title, own in whole.contributions.items()}
    influence = {title: 2 * own[rows] for title, own in whole.influence.items()}
    for half in halves:
        parts = comparison.take(half).decompose()
        if not set(wanted) <= set(parts.kept):
            raise DataError(
                "A base regressor does not vary in one half of the panel. Absorb it, or use another correction."
            )
        rows = [parts.kept.index(column) for column in wanted]
        base, slopes = base - parts.base[rows] / len(halves), slopes - parts.slopes / len(halves)
        for title in contributions:
            contributions[title] -= parts.contributions[title][rows] / len(halves)
            influence[title][:, half] -= parts.influence[title][rows] / len(halves)
    return Parts(
        kept=wanted,
        base=base,
        slopes=slopes,
        contributions=contributions,
        influence=influence,
        base_parameters=whole.base_parameters,
    )
