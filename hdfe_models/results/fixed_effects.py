"""Results of the linear model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hdfe_models.analysis.gelbach.corrections import Resampling
from hdfe_models.analysis.gelbach.decomposition import gelbach
from hdfe_models.analysis.gelbach.imputations import pooled
from hdfe_models.analysis.prediction.new_data import predict
from hdfe_models.errors import UnsupportedError
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.results.base import statistic
from hdfe_models.results.dynamics import DynamicResults
from hdfe_models.results.gelbach import GelbachDecomposition
from hdfe_models.results.sources import Pooled


class FixedEffectsResults(DynamicResults):
    """Results of `FixedEffects.fit`, and of `bias_correct`."""

    ssr = statistic("ssr", "The weighted sum of squared residuals.")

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
            By default this fit's clusters. The errors are clustered by the added effects as well.
        correction : {None, "moment", "jackknife", "hk", "bootstrap"}
            Correct both models for dynamic bias. Further keywords go to `bias_correct`.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ x + tenure | worker + firm", hm.simulate(), keep="connected").fit()
        >>> list(res.gelbach("lnw ~ x").contributions.columns)
        ['tenure', 'worker', 'firm']
        """
        full = self
        if correction is not None and correction != self.correction:
            full = self.bias_correct(correction, **correction_keywords)
        elif correction_keywords:
            raise UnsupportedError(f"gelbach does not take {sorted(correction_keywords)} without a new correction=.")
        fit = full._fit("gelbach")
        if cluster is not None:
            full = full.get_robustcov_results(cluster=cluster)
        resampling = Resampling.among(correction_keywords)
        settings = base, groups, full._request, full.bse, resampling
        if isinstance(full._source, Pooled):
            parts = pooled([gelbach(filled, *settings) for filled in full._source.imputations])
        else:
            parts = gelbach(fit, *settings)
        return GelbachDecomposition(**vars(parts))
