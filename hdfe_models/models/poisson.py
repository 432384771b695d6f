"""The Poisson model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.model import has_dynamic_bias
from hdfe_models.core.linalg import dot
from hdfe_models.core.progress import Progress
from hdfe_models.errors import UnsupportedError, check_choice, counted, warn
from hdfe_models.fits.poisson import PoissonFit, fit_poisson, options_of
from hdfe_models.formula.spec import Formula
from hdfe_models.models.base import Model, advising_on_keywords, read_precision
from hdfe_models.models.fixed_effects import FixedEffects
from hdfe_models.results.assemble import new_record
from hdfe_models.results.poisson import PoissonResults, PoissonSource, check_covariance
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.poisson import PoissonOptions
from hdfe_models.sample.selection import SEPARATED


class Poisson(Model):
    """A mean that is the exponential of regressors and absorbed effects, for counts or any outcome of zero or more."""

    _wanted = "an outcome written as poisson(y)"
    _wrapper = "poisson"
    _options_type = PoissonOptions

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        return formula.wrapper == cls._wrapper

    def _read(self, data: Any, namespace: Namespace) -> None:
        if self._spec.has_random_effects or self._spec.endogenous:
            raise UnsupportedError(
                "A Poisson model takes neither re() nor instruments. Use fixed effects and plain regressors."
            )
        super()._read(data, namespace)

    @advising_on_keywords
    def fit(
        self,
        method: str = "ppml",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        tol: float = 1e-8,
        maxiter: int = 200,
        progress: bool | None = None,
        seed: int = 0,
    ) -> PoissonResults:
        """Fit the model by pseudo-maximum likelihood, without the zeros that it predicts perfectly.

        Parameters
        ----------
        method : {"ppml"}
        cov_type, cov_kwds, cluster, progress, seed
            As in `FixedEffects.fit`, but HC1 by default, and without HC2, HC3 and CR3.
        tol : float
            The root mean square of the index's last change, weighted by the mean.
        maxiter : int
            The cap on Newton steps. Reaching it is an error.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate().eval("pay = exp(lnw)")
        >>> res = hm.model("poisson(pay) ~ age + x | worker + firm + job", df).fit(cluster="firm")
        >>> round(float(res.params["x"]), 2)
        0.05
        """
        check_choice("method", method, ("ppml",))
        request, precision = Request.read(cov_type, cov_kwds, cluster, seed), read_precision(tol, maxiter, False)
        if cov_type is None and not request.groups:
            request = replace(request, kind="HC1")
        check_covariance(request)
        with Progress("Poisson", show=progress) as bar:
            fit = fit_poisson(self._sample_for(request), precision, maxiter, bar.advance)
        record = new_record(fit, tol, _report_separated_rows(fit) + _report_exact_fit(fit) + _notes(fit))
        source = PoissonSource(fit, FixedEffects)
        return PoissonResults(source.with_covariance(record, request), source, self, request)


def _report_separated_rows(fit: PoissonFit) -> list[str]:
    """Levels that are zero throughout are as common as singletons, so only the summary tells of them."""
    if not (rows := fit.sample.selection.dropped.get(SEPARATED)):
        return []
    return [
        f"Separated: {counted(rows, 'row')} whose zero the model predicts perfectly, as in a level that is zero "
        "throughout. Their index has no finite estimate, and they say nothing of the slopes."
    ]


def _report_exact_fit(fit: PoissonFit) -> list[str]:
    residual, weights = fit.estimate.residual, fit.sample.weights
    if dot(residual, residual, weights) > 1e-16 * dot(fit.mean, fit.mean, weights):
        return []
    note = (
        f"The model fits {fit.sample.outcome.name} exactly, so its robust errors and tests are rounding noise. "
        "Check whether the outcome is constant, or was computed from the regressors or effects."
    )
    warn(note)
    return [note]


def _notes(fit: PoissonFit) -> list[str]:
    notes = [
        f"{role.capitalize()}: {given if isinstance(given, str) else 'given'}."
        for role, given in options_of(fit.sample).offsets.items()
    ]
    if has_dynamic_bias(fit):
        notes.append("With a lagged outcome and unit effects, the slopes are biased in short panels (Nickell bias).")
    outcome = fit.outcome()
    if (outcome != np.round(outcome)).any():
        notes.append("The outcome is no count, so the log-likelihood, deviance and pseudo R² depend on its units.")
    return notes
