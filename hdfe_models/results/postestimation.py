"""Joint tests, functions of the coefficients and prediction intervals, as results hand them out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.coefficients.delta import linearize
from hdfe_models.analysis.coefficients.joint import positions_by_term, slopes_test
from hdfe_models.analysis.prediction.uncertainty import predict_with_variance
from hdfe_models.errors import InputTypeError, OptionError, UnsupportedError, suggest
from hdfe_models.formula.names import factor_identity, term_identity
from hdfe_models.report.record import Record
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.results import contrasts
from hdfe_models.results.sources import Source

_TIDY = {"se": "std_error", "t": "statistic", "p": "p_value", "low": "conf_low", "high": "conf_high"}


class Postestimation:
    """The members of `Results` that follow from the coefficients and their covariance."""

    _record: Record
    _source: Source

    @property
    def fvalue(self) -> float:
        """The F statistic that all slopes are zero, given the constant and the effects, under the fit's covariance."""
        return slopes_test(self._record).statistic

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return slopes_test(self._record).pvalue

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per coefficient: estimate, std_error, statistic, p_value, conf_low and conf_high."""
        return _tidy(self._record, alpha)

    def delta_method(self, expression: str | Sequence[str] | Mapping[str, str], alpha: float = 0.05) -> pd.DataFrame:
        """Functions of the coefficients, with their standard errors, laid out as by `tidy`.

        Parameters
        ----------
        expression : str, list or dict
            Arithmetic on the coefficients, with exp, expm1, log, ln, log1p, sqrt, abs and expit, such as
            ``"x / (1 - L(y))"``. If ``log(x)`` is itself a coefficient, it means that. A dict's keys name the rows.
        alpha : float
            One minus the level of the intervals.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ age + x | worker + firm", hm.simulate()).fit(cluster="firm")
        >>> round(float(res.delta_method({"percent": "100 * (exp(x) - 1)"}).loc["percent", "estimate"]))
        5
        """
        listed = [expression] if isinstance(expression, str) else expression
        texts = list(listed.values()) if isinstance(listed, Mapping) else listed
        if not isinstance(texts, list | tuple) or not texts or not all(isinstance(text, str) for text in texts):
            raise InputTypeError("delta_method takes text such as 'x / (1 - L(y))', or a list or dict of such texts.")
        record = self._record
        functions = [linearize(text, record) for text in texts]
        gradients = np.array([function.gradient for function in functions])
        derived = replace(
            record,
            names=tuple(listed),
            params=np.array([function.value for function in functions]),
            covariance=replace(record.covariance, matrix=gradients @ record.covariance.matrix @ gradients.T),
        )
        return _tidy(derived, alpha)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term's coefficients jointly. The answer's `table` has a row per term.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (name, restrictions), optional
            Further rows, each with restrictions as for `wald_test`.
        combine_terms : list of str, optional
            Further rows, each testing all the terms that have this factor.
        scalar : bool
            For statsmodels' callers. The statistics are always scalars.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ x + C(year) | worker", hm.simulate()).fit()
        >>> list(res.wald_test_terms().table.index)
        ['x', 'C(year)']
        """
        from statsmodels.stats.contrast import WaldTestResults

        record = self._record
        tested = [item for item in positions_by_term(record.names).items() if len(item[1]) > 1 or not skip_single]
        for factor in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            tested.append((factor, _positions_with(factor, record.names)))
        unit = np.eye(len(record.names))
        restrictions = [(label, unit[positions]) for label, positions in tested] + list(extra_constraints or ())
        tests = [contrasts.wald_test(record, given, None) for _, given in restrictions]
        df = record.covariance.df
        columns = {
            "statistic": [float(test.statistic) for test in tests],
            "pvalue": [float(test.pvalue) for test in tests],
            "df_constraint": [int(test.df_denom if df is None else test.df_num) for test in tests],
        }
        table = pd.DataFrame(columns, [label for label, _ in restrictions])
        if df is None:
            return WaldTestResults(None, "chi2", None, table=table)
        return WaldTestResults(None, "F", None, table=table.assign(df_denom=df))

    def get_prediction(self, exog: Any = None, *, weights: Any = None) -> Any:
        """Predictions with intervals, as statsmodels' PredictionResults, for least squares or 2SLS without effects.

        `weights` sets the error variance of new rows, and so their observation intervals. It is a number, a column
        or a value per row; by default the fit's on the sample, and one on new data.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate()
        >>> hm.model("lnw ~ x + C(year)", df).fit().get_prediction(df.head(3)).summary_frame().shape
        (3, 6)
        """
        from statsmodels.regression._prediction import PredictionResults

        record = self._record
        if record.effects:
            raise UnsupportedError(
                "get_prediction needs the covariance of the effects, which a fit does not estimate. Use predict() for "
                "point predictions and t_test for differences between them, or write a small effect as C(...)."
            )
        fit = self._source.in_memory("get_prediction").fit
        prediction = predict_with_variance(fit, record.covariance.matrix, exog, weights)
        return PredictionResults(
            prediction.mean.to_numpy(),
            prediction.variance,
            record.statistics["scale"] / prediction.weights,
            df=record.covariance.df,
            dist="t",
            row_labels=prediction.mean.index,
        )


def _tidy(record: Record, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    return record.coefficients(alpha).rename(columns=_TIDY).rename_axis("term")


def _positions_with(factor: str, names: tuple[str, ...]) -> list[int]:
    positions = [position for position, name in enumerate(names) if factor_identity(factor) in term_identity(name)]
    if not positions:
        raise OptionError(f"No term has the factor {factor!r}. {suggest(factor, positions_by_term(names))}")
    return positions
