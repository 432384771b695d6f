"""A fitted model as labelled numbers: all that summaries, tables and saved files hold."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdfe_models.core.types import Floats
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest, critical_value, two_sided

# Keys of `Record.tests`.
FIRST_STAGE_F, OVERIDENTIFICATION = "first_stage_f:", "overidentification"
CONDITIONAL_F = "conditional_f:"
EFFECTIVE_F = "effective_f"  # of `Record.statistics`
OUTCOME_MEAN = "outcome_mean"  # of `Record.statistics`: over the sample, weighted as the fit is
REDUCED_FORM = "reduced_form"  # of `Record.frames`: what the Anderson-Rubin test needs
# The key in `Record.frames` of the collinear columns that were dropped, each in terms of the kept ones.
ALIASES = "aliases"
INDICATORS = "indicators"  # the key of the levels of i(), in order, and whether each is a reference
WEIGHT_TITLES = ("Weights", "Frequency weights")  # how the notes that name them start


@dataclass(frozen=True)
class Convergence:
    """How the fit ended. A fit that does not converge raises an error instead.

    `accuracy` is on the scale of `tol`: the estimated relative error for least squares, the last step
    in standard errors for likelihoods, and the Monte Carlo error in standard errors for FILS.
    """

    iterations: int
    accuracy: float
    tol: float
    converged: bool = True


@dataclass(frozen=True)
class EffectInfo:
    name: str
    levels: int
    random: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    method: str
    formula: str
    outcome: str
    names: tuple[str, ...]
    params: Floats
    covariance: Covariance
    nobs: int
    df_resid: int
    statistics: dict[str, float]
    convergence: Convergence
    effects: tuple[EffectInfo, ...] = ()
    rows_in_data: int = 0
    rows_dropped: dict[str, int] = field(default_factory=dict)
    dropped: dict[str, str] = field(default_factory=dict)
    tests: dict[str, HypothesisTest] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)  # variance components, the FILS trace, aliases
    stages: dict[str, "Record"] = field(default_factory=dict)
    correction: str | None = None

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        table = {column: self._values(column) for column in ("estimate", "se", "t", "p")}
        margin = critical_value(alpha, self.covariance.df) * table["se"]
        table |= {"low": self.params - margin, "high": self.params + margin}
        return pd.DataFrame(table, index=pd.Index(self.names, dtype=object), copy=True)

    def series(self, column: str) -> pd.Series:
        """The estimates, or their "se", "t" or "p"."""
        return pd.Series(self._values(column), pd.Index(self.names, dtype=object), copy=True)

    def _values(self, column: str) -> Floats:
        if column == "estimate":
            return self.params
        errors = np.sqrt(self.covariance.matrix.diagonal())
        with np.errstate(all="ignore"):
            ratios = self.params / errors
        return errors if column == "se" else ratios if column == "t" else two_sided(ratios, self.covariance.df)
