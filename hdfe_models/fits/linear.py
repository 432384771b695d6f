"""The linear family: least squares, 2SLS, minimum distance and spell FEIV."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Bools, Floats
from hdfe_models.estimators.basis import Basis, project
from hdfe_models.estimators.cmd import minimum_distance, slope_gaps
from hdfe_models.estimators.estimate import Estimate, log_weight_sum
from hdfe_models.estimators.feiv import spell_iv
from hdfe_models.estimators.linear import Regression, two_stage
from hdfe_models.fits.base import FirstStages, Fit, LeastSquaresFit, terms_of
from hdfe_models.inference.covariance import Covariance, Sandwich
from hdfe_models.inference.tests import HypothesisTest, f_test, quadratic_form, undefined
from hdfe_models.sample.columns import Column, bases_of, stack
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Projection, Solver
from hdfe_models.solver.structure import Structure

Tick = Callable[[], None] | None


@dataclass(eq=False, kw_only=True)
class InstrumentedFit(Fit):
    regressions: FirstStages
    stored: Floats  # the projected columns

    def dropped(self) -> dict[str, str]:
        names, stages = self.regressions.names, self.regressions.stages.values()
        return super().dropped() | {names[column]: why for stage in stages for column, why in stage.dropped.items()}

    def first_stages(self) -> tuple[FirstStages, Callable[[Regression], Sandwich]]:
        return self.regressions, self.sandwich_of

    def sandwich_of(self, stage: Regression) -> Sandwich:
        residual, weights = stage.residual(self.stored), self.sample.weights
        scale = dot(residual, residual, weights) / (self.sample.nobs - len(stage.kept) - self.structure.rank())
        return stage.sandwich(self.stored, residual, weights, scale)


@dataclass(eq=False, kw_only=True)
class MinimumDistanceFit(Fit):
    is_mover: Bools

    def tests_under(self, covariance_of: Callable[[Sandwich, int], Covariance]) -> dict[str, HypothesisTest]:
        """The mover-stayer test under the chosen covariance."""
        classical = self.estimate.tests.get("mover_stayer")
        if classical is None:
            return {}
        if covariance_of(self.estimate.sandwich, len(self.estimate.kept)).kind == "nonrobust":
            return {"mover_stayer": classical}
        columns = self.sample.stack([*self.columns, self.sample.outcome])
        gaps, sandwich, slopes = slope_gaps(columns, self.solver, self.is_mover)
        if not len(gaps):
            return {"mover_stayer": undefined(classical)}
        covariance = covariance_of(sandwich, slopes)
        wald, rank = quadratic_form(gaps, covariance.matrix)
        test = f_test("Mover-stayer test (robust)", wald, len(gaps), covariance.df)
        return {"mover_stayer": test if rank == len(gaps) else undefined(test)}


def absorber(sample: Sample, precision: Precision) -> tuple[Structure, Solver]:
    structure = Structure(terms_of(sample), sample.weights)
    return structure, Solver(structure.active, sample.weights, precision)


def columns_of(sample: Sample) -> list[Column]:
    """In the order that `two_stage` wants."""
    return sample.columns("regressors", "instruments", "endogenous", "outcome")


def has_constant(sample: Sample) -> bool:
    return sample.formula.absorbs_constant or sample.intercept is not None


def fit_least_squares(
    sample: Sample, precision: Precision, tick: Tick = None, absorbing: tuple[Structure, Solver] | None = None
) -> Fit:
    """With instruments, 2SLS. Fits of the same rows, effects and weights can share `absorbing`."""
    structure, solver = absorbing or absorber(sample, precision)
    columns = columns_of(sample)
    stored = stack(columns, sample.size, [solver.system.factors, structure.rank] if solver.terms else [])
    is_centered = bool(structure.intercepts) or sample.intercept is not None
    basis, projection = project(stored, solver, is_centered, sample.intercept, tick, bases_of(columns))
    return fit_projected(sample, (structure, solver), stored, basis, projection)


def fit_projected(
    sample: Sample, absorbing: tuple[Structure, Solver], stored: Floats, basis: Basis, projection: Projection
) -> Fit:
    """The regression among the sample's columns, once they are projected."""
    (structure, solver), columns = absorbing, columns_of(sample)
    exogenous = len(sample.columns("regressors"))
    regression, stages = two_stage(basis, exogenous, len(sample.columns("instruments")))
    statistics = regression.statistics(sample.nobs, structure.rank(), log_weight_sum(sample.weights, sample.frequency))
    if stages:
        del statistics["llf"]
    residual = regression.residual(stored)
    estimate = Estimate(
        kept=regression.kept,
        dropped=regression.dropped,
        params=regression.params,
        sandwich=regression.sandwich(stored, residual, sample.weights, statistics["scale"]),
        residual=residual,
        statistics=statistics,
        iterations=projection.iterations,
        accuracy=projection.accuracy,
    )
    if not stages:
        return LeastSquaresFit(
            method="ols",
            sample=sample,
            structure=structure,
            solver=solver,
            estimate=estimate,
            explanatory=columns[:-1],
            regression=regression,
            stored=stored,
            reduced=None if projection.reduced is None else regression.residual_combination @ projection.reduced,
        )
    names = [column.name for column in columns[:-1]]
    regressions = FirstStages(main=regression, stages=stages, names=names, exogenous=exogenous)
    return InstrumentedFit(
        method="2sls",
        sample=sample,
        structure=structure,
        solver=solver,
        estimate=estimate,
        explanatory=columns[:-1],
        regressions=regressions,
        stored=stored,
    )


def fit_minimum_distance(sample: Sample, precision: Precision, tick: Callable[[], None]) -> Fit:
    structure, solver = absorber(sample, precision)
    workers, firms = sample.workers_and_firms("method='cmd'")
    employers = np.bincount(workers.codes[workers.cross(firms).first_rows()])
    is_mover = (employers > 1)[workers.codes]
    columns = sample.stack([*sample.explanatory, sample.outcome])
    estimate, efficient = minimum_distance(
        columns, bases_of(sample.explanatory), solver, structure.rank(), is_mover, sample.frequency, tick
    )
    return MinimumDistanceFit(
        is_mover=is_mover,
        method="cmd",
        sample=sample,
        structure=structure,
        solver=efficient,
        estimate=estimate,
        explanatory=sample.explanatory,
    )


def fit_spell_iv(sample: Sample, precision: Precision, tick: Callable[[], None]) -> Fit:
    structure, solver = absorber(sample, precision)
    estimate = spell_iv(
        sample.stack([*sample.explanatory, sample.outcome]), bases_of(sample.explanatory), solver, sample.nobs
    )
    return Fit(
        method="feiv",
        sample=sample,
        structure=structure,
        solver=solver,
        estimate=estimate,
        explanatory=sample.explanatory,
    )
