"""Results of the linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.dynamics.correction import Settings, correct_dynamics
from hdfe_models.analysis.dynamics.model import DYNAMIC_BIAS_NOTE
from hdfe_models.analysis.gelbach.decomposition import gelbach
from hdfe_models.analysis.prediction.new_data import predict
from hdfe_models.errors import OptionError, UnsupportedError, check_choice, check_count
from hdfe_models.fits.base import Fit
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.labels import CORRECTIONS
from hdfe_models.results.assemble import with_covariance
from hdfe_models.results.base import statistic
from hdfe_models.results.effect_analysis import EffectsResults
from hdfe_models.results.gelbach import GelbachDecomposition


class FixedEffectsResults(EffectsResults[Fit]):
    """Results of `FixedEffects.fit`, and of `bias_correct`."""

    ssr = statistic("ssr", "The weighted sum of squared residuals.")

    @property
    def correction(self) -> str | None:
        """The bias correction that these results carry."""
        return self._record.correction

    @property
    def mover_stayer_test(self) -> HypothesisTest | None:
        """With method="cmd", the test that movers and stayers have the same slopes."""
        return self._record.tests.get("mover_stayer")

    def predict(self, exog: Any = None) -> pd.Series:
        """Regressors plus effects, on new data or on the sample.

        A row gets NaN, with a warning, if it has an unseen level or category, or levels from different
        mobility groups.
        """
        return self.fittedvalues if exog is None else predict(self._fit("predict"), exog).series()

    def bias_correct(
        self,
        method: str = "moment",
        *,
        draws: int = 399,
        start: str = "observed",
        periods: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> "FixedEffectsResults":
        """Correct the bias that unit effects give a lagged outcome's coefficient, and the other slopes with it.

        Parameters
        ----------
        method : {"moment", "jackknife", "hk", "bootstrap"}
            Jackknife and bootstrap also take several lags. The errors of "moment" and "jackknife"
            are clustered by unit, unless this fit is clustered.
        draws : int
            For the bootstrap.
        start : {"observed", "stationary"}
            Where the bootstrap starts each run of periods: at the observed lag, or at the long-run mean.
        periods : float, optional
            T in the "hk" correction. By default, the sample's periods and the one lost to the lag.
        seed, progress

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate(persistence=0.5)
        >>> res = hm.model("lnw ~ L(lnw) + x | worker + firm + year", df, panel=("worker", "year")).fit()
        >>> bool(res.params["L(lnw)"] < res.bias_correct("moment").params["L(lnw)"])
        True
        """
        check_choice("method", method, CORRECTIONS)
        check_choice("start", start, ("observed", "stationary"))
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        if periods is not None and not periods > 1:
            raise OptionError(f"periods must be above one, not {periods!r}.")
        source = self._source.in_memory("bias_correct")
        settings = Settings(method=method, draws=draws, start=start, periods=periods, seed=seed, progress=progress)
        fit, remarks = correct_dynamics(source.fit, settings)
        notes = [note for note in self._record.notes if note != DYNAMIC_BIAS_NOTE] + remarks
        estimate, request = fit.estimate, self._request
        record = replace(
            self._record, params=estimate.params, statistics=estimate.statistics, notes=tuple(notes), correction=method
        )
        if request.kind in ("HC2", "HC3"):
            request = Request("HC1")
        return FixedEffectsResults(
            with_covariance(record, fit, request), replace(source, fit=fit), self._model, request
        )

    def gelbach(
        self,
        base: str,
        *,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        cluster: Any = None,
        correction: str | None = None,
        **correction_keywords: Any,
    ) -> GelbachDecomposition:
        """Split the change in each coefficient, from a base model to this one, among what this one adds.

        Parameters
        ----------
        base : str
            The base model's formula. It is fitted on this model's rows.
        groups : dict, optional
            Named groups of the added regressors or effects. Otherwise each term is its own source,
            and a match effect is split into worker, firm and match quality.
        cluster : str or list, optional
            By default this fit's clusters; without any, each effect's own levels.
        correction : {None, "moment", "jackknife", "hk", "bootstrap"}
            Decompose the change to the bias-corrected coefficient. Further keywords go to `bias_correct`.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ x + tenure | worker + firm", hm.simulate(), keep="connected").fit()
        >>> list(res.gelbach("lnw ~ x").contributions.columns)
        ['tenure', 'worker', 'firm']
        """
        if correction is not None and correction != self.correction:
            return self.bias_correct(correction, **correction_keywords).gelbach(base, groups=groups, cluster=cluster)
        if correction_keywords:
            raise UnsupportedError(f"gelbach does not take {sorted(correction_keywords)} without a new correction=.")
        fit = self._fit("gelbach")
        request = self._request if cluster is None else Request.read(None, None, cluster)
        return GelbachDecomposition(**vars(gelbach(fit, base, groups, request)))
