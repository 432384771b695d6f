"""Columns as categories, and the columns that must not become dummies unasked."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hdfe_models.errors import DataError, warn
from hdfe_models.sample.blanks import is_blank
from hdfe_models.sample.conversion import NUMBER_TYPES, canonical
from hdfe_models.sample.frames import reject_numbers_as_text
from hdfe_models.sample.ids import code_ids, missing_rows, plain_index

__all__ = ["as_categories", "check_regressor", "is_blank", "without_blanks"]

_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


def as_categories(series: pd.Series) -> pd.Series:
    """A categorical of the values that occur, sorted or in the column's own order. Blanks are missing."""
    groups = code_ids(series)
    used = np.flatnonzero(groups.counts())
    distinct = _sorted(canonical(series.take(groups.first_rows()[used])))
    rank_of = np.full(groups.size + 1, -1, np.int32)
    rank_of[used[distinct.index]] = np.arange(len(used))
    levels = plain_index(distinct).rename(None)
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
    values = pd.Categorical.from_codes(rank_of[groups.codes], levels, ordered, validate=False)
    return pd.Series(values, series.index, name=series.name)


def _sorted(distinct: pd.Series) -> pd.Series:
    try:
        return distinct.sort_values()
    except TypeError:  # values of mixed types
        return distinct.sort_values(key=lambda values: values.map(str))


def without_blanks(series: pd.Series) -> pd.Series:
    """The same values, with blanks missing."""
    missing = missing_rows(series)
    if not missing.any():
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_categories([level for level in series.cat.categories if is_blank(level)])
    return series.mask(missing)


def check_regressor(series: pd.Series) -> None:
    """Stop where a column that is not numeric, and stands outside C(), was hardly meant as dummies."""
    name = series.name
    if isinstance(series.dtype, pd.CategoricalDtype):
        _check_value_labels(series)
        return
    kind = infer_dtype(series.dropna().iloc[:100]) if series.dtype == object else str(series.dtype)
    if series.dtype.kind in "mMc" or isinstance(series.dtype, pd.PeriodDtype) or kind in (*_TIMES, "complex"):
        raise DataError(
            f"{name!r} holds {kind} values, which cannot be a regressor. Convert it to a number, "
            f"or write C({name}) for one dummy per value."
        )
    reject_numbers_as_text(series)


def _check_value_labels(series: pd.Series) -> None:
    """read_stata makes a categorical of any column with a value label, and leaves the other values numbers."""
    if series.cat.categories.dtype != object:
        return
    levels = [level for level in series.cat.categories if not is_blank(level)]
    numbers = [level for level in levels if isinstance(level, NUMBER_TYPES)]
    labels = [level for level in levels if isinstance(level, str)]
    if not numbers or not labels:
        return
    message = (
        f"{series.name!r} mixes numbers such as {numbers[0]} with value labels such as {labels[0]!r}, so each value "
        "would get a dummy. For a slope, read the file with read_stata(..., convert_categoricals=False), and set "
        f"any codes for missing values to NaN. For dummies, write C({series.name})."
    )
    if len(numbers) > len(labels):
        raise DataError(message)
    warn(message)
