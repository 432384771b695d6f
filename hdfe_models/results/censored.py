"""Results of the censored model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hdfe_models.analysis.prediction import predict
from hdfe_models.core.draws import uniforms
from hdfe_models.errors import OptionError, UnavailableError, check_choice, check_count, suggest
from hdfe_models.estimators.truncated import clipped_mean, draw_beyond
from hdfe_models.report import plots
from hdfe_models.results.base import statistic
from hdfe_models.results.effect_analysis import EffectsResults
from hdfe_models.sample.limits import Limits

_IMPUTATION_STREAM = 1  # apart from the draws that FILS itself used


class CensoredResults(EffectsResults):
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
        fit = self._fit("predict")
        sample = fit.sample
        assert sample.limits is not None and sample.formula.censoring is not None
        prediction = None if exog is None else predict(fit, exog)
        values = fit.fitted() if prediction is None else prediction.values
        if which != "latent":
            limits = sample.limits if prediction is None else Limits.read(sample.formula.censoring, prediction.scope)
            if which == "observed":
                values = clipped_mean(values, self.sigma, limits.lower, limits.upper)
            else:
                values = ndtr((limits.lower - values) / self.sigma) + ndtr((values - limits.upper) / self.sigma)
        return sample.series(values, which) if prediction is None else prediction.series(values).rename(which)

    def impute(self, draws: int = 5, seed: int = 0) -> pd.DataFrame:
        """The outcome with each censored value drawn from beyond its limit: one column per draw.

        The draws hold the parameters at their estimates.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("censored(lnw, upper=cap) ~ x | firm", hm.simulate()).fit("tobit")
        >>> list(res.impute(2).columns)
        ['lnw_1', 'lnw_2']
        """
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        fit = self._fit("impute")
        sample, outcome = fit.sample, fit.outcome()
        assert sample.limits is not None
        side = sample.limits.side(outcome)
        rows = np.flatnonzero(side)
        index, depth = fit.fitted()[rows], -side[rows] * fit.estimate.residual[rows] / self.sigma
        columns = {}
        for draw in range(1, draws + 1):
            errors = draw_beyond(depth, uniforms(sample.keys[rows], seed, draw, _IMPUTATION_STREAM))
            outcome[rows] = index + side[rows] * self.sigma * errors
            columns[f"{self._record.outcome}_{draw}"] = outcome[sample.frame_order]
        return pd.DataFrame(columns, sample.index)

    def plot_trace(self, parameter: str = "sigma", ax: Any = None) -> Any:
        """One parameter's FILS iterates, with the burn-in shaded."""
        trace = self.trace
        if parameter not in trace:
            raise OptionError(f"The trace has no {parameter!r}. {suggest(parameter, trace.columns)}")
        return plots.trace(trace[parameter], int(self._record.statistics["burn_in"]), ax)
