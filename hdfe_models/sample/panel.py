"""Units and periods: lags by time value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, OptionError, check_count
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids

_ASK_FOR_STEP = (
    "Say what one period is: make the column periods, as with df['date'].dt.to_period('M'), or whole numbers."
)


@dataclass(frozen=True)
class PanelNames:
    unit: str
    time: str
    step: int = 1
    needs_lags: bool = True  # new data may have none, and is then predicted as NaN

    @classmethod
    def read(cls, panel: Any) -> "PanelNames":
        if not isinstance(panel, tuple | list) or len(panel) not in (2, 3):
            raise OptionError(f"panel must name the unit and the time, as in ('worker', 'year'), not {panel!r}.")
        names = cls(*panel)
        check_count("The step of panel", names.step, 1)
        return names


class Panel:
    """The time structure of the whole frame, before any row is filtered."""

    def __init__(self, frame: Frame, names: PanelNames) -> None:
        self.frame, self.names = frame, names
        for name in (names.unit, names.time):
            frame.column(name)

    @cached_property
    def periods(self) -> Ints:
        """Each row's period, counted from the first; -1 where it is missing."""
        series = self.frame.column(self.names.time)
        codes = code_ids(series)
        used = np.flatnonzero(codes.counts())
        if not len(used):
            raise DataError(f"The time column {series.name!r} is missing in every row.")
        times = _whole_times(series.take(codes.first_rows()[used]))
        times -= times.min()
        if (times % self.names.step).any():
            raise DataError(
                f"The values of {series.name!r} are not multiples of {self.names.step} apart. Fix the step."
            )
        period_of = np.full(codes.size + 1, -1)
        period_of[used] = times // self.names.step
        return period_of[codes.codes]

    @cached_property
    def _histories(self) -> tuple[Ints, Ints]:
        units = code_ids(self.frame.column(self.names.unit))
        order, starts = histories(units, self.periods)
        times, owners = self.periods[order], units.codes[order]
        repeated = np.flatnonzero((times[1:] == times[:-1]) & (owners[1:] == owners[:-1]))
        if len(repeated):
            unit, time = self.names.unit, self.names.time
            example = ", ".join(f"{name}={self.frame.column(name).iloc[order[repeated[0]]]}" for name in (unit, time))
            raise DataError(
                f"Lags need one row per ({unit}, {time}), but {len(repeated):,} are repeated, for example {example}. "
                "Keep one row per pair, such as the best-paid job."
            )
        return order, starts

    def lag(self, series: pd.Series, periods: int) -> pd.Series:
        source = np.full(self.frame.size, -1)
        _find_lags(*self._histories, self.periods, periods, source)
        if source.max() < 0 and self.names.needs_lags:
            raise DataError(
                f"No {self.names.unit} has two rows {abs(periods) * self.names.step} apart in {self.names.time!r}, "
                "so every lag is missing. If periods are further apart, give the step: "
                f"panel=({self.names.unit!r}, {self.names.time!r}, 2)."
            )
        values = as_numbers(series)
        if values is None:
            return pd.Series(series.array.take(source, allow_fill=True))
        return pd.Series(np.append(values.astype(float, copy=False), np.nan)[source], copy=False)


def histories(units: Groups, periods: Ints) -> tuple[Ints, Ints]:
    """Rows in order of unit and period, and where each unit starts."""
    if periods.max() < 2 * len(periods) + 1000:
        by_time = Groups(periods.astype(np.int32), int(periods.max()) + 1).order()[0]
    else:
        by_time = np.argsort(periods, kind="stable")[(periods < 0).sum() :].astype(np.int32)
    order, starts = Groups(units.codes[by_time], units.size).order()
    return by_time[order], starts


def _whole_times(distinct: pd.Series) -> Ints:
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.cat.categories.dtype)
    if isinstance(distinct.dtype, pd.PeriodDtype):
        return distinct.array.asi8 // distinct.dt.freq.n
    if distinct.dtype.kind == "M" or pd.api.types.infer_dtype(distinct) in ("date", "datetime"):
        dates = pd.DatetimeIndex(distinct.tolist())
        months = np.asarray(dates.year * 12 + dates.month, np.int64)
        step = int(np.gcd.reduce(months - months.min())) or 1
        regular = (dates.day.nunique() == 1 or dates.is_month_end.all()) and len(set(months)) == len(months)
        if regular and step in (1, 3, 6, 12):
            return months // step
        raise DataError(f"The dates in {distinct.name!r} show no yearly, quarterly or monthly step. {_ASK_FOR_STEP}")
    values = as_numbers(distinct)
    if values is None or not np.isfinite(values).all() or (values != np.round(values)).any():
        raise DataError(f"The time column {distinct.name!r} has no step that can be told. {_ASK_FOR_STEP}")
    return values.astype(np.int64)


@kernel
def _find_lags(order: Ints, starts: Ints, periods: Ints, lag: int, source: Ints) -> None:
    for unit in range(len(starts) - 1):
        candidate, stop = starts[unit], starts[unit + 1]
        for position in range(starts[unit], stop):
            wanted = periods[order[position]] - lag
            while candidate < stop and periods[order[candidate]] < wanted:
                candidate += 1
            if candidate < stop and periods[order[candidate]] == wanted:
                source[order[position]] = order[candidate]
