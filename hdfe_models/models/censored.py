"""The censored model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.notes import censored_lag_notes
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, UnsupportedError, check_choice, check_count, counted, warn
from hdfe_models.estimators.fils import Schedule
from hdfe_models.estimators.tobit import STEP_TOL
from hdfe_models.fits.base import terms_of
from hdfe_models.fits.censored import CensoredFit, fit_censored
from hdfe_models.fits.separation import without_separation
from hdfe_models.formula.spec import Formula
from hdfe_models.models.base import Model, advising_on_keywords, read_precision
from hdfe_models.models.fixed_effects import FixedEffects
from hdfe_models.results.assemble import new_record
from hdfe_models.results.censored import CensoredResults
from hdfe_models.results.censored_record import CensoredSource
from hdfe_models.sample.graphs import linked_only_outside
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import CENSORED_LEVELS, SEPARATED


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

    @advising_on_keywords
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
            As in `FixedEffects.fit`, but without HC2 and HC3. Weights are sampling weights, and make HC1 the default.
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
        if self._options.weights is not None and cov_type is None and not request.groups:
            request = replace(request, kind="HC1")
        unseparated = without_separation(self._sample_for(request))
        sample = unseparated.sample
        notes = _report_censored_levels(sample) + _report_separated_rows(sample)
        with Progress("FILS" if method == "fils" else "Tobit", show=progress) as bar:
            schedule = Schedule(burn_in=burn_in, mc_tol=mc_tol, maxiter=maxiter, seed=seed)
            fit = fit_censored(sample, method, precision, schedule, bar.advance)
        names = [column.name for column in fit.columns]
        notes += _report_missing_links(fit) + censored_lag_notes(fit)
        if self._options.weights is not None:
            notes.append(
                "The weights are sampling weights: they multiply each row's log-likelihood, and all rows share σ."
            )
        method_notes = _tobit_notes(fit) if fit.trace is None else _fils_notes(fit, fit.trace, seed)
        record = new_record(
            fit, mc_tol if method == "fils" else STEP_TOL, notes + method_notes, unseparated.dropped(names)
        )
        if fit.trace is not None:
            iterations = pd.RangeIndex(1, len(fit.trace) + 1, name="iteration")
            record = replace(record, frames={"trace": pd.DataFrame(fit.trace, iterations, [*names, "sigma"])})
        source = CensoredSource(fit, FixedEffects, method_notes=tuple(method_notes))
        return CensoredResults(source.with_covariance(record, request), source, self, request)


def _has_short_histories(fit: CensoredFit) -> bool:
    return fit.structure.rank() > 0.02 * fit.sample.nobs


def _tobit_notes(fit: CensoredFit) -> list[str]:
    if not _has_short_histories(fit):
        return []
    return ["With this many effects, maximum likelihood biases σ and the non-robust errors down. See bias_correct()."]


def _fils_notes(fit: CensoredFit, trace: Floats, seed: int) -> list[str]:
    statistics = fit.estimate.statistics
    notes = [
        f"Averaged {len(trace) - statistics['burn_in']:.0f} of {len(trace)} iterations, "
        f"seed {seed}; the Monte Carlo error is at most {fit.estimate.accuracy:.2f} standard errors."
    ]
    bias = (
        "With few rows per level, FILS biases the slopes away from zero, and its intervals do not allow for that. "
        "See bias_correct()."
    )
    if (gap := statistics["gap_to_tobit"]) > 1:
        notes.append(f"A slope lies {gap:.1f} standard errors from Tobit's. {bias}")
        if gap > 2:
            warn(notes[-1])
    elif _has_short_histories(fit):
        notes.append(bias)
    return notes


def _report_separated_rows(sample: Sample) -> list[str]:
    if not (rows := sample.selection.dropped.get(SEPARATED)):
        return []
    note = (
        f"Dropped {counted(rows, 'row')} in which the model predicts the censoring perfectly: their latent outcome "
        "has no finite estimate, and they say nothing of the other slopes."
    )
    warn(note)
    return [note]


def _report_missing_links(fit: CensoredFit) -> list[str]:
    """A level that is censored throughout links the graph, but measures no gap between the levels that it links."""
    identified, intercepts = fit.sample.identified, fit.structure.intercepts
    if identified is None or identified.all() or len(intercepts) < 2:
        return []
    workers, firms = intercepts[:2]
    if not (cut_off := linked_only_outside(workers.groups, firms.groups, np.flatnonzero(identified))):
        return []
    note = (
        f"Only levels censored throughout connect {counted(cut_off, 'group')} of {firms.name} to the rest, so the data "
        "does not say how their effects compare, and each group is centred at zero. To leave them out, fit with "
        "censored_levels='drop' and keep='connected'."
    )
    warn(note)
    return [note]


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
