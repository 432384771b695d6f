"""The censored family: FILS and Tobit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.errors import warn
from hdfe_models.estimators.censored_levels import complete_index
from hdfe_models.estimators.estimate import residual_df
from hdfe_models.estimators.fils import Schedule, fils
from hdfe_models.estimators.tobit import CensoredEstimate, CensoredLikelihood, tobit
from hdfe_models.estimators.tobit_bias import corrected_tobit
from hdfe_models.fits.base import Completed, Fit, Imputing, problem_of, terms_of
from hdfe_models.fits.latent import LatentOutcomes
from hdfe_models.sample.columns import linear_index
from hdfe_models.sample.limits import Limits
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.effect_noise import effect_noise
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure


@dataclass(eq=False, kw_only=True)
class CensoredFit(Fit):
    has_t_tests = False
    hides_outcomes = True

    estimate: CensoredEstimate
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


class _Identified:
    """The likelihood of the rows whose effects are finite. The others say nothing of the slopes or σ."""

    def __init__(self, sample: Sample, precision: Precision, tick: Callable[[], None]) -> None:
        assert sample.limits is not None
        self.sample, self.precision = sample, precision
        problem = problem_of(sample, precision)
        self.outcome = np.clip(problem.columns[-1], sample.limits.lower, sample.limits.upper)
        problem.columns[-1] = self.outcome
        self.side = sample.limits.side(self.outcome)
        self.is_partial = sample.identified is not None and not sample.identified.all()
        rows: Any = (
            np.flatnonzero(sample.identified) if sample.identified is not None and self.is_partial else slice(None)
        )
        self.rows, self.limits = rows, (sample.limits.lower[rows], sample.limits.upper[rows])
        self.frequency = None if sample.frequency is None else sample.frequency[rows]
        nobs = len(self.side[rows]) if self.frequency is None else round(self.frequency.sum())
        self.weights, self.sampling = None, None
        if sample.weights is not None:  # weights that sum to the observations leave σ the error's own
            self.weights = sample.weights * (nobs / sample.weights[rows].sum())
            problem = replace(problem, weights=self.weights)
            if sample.options.weights is not None:
                self.sampling = self.weights[rows] / or_ones(self.frequency, len(self.side[rows]))
        linear = (problem.take(rows) if self.is_partial else problem).solve(tick)
        del problem
        self.df_resid = residual_df(nobs, len(linear.regression.kept) + linear.structure.rank())
        self.likelihood = CensoredLikelihood(linear, self.outcome[rows], self.side[rows], nobs)

    def keys(self) -> Keys:
        return self.sample.keys[self.rows]

    def weighted_df(self, seed: int, tick: Callable[[], None]) -> float:
        """The weighted residuals' expected squares over σ²: each row loses its leverage times its sampling weight."""
        likelihood, solver = self.likelihood, self.likelihood.linear.solver
        if self.sampling is None or solver.weights is None:
            return self.df_resid
        reach = effect_noise(solver, len(self.sampling), None, self.keys, seed, tick).reach
        regressors = likelihood.columns[: likelihood.count]
        reach += np.einsum("kn,kn->n", regressors, regressors)
        return likelihood.nobs - dot(reach, self.sampling, solver.weights)

    def fit(self, method: str, estimate: CensoredEstimate, trace: Floats | None = None) -> CensoredFit:
        sample, linear = self.sample, self.likelihood.linear
        share = float(np.average(self.side != 0, weights=sample.frequency))
        statistics = estimate.statistics | {"censored_share": share, "variance_parameters": 1.0}
        if statistics.pop("least_information") < 1e-4:
            warn(
                "A regressor predicts the censoring almost perfectly, so its slope is unreliable. Drop it or its rows."
            )
        estimate, structure, solver = replace(estimate, statistics=statistics), linear.structure, linear.solver
        if self.is_partial:
            structure = Structure(terms_of(sample), self.weights)
            solver = Solver(structure.active, self.weights, self.precision)
            estimate = self._extended(estimate)
        return CensoredFit(
            method=method,
            sample=sample,
            structure=structure,
            solver=solver,
            estimate=estimate,
            explanatory=sample.explanatory,
            trace=trace,
        )

    def _extended(self, estimate: CensoredEstimate) -> CensoredEstimate:
        """From the identified rows to all of them. The others have no score."""
        sample, linear, identified = self.sample, self.likelihood.linear, self.sample.identified
        assert identified is not None and estimate.fixed_part is not None
        index = linear_index([sample.explanatory[position] for position in estimate.kept], estimate.params, sample.size)
        known = linear.structure.recover(linear.solver, estimate.fixed_part - index[identified])
        weights, sigma = or_ones(self.weights, sample.size), estimate.statistics["sigma"]
        index = complete_index(
            index, terms_of(sample), known, identified, self.outcome, self.side, weights, sample.frequency, sigma
        )
        scores, ones = np.zeros((len(estimate.sandwich.design), sample.size)), np.ones(sample.size)
        scores[:, identified] = estimate.sandwich.design
        return replace(
            estimate,
            sandwich=replace(estimate.sandwich, design=scores, residual=ones),
            sigma_sandwich=replace(estimate.sigma_sandwich, design=scores, residual=ones),
            residual=self.outcome - index,
            fixed_part=index,
        )


def fit_censored(
    sample: Sample, method: str, precision: Precision, schedule: Schedule, tick: Callable[[], None]
) -> CensoredFit:
    identified = _Identified(sample, precision, tick)
    if method == "tobit":
        return identified.fit(method, tobit(identified.likelihood, schedule.maxiter, tick))
    df = identified.weighted_df(schedule.seed, tick)
    estimate, trace = fils(identified.likelihood, df, identified.keys(), identified.frequency, schedule, tick)
    del estimate.statistics["llf"]
    return identified.fit(method, estimate, trace)


def correct_censored(fit: CensoredFit, seed: int, tick: Callable[[], None]) -> tuple[CensoredFit, bool]:
    """Tobit less its bias, whichever method `fit` used; and whether the leverages were exact."""
    identified = _Identified(fit.sample, fit.solver.precision, tick)
    likelihood, estimate = identified.likelihood, fit.estimate
    assert estimate.fixed_part is not None
    start = likelihood.point_at(estimate.params, estimate.fixed_part[identified.rows], fit.sigma)
    corrected, exact = corrected_tobit(
        likelihood, start, identified.limits, identified.sampling, identified.keys, seed, tick
    )
    return identified.fit("tobit", corrected), exact
