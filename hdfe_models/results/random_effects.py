"""Results of the random-effects model, and the Hausman test."""

from typing import Any

import pandas as pd

from hdfe_models.analysis.prediction.new_data import predict
from hdfe_models.analysis.specification.hausman import hausman_test
from hdfe_models.analysis.specification.job_order import job_order_test
from hdfe_models.analysis.specification.likelihood_ratio import likelihood_ratio_test
from hdfe_models.analysis.specification.pairs import Fitted
from hdfe_models.fits.random_effects import RandomEffectsFit
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.adapters import record_of
from hdfe_models.results.effect_analysis import EffectsResults
from hdfe_models.results.sources import InMemory


class RandomEffectsResults(EffectsResults[RandomEffectsFit]):
    """Results of `RandomEffects.fit`. `fittedvalues` and `resid` are given the BLUPs."""

    def _variances(self, column: str) -> pd.Series:
        return self._record.frames["variance_components"][column].copy()

    @property
    def variance_components(self) -> pd.Series:
        """The variance of each random effect, and of the residual."""
        return self._variances("variance")

    @property
    def variance_components_bse(self) -> pd.Series:
        """Their standard errors; NaN for a variance at zero."""
        return self._variances("se")

    @property
    def simulation_error(self) -> pd.Series:
        """What random probes add to the error of each variance and of `llf`; zero on the exact path."""
        return pd.concat(
            [self._variances("simulation_error"), pd.Series({"llf": self._record.statistics["llf_error"]})]
        )

    def predict(self, exog: Any = None, random_effects: bool = True) -> pd.Series:
        """Predict on new data, or on the sample. An unseen level of a random effect counts as zero.

        A control function is the expected worker effect, so it is left out with the random effects.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ x | re(worker) + re(firm)", hm.simulate()).fit()
        >>> bool(res.predict(random_effects=False).var() < res.predict().var())
        True
        """
        fit = self._fit("predict")
        if exog is not None:
            return predict(fit, exog, random_effects).series()
        return fit.sample.series(fit.fitted() - (0 if random_effects else fit.random_part()), "fittedvalues")

    def lr_test(self, restricted: "RandomEffectsResults | None" = None) -> HypothesisTest:
        """The likelihood-ratio test against a nested model; by default, the one without random effects.

        Where the null puts variances at zero, the p-value allows for the boundary.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate()
        >>> one = hm.model("lnw ~ x | re(worker)", df).fit()
        >>> hm.model("lnw ~ x | re(worker) + re(firm)", df).fit().lr_test(one).pvalue < 0.01
        True
        """
        if restricted is None:
            return self._record.tests["likelihood_ratio"]
        return likelihood_ratio_test(_fitted(self), _fitted(restricted))

    def job_order_test(self) -> HypothesisTest:
        """Test for match effects: do the residuals rise or fall with the order of a worker's jobs? Needs `panel`."""
        return job_order_test(self._fit("job_order_test"))


def hausman(consistent: Any, efficient: Any) -> HypothesisTest:
    """Test whether two fits differ by more than chance allows, in the functions of the slopes that both estimate.

    Parameters
    ----------
    consistent, efficient : results
        Usually a fit with fixed effects, and one that makes some of them random. If `consistent`
        has more random effects than `efficient`, the two are swapped. If either has robust or clustered
        errors, so has the test.

    Returns
    -------
    HypothesisTest
        With `statistic`, `pvalue` and `df`.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate()
    >>> fixed = hm.model("lnw ~ x + tenure | worker + firm", df).fit()
    >>> random = hm.model("lnw ~ x + tenure | re(worker) + re(firm)", df).fit()
    >>> hm.hausman(fixed, random).df
    2
    """
    requests = [getattr(results, "_request", None) for results in (consistent, efficient)]
    return hausman_test(_fitted(consistent), _fitted(efficient), [each for each in requests if each is not None])


def _fitted(results: Any) -> Fitted:
    source = getattr(results, "_source", None)
    return Fitted(record=record_of(results), fit=source.fit if isinstance(source, InMemory) else None)
