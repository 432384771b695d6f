"""The model with crossed random effects."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.notes import random_effects_lag_notes
from hdfe_models.core.progress import Progress
from hdfe_models.errors import DataError, check_choice, check_count, warn
from hdfe_models.estimators.mixed import STEP_TOL, MixedFit, Settings
from hdfe_models.fits.base import terms_of
from hdfe_models.fits.random_effects import fit_random_effects
from hdfe_models.formula.spec import Formula
from hdfe_models.models.base import Model, advising_on_keywords, read_precision
from hdfe_models.models.fixed_effects import FixedEffects
from hdfe_models.results.assemble import alias_frames, new_record, with_covariance
from hdfe_models.results.random_effects import RandomEffectsResults
from hdfe_models.results.sources import InMemory
from hdfe_models.sample.sample import Sample


class RandomEffects(Model):
    """A linear model with crossed or nested random intercepts, alone or beside fixed effects."""

    _wanted = "a random effect behind the bar, as in '| re(worker)', and no censored() or poisson()"

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        return formula.has_random_effects and formula.wrapper is None

    def _check(self, sample: Sample) -> None:
        random, fixed = terms_of(sample, random=True), terms_of(sample)
        for term in random:
            if term.name == "residual":
                raise DataError("'residual' names the error's variance. Rename that column.")
            if term.size == 1:
                raise DataError(f"re({term.name}) has only one level, so its variance cannot be estimated. Drop it.")
            if term.size == sample.nobs:
                raise DataError(
                    f"re({term.name}) has one row per level, so it cannot be told from the residual. Drop it."
                )
            for other in fixed:
                if other.values is None and other.groups.within(term.groups):
                    raise DataError(f"The fixed effect {other.name} absorbs re({term.name}). Drop one of the two.")
        for one, two in combinations(random, 2):
            if one.size == two.size and one.groups.within(two.groups):
                raise DataError(f"re({one.name}) and re({two.name}) group the rows alike. Drop one of the two.")

    @advising_on_keywords
    def fit(
        self,
        method: str = "reml",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        tol: float = 1e-8,
        maxiter: int = 100,
        progress: bool | None = None,
        seed: int = 0,
        path: str = "auto",
        probes: int | None = None,
    ) -> RandomEffectsResults:
        """Fit the model.

        Parameters
        ----------
        method : {"reml", "ifgls", "ml"}
            Restricted maximum likelihood, or iterated feasible GLS, which is maximum likelihood.
        cov_type, cov_kwds, cluster, tol, progress
            As in `FixedEffects.fit`, but without HC2 and HC3.
        maxiter : int
            The cap on updates of the variances.
        path : {"auto", "exact", "iterative"}
            An exact factorisation, or conjugate gradients with stochastic traces; "auto" goes by size.
        probes, seed
            The random vectors per trace on the iterative path: by default 16 to 512, by size.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ school + tenure | re(worker) + re(firm)", hm.simulate()).fit()
        >>> list(res.variance_components.index)
        ['worker', 'firm', 'residual']
        """
        check_choice("method", method, ("reml", "ifgls", "ml"))
        check_choice("path", path, ("auto", "exact", "iterative"))
        if probes is not None:
            check_count("probes", probes, 2)
        method = "ifgls" if method == "ml" else method
        request, precision = Request.read(cov_type, cov_kwds, cluster, seed), read_precision(tol, maxiter, False)
        sample = self._sample_for(request)
        with Progress(method.upper(), show=progress) as bar:
            settings = Settings(
                restricted=method == "reml",
                path=path,
                maxiter=maxiter,
                seed=seed,
                probes=probes,
                keys=lambda: sample.keys,
                tick=bar.advance,
            )
            fit, mixed, controls = fit_random_effects(sample, precision, settings)
        variances = fit.variances
        notes = _notes(mixed, list(fit.blups)) + (controls.notes if controls else [])
        notes += random_effects_lag_notes(fit)
        record = new_record(fit, STEP_TOL, notes, controls.dropped if controls else None)
        table = {"variance": mixed.variances, "se": mixed.errors, "simulation_error": mixed.simulation_errors}
        parameters, llf = fit.parameters + len(variances), record.statistics["llf"]
        criteria = {"aic": 2 * (parameters - llf), "bic": float(parameters * np.log(sample.nobs) - 2 * llf)}
        aliases = alias_frames(mixed.regression, [column.name for column in fit.explanatory])
        record = replace(
            record,
            statistics=record.statistics | criteria | {"variance_parameters": len(variances)},
            frames={"variance_components": pd.DataFrame(table, list(variances))} | aliases,
            stages=controls.records if controls else {},
        )
        return RandomEffectsResults(with_covariance(record, fit, request), InMemory(fit, FixedEffects), self, request)


def _notes(mixed: MixedFit, names: list[str]) -> list[str]:
    notes = []
    for name, variance in zip(names, mixed.variances, strict=False):
        if variance == 0:
            notes.append(
                f"The variance of re({name}) is at the boundary, zero: the fit is that of the model without it."
            )
            warn(notes[-1])
    if not mixed.exact:
        worst = np.nanmax(mixed.simulation_errors / mixed.errors)
        notes.append(
            f"Stochastic traces: the simulation error is at most {worst:.2f} standard errors for the variances, "
            f"and {mixed.estimate.statistics['llf_error']:.2g} for the log-likelihood."
        )
    return notes
