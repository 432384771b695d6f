"""Small objects that results hand out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import UnavailableError, counted


class Effects(Mapping[str, pd.Series]):
    """Each effect's estimates by level."""

    def __init__(self, series: Mapping[str, pd.Series]) -> None:
        self._series = series

    def __getitem__(self, name: str) -> pd.Series:
        return self._series[resolve_effect(name, self._series)].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {counted(len(own), 'level')}" for name, own in self._series.items()) or "No effects"


@dataclass(frozen=True, eq=False, repr=False)
class SampleReport:
    """Which of the data's rows were used, and how many went for which reason.

    Attributes
    ----------
    rows_in_data, rows_used : int
    dropped : dict
        The number of rows that left the sample, by reason.
    """

    rows_in_data: int
    rows_used: int
    dropped: dict[str, int]
    _mask: Bools | None = field(default=None)

    @property
    def mask(self) -> Bools:
        """True for each row of the data that was used: ``df[res.sample.mask]`` is the sample."""
        if self._mask is None:
            raise UnavailableError("These results hold no row-level data. Fit the model on a frame in memory.")
        return self._mask.copy()

    @property
    def rows(self) -> Ints:
        """The positions of the rows that were used."""
        return np.flatnonzero(self.mask)

    def __repr__(self) -> str:
        reasons = "".join(f"\n  {reason}: {rows:,}" for reason, rows in self.dropped.items())
        return f"{self.rows_used:,} of {counted(self.rows_in_data, 'row')} used{reasons}"


@dataclass(frozen=True)
class ModelNames:
    """Stands in for the model where there is none, as in loaded results."""

    formula: str
    endog_names: str
    exog_names: list[str]
