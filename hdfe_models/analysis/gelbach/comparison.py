"""Gelbach's (2016) decomposition: why a coefficient changes between a base model and the full one.

The base model's coefficients are linear in the outcome, `functionals` @ y. The full fit is a sum of sources and a
residual that is orthogonal to the base model, so

    base - full = Σₛ partₛ,    partₛ = functionals @ valuesₛ,

where valuesₛ is source s's share of the full fit. A part errs because the sample's values are not the population's,
because its effects are estimated, and because the slopes are:

    partₛ - truth ≈ functionals @ (valuesₛ off the base model) + noiseₛ @ residual + gradientₛ @ (slopes - truth).

`noise` holds the rows for which the effects' share of the part is noise @ (y - X slopes); see solver/functionals.py.
One source, the `closing` one, is the change less the others. That spares its solve, and gives it what a dynamic
correction leaves over.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.analysis.gelbach.effects import NOISE_TOL, EffectPart, plain_effect, split_match
from hdfe_models.analysis.gelbach.setup import AddedEffects
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, dot, products
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.solver.functionals import effect_functionals


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """One source's part of each shown coefficient, and what its error is made of."""

    value: Floats
    gradient: Floats
    scores: list[tuple[Floats, Floats]]  # a row's influence is the sum of these products
    noise: Floats | None

    def influence(self, groups: Groups, of_slopes: Floats) -> Floats:
        totals = self.gradient @ of_slopes
        for rows, factor in self.scores:
            totals += groups.sums(rows, factor)
        return totals


@dataclass(eq=False, kw_only=True)
class Comparison:
    base: LeastSquaresFit
    plain: LeastSquaresFit
    full: Fit  # `plain`, or its correction
    shown: list[int]  # among the base model's coefficients
    effects: AddedEffects
    residual_shares: Mapping[str, float] = field(default_factory=dict)  # of a corrected fit's residual, by effect

    @cached_property
    def functionals(self) -> Floats:
        rows = self.base.regression.bread[self.shown] @ self.base.stored[:-1]
        if self.base.sample.weights is not None:
            rows *= self.base.sample.weights
        return rows

    def check_nested(self) -> None:
        """The full model's residual must be orthogonal to the base model, as far as the solver's tolerance goes."""
        base, weights = self.base.regression, self.base.sample.weights
        overlap = base.bread @ products(self.base.stored[:-1], self.plain.estimate.residual[None], weights)[:, 0]
        allowed = max(1e-7, 10 * self.plain.solver.precision.tol) * np.sqrt(self.plain.regression.rss)
        allowed += 1e-9 * np.sqrt(base.basis.moments.squares[-1])
        if (np.abs(overlap) > allowed * np.sqrt(base.unscaled.diagonal())).any():
            raise DataError(
                "The base model is not nested in the full one. "
                "Give it only regressors and effects that the full model has."
            )

    @cached_property
    def _regressors(self) -> Floats:
        return self.full.sample.stack(self.full.columns)

    @cached_property
    def _match_parts(self) -> dict[str, EffectPart]:
        return split_match(self.full, self.base, self.effects, self.functionals)

    @cached_property
    def _on_projected(self) -> Floats:
        """The base coefficients of the full model's columns, once those are projected off its effects."""
        return products(self.functionals, self.plain.stored[:-1])

    def _effect(self, name: str) -> EffectPart:
        if name in self.full.structure.terms and name not in self.effects.of_match:
            return plain_effect(self.full, name, self.functionals)
        return self._match_parts[name]

    def part(self, members: Members) -> Part:
        full, slopes, residual = self.full, self.full.estimate.params, self.full.estimate.residual
        regressors = self._regressors[members.columns]
        values, gradient = combine(slopes[members.columns], regressors), np.zeros((len(self.shown), len(slopes)))
        if members.columns:
            gradient[:, members.columns] = products(self.functionals, regressors)
        level_weights: dict[str, Floats] = {}
        scores, noise = [], None
        for name in members.effects:
            effect = self._effect(name)
            values += effect.values
            scores += effect.scores
            for term, weights in effect.level_weights.items():
                level_weights[term] = level_weights.get(term, 0) + weights
            if share := self.residual_shares.get(name):
                values += share * residual
                kept = self.plain.regression.kept
                gradient -= share * self._on_projected @ self.plain.regression.basis.restore[kept, :-1].T
        if level_weights:
            noise = effect_functionals(full.structure, full.solver, level_weights, NOISE_TOL)
            gradient -= products(noise, self._regressors)
            scores.append((noise, residual))
        value, unexplained = self._on_base(values)
        return Part(value=value, gradient=gradient, scores=[*scores, (self.functionals, unexplained)], noise=noise)

    def _on_base(self, values: Floats) -> tuple[Floats, Floats]:
        """The shown coefficients and the residual of the base model with this outcome, which is overwritten."""
        regression, regressors = self.base.regression, self.base.stored[:-1]
        self.base.solver.project(values[None])
        moments = products(regressors, values[None], self.base.sample.weights)[:, 0]
        to_basis = regression.basis.to_basis[regression.moment_rows, :-1]
        values -= combine(to_basis.T @ (to_basis @ moments), regressors)
        return regression.bread[self.shown] @ moments, values

    def noise_variance(self, noise: Floats) -> Floats:
        """The variance of noise @ errors, were the errors independent and alike."""
        weights = self.full.sample.weights
        inverse = None if weights is None else 1 / weights
        return self.full.estimate.statistics["scale"] * np.array([dot(row, row, inverse) for row in noise])

    def closing_noise_variance(self, others: list[Floats]) -> Floats:
        """All sources' noise adds up to the functionals, less what of those lies outside the effects."""
        regression, rest, variances = self.plain.regression, np.empty((1, self.functionals.shape[1])), []
        for position, functional in enumerate(self.functionals):
            rest[0] = functional
            for noise in others:
                rest[0] -= noise[position]
            variances.append(self.noise_variance(rest)[0])
        outside = self._on_projected @ regression.basis.to_basis[regression.moment_rows, :-1].T
        return np.array(variances) - self.full.estimate.statistics["scale"] * np.sum(outside**2, axis=1)
