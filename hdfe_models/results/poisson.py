"""Results of the Poisson model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.request import Decomposed, Split
from hdfe_models.analysis.prediction.poisson import predict_index
from hdfe_models.errors import UnsupportedError, check_choice
from hdfe_models.fits.poisson import PoissonFit
from hdfe_models.report.record import Record
from hdfe_models.results.base import statistic
from hdfe_models.results.effect_analysis import EffectsResults
from hdfe_models.results.sources import InMemory

_NEEDS_POISSON_VARIANCE = (
    "Non-robust errors hold only if the variance equals the mean, and they change with the units of the outcome "
    "and of the weights. Use cov_type='HC1', or clusters."
)


def check_covariance(request: Request) -> None:
    if request.kind in ("HC2", "HC3", "CR3"):
        raise UnsupportedError(f"A Poisson model has no {request.kind} errors. Use cov_type='HC1', or clusters.")


@dataclass(frozen=True, eq=False)
class PoissonSource(InMemory):
    def with_covariance(self, record: Record, request: Request) -> Record:
        check_covariance(request)
        notes = [note for note in record.notes if note != _NEEDS_POISSON_VARIANCE]
        notes += [_NEEDS_POISSON_VARIANCE] if request.kind == "nonrobust" else []
        return super().with_covariance(replace(record, notes=tuple(notes)), request)

    def decompose(self, split: Split) -> Decomposed:
        raise UnsupportedError(
            "A Poisson model's effects multiply, so they do not split the outcome's variance. "
            "Decompose a linear model of the log outcome."
        )


class PoissonResults(EffectsResults[PoissonFit]):
    """Results of `Poisson.fit`.

    Slopes and `effects` are in logs. `fittedvalues` is the mean, and `resid` the outcome less it.
    """

    deviance = statistic("deviance", "Twice the log-likelihood's shortfall from that of a perfect fit.")
    prsquared = statistic("prsquared", "McFadden's pseudo R², against a constant and the offset.")

    def predict(self, exog: Any = None, which: str = "mean", *, offset: Any = None, exposure: Any = None) -> pd.Series:
        """Predict on new data, or on the sample.

        A row gets NaN, with a warning, where the fit does not determine its index, as in a level that was dropped.

        Parameters
        ----------
        exog : frame, optional
        which : {"mean", "linear"}
            The mean, or its log: the index of regressors, effects and offset.
        offset, exposure : str or array, optional
            For the new data, in place of the model's. Needed if the model's was an array.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate().eval("pay = exp(lnw)")
        >>> res = hm.model("poisson(pay) ~ x | firm", df).fit()
        >>> round(float(res.predict().sum() / df.pay[res.sample.mask].sum()), 6)
        1.0
        """
        check_choice("which", which, ("mean", "linear"))
        index = predict_index(self._fit("predict"), exog, offset, exposure)
        return index.rename(None) if which == "linear" else pd.Series(np.exp(index.to_numpy()), index.index)
