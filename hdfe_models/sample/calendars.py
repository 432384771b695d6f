"""What one period is, for dates, periods, codes such as 200112, and plain numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError
from hdfe_models.sample.frames import as_numbers

ASK_FOR_PERIODS = (
    "Say what one period is: make the column periods, as with df['date'].dt.to_period('M'), or whole numbers."
)
_NUMBERS, _DATES, _PERIODS = "whole numbers", "dates", "periods"
_YYYYQ, _YYYYMM, _YYYYMMDD = "codes such as 20014", "codes such as 200112", "codes such as 20011231"
# What follows the year in a code: the power of ten that it fills, and its largest value.
_CODES = {_YYYYQ: (10, 4), _YYYYMM: (100, 12), _YYYYMMDD: (10_000, 1231)}
_YEARS = (1800, 2200)
# The multiples of a unit in which a step may count, the longest first.
_STEP_UNITS = {"month": (12, 6, 3, 1), "day": (7, 1)}


@dataclass(frozen=True)
class Calendar:
    """Times are written in `notation` and counted in `unit`s, of which `stride` make one period."""

    notation: str
    unit: str
    stride: int

    @classmethod
    def infer(cls, distinct: pd.Series, step: int) -> "Calendar":
        notation = _notation(distinct, step)
        if notation == _NUMBERS:
            return cls(notation=notation, unit="number", stride=step)
        if notation == _PERIODS:
            return cls(notation=notation, unit=str(distinct.dtype), stride=step)
        dates = _dates(distinct, notation)
        unit = _unit(dates)
        counts = _count(dates, unit)
        spacing = int(np.gcd.reduce(counts - counts.min()))
        odd_days = unit == "day" and step == 1 and spacing > 1 and spacing % 7
        if odd_days or len(np.unique(counts)) < len(counts):
            raise DataError(f"The dates in {distinct.name!r} follow no regular calendar. {ASK_FOR_PERIODS}")
        if step == 1:
            return cls(notation=notation, unit=unit, stride=spacing or 1)
        strides = [step * length for length in _STEP_UNITS.get(unit, (1,))]
        stride = next((stride for stride in strides if spacing % stride == 0), step)
        return cls(notation=notation, unit=unit, stride=stride)

    @property
    def is_dated(self) -> bool:
        return self.notation not in (_NUMBERS, _PERIODS)

    @property
    def is_finer_than_months(self) -> bool:
        return self.is_dated and self.unit != "month"

    def describe(self, periods: int = 1) -> str:
        """A length of time, such as '3 months'."""
        length = periods * self.stride
        return f"{length} {self.unit}{'' if length == 1 else 's'}" if self.is_dated else str(length)

    def periods(self, distinct: pd.Series) -> Ints:
        """Each time's period, counted from the first."""
        if not self._reads(distinct):
            expected = self.unit if self.notation == _PERIODS else self.notation
            raise DataError(f"The model was fitted with {expected} in {distinct.name!r}. Give new data the same.")
        if self.notation == _NUMBERS:
            counts = _whole_numbers(distinct)
        elif self.notation == _PERIODS:
            counts = distinct.array.asi8 // distinct.dt.freq.n
        else:
            counts = _count(_dates(distinct, self.notation), self.unit)
        counts = counts - counts.min()
        stride = min(self.stride, int(counts.max()) + 1)  # a longer one may not fit in 64 bits
        if (counts % stride).any():
            raise DataError(
                f"The values of {distinct.name!r} are not multiples of {self.describe()} apart. Fix the step."
            )
        return counts // stride

    def _reads(self, distinct: pd.Series) -> bool:
        if self.notation == _PERIODS:
            return str(distinct.dtype) == self.unit
        if self.notation == _DATES:
            return _holds_dates(distinct)
        if as_numbers(distinct) is None:
            return False
        return self.notation == _NUMBERS or _are_codes(_whole_numbers(distinct), self.notation)


def _holds_dates(distinct: pd.Series) -> bool:
    return distinct.dtype.kind == "M" or infer_dtype(distinct) in ("date", "datetime")


def _notation(distinct: pd.Series, step: int) -> str:
    if isinstance(distinct.dtype, pd.PeriodDtype):
        return _PERIODS
    if _holds_dates(distinct):
        return _DATES
    values = _whole_numbers(distinct)
    notation = next((notation for notation in _CODES if _are_codes(values, notation)), _NUMBERS)
    if notation == _NUMBERS or step % min(_CODES[notation][0], 100) == 0:  # 200112 and 200212 are 100 apart
        return _NUMBERS
    # Five digits within one "year" may as well be Stata's count of days.
    return _NUMBERS if notation == _YYYYQ and np.ptp(values // 10) == 0 else notation


def _whole_numbers(distinct: pd.Series) -> Ints:
    values = as_numbers(distinct)
    if values is None:
        raise DataError(
            f"The time column {distinct.name!r} holds {distinct.dtype} values such as {distinct.iloc[0]!r}. Convert it "
            "to whole numbers, to dates with pandas.to_datetime, or to periods with .dt.to_period('M')."
        )
    rounded = np.round(values.astype(float))
    whole = (np.abs(rounded) < 2.0**62) & (rounded == values.astype(float))
    if not whole.all():
        raise DataError(
            f"The time column {distinct.name!r} has no step that can be told, as it holds {values[~whole][0]}. "
            f"{ASK_FOR_PERIODS}"
        )
    return values.astype(np.int64)


def _are_codes(values: Ints, notation: str) -> bool:
    base, largest = _CODES[notation]
    years, rest = np.divmod(values, base)
    if years.min() < _YEARS[0] or years.max() > _YEARS[1] or rest.min() < 1 or rest.max() > largest:
        return False
    return notation != _YYYYMMDD or not pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce").hasnans


def _dates(distinct: pd.Series, notation: str) -> pd.DatetimeIndex:
    """On the local clock, where a day is a day in summer too."""
    if notation == _DATES and distinct.dtype != object and not isinstance(distinct.dtype, pd.ArrowDtype):
        return pd.DatetimeIndex(distinct).tz_localize(None)
    if notation == _DATES:
        return pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in distinct])
    values = _whole_numbers(distinct)
    if notation == _YYYYQ:
        values = values // 10 * 100 + values % 10 * 3
    return pd.to_datetime((values if notation == _YYYYMMDD else values * 100 + 1).astype(str), format="%Y%m%d")


def _unit(dates: pd.DatetimeIndex) -> str:
    def is_one_per(unit: str) -> bool:
        return len(np.unique(_count(dates, unit))) == len(dates)

    # A month's last working day, or its third Friday, wanders within a week.
    days_into_month, days_left = np.asarray(dates.day), np.asarray(dates.days_in_month - dates.day)
    if is_one_per("month") and min(np.ptp(days_into_month), np.ptp(days_left)) < 7:
        return "month"
    gaps = np.diff(np.sort(_count(dates, "day")))
    if np.gcd.reduce(gaps) != 1:
        return "day"
    if (dates.day_of_year % 7 == 1).all() and dates.day_of_year.max() < 365:
        return "Stata week"
    if gaps.min() > 3 and is_one_per("week"):
        return "week"
    return "working day" if dates.day_of_week.max() < 5 and gaps.sum() >= 7 else "day"


def _count(dates: pd.DatetimeIndex, unit: str) -> Ints:
    if unit == "month":
        return np.asarray(dates.year * 12 + dates.month, np.int64)
    if unit == "Stata week":  # 52 a year, each year's first starting on 1 January
        return np.asarray(dates.year * 52 + np.minimum((dates.day_of_year - 1) // 7, 51), np.int64)
    days, monday = dates.to_numpy().astype("datetime64[D]"), np.datetime64("1970-01-05")
    if unit == "working day":
        return np.asarray(np.busday_count(monday, days), np.int64)
    return (days - monday).astype(np.int64) // (7 if unit == "week" else 1)
