"""The linear model with absorbed effects."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.model import DYNAMIC_BIAS_NOTE, has_dynamic_bias
from hdfe_models.core.progress import Progress
from hdfe_models.errors import UnsupportedError, check_choice
from hdfe_models.fits.base import Fit
from hdfe_models.fits.linear import fit_least_squares, fit_minimum_distance, fit_spell_iv
from hdfe_models.formula.spec import Formula
from hdfe_models.inference.covariance import check_needs_no_periods
from hdfe_models.models.base import Model, advising_on_keywords, is_dask, read_precision
from hdfe_models.report.record import Record
from hdfe_models.results.assemble import new_record, with_covariance
from hdfe_models.results.fixed_effects import FixedEffectsResults
from hdfe_models.results.sources import InMemory
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.shared import SharedSamples
from hdfe_models.solver.reduced import Precision

if TYPE_CHECKING:
    from hdfe_models.models.partitioned import PartitionedModel

_METHODS: dict[str, Callable[[Sample, Precision, Callable[[], None]], Fit]] = {
    "ols": fit_least_squares,
    "cmd": fit_minimum_distance,
    "feiv": fit_spell_iv,
}


class FixedEffects(Model):
    """Least squares or 2SLS with any number of absorbed effects."""

    _wanted = "a formula without censored(), poisson() and re()"
    _partitioned: "PartitionedModel | None" = None

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        return formula.wrapper is None and not formula.has_random_effects

    def _read(self, data: Any, namespace: Namespace) -> None:
        if self._spec.ordered:
            raise UnsupportedError("ordered() is a control function for a random worker effect. Add '| re(worker)'.")
        if isinstance(data, SharedSamples):
            self._options, self._sample = data.options, data.build(self._spec)
            self.endog_names = self._sample.outcome.name
            self.exog_names = [column.name for column in self._sample.explanatory]
            return
        if not is_dask(data):
            super()._read(data, namespace)
            return
        from hdfe_models.models.partitioned import PartitionedModel  # Dask is optional, and slow to import

        self._partitioned = PartitionedModel(self._spec, data, self._options, namespace)
        self.endog_names, self.exog_names = self._spec.outcome.replace("`", ""), []

    @advising_on_keywords
    def fit(
        self,
        method: str = "ols",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        tol: float = 1e-8,
        maxiter: int = 10_000,
        progress: bool | None = None,
        seed: int = 0,
    ) -> FixedEffectsResults:
        """Fit the model.

        Parameters
        ----------
        method : {"ols", "cmd", "feiv"}
            Least squares, which is 2SLS with instruments; minimum distance between movers and stayers;
            or spell FEIV, which also estimates regressors that are constant within spells.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3", "hac-panel", "hac-groupsum"}, optional
            CR3 is the cluster jackknife, for few or unequal clusters of one variable.
            The last two are Newey-West and Driscoll-Kraay, and need the model's `panel`.
            Non-robust unless clusters are given; spell FEIV clusters by worker and firm.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for clusters; ``{"draws": ..., "exact": ...}`` for HC2 and HC3;
            ``{"maxlags": ...}`` for the hac kinds.
        cluster : str, array or list of them, optional
            One or more cluster variables.
        tol : float
            The error of each projected column, relative to its norm.
        maxiter : int
            The cap on conjugate-gradient iterations. Reaching it is an error.
        progress : bool, optional
            By default a bar appears in a notebook or a terminal once the work proves long.
        seed : int
            For the leverages of HC2 and HC3 on large problems.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.FixedEffects.from_formula("lnw ~ age + x | worker + firm + job", hm.simulate()).fit(cluster="firm")
        >>> round(float(res.params["x"]), 2)
        0.05
        """
        check_choice("method", method, _METHODS)
        request, precision = Request.read(cov_type, cov_kwds, cluster, seed, progress), read_precision(tol, maxiter)
        if method != "ols" and (self._spec.endogenous or self._partitioned or not self._spec.absorbs_constant):
            raise UnsupportedError(
                f"method={method!r} needs absorbed effects, no instruments, and rows in memory. Use 'ols'."
            )
        if self._partitioned:
            check_needs_no_periods(request.kind)
            record, source = self._partitioned.fit(request, precision, progress)
            return FixedEffectsResults(record, source, self, request)
        if method == "feiv" and cov_type is None and not request.groups and (shared := _shared_by_spells(self._sample)):
            request = Request.read(None, None, shared, seed, progress)
        sample = self._sample_for(request)
        with Progress("Solving", show=progress) as bar:
            fit = _METHODS[method](sample, precision, bar.advance)
        return FixedEffectsResults(linear_record(fit, tol, request), InMemory(fit, FixedEffects), self, request)


def linear_record(fit: Fit, tol: float, request: Request) -> Record:
    notes = [DYNAMIC_BIAS_NOTE] if has_dynamic_bias(fit) else []
    return with_covariance(new_record(fit, tol, notes), fit, request)


def _shared_by_spells(sample: Sample) -> list[str]:
    """The worker and the firm, whose effects make spells dependent."""
    effects = [effect for effect in sample.formula.effects if effect.slope is None]
    spell = max(effects, key=lambda effect: sample.groups(effect.factors).size)
    return [name for name in spell.factors if sample.groups(name).size > 1] if len(spell.factors) > 1 else []
