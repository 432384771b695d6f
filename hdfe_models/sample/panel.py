"""Units and periods: lags by time value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import DataError, OptionError, check_count, counted, warn
from hdfe_models.sample.calendars import ASK_FOR_PERIODS, Calendar
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids, plain_index

# In a period with fewer rows, all may lack a lag by chance.
FEW_ROWS = 30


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

    def __init__(self, frame: Frame, names: PanelNames, fitted: "Panel | None" = None) -> None:
        self.frame, self.names, self._fitted = frame, names, fitted
        self._checked_lags: set[int] = set()
        for name in (names.unit, names.time):
            frame.column(name)

    def for_new_data(self, frame: Frame) -> "Panel":
        """The panel of a frame to predict on. A period is as long as in the fit, and lags may all be missing."""
        return Panel(frame, replace(self.names, needs_lags=False), fitted=self)

    @cached_property
    def _time_groups(self) -> Groups:
        return code_ids(self.frame.column(self.names.time))

    @cached_property
    def _times(self) -> pd.Series:
        """The value of each time group."""
        return pd.Series(plain_index(self.frame.column(self.names.time).take(self._time_groups.first_rows())))

    @cached_property
    def calendar(self) -> Calendar:
        if self._fitted is not None:
            return self._fitted.calendar
        if not len(self._times):
            raise DataError(f"The time column {self.names.time!r} is missing in every row.")
        return Calendar.infer(self._times, int(self.names.step))

    @cached_property
    def _period_of_time(self) -> Ints:
        calendar = self.calendar
        return calendar.periods(self._times) if len(self._times) else np.empty(0, np.int64)

    @cached_property
    def periods(self) -> Ints:
        """Each row's period, counted from the first; -1 where it is missing."""
        return np.append(self._period_of_time, -1)[self._time_groups.codes]

    def check_step(self, purpose: str) -> None:
        """Stop if no two consecutive periods occur."""
        if not (np.diff(np.sort(self._period_of_time)) == 1).any():
            raise DataError(
                f"{purpose} needs consecutive periods, but no two values of {self.names.time!r} are one step "
                f"({self.calendar.describe()}) apart. {self._step_advice()}"
            )

    def _step_advice(self) -> str:
        spacing = int(np.gcd.reduce(self._period_of_time))
        if spacing > 1:
            panel = (self.names.unit, self.names.time, spacing * self.names.step)
            return f"If periods are further apart, give the step: panel={panel!r}."
        if self.calendar.is_dated:
            return ASK_FOR_PERIODS
        return "If the waves are unevenly spaced, number them 1, 2, 3 and pass that column as the time."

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
        if self.names.needs_lags and self.calendar.is_finer_than_months:
            self._check_is_regular(np.diff(times)[owners[1:] == owners[:-1]])
        return order, starts

    def _check_is_regular(self, gaps: Ints) -> None:
        """Dates of interviews or hirings fill a daily calendar, although no unit is seen daily."""
        if 2 * np.count_nonzero(gaps == 1) < len(gaps):
            raise DataError(
                f"The dates in {self.names.time!r} follow no regular calendar: most rows of a {self.names.unit} are "
                f"more than {self.calendar.describe()} apart. {ASK_FOR_PERIODS}"
            )

    def lag(self, series: pd.Series, periods: int) -> pd.Series:
        """Each row's value that many periods earlier, or later if `periods` is negative."""
        source = self._source_rows(periods)
        values = as_numbers(series)
        if values is None:
            return pd.Series(series.array.take(source, allow_fill=True))
        if series.dtype.kind in "iu" and np.fmax.reduce(np.abs(values, dtype=float), initial=0) >= 2**53:
            return pd.Series(series.convert_dtypes().array.take(source, allow_fill=True))  # long ids merge as floats
        return pd.Series(np.append(values.astype(float, copy=False), np.nan)[source], copy=False)

    def _source_rows(self, periods: int) -> Ints:
        source, has_lag = np.full(self.frame.size, -1), np.zeros(self._time_groups.size, bool)
        if abs(periods) <= int(self._period_of_time.max(initial=-1)):
            _find_lags(*self._histories, self.periods, periods, self._time_groups.codes, source, has_lag)
        if self.names.needs_lags and periods not in self._checked_lags:
            self._check_lags(periods, has_lag)
            self._checked_lags.add(periods)
        return source

    def _check_lags(self, periods: int, has_lag: Bools) -> None:
        unit, time, last = self.names.unit, self.names.time, int(self._period_of_time.max())
        word, direction = ("lag", "earlier") if periods >= 0 else ("lead", "later")
        distance = self.calendar.describe(abs(periods))
        if not has_lag.any():
            advice = f"The data spans {counted(last + 1, 'period')}." if abs(periods) > last else self._step_advice()
            raise DataError(
                f"No {unit} has two rows {distance} apart in {time!r}, so every {word} is missing. {advice}"
            )
        wanted = self._period_of_time - periods
        lacking = ~has_lag & (wanted >= 0) & (wanted <= last)
        if not lacking.any():
            return
        lacking &= ~np.isin(wanted, self._period_of_time) | (self._time_groups.counts() >= FEW_ROWS)
        if lacking.any():
            warn(
                f"No row has a {word} in {counted(lacking.sum(), 'period')} of {time!r}, such as "
                f"{self._times[lacking].min()}, because no {unit} there has a row {distance} {direction}. Those rows "
                "are dropped. If the periods do follow each other, number them 1, 2, 3 and pass that as the time."
            )


def histories(units: Groups, periods: Ints) -> tuple[Ints, Ints]:
    """Rows in order of unit and period, and where each unit starts."""
    if periods.max() < 2 * len(periods) + 1000:
        by_time = Groups(periods.astype(np.int32), int(periods.max()) + 1).order()[0]
    else:
        by_time = np.argsort(periods, kind="stable")[(periods < 0).sum() :].astype(np.int32)
    order, starts = Groups(units.codes[by_time], units.size).order()
    return by_time[order], starts


@kernel
def _find_lags(order: Ints, starts: Ints, periods: Ints, lag: int, times: Ints, source: Ints, has_lag: Bools) -> None:
    for unit in range(len(starts) - 1):
        candidate, stop = starts[unit], starts[unit + 1]
        for position in range(starts[unit], stop):
            wanted = periods[order[position]] - lag
            while candidate < stop and periods[order[candidate]] < wanted:
                candidate += 1
            if candidate < stop and periods[order[candidate]] == wanted:
                source[order[position]] = order[candidate]
                has_lag[times[order[position]]] = True
