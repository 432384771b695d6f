"""What all results share: estimates, tests and the summary, under statsmodels' names."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.descriptives.description import describe
from hdfe_models.errors import InputTypeError, UnavailableError, check_count
from hdfe_models.fits.base import Fit
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.adapters import effect_rows
from hdfe_models.report.plots import plot_event_study
from hdfe_models.report.record import FIRST_STAGE_F, OVERIDENTIFICATION, Convergence, Record
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.report.summary import summarize
from hdfe_models.report.table import FilePath, Summarized, Table
from hdfe_models.results import contrasts, storage
from hdfe_models.results.description import Description
from hdfe_models.results.members import Effects, ModelNames, SampleReport
from hdfe_models.results.postestimation import Postestimation
from hdfe_models.results.robust_tests import RobustTests
from hdfe_models.results.sources import Saved, Source

FitType = TypeVar("FitType", bound=Fit)


def statistic(name: str, doc: str) -> Any:
    def read(results: "Results") -> float:
        if name not in results._record.statistics:
            raise UnavailableError(f"{name} is not defined for these {results.method} results.")
        return results._record.statistics[name]

    return property(read, doc=doc)


def _coefficient(column: str, doc: str) -> Any:
    return property(lambda results: results._record.series(column), doc=doc)


class Results(Summarized, RobustTests, Postestimation, Generic[FitType]):
    """Estimates and inference. Results do not change after the fit; members are handed out as copies."""

    def __init__(
        self,
        record: Record,
        source: Source | None = None,
        model: Any = None,
        request: Request | None = None,
        effects: dict[str, pd.Series] | None = None,
    ) -> None:
        self._record, self._model = record, model
        self._source, self._request = source or Saved(effects), request or Request()

    params = _coefficient("estimate", "The coefficients, by name.")
    bse = _coefficient("se", "Their standard errors.")
    tvalues = _coefficient("t", "The coefficients over their standard errors.")
    pvalues = _coefficient("p", "Two-sided p-values.")
    rsquared = statistic("rsquared", "The share of the outcome's variance that the model explains.")
    rsquared_adj = statistic("rsquared_adj", "R² adjusted for all parameters, effects included.")
    rsquared_within = statistic("rsquared_within", "R² once the effects are projected out.")
    scale = statistic("scale", "The error variance.")
    llf = statistic("llf", "The log-likelihood.")

    @property
    def method(self) -> str:
        """The estimator that was used."""
        return self._record.method

    @property
    def nobs(self) -> int:
        """The number of observations: rows, or the sum of the frequency weights."""
        return self._record.nobs

    @property
    def df_resid(self) -> int:
        """Observations less slopes less the rank of the fixed effects."""
        return self._record.df_resid

    @property
    def df_model(self) -> int:
        """Slopes and fixed effects, without the constant."""
        has_constant = "Intercept" in self._record.names or any(not effect.random for effect in self._record.effects)
        return self.nobs - self.df_resid - has_constant

    @property
    def df_resid_inference(self) -> float | None:
        """The degrees of freedom of t and F tests: G - 1 with clusters, None for normal tests."""
        return self._record.covariance.df

    @property
    def use_t(self) -> bool:
        """Whether tests use the t distribution."""
        return self.df_resid_inference is not None

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._record.covariance.kind

    @property
    def convergence(self) -> Convergence:
        """Iterations, and the accuracy reached."""
        return self._record.convergence

    @property
    def dropped(self) -> dict[str, str]:
        """Each regressor that has no coefficient, and why."""
        return dict(self._record.dropped)

    @property
    def sample(self) -> SampleReport:
        """The rows used, and how many went for which reason."""
        record = self._record
        used = record.rows_in_data - sum(record.rows_dropped.values())
        return SampleReport(
            rows_in_data=record.rows_in_data,
            rows_used=used,
            dropped=dict(record.rows_dropped),
            _mask=self._source.mask(),
            _source=self._source,
        )

    @property
    def model(self) -> Any:
        """The model, with `exog_names` matching `params`."""
        record = self._record
        if self._model is None:
            return ModelNames(record.formula, record.outcome, list(record.names))
        if self._model.exog_names == list(record.names):
            return self._model
        model = copy.copy(self._model)
        model.exog_names = list(record.names)
        return model

    @cached_property
    def _effect_series(self) -> dict[str, pd.Series] | None:
        return self._source.effect_series() if self._record.effects else {}

    @property
    def effects(self) -> Effects:
        """A Series by level for each effect: estimates, or BLUPs for random effects.

        The largest fixed effect carries the constant; the others have mean zero within each mobility group.
        """
        if self._effect_series is None:
            raise UnavailableError("A first stage keeps no effects. Fit it as a model of its own to get them.")
        return Effects(self._effect_series)

    @property
    def first_stage(self) -> dict[str, "Results"]:
        """The first stage's results, by endogenous regressor."""
        return {name: Results(stage) for name, stage in self._record.stages.items()}

    @property
    def first_stage_f(self) -> pd.Series:
        """The F statistic of the excluded instruments, by endogenous regressor."""
        return pd.Series(
            {name: self._record.tests[FIRST_STAGE_F + name].statistic for name in self._record.stages}, dtype=float
        )

    @property
    def overidentification(self) -> HypothesisTest | None:
        """Sargan's or Hansen's test; None unless there are more instruments than endogenous regressors."""
        return self._record.tests.get(OVERIDENTIFICATION)

    def _fit(self, member: str) -> FitType:
        return cast(FitType, self._source.in_memory(member).fit)

    @property
    def resid(self) -> pd.Series:
        """The outcome less the fitted values, on the caller's index."""
        fit = self._fit("resid")
        return fit.sample.series(fit.estimate.residual, "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """Regressors and all effects, on the caller's index."""
        fit = self._fit("fittedvalues")
        return fit.sample.series(fit.fitted(), "fittedvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1."""
        check_alpha(alpha)
        return self._record.coefficients(alpha)[["low", "high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        names = pd.Index(self._record.names, dtype=object)
        return pd.DataFrame(self._record.covariance.matrix, names, names, copy=True)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as text such as ``"x = 0.05"``, a matrix R, or (R, q)."""
        return contrasts.t_test(self._record, r_matrix, use_t)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear restrictions jointly. The statistic is always a scalar; `scalar` is for statsmodels' callers.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure + x | worker + firm", hm.simulate()).fit(cluster="firm")
        >>> bool(res.wald_test("tenure = 0, x = 0").pvalue < 0.01)
        True
        """
        return contrasts.wald_test(self._record, r_matrix, use_f)

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, with an F statistic."""
        return contrasts.wald_test(self._record, r_matrix, True)

    def get_robustcov_results(
        self, cov_type: str | None = None, *, cluster: Any = None, seed: int = 0, **cov_kwds: Any
    ) -> Self:
        """The same estimates with another covariance; HC1 if neither a kind nor clusters are given.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure | worker + firm", hm.simulate()).fit()
        >>> res.get_robustcov_results("cluster", groups="firm").cov_type
        'cluster'
        """
        cov_kwds = cov_kwds.pop("cov_kwds", None) or cov_kwds
        default = "HC1" if cluster is None and "groups" not in cov_kwds else None
        request = Request.read(cov_type or default, cov_kwds, cluster, seed)
        record = self._source.with_covariance(self._record, request)
        return type(self)(record, self._source, self._model, request)

    def summary(self, alpha: float = 0.05, digits: int = 4) -> Table:
        """The fit as a table, which prints, shows in Jupyter and has `as_text`, `as_html` and `as_latex`."""
        check_alpha(alpha)
        check_count("digits", digits, 0)
        return summarize(self._record, alpha, digits)

    def describe(
        self, covariates: str | None = None, *, by: str | None = None, level: str | None = None
    ) -> Description:
        """Means and standard deviations of the model's variables, and counts, on this fit's rows and weights.

        Parameters
        ----------
        covariates : str, optional
            Further terms, as in ``"female + C(educ)"``.
        by : str, optional
            A column, or several as in ``"female:educ"``, whose groups are shown beside the whole.
        level : str, optional
            Describe the means of each worker or firm, each counting once.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure | worker + firm", hm.simulate()).fit()
        >>> list(res.describe("age", by="female").moments.index)
        ['lnw', 'tenure', 'age']
        """
        return Description(describe(self._fit("describe").sample, covariates, by, level))

    def plot_event_study(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The coefficients of `i(year, treat)` by period, with the reference marked; see `hm.plot_event_study`."""
        return plot_event_study(self, term, alpha=alpha, ax=ax)

    def save(self, path: FilePath) -> None:
        """Write estimates, covariance and effects, but no row-level data, to a file that `load` reads."""
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise InputTypeError(f"save needs a file path, not {type(path).__name__}.")
        storage.write(path, type(self).__name__, self._record, self._effect_series)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The extra rows of statsmodels' summary_col."""
        rows = {"N": f"{self.nobs:d}"} | effect_rows(self._record)
        return {title: lambda _, text=text: text for title, text in rows.items()}  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        source = self._source.portable()
        return self.__dict__ if source is self._source else self.__dict__ | {"_source": source, "_model": None}

    def _information(self, penalty: float) -> float:
        parameters = self.nobs - self.df_resid + self._record.statistics.get("variance_parameters", 0)
        return float(-2 * self.llf + penalty * parameters)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._information(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._information(np.log(self.nobs))
