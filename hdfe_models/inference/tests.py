"""Test statistics.

For `values` that are normal with mean zero under the null, Wald's (1943) statistic is

    wald = values' covariance⁺ values ~ χ²(df),  with df the number of positive eigenvalues
    F    = wald / df ~ F(df, df_denom)

A likelihood ratio whose null puts df variances at zero is referred to ½ χ²(df - 1) + ½ χ²(df), which for one variance
is the mixture of Self and Liang (1987).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hdfe_models.core.types import Floats


@dataclass(frozen=True)
class HypothesisTest:
    """A test's statistic and p-value. It is F-distributed if `df_denom` is set, else chi-squared."""

    name: str
    statistic: float
    pvalue: float
    df: int
    df_denom: float | None = None

    def __str__(self) -> str:
        return f"{self.name}: {self.distribution} = {self.statistic:,.3f}, p = {self.pvalue:.3f}"

    __repr__ = __str__

    @property
    def distribution(self) -> str:
        return f"χ²({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom:.0f})"


def chi_squared(name: str, statistic: float, df: int) -> HypothesisTest:
    statistic = max(float(statistic), 0.0)
    return HypothesisTest(name=name, statistic=statistic, pvalue=float(special.chdtrc(df, statistic)), df=int(df))


def f_test(name: str, wald: float, df: int, df_denom: float | None) -> HypothesisTest:
    """F = W / df."""
    statistic = float(wald) / df if df else np.nan
    pvalue = special.chdtrc(df, wald) if df_denom is None else special.fdtrc(df, df_denom, statistic)
    return HypothesisTest(
        name=name,
        statistic=statistic,
        pvalue=float(pvalue),
        df=df,
        df_denom=np.inf if df_denom is None else float(df_denom),
    )


def quadratic_form(values: Floats, covariance: Floats, scale: Floats | None = None) -> tuple[float, int]:
    """values' covariance⁺ values over the positive eigenvalues, and how many there are."""
    root = np.sqrt(np.abs(covariance.diagonal() if scale is None else scale))
    root[root == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(root, root))
    kept = eigenvalues > 1e-13 * max(eigenvalues.max(initial=0), 1 if scale is None else 1e4)
    return float(np.sum((vectors[:, kept].T @ (values / root)) ** 2 / eigenvalues[kept])), int(kept.sum())


def undefined(test: HypothesisTest) -> HypothesisTest:
    return replace(test, statistic=np.nan, pvalue=np.nan)


def relative_rank(covariance: Floats) -> int:
    """The rank of a robust covariance, in units in which the classical one is the identity.

    Its own diagonal cannot set the scale, as all of it may be rounding.
    """
    return int(np.count_nonzero(np.linalg.eigvalsh(covariance) > 1e-10))


def two_sided(statistics: Floats, df: float | None) -> Floats:
    return 2 * (special.ndtr(-np.abs(statistics)) if df is None else special.stdtr(df, -np.abs(statistics)))


def critical_value(alpha: float, df: float | None) -> float:
    return float(-(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2)))


def boundary_test(name: str, statistic: float, df: int) -> HypothesisTest:
    """A likelihood ratio whose null puts variances at zero.

    The p-value mixes χ²(df - 1) and χ²(df) equally: exact for one variance, conservative for more.
    """
    statistic = max(float(statistic), 0.0)
    lower = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-6)
    return HypothesisTest(
        name=name, statistic=statistic, pvalue=float(lower + special.chdtrc(df, statistic)) / 2, df=df
    )
