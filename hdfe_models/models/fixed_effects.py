"""The linear model with absorbed effects."""

from collections.abc import Callable, Mapping
from typing import Any

from hdfe_models.analysis.dynamics import outcome_lags, unit_effects
from hdfe_models.analysis.fit import Fit, terms_of
from hdfe_models.analysis.mobility import Moves
from hdfe_models.core.progress import Progress
from hdfe_models.errors import UnsupportedError, check_choice
from hdfe_models.estimators.basis import project
from hdfe_models.estimators.cmd import minimum_distance
from hdfe_models.estimators.estimate import Estimate, log_weight_sum
from hdfe_models.estimators.feiv import spell_iv
from hdfe_models.estimators.linear import two_stage
from hdfe_models.formula.spec import Formula
from hdfe_models.models.base import Model, is_dask, read_precision
from hdfe_models.results.assemble import new_record, with_covariance
from hdfe_models.results.covariances import Request
from hdfe_models.results.fixed_effects import DYNAMIC_BIAS_NOTE, FixedEffectsResults
from hdfe_models.sample.expressions import Namespace
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure


class FixedEffects(Model):
    """Least squares or 2SLS with any number of absorbed effects."""

    _wanted = "a formula without censored() and re()"
    _partitioned: Any = None

    @classmethod
    def handles(cls, formula: Formula) -> bool:
        return formula.censoring is None and not formula.has_random_effects

    def _read(self, data: Any, namespace: Namespace) -> None:
        if self._spec.ordered:
            raise UnsupportedError("ordered() is a control function for a random worker effect. Add '| re(worker)'.")
        if not is_dask(data):
            super()._read(data, namespace)
            return
        from hdfe_models.models.partitioned import PartitionedModel

        self._partitioned = PartitionedModel(self._spec, data, self._options, namespace)
        self.endog_names, self.exog_names = self._spec.outcome.replace("`", ""), []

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
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            Non-robust unless clusters are given.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for clusters; ``{"draws": ..., "exact": ...}`` for HC2 and HC3.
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
        check_choice("method", method, ("ols", "cmd", "feiv"))
        request, precision = Request.read(cov_type, cov_kwds, cluster, seed, progress), read_precision(tol, maxiter)
        if method != "ols" and (self._spec.endogenous or self._partitioned or not self._spec.absorbs_constant):
            raise UnsupportedError(
                f"method={method!r} needs absorbed effects, no instruments, and rows in memory. Use 'ols'."
            )
        if self._partitioned:
            record, source = self._partitioned.fit(request, precision, progress)
            return FixedEffectsResults(record, source, self, request)
        sample = self._sample_for(request)
        structure = Structure(terms_of(sample), sample.weights)
        with Progress("Solving", show=progress) as bar:
            solver = Solver(structure.active, sample.weights, precision)
            fit, dropped = _METHODS[method](sample, structure, solver, bar.advance)
        notes = [DYNAMIC_BIAS_NOTE] if fit.method != "2sls" and outcome_lags(fit) and unit_effects(fit) else []
        return FixedEffectsResults(
            with_covariance(new_record(fit, tol, notes, dropped), fit, request), fit, self, request
        )


def _least_squares(
    sample: Sample, structure: Structure, solver: Solver, tick: Callable[[], None]
) -> tuple[Fit, dict[str, str]]:
    columns = sample.columns("regressors", "instruments", "endogenous", "outcome")
    stored = sample.stack(columns)
    has_constant = bool(structure.intercepts) or sample.intercept is not None
    basis, projection = project(stored, solver, has_constant, sample.intercept, tick)
    regression, stages = two_stage(basis, len(sample.columns("regressors")), len(sample.columns("instruments")))
    statistics = regression.statistics(sample.nobs, structure.rank(), log_weight_sum(sample.weights, sample.frequency))
    if stages:
        del statistics["llf"]
    residual = regression.residual(stored)
    estimate = Estimate(
        regression.kept,
        regression.dropped,
        regression.params,
        regression.sandwich(stored, residual, sample.weights, statistics["scale"]),
        residual,
        statistics,
        projection.iterations,
        projection.accuracy,
    )
    idle = {columns[column].name: why for stage in stages.values() for column, why in stage.dropped.items()}
    return Fit(
        "2sls" if stages else "ols", sample, structure, solver, estimate, columns[:-1], (regression, stored), stages
    ), idle


def _cmd(sample: Sample, structure: Structure, solver: Solver, tick: Callable[[], None]) -> tuple[Fit, dict[str, str]]:
    workers, firms = sample.workers_and_firms("method='cmd'")
    is_mover = Moves.count(workers, firms).is_mover[workers.codes]
    columns = sample.stack([*sample.explanatory, sample.outcome])
    estimate, efficient = minimum_distance(columns, solver, structure.rank(), is_mover, sample.frequency, tick)
    return Fit("cmd", sample, structure, efficient, estimate, sample.explanatory), {}


def _feiv(sample: Sample, structure: Structure, solver: Solver, tick: Callable[[], None]) -> tuple[Fit, dict[str, str]]:
    estimate = spell_iv(sample.stack([*sample.explanatory, sample.outcome]), solver, sample.nobs)
    return Fit("feiv", sample, structure, solver, estimate, sample.explanatory), {}


_METHODS = {"ols": _least_squares, "cmd": _cmd, "feiv": _feiv}
