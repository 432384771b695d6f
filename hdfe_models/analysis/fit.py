"""A fitted model in memory: its sample and estimate, and what follows from them on request."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.estimate import Estimate
from hdfe_models.estimators.linear import Regression
from hdfe_models.estimators.problem import Problem
from hdfe_models.estimators.truncated import slope_and_curvature
from hdfe_models.sample.columns import Column, linear_index
from hdfe_models.sample.ids import sorted_if_possible
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term


def terms_of(sample: Sample, random: bool = False) -> list[Term]:
    inputs = sample.effect_inputs()
    return [Term(effect.name, groups, values) for effect, groups, values in inputs if effect.random == random]


def problem_of(sample: Sample, precision: Precision, columns: list[Column] | None = None) -> Problem:
    """The outcome on the explanatory columns and the fixed effects."""
    stacked = sample.stack([*(sample.explanatory if columns is None else columns), sample.outcome])
    return Problem(stacked, terms_of(sample), sample.weights, precision, sample.intercept)


@dataclass(eq=False)
class Fit:
    method: str
    sample: Sample
    structure: Structure
    solver: Solver  # of the fixed effects
    estimate: Estimate
    explanatory: list[Column]  # what `estimate.kept` counts in
    least_squares: tuple[Regression, Floats] | None = None  # with the projected columns
    first_stages: dict[int, Regression] = field(default_factory=dict)
    blups: dict[str, Floats] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    controls: tuple[str, Floats] | None = None  # the worker column, and the control functions' fit by worker
    correction: str | None = None
    uncorrected: "Fit | None" = None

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

    def outcome(self) -> Floats:
        outcome, limits = self.sample.outcome.array(self.sample.size), self.sample.limits
        return outcome if limits is None else np.clip(outcome, limits.lower, limits.upper)

    def index(self) -> Floats:
        return linear_index(self.columns, self.estimate.params, self.sample.size)

    def fitted(self) -> Floats:
        return self.outcome() - self.estimate.residual

    def random_part(self) -> Floats:
        parts = [self.terms[name].expand(blups) for name, blups in self.blups.items()]
        if self.controls is not None:
            parts.append(self.controls[1][self.sample.groups(self.controls[0]).codes])
        return np.sum(parts, axis=0)

    @cached_property
    def effects(self) -> dict[str, Floats]:
        fixed = {}
        if self.structure.terms:
            fixed_part = self.fitted() if self.estimate.fixed_part is None else self.estimate.fixed_part
            fixed = self.structure.recover(self.solver, fixed_part - self.index())
        return {name: (fixed | self.blups)[name] for name in self.terms}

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

    def latent_errors(self) -> tuple[Floats, Floats | None]:
        """Each error's mean given the data and, where censoring hides it, its variance."""
        residual, limits = self.estimate.residual, self.sample.limits
        if limits is None:
            return residual, None
        side, sigma = limits.side(self.outcome()), self.estimate.statistics["sigma"]
        ratio, curvature = slope_and_curvature(-side * residual / sigma)
        return np.where(side, side * sigma * ratio, residual), np.abs(side) * sigma**2 * (1 - curvature)

    def warn_if_incomparable(self, statistic: str) -> None:
        """Levels of effects can be compared only within a connected set."""
        intercepts = self.structure.intercepts
        groups = self.structure.mobility_groups(len(intercepts))
        if groups > 1:
            warn(unconnected_message(statistic, groups))
        elif len(intercepts) > 2 and (share := self.structure.undetermined_share(self.null_direction)):
            warn(
                f"{statistic} uses effects that the data does not separate in {100 * share:.2g}% of the rows. "
                "Fit with keep='connected' and all the large effects in network=, or drop a redundant effect."
            )


def unconnected_message(statistic: str, groups: int) -> str:
    return (
        f"{statistic} compares effects across {groups:,} mobility groups that are not connected, so it depends on "
        "how each group is normalised. Fit with keep='connected', and with network= naming all the large effects."
    )
