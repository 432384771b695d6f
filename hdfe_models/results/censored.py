"""Results of the censored model."""

from typing import Any

import pandas as pd

from hdfe_models.analysis.censoring.imputation import impute
from hdfe_models.analysis.prediction.censored import predict_censored
from hdfe_models.errors import OptionError, UnavailableError, check_choice, suggest
from hdfe_models.fits.base import Imputing
from hdfe_models.fits.censored import CensoredFit
from hdfe_models.report import plots
from hdfe_models.results.base import statistic
from hdfe_models.results.effect_analysis import EffectsResults


class CensoredResults(EffectsResults[CensoredFit]):
    """Results of `Censored.fit`. `fittedvalues` is the latent mean, and `resid` the observed outcome less it."""

    sigma = statistic("sigma", "The error's standard deviation.")
    sigma_se = statistic("sigma_se", "Its non-robust standard error.")
    censored_share = statistic("censored_share", "The share of the observations that are censored.")

    @property
    def trace(self) -> pd.DataFrame:
        """For FILS, the coefficients and σ at each iteration, burn-in included."""
        if "trace" not in self._record.frames:
            raise UnavailableError("Only method='fils' has a trace.")
        return self._record.frames["trace"].copy()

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
            Covariates for the workers' prior, as in ``"female + C(educ)"``. Give all that you will study.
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
