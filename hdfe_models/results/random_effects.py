"""Results of the random-effects model, and the Hausman test."""

from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility import job_order_test
from hdfe_models.analysis.prediction import predict
from hdfe_models.errors import OptionError, warn
from hdfe_models.inference.tests import HypothesisTest, boundary_test, chi_squared, quadratic_form
from hdfe_models.report.adapters import record_of
from hdfe_models.results.effect_analysis import EffectsResults
from hdfe_models.sample.engines import INTERCEPT


class RandomEffectsResults(EffectsResults):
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
        full, null = self._record, record_of(restricted)
        methods = {full.method, "ifgls" if null.method == "ols" else null.method}
        if len(methods) > 1 or (full.nobs, full.outcome) != (null.nobs, null.outcome):
            raise OptionError(
                "The two likelihoods are not comparable. Fit both by the same method, on the same rows and outcome."
            )
        fixed = [(set(own.names), {effect.name for effect in own.effects if not effect.random}) for own in (full, null)]
        if full.method == "reml" and fixed[0] != fixed[1]:
            raise OptionError(
                "REML likelihoods with different fixed parts are not comparable. Fit both with method='ifgls'."
            )
        random = [{effect.name for effect in own.effects if effect.random} for own in (full, null)]
        df = null.df_resid - full.df_resid + len(random[0]) - len(random[1])
        if df < 1 or not random[1] <= random[0]:
            raise OptionError("The other model is not nested in this one. Call lr_test on the larger model.")
        test = boundary_test if random[0] != random[1] else chi_squared
        return test("Likelihood-ratio test", 2 * (self.llf - restricted.llf), df)

    def job_order_test(self) -> HypothesisTest:
        """Test for match effects: do the residuals rise or fall with the order of a worker's jobs? Needs `panel`."""
        return job_order_test(self._fit("job_order_test"))


def hausman(consistent: Any, efficient: Any) -> HypothesisTest:
    """Test whether two fits' common slopes differ by more than chance allows.

    Parameters
    ----------
    consistent, efficient : results
        Usually a fit with fixed effects, and one that makes some of them random. If `consistent`
        has more random effects than `efficient`, the two are swapped.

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
    records = sorted(
        map(record_of, (consistent, efficient)), key=lambda own: sum(effect.random for effect in own.effects)
    )
    common = [name for name in records[0].names if name in records[1].names and name != INTERCEPT]
    if not common or records[0].outcome != records[1].outcome:
        raise OptionError("The Hausman test needs two fits of the same outcome with a slope in common.")
    if any(record.covariance.kind != "nonrobust" for record in records):
        warn("The Hausman test assumes that one fit is efficient, and is not valid with robust or clustered errors.")
    params, covariances = [], []
    for record in records:
        positions = [record.names.index(name) for name in common]
        params.append(record.params[positions])
        covariances.append(record.covariance.matrix[np.ix_(positions, positions)])
    gap, scale = params[0] - params[1], covariances[0].diagonal()
    statistic, df = quadratic_form(gap, covariances[0] - covariances[1], scale)
    if df < len(common) and all("scale" in record.statistics for record in records):
        # Two estimates of σ² can hide the gain in efficiency. The efficient fit's then serves both.
        ratio = max(records[1].statistics["scale"] / records[0].statistics["scale"], 1)
        statistic, df = quadratic_form(gap, ratio * covariances[0] - covariances[1], scale)
    if not df:
        raise OptionError("The first fit is nowhere less precise than the second. Pass the consistent fit first.")
    # Variances that the two fits share differ by a percent or so, as their variance components do.
    if np.linalg.eigvalsh((covariances[0] - covariances[1]) / np.sqrt(np.outer(scale, scale)))[0] < -0.05:
        warn(
            f"The difference of the covariances is positive in only {df} of {len(common)} directions; those are tested."
        )
    return chi_squared("Hausman test", statistic, df)
