"""What every fit in memory has, and the questions that shared code may ask of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from hdfe_models.core.types import Floats
from hdfe_models.errors import InputTypeError, OptionError, UnsupportedError, check_count, warn
from hdfe_models.estimators.basis import BASE_LEVEL
from hdfe_models.estimators.estimate import Estimate
from hdfe_models.estimators.linear import Regression
from hdfe_models.estimators.problem import Problem
from hdfe_models.inference.covariance import Covariance, Sandwich
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.sample.columns import Column, bases_of, linear_index
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import sorted_if_possible
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStages:
    """2SLS's regressions, which all count their columns in `names`."""

    main: Regression
    stages: dict[int, Regression]  # by endogenous column
    names: list[str]
    exogenous: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Imputing:
    """How to complete hidden outcomes."""

    draws: int = 5
    given: str | None = None
    studied: tuple[str, ...] = ()  # covariates that the analysis itself names; they are given too
    by: str | None = None
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("The number of imputations", self.draws, 1)
        check_count("seed", self.seed, 0)
        for name, text in {"given": self.given, "by": self.by}.items():
            if not isinstance(text, str | None):
                raise InputTypeError(f"{name} must be text, as in given='female + C(educ)' or by='east'.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Completed:
    """One fit per imputation, each made on request so that only one is in memory."""

    count: int
    fit: Callable[[int], "Fit"]
    notes: tuple[str, ...] = ()
    is_imputed: bool = False

    def __iter__(self) -> Iterator["Fit"]:
        return map(self.fit, range(self.count))


def terms_of(sample: Sample, random: bool = False) -> list[Term]:
    inputs = sample.effect_inputs()
    return [Term(effect.name, groups, values) for effect, groups, values in inputs if effect.random == random]


def problem_of(sample: Sample, precision: Precision, columns: list[Column] | None = None) -> Problem:
    """The outcome on the explanatory columns and the fixed effects."""
    columns = sample.explanatory if columns is None else columns
    stacked = sample.stack([*columns, sample.outcome])
    return Problem(
        columns=stacked,
        terms=terms_of(sample),
        weights=sample.weights,
        precision=precision,
        intercept=sample.intercept,
        bases=bases_of(columns),
    )


@dataclass(eq=False, kw_only=True)
class Fit:
    """The answers here are those of a linear model. A family overrides the ones that differ."""

    has_t_tests: ClassVar[bool] = True  # otherwise tests are normal and chi-squared
    hides_outcomes: ClassVar[bool] = False  # so that `completed` imputes them

    method: str  # for labels only
    sample: Sample
    structure: Structure
    solver: Solver  # of the fixed effects
    estimate: Estimate
    explanatory: list[Column]  # what `estimate.kept` counts in

    @property
    def columns(self) -> list[Column]:
        return [self.explanatory[position] for position in self.estimate.kept]

    @cached_property
    def terms(self) -> dict[str, Term]:
        """Fixed and random, in formula order."""
        terms = {term.name: term for term in terms_of(self.sample, random=True)} | self.structure.terms
        return {effect.name: terms[effect.name] for effect in self.sample.formula.effects}

    @cached_property
    def parameters(self) -> int:
        return len(self.estimate.kept) + self.structure.rank()

    def dropped(self) -> dict[str, str]:
        """Each column that has no coefficient, and why."""
        return {self.explanatory[position].name: why for position, why in self.estimate.dropped.items()}

    def least_squares(self, purpose: str) -> "LeastSquaresFit":
        """This fit with its projected columns, for analyses that hold for plain least squares only."""
        raise UnsupportedError(
            f"{purpose} needs plain least squares: method='ols', with no instruments, censoring, random effects "
            "or dynamic correction."
        )

    def first_stages(self) -> tuple[FirstStages, Callable[[Regression], Sandwich]] | None:
        """The first stages whose covariance follows that of the fit, and the way to each one's scores."""
        return None

    def tests_under(self, covariance_of: Callable[[Sandwich, int], Covariance]) -> dict[str, HypothesisTest]:
        """The tests that follow the user's covariance, which `covariance_of(sandwich, slopes)` gives."""
        return {}

    def outcome(self) -> Floats:
        return self.sample.outcome.array(self.sample.size)

    def index(self) -> Floats:
        return linear_index(self.columns, self.estimate.params, self.sample.size)

    def fitted(self) -> Floats:
        return self.outcome() - self.estimate.residual

    @cached_property
    def effects(self) -> dict[str, Floats]:
        return self._fixed_effects()

    def _fixed_effects(self) -> dict[str, Floats]:
        if not self.structure.terms:
            return {}
        fixed_part = self.fitted() if self.estimate.fixed_part is None else self.estimate.fixed_part
        return self.structure.recover(self.solver, fixed_part - self.index())

    def predicted_controls(self, frame: Frame) -> Floats | float:
        """What a prediction takes from generated regressors, which new data cannot supply."""
        return 0.0

    @cached_property
    def null_direction(self) -> dict[str, Floats]:
        return self.structure.null_direction(self.solver) if len(self.structure.terms) > 1 else {}

    def effect_series(self) -> dict[str, pd.Series]:
        return {
            effect.name: sorted_if_possible(
                pd.Series(self.effects[effect.name], self.sample.levels(effect.factors), name=effect.name)
            )
            for effect in self.sample.formula.effects
        }

    def completed(self, imputing: Imputing) -> Completed:
        """The fits whose effects an analysis should use: this one, unless the model hides some outcomes."""
        if imputing.given is not None:
            raise OptionError("given= is for censored outcomes, where it informs the imputations. Leave it out.")
        return Completed(count=1, fit=lambda number: self)

    def variances_of_effects(self) -> dict[str, float]:
        """The variances that the model itself estimates, of effects whose predictions are shrunk."""
        return {}

    def warn_if_incomparable(self, statistic: str) -> None:
        """Levels of effects can be compared only within a connected set."""
        intercepts = self.structure.intercepts
        groups = self.structure.mobility_groups(len(intercepts))
        if groups > 1:
            warn(unconnected_message(statistic, groups))
        elif len(intercepts) > 2 and (share := self.structure.undetermined_share(self.null_direction)):
            warn(
                f"{statistic} uses effects that the data does not separate in {100 * share:.3g}% of the rows. "
                "Fit with keep='connected' and all the large effects in network=, or drop a redundant effect."
            )


@dataclass(eq=False, kw_only=True)
class LeastSquaresFit(Fit):
    """The reference case, which keeps what leverages, refits and corrections need."""

    regression: Regression
    stored: Floats  # the projected columns
    reduced: Floats | None = None  # the solver's α₂ for the residual's columns, as far as the fit solved for it

    def least_squares(self, purpose: str) -> "LeastSquaresFit":
        return self

    def _fixed_effects(self) -> dict[str, Floats]:
        if not self.structure.terms:
            return {}
        columns, slopes = [self.sample.outcome, *self.columns], np.r_[1, -self.estimate.params]
        fixed_part = linear_index(columns, slopes, self.sample.size)
        fixed_part -= self.estimate.residual
        return self.structure.recover_in_place(self.solver, fixed_part, self.reduced)


def unconnected_message(statistic: str, groups: int) -> str:
    return (
        f"{statistic} compares effects across {groups:,} mobility groups that are not connected, so it depends on "
        "how each group is normalised. Fit with keep='connected', and with network= naming all the large effects."
    )


def warn_of_dropped(reasons: Mapping[str, str]) -> None:
    """A base level goes as a matter of course, and the summary names it."""
    for why in dict.fromkeys(why for why in reasons.values() if why != BASE_LEVEL):
        warn(f"Dropped {', '.join(name for name in reasons if reasons[name] == why)}: {why}.")
