"""Small objects that results hand out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.effects.standard_errors import EffectErrors
from hdfe_models.analysis.mobility.selection_cost import before_and_after
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import UnavailableError, check_count, counted
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import Cell, Number, count, number
from hdfe_models.report.table import Table
from hdfe_models.results.sources import Source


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


class EffectsBse(Mapping[str, pd.Series]):
    """Each effect's standard errors by level, computed when first asked for."""

    def __init__(self, errors: EffectErrors) -> None:
        self._errors = errors

    def __getitem__(self, name: str) -> pd.Series:
        return self._errors.of(resolve_effect(name, self._errors.names)).copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors.names)

    def __len__(self) -> int:
        return len(self._errors.names)

    def __repr__(self) -> str:
        return f"Standard errors of the effects of {', '.join(self)}, for {self._errors.assumption}"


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
    _source: Source = field(default_factory=Source)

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

    def summary(self, digits: int = 4) -> Table:
        """What `keep=` cost: rows, workers, firms, movers, and the outcome's mean and variance, before and after."""
        check_count("digits", digits, 0)
        sample = self._source.in_memory("The table of what keep= cost").fit.sample
        figures = list(before_and_after(sample).itertuples())
        counts: list[list[Cell]] = [
            [title, count(before), count(after), Number(f"{100 * after / before:.1f}" if before else "")]
            for title, before, after in figures[:-2]
        ]
        moments: list[list[Cell]] = [
            [title, number(before, digits), number(after, digits), ""] for title, before, after in figures[-2:]
        ]
        grid = Grid([[(title, 1) for title in ("", "Before", "After", "Kept (%)")]], [counts, moments], "lrrr")
        note = "Before is the sample of keep='all', after the model's other rules, as on missing values and singletons."
        return Table([grid], f"What keep={sample.options.keep!r} cost", notes=[note])

    def __repr__(self) -> str:
        reasons = "".join(f"\n  {reason}: {rows:,}" for reason, rows in self.dropped.items())
        return f"{self.rows_used:,} of {counted(self.rows_in_data, 'row')} used{reasons}"


@dataclass(frozen=True)
class ModelNames:
    """Stands in for the model where there is none, as in loaded results."""

    formula: str
    endog_names: str
    exog_names: list[str]
