"""What the corrections share. The model is

    y = Σₖ ρₖ y₋ₖ + Xβ + effects + u,

and effects for each unit make least squares biased by a term of order 1 / T (Nickell 1981).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import dot, scaled_inverse
from hdfe_models.core.types import Floats
from hdfe_models.errors import UnsupportedError
from hdfe_models.estimators.basis import projected_column
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.formula.factor import Factor, called, expressions_in, key_of, read_lag
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.sample.columns import Column
from hdfe_models.solver.terms import Term

DYNAMIC_BIAS_NOTE = (
    "With a lagged outcome and unit effects, least squares is biased in short panels (Nickell bias). "
    "See bias_correct()."
)


@dataclass(eq=False, kw_only=True)
class CorrectedFit(Fit):
    """Corrected slopes, with the effects and residuals that go with them."""

    correction: str
    uncorrected: LeastSquaresFit
    solves_moments: bool = False  # so that no bias of order 1 / T² remains

    def least_squares(self, purpose: str) -> LeastSquaresFit:
        raise UnsupportedError(f"{purpose} applies to uncorrected least squares. Call it on the plain fit.")


def has_dynamic_bias(fit: Fit) -> bool:
    formula, has_panel = fit.sample.formula, fit.sample.scope.panel is not None
    return has_panel and not formula.endogenous and bool(outcome_lags(fit) and unit_effects(fit))


def outcome_lags(fit: Fit) -> dict[int, int]:
    """The position of each lagged outcome among the coefficients, and its number of periods."""
    return lags_among(fit.columns, fit.sample.outcome)


def lags_among(columns: Sequence[Column], lagged: Column) -> dict[int, int]:
    outcome, lags = lagged.factors[0].key, {}
    for position, column in enumerate(columns):
        if len(column.factors) != 1 or column.name != column.term:
            continue
        tree, periods = column.factors[0].tree, 0
        while key_of(tree) != outcome and called(tree) == "L":
            tree, more = read_lag(tree)
            periods += more
        if periods > 0 and key_of(tree) == outcome:
            lags[position] = periods
    return lags


def _depends_on(column: Column, outcome: Factor) -> bool:
    return any(key_of(node) == outcome.key for factor in column.factors for node in expressions_in(factor.tree))


def unit_effects(fit: Fit) -> list[Term]:
    """The fixed effects whose levels each belong to one unit of the panel."""
    panel = fit.sample.scope.panel
    if panel is None:
        return []
    return [term for term in fit.structure.intercepts if term.groups.within(fit.sample.groups(panel.names.unit))]


@dataclass(eq=False)
class DynamicModel:
    fit: LeastSquaresFit
    lags: dict[int, int]

    @classmethod
    def of(cls, fit: Fit, method: str) -> "DynamicModel":
        sample = fit.sample
        outcome = sample.formula.outcome
        plain = fit.least_squares("bias_correct")
        if sample.scope.panel is None:
            raise UnsupportedError(
                "bias_correct needs a panel with a lagged outcome. "
                f"Pass panel=('worker', 'year'), and write the lag as L({outcome})."
            )
        lags = outcome_lags(fit)
        if not lags:
            raise UnsupportedError(f"bias_correct needs a lagged outcome among the regressors. Add L({outcome}).")
        if not unit_effects(fit):
            unit = sample.scope.panel.names.unit
            raise UnsupportedError(
                f"The bias comes from effects for each {unit}, and this model has none. Absorb {unit}."
            )
        if sample.frequency is not None:
            raise UnsupportedError(
                "bias_correct cannot use freq_weights: copies of a row would share a period. Use weights=."
            )
        if method == "hk" and list(lags.values()) != [1]:
            raise UnsupportedError(f"{method!r} is derived for the first lag alone. Use 'moment'.")
        units = sample.groups(sample.scope.panel.names.unit)
        if method == "hk" and any(term.groups.within(units) for term in fit.structure.slopes):
            raise UnsupportedError("'hk' is not derived for a slope per unit. Use 'moment' or 'jackknife'.")
        others = [
            column.name
            for position, column in enumerate(fit.columns)
            if position not in lags and _depends_on(column, sample.outcome.factors[0])
        ]
        if others and method != "jackknife":
            raise UnsupportedError(
                f"{method!r} takes {others[0]} as fixed, but it depends on the outcome. Use 'jackknife'."
            )
        return cls(plain, lags)

    @property
    def regression(self) -> Regression:
        return self.fit.regression

    @cached_property
    def careers(self) -> Careers:
        return Careers.of(self.fit.sample, "bias_correct")

    @property
    def units(self) -> tuple[str, Groups]:
        panel = self.fit.sample.scope.panel
        assert panel is not None
        return panel.names.unit, self.fit.sample.groups(panel.names.unit)

    def profile(self, chosen: list[int]) -> Floats:
        """How all least-squares slopes move when the chosen ones are held at other values."""
        unscaled = self.regression.unscaled
        return unscaled[:, chosen] @ scaled_inverse(unscaled[np.ix_(chosen, chosen)])

    def projected(self, slopes: Floats) -> Floats:
        """Σ slope × regressor, projected off the effects."""
        combination = np.zeros(len(self.fit.stored))
        combination[self.regression.kept] = slopes
        return projected_column(self.regression.basis, self.fit.stored, combination)

    def others(self) -> tuple[Floats, Floats]:
        """An orthonormal basis for the projected regressors that are not lags, and its map to their slopes."""
        regression = self.regression
        columns = [column for position, column in enumerate(regression.kept) if position not in self.lags]
        rotation, upper = np.linalg.qr(regression.basis.coordinates[:, columns])
        return rotation.T @ regression.basis.to_basis @ self.fit.stored, np.linalg.inv(upper)

    def residual_at(self, params: Floats) -> Floats:
        return self.fit.estimate.residual - self.projected(params - self.regression.params)

    def corrected(self, method: str, params: Floats, sandwich: Sandwich) -> CorrectedFit:
        fit, residual = self.fit, self.residual_at(params)
        rss, before = dot(residual, residual, fit.sample.weights), fit.estimate.statistics
        growth = rss / before["ssr"]
        statistics = {name: 1 - (1 - value) * growth for name, value in before.items() if name.startswith("rsquared")}
        statistics |= {"ssr": rss, "scale": before["scale"] * growth}
        estimate = replace(fit.estimate, params=params, sandwich=sandwich, residual=residual, statistics=statistics)
        return CorrectedFit(
            method=fit.method,
            sample=fit.sample,
            structure=fit.structure,
            solver=fit.solver,
            estimate=estimate,
            explanatory=fit.explanatory,
            correction=method,
            uncorrected=fit,
        )


def transformed(sandwich: Sandwich, jacobian: Floats) -> Sandwich:
    """The delta method."""
    assert sandwich.classical is not None
    return replace(sandwich, bread=jacobian @ sandwich.bread, classical=jacobian @ sandwich.classical @ jacobian.T)
