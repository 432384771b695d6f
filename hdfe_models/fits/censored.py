"""The censored family: FILS and Tobit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import warn
from hdfe_models.estimators.censored_levels import complete_index
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.fils import Schedule, fils
from hdfe_models.estimators.problem import Solved
from hdfe_models.estimators.tobit import CensoredLikelihood, tobit
from hdfe_models.fits.base import Completed, Fit, Imputing, problem_of, terms_of
from hdfe_models.fits.latent import LatentOutcomes
from hdfe_models.sample.columns import linear_index
from hdfe_models.sample.limits import Limits
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure


@dataclass(eq=False, kw_only=True)
class CensoredFit(Fit):
    has_t_tests = False
    hides_outcomes = True

    trace: Floats | None  # FILS's coefficients and σ by iteration

    @property
    def limits(self) -> Limits:
        assert self.sample.limits is not None
        return self.sample.limits

    @property
    def sigma(self) -> float:
        return self.estimate.statistics["sigma"]

    def outcome(self) -> Floats:
        return np.clip(super().outcome(), self.limits.lower, self.limits.upper)

    @cached_property
    def latent(self) -> LatentOutcomes:
        return LatentOutcomes(self.sample, self.solver.precision, self.dropped())

    def completed(self, imputing: Imputing) -> Completed:
        return self.latent.fits(imputing)


def fit_censored(
    sample: Sample, method: str, precision: Precision, schedule: Schedule, tick: Callable[[], None]
) -> CensoredFit:
    assert sample.limits is not None
    problem = problem_of(sample, precision)
    outcome = np.clip(problem.columns[-1], sample.limits.lower, sample.limits.upper, out=problem.columns[-1]).copy()
    side = sample.limits.side(outcome)
    if sample.weights is not None:  # weights that sum to the observations leave σ the error's own
        problem = replace(problem, weights=sample.weights * (sample.nobs / sample.weights.sum()))
    weights, partial = problem.weights, sample.identified is not None and not sample.identified.all()
    rows: Any = np.flatnonzero(sample.identified) if partial and sample.identified is not None else slice(None)
    frequency = None if sample.frequency is None else sample.frequency[rows]
    linear = (problem.take(rows) if partial else problem).solve(tick)
    del problem
    nobs = len(side[rows]) if frequency is None else round(frequency.sum())
    df_resid = residual_df(nobs, len(linear.regression.kept) + linear.structure.rank())
    likelihood = CensoredLikelihood(linear, outcome[rows], side[rows], nobs)
    linear = likelihood.linear
    trace, extra = (
        None,
        {"censored_share": float(np.average(side != 0, weights=sample.frequency)), "variance_parameters": 1.0},
    )
    if method == "tobit":
        estimate = tobit(likelihood, schedule.maxiter, tick)
    else:
        estimate, trace = fils(likelihood, df_resid, sample.keys[rows], frequency, schedule, tick)
        del estimate.statistics["llf"]
    if estimate.statistics.pop("least_information") < 1e-4:
        warn("A regressor predicts the censoring almost perfectly, so its slope is not finite. Drop it or its rows.")
    estimate = replace(estimate, statistics=estimate.statistics | extra)
    structure, solver = linear.structure, linear.solver
    if partial:
        structure = Structure(terms_of(sample), weights)
        solver = Solver(structure.active, weights, precision)
        estimate = _extend(estimate, linear, sample, outcome, side, or_ones(weights, sample.size))
    return CensoredFit(
        method=method,
        sample=sample,
        structure=structure,
        solver=solver,
        estimate=estimate,
        explanatory=sample.explanatory,
        trace=trace,
    )


def _extend(
    estimate: Estimate, linear: Solved, sample: Sample, outcome: Floats, side: np.ndarray, weights: Floats
) -> Estimate:
    """From the identified rows to all of them. The others have no score."""
    identified, sandwich = sample.identified, estimate.sandwich
    assert identified is not None and estimate.fixed_part is not None
    index = linear_index([sample.explanatory[position] for position in estimate.kept], estimate.params, sample.size)
    known = linear.structure.recover(linear.solver, estimate.fixed_part - index[identified])
    index = complete_index(
        index, terms_of(sample), known, identified, outcome, side, weights, estimate.statistics["sigma"]
    )
    scores = np.zeros((len(sandwich.design), sample.size))
    scores[:, identified] = sandwich.design
    sandwich = replace(sandwich, design=scores, residual=np.ones(sample.size))
    return replace(estimate, sandwich=sandwich, residual=outcome - index, fixed_part=index)
