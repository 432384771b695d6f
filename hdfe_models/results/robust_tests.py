"""Tests for few clusters and for weak instruments, as results hand them out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.clusters.design import only_variable
from hdfe_models.analysis.clusters.wild_bootstrap import MULTIPLIERS, Replicates, replicate
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.instruments.anderson_rubin import accepted_gaps
from hdfe_models.errors import OptionError, UnavailableError, UnsupportedError, check_choice, check_count
from hdfe_models.fits.reduced_form import ReducedForm
from hdfe_models.inference.covariance import Counts, check_clusters, cluster_factor
from hdfe_models.inference.tests import HypothesisTest, f_test
from hdfe_models.report.record import EFFECTIVE_F, REDUCED_FORM, Record
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.results.contrasts import restrictions
from hdfe_models.results.sources import Pooled, Source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WildBootstrapTest:
    """The restriction's `estimate`, its clustered t `statistic`, and the bootstrap's two-sided `pvalue`."""

    estimate: float
    statistic: float
    pvalue: float
    draws: int
    weights: str
    _replicates: Replicates

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The lowest and highest values that the test does not reject."""
        check_alpha(alpha)
        low, high = (self._replicates.error * self._replicates.widest_gap(alpha, sign) for sign in (1, -1))
        return self.estimate - low, self.estimate - high

    def __repr__(self) -> str:
        draws = f"{'all ' if self._replicates.is_enumerated else ''}{self.draws:,} {self.weights.capitalize()} draws"
        return (
            f"Wild cluster bootstrap ({draws}): t = {self.statistic:,.3f}, p = {self.pvalue:.4f}\n"
            f"95% interval: {_described([self.conf_int()])}"
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class AndersonRubinTest(HypothesisTest):
    """An F test that keeps its size however weak the instruments are."""

    _form: ReducedForm = field(compare=False)
    _estimates: tuple[float, ...]

    def conf_int(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The values that the test does not reject, as intervals. They may be unbounded, several, or none."""
        check_alpha(alpha)
        if len(self._estimates) > 1:
            raise UnsupportedError(
                "Anderson-Rubin intervals need one endogenous regressor. With several, test their values jointly, "
                "as in anderson_rubin([0, 0])."
            )
        assert self.df_denom is not None
        gaps = accepted_gaps(self._form, alpha, self.df_denom)
        return [(self._estimates[0] + low, self._estimates[0] + high) for low, high in gaps]

    def __str__(self) -> str:
        test = super().__str__()
        return test if len(self._estimates) > 1 else f"{test}\n95% set: {_described(self.conf_int())}"

    __repr__ = __str__


def _described(intervals: list[tuple[float, float]]) -> str:
    if not intervals:
        return "empty. Every value is rejected, which speaks against the instruments or the model."
    text = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in intervals)
    text = text.replace("[-inf", "(-∞").replace("inf]", "∞)")
    return text if np.isfinite(intervals).all() else f"{text}, unbounded. The data cannot rule out extreme values."


class RobustTests:
    """The members of `Results` for few clusters and weak instruments."""

    _record: Record
    _source: Source
    _request: Request

    def wild_bootstrap_test(
        self,
        r_matrix: Any,
        *,
        cluster: Any = None,
        draws: int = 9999,
        weights: str | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> WildBootstrapTest:
        """Test one linear restriction of a least-squares fit by the restricted wild cluster bootstrap.

        Parameters
        ----------
        r_matrix : str, array or pair
            The restriction, as for `t_test`.
        cluster : str or array, optional
            One cluster variable; by default the fit's.
        draws : int
            If the clusters allow no more than this many distinct draws, each is made once.
        weights : {"rademacher", "webb"}, optional
            By default Webb's under 12 clusters, and otherwise Rademacher's.
        seed : int
        progress : bool, optional

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure + x | worker + firm", hm.simulate()).fit(cluster="firm")
        >>> res.wild_bootstrap_test("x = 0").pvalue < 0.01
        True
        """
        check_count("draws", draws, 19)
        check_count("seed", seed, 0)
        check_choice("weights", weights, (None, *MULTIPLIERS))
        source = self._source.in_memory("wild_bootstrap_test")
        if isinstance(source, Pooled):
            raise UnsupportedError("wild_bootstrap_test cannot pool imputations. Use cov_type='CR3'.")
        fit = source.fit.least_squares("wild_bootstrap_test")
        matrix, constants = restrictions(self._record, r_matrix)
        if len(matrix) != 1 or not matrix.any() or not np.isfinite([*matrix[0], *constants]).all():
            raise OptionError("wild_bootstrap_test takes one restriction on the coefficients at a time, as in 'x = 0'.")
        request = self._request if cluster is None else Request.read(None, None, cluster)
        name, clusters = only_variable(request.clusters(fit.sample), "wild_bootstrap_test")
        check_clusters({name: clusters.size}, warn_of_few=False)
        replicates = replicate(fit, matrix[0], clusters, draws=draws, multipliers=weights, seed=seed, progress=progress)
        estimate = float(matrix[0] @ self._record.params)
        gap = (estimate - constants[0]) / replicates.error
        counts = Counts(
            nobs=fit.sample.nobs,
            parameters=fit.parameters,
            parameters_outside_clusters=len(fit.columns) + fit.structure.rank_outside([clusters]),
        )
        return WildBootstrapTest(
            estimate=estimate,
            statistic=float(gap / np.sqrt(cluster_factor(counts, clusters.size))),
            pvalue=replicates.pvalue(gap),
            draws=replicates.squares.shape[1],
            weights=replicates.multipliers,
            _replicates=replicates,
        )

    @property
    def effective_f(self) -> float:
        """Montiel Olea and Pflueger's first-stage F, for 2SLS with one endogenous regressor."""
        if EFFECTIVE_F not in self._record.statistics:
            raise UnavailableError(
                "effective_f needs a 2SLS fit with one endogenous regressor. With several, read the conditional F "
                "statistics in the summary. If a saved file lacks it, fit again."
            )
        return self._record.statistics[EFFECTIVE_F]

    def anderson_rubin(self, value: Any = 0.0) -> AndersonRubinTest:
        """Test the endogenous regressors' coefficients in a way that holds under weak instruments.

        `value` is one number for all of them, one for each, or a mapping by name. The test follows the fit's
        covariance, and its `conf_int()` gives the values that are not rejected.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate().eval("z = x + tenure")
        >>> iv = hm.model("lnw ~ [x ~ z] | worker", df).fit(cluster="worker")
        >>> len(iv.anderson_rubin().conf_int())
        1
        """
        record = self._record
        if REDUCED_FORM not in record.frames:
            raise UnavailableError(
                "anderson_rubin needs a 2SLS fit, as in 'y ~ x + [d ~ z]', whose first-stage F is defined. "
                "If a saved file lacks it, fit again."
            )
        names, form = list(record.stages), ReducedForm.read(record)
        nulls, estimates = _null_values(value, names), record.params[[record.names.index(name) for name in names]]
        null = ", ".join(f"{name} = {number:g}" for name, number in zip(names, nulls, strict=True))
        wald = form.wald(np.r_[1, estimates - nulls])
        df = next(iter(record.stages.values())).covariance.df
        test = f_test(f"Anderson-Rubin ({null})", wald, len(form.loadings), df)
        return AndersonRubinTest(**vars(test), _form=form, _estimates=tuple(estimates.tolist()))


def _null_values(value: Any, names: list[str]) -> np.ndarray:
    error = OptionError(f"value must be a finite number, or one for each of: {', '.join(names)}. It is {value!r}.")
    if isinstance(value, Mapping | pd.Series):
        if set(value.keys()) != set(names):
            raise error
        value = [value[name] for name in names]
    try:
        nulls = np.broadcast_to(np.asarray(value, float), len(names))
    except (TypeError, ValueError) as cause:
        raise error from cause
    if not np.isfinite(nulls).all():
        raise error
    return nulls
