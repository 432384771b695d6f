"""Results of the censored model."""

from collections.abc import Mapping
from typing import Any, cast

import pandas as pd

from hdfe_models.analysis.censoring.description import describe_censoring
from hdfe_models.analysis.censoring.imputation import impute
from hdfe_models.analysis.prediction.censored import predict_censored
from hdfe_models.analysis.prediction.profile import profile
from hdfe_models.errors import InputTypeError, OptionError, UnavailableError, check_choice, check_count, suggest
from hdfe_models.fits.base import Imputing
from hdfe_models.fits.censored import CensoredFit
from hdfe_models.report import plots
from hdfe_models.report.labels import METHODS
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.results.base import Results, statistic
from hdfe_models.results.censored_record import CensoredSource
from hdfe_models.results.effect_analysis import EffectsResults


class CensoredResults(EffectsResults[CensoredFit]):
    """Results of `Censored.fit`. `fittedvalues` is the latent mean, and `resid` the observed outcome less it."""

    sigma = statistic("sigma", "The error's standard deviation.")
    sigma_se = statistic("sigma_se", "Its standard error, under the same kind of covariance as the slopes'.")
    censored_share = statistic("censored_share", "The share of the observations that are censored.")

    @property
    def correction(self) -> str | None:
        """The bias correction that these results carry."""
        return self._record.correction

    @property
    def trace(self) -> pd.DataFrame:
        """For FILS, the coefficients and σ at each iteration, burn-in included."""
        if "trace" not in self._record.frames:
            raise UnavailableError("Only method='fils' has a trace, and only before bias_correct().")
        return self._record.frames["trace"].copy()

    def bias_correct(self, *, seed: int = 0, progress: bool | None = None) -> "CensoredResults":
        """Remove the bias that short histories give the slopes and σ.

        The correction is that of the maximum of the likelihood, so FILS and Tobit results give the same answer.
        Effects, residuals and predictions go with the corrected values. The covariance keeps its kind, except
        that HC0, and non-robust errors under weights, become HC1. The bias from a lagged outcome stays.

        Parameters
        ----------
        seed : int
            For the leverages on large problems.
        progress : bool, optional

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate(years=4, error_sd=0.2)
        >>> res = hm.model("censored(lnw, upper=cap) ~ x | worker", df, censored_levels="prior").fit("tobit")
        >>> bool(res.sigma < res.bias_correct().sigma)
        True
        """
        check_count("seed", seed, 0)
        if self.correction:
            return self
        source = cast(CensoredSource, self._source.in_memory("bias_correct"))
        record, source = source.corrected(self._record, seed, progress)
        return CensoredResults(source.with_covariance(record, self._request), source, self._model, self._request)

    def describe_censoring(self, covariates: str | None = None) -> pd.DataFrame:
        """Counts, shares and means, with a column for the uncensored rows and one for each side that has rows.

        Levels that are censored throughout count, even if the fit dropped them. Shares and means are weighted.

        Parameters
        ----------
        covariates : str, optional
            Terms to average in place of the regressors, as in ``"age + female + C(educ)"``.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("censored(lnw, upper=cap) ~ x | firm", hm.simulate()).fit("tobit")
        >>> list(res.describe_censoring("age + female").index)
        ['Observations', 'Share', 'lnw', 'age', 'female']
        """
        return describe_censoring(self._fit("describe_censoring"), covariates)

    def plot_profile(
        self, variable: str, compare: Mapping[str, Results] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The latent outcome against one variable, through all of its terms, relative to its least value.

        Parameters
        ----------
        variable : str
            A numeric column, which may enter through powers, logs, splines or dummies.
        compare : dict, optional
            Other results to draw, by label, such as a linear fit that ignores the cap.
        alpha, ax

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df, terms = hm.simulate(), "tenure + I(tenure**2) | firm"
        >>> res = hm.model(f"censored(lnw, upper=cap) ~ {terms}", df).fit()
        >>> ax = res.plot_profile("tenure", {"Cap ignored": hm.model(f"np.minimum(lnw, cap) ~ {terms}", df).fit()})
        """
        check_alpha(alpha)
        others = {} if compare is None else compare
        if not isinstance(others, Mapping) or not all(isinstance(other, Results) for other in others.values()):
            raise InputTypeError("compare must map labels to results, as in {'Cap ignored': linear}.")
        label = METHODS[self.method][0] + (", bias-corrected" if self.correction else "")
        first = profile(self._fit("plot_profile"), self._record.covariance, variable, alpha)
        curves = [(label, first)] + [
            (name, profile(other._fit("plot_profile"), other._record.covariance, variable, alpha, first.index[0]))
            for name, other in others.items()
        ]
        return plots.profiles(curves, f"latent {self._record.outcome}", alpha, ax)

    def predict(self, exog: Any = None, which: str = "latent") -> pd.Series:
        """Predict on new data, or on the sample.

        Parameters
        ----------
        exog : frame, optional
        which : {"latent", "observed", "probability"}
            The mean before censoring, the mean after it, or the probability of being censored.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("censored(lnw, upper=cap) ~ x | firm", hm.simulate()).fit("tobit")
        >>> round(float(res.predict(which="probability").mean()), 1)
        0.2
        """
        check_choice("which", which, ("latent", "observed", "probability"))
        return predict_censored(self._fit("predict"), exog, which)

    def impute(
        self,
        draws: int = 5,
        seed: int = 0,
        *,
        given: str | None = None,
        by: str | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The outcome with each censored value drawn from beyond its limit: one column per draw.

        The draws come from a sampler that also draws the effects and the parameters. They are on the fit's
        rows, so fit with ``censored_levels="prior"`` to have all. ``attrs["notes"]`` says what they assume.

        Parameters
        ----------
        draws, seed, progress
        given : str, optional
            Covariates for the effects' priors, as in ``"female + C(educ)"``. Give all that you will study.
        by : str, optional
            A column whose cells each have their own means and variances.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("censored(lnw, upper=cap) ~ x | firm", hm.simulate()).fit("tobit")
        >>> list(res.impute(2).columns)
        ['lnw_1', 'lnw_2']
        """
        return impute(self._fit("impute"), Imputing(draws=draws, given=given, by=by, seed=seed, progress=progress))

    def plot_trace(self, parameter: str = "sigma", ax: Any = None) -> Any:
        """One parameter's FILS iterates, with the burn-in shaded."""
        trace = self.trace
        if parameter not in trace:
            raise OptionError(f"The trace has no {parameter!r}. {suggest(parameter, trace.columns)}")
        return plots.trace(trace[parameter], int(self._record.statistics["burn_in"]), ax)
