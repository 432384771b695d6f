"""What the user asks of a variance decomposition, and what comes back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hdfe_models.analysis.limited_mobility.correction import Correction
from hdfe_models.analysis.limited_mobility.sampling_error import SamplingError
from hdfe_models.fits.base import Imputing


@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    correction: Correction | None = None
    groups: Mapping[str, str | Sequence[str]] | None = None
    observed: Mapping[str, str] | None = None
    level: str | None = None
    by: str | None = None
    weights: Any = None
    imputing: Imputing = field(default_factory=Imputing)

    @property
    def is_plain(self) -> bool:
        return self.weights is None and not (
            self.correction or self.by or self.observed or self.level or self.imputing.given
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposed:
    nobs: int
    cov: pd.DataFrame  # of the parts that sum to the outcome, the residual last
    draws: int = 0
    plug_in: pd.DataFrame | None = None
    estimates: tuple[pd.DataFrame, ...] = ()  # of `cov`, from independent probes or imputations
    sampling_error: SamplingError | None = None
    totals: dict[str, list[str]] = field(default_factory=dict)  # effects that were split, and their parts
    moments: pd.DataFrame | None = None
    by_group: dict[Hashable, "Decomposed"] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
