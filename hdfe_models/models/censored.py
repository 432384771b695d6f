"""The censored model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.fit import Fit, problem_of, terms_of
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import OptionError, UnsupportedError, check_choice, check_count, counted, warn
from hdfe_models.estimators.censored_levels import complete_index
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.fils import Schedule, fils
from hdfe_models.estimators.problem import Solved
from hdfe_models.estimators.tobit import STEP_TOL, CensoredLikelihood, tobit
from hdfe_models.formula.spec import Formula
from hdfe_models.models.base import Model, read_precision
from hdfe_models.results.assemble import new_record, with_covariance
from hdfe_models.results.censored import CensoredResults
from hdfe_models.results.covariances import Request
from hdfe_models.sample.columns import linear_index
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import CENSORED_LEVELS
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure


class Censored(Model):
    """A normal regression whose outcome is seen only between limits, with any number of absorbed effects."""

    _wanted = "an outcome written as censored(y, lower=..., upper=...)"

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        return formula.censoring is not None

    def _check(self, sample: Sample) -> None:
        if self._spec.has_random_effects or self._spec.endogenous:
            raise UnsupportedError(
                "A censored outcome takes neither re() nor instruments. Use fixed effects and plain regressors."
            )

        assert sample.limits is not None
        slopes = [term for term in terms_of(sample) if term.values is not None]
        uncensored = 1.0 * (sample.limits.side(sample.outcome.array(sample.size)) == 0) if slopes else np.empty(0)
        for term in slopes:
            if weak := np.count_nonzero(term.groups.sums(uncensored) < np.minimum(term.groups.counts(), 2)):
                warn(
                    f"{term.name} has under two uncensored rows in {counted(weak, 'level')}, whose slopes may diverge."
                )

    def fit(
        self,
        method: str = "fils",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        tol: float = 1e-8,
        maxiter: int | None = None,
        progress: bool | None = None,
        seed: int = 0,
        burn_in: int = 15,
        mc_tol: float = 0.15,
    ) -> CensoredResults:
        """Fit the model.

        Parameters
        ----------
        method : {"fils", "tobit"}
            Fill-in iterated least squares, or maximum likelihood.
        cov_type, cov_kwds, cluster, tol, progress
            As in `FixedEffects.fit`, but without HC2 and HC3.
        maxiter : int, optional
            The cap on FILS iterations (20,000) or on Newton steps (100).
        seed : int
            For FILS's draws.
        burn_in : int
            FILS discards at least this many iterations, and about the first third of a long run.
        mc_tol : float
            FILS stops once each estimate's Monte Carlo error is below this share of its standard error.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("censored(lnw, upper=cap) ~ x + tenure | firm", hm.simulate()).fit()
        >>> round(res.censored_share, 1)
        0.2
        """
        check_choice("method", method, ("fils", "tobit"))
        check_count("burn_in", burn_in, 0)
        if not mc_tol > 0:
            raise OptionError(f"mc_tol must be positive, such as 0.1, not {mc_tol!r}.")
        maxiter = {"fils": 20_000, "tobit": 100}[method] if maxiter is None else maxiter
        request, precision = Request.read(cov_type, cov_kwds, cluster, seed), read_precision(tol, maxiter, False)
        sample = self._sample_for(request)
        notes = _report_censored_levels(sample)
        with Progress("FILS" if method == "fils" else "Tobit", show=progress) as bar:
            fit, trace = _fit(sample, method, precision, Schedule(burn_in, mc_tol, maxiter, seed), bar.advance)
        frames = {}
        if trace is not None:
            names = [*(column.name for column in fit.columns), "sigma"]
            frames["trace"] = pd.DataFrame(trace, pd.RangeIndex(1, len(trace) + 1, name="iteration"), names)
            notes.append(
                f"Averaged {len(trace) - fit.estimate.statistics['burn_in']:.0f} of {len(trace)} iterations, "
                f"seed {seed}; the Monte Carlo error is at most {fit.estimate.accuracy:.2f} standard errors."
            )
            if (gap := fit.estimate.statistics["gap_to_tobit"]) > 1:
                notes.append(
                    f"A slope lies {gap:.1f} standard errors from Tobit's. With few rows per level, FILS biases the "
                    "slopes away from zero, and its intervals do not allow for that. Compare method='tobit'."
                )
                if gap > 2:
                    warn(notes[-1])
        elif fit.parameters > 0.02 * sample.nobs:
            notes.append(
                "With this many effects, maximum likelihood biases σ and the non-robust errors down. Cluster them."
            )
        record = replace(new_record(fit, mc_tol if method == "fils" else STEP_TOL, notes), frames=frames)
        return CensoredResults(with_covariance(record, fit, request), fit, self, request)


def _report_censored_levels(sample: Sample) -> list[str]:
    selection = sample.selection
    rows = (
        selection.dropped.get(CENSORED_LEVELS, 0) if sample.identified is None else np.count_nonzero(~sample.identified)
    )
    if not rows:
        return []
    levels = ", ".join(f"{counted(count, 'level')} of {name}" for name, count in selection.censored_levels.items())
    what = f"{levels or 'Some groups of levels'} censored throughout ({counted(rows, 'row')})"
    if sample.identified is not None:
        return [f"Kept under a normal prior: {what}."]
    warn(f"Dropped {what}: their effects are not finite. Pass censored_levels='prior' to keep them.")
    return [f"Dropped {what}."]


def _fit(
    sample: Sample, method: str, precision: Precision, schedule: Schedule, tick: Callable[[], None]
) -> tuple[Fit, Floats | None]:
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
    if not partial:
        return Fit(method, sample, linear.structure, linear.solver, estimate, sample.explanatory), trace
    structure = Structure(terms_of(sample), weights)
    estimate = _extend(estimate, linear, sample, outcome, side, or_ones(weights, sample.size))
    return Fit(
        method, sample, structure, Solver(structure.active, weights, precision), estimate, sample.explanatory
    ), trace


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
