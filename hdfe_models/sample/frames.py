"""One read-only view of pandas, polars and pyarrow frames."""

import copy
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hdfe_models.errors import DataError, InputTypeError, suggest
from hdfe_models.sample.blanks import is_blank, visible_text
from hdfe_models.sample.conversion import NUMBER_TYPES, canonical, library_of

MOST_ROWS = 2**31 - 1  # rows and levels are numbered in 32 bits
_TEXT_SAMPLE = 5000
_MISSING_MARKS = ("", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")
_DIGITS = r"[$€£¥]?\s?[-+−–]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s?[%$€£¥]?"
_NUMBER = rf"'?[-+−–]?\s?{_DIGITS}[-−]?|[$€£¥]?\s?\({_DIGITS}\)"


class Frame:
    """Columns by name, each a Series whose rows are addressed by position.

    Whatever library the data comes from, a column has one of the few types of `conversion`.
    """

    def __init__(self, data: Any) -> None:
        self._extra: dict[str, pd.Series] = {}
        self._converted: dict[str, pd.Series] = {}
        if isinstance(data, pd.DataFrame):
            _check_size(len(data))
            # Later edits by the caller must not reach the results. Copy-on-write makes that free.
            copies_on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
            self._data = data.copy(deep=not copies_on_write)
            self.index = self._data.index
            labels = [*data.index.names, *data.columns]
        else:
            self._data, labels = _snapshot(data)
            _check_size(len(data))
            self.index = pd.RangeIndex(len(data))
        self._labels = {str(label): label for label in labels if label is not None}
        self._spellings: dict[str, list[str]] = {}
        for name in self._labels:
            self._spellings.setdefault(_normalised(name), []).append(name)
        self.size = len(self.index)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_converted": {}}

    @property
    def names(self) -> list[str]:
        return [*self._labels, *self._extra]

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._extra or _normalised(name) in self._spellings

    def column(self, name: str) -> pd.Series:
        """The same Series at each call, so it must not be changed."""
        if name in self._extra:
            return self._extra[name]
        if name not in self._converted:
            self._converted[name] = canonical(self._stored(self._label(name))).rename(name)
        return self._converted[name]

    def _label(self, name: str) -> Any:
        matches = [name] if name in self._labels else self._spellings.get(_normalised(name), [])
        if not matches:
            raise DataError(f"The data has no column {name!r}. {suggest(name, self.names)}")
        if len(matches) > 1:
            raise DataError(f"{name!r} could be any of the columns {', '.join(map(ascii, matches))}. Rename them.")
        return self._labels[matches[0]]

    def _stored(self, label: Any) -> Any:
        data = self._data
        if library_of(data) == "polars":
            return data.get_column(label)
        if not isinstance(data, pd.DataFrame):
            _check_once(label, data.column_names.count(label))
            return data.column(label)
        if label not in data.columns:
            _check_once(label, data.index.names.count(label))
            return pd.Series(self.index.get_level_values(label))
        values = data[label]
        if isinstance(values, pd.DataFrame):
            _check_once(label, values.shape[1])
            return values.iloc[:, 0]
        return values

    def add(self, name: str, values: Any) -> None:
        """Hold one value per row under this name, beside the caller's columns."""
        self._extra[name] = self.aligned(values, name).copy()

    def with_column(self, name: str, values: Any) -> "Frame":
        frame = copy.copy(self)
        frame._extra, frame._converted = dict(self._extra), self._converted
        frame.add(name, values)
        return frame

    def aligned(self, values: Any, role: str) -> pd.Series:
        """A column name or one value per row, as a Series. A Series is matched by its index."""
        if isinstance(values, str):
            return self.column(values)
        if isinstance(values, pd.Series):
            if isinstance(self._data, pd.DataFrame) and not values.index.equals(self.index):
                if not values.index.is_unique or not self.index.isin(values.index).all():
                    raise DataError(
                        f"The index of {role} does not match the data's. Pass a column name, or an array in row order."
                    )
                values = values.reindex(self.index)
            series = canonical(values)
        elif library_of(values) in ("polars", "pyarrow") and hasattr(values, "is_null"):
            series = canonical(values)
        elif np.ndim(values) == 1:
            series = canonical(pd.Series(values))
        else:
            raise InputTypeError(f"{role} must be a column name or one value per row, not {type(values).__name__}.")
        if len(series) != self.size:
            raise DataError(f"{role} has {len(series):,} values, but the data has {self.size:,} rows.")
        return series.rename(role)


def _normalised(name: object) -> str:
    """As Python reads a name in code, so that a decomposed accent equals a composed one."""
    return unicodedata.normalize("NFKC", str(name)).lstrip("\ufeff")


def _check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise DataError(f"The data has {rows:,} rows, above the limit of {MOST_ROWS:,}. Pass a Dask frame or a sample.")


def _check_once(label: Any, count: int) -> None:
    if count > 1:
        raise DataError(f"The data has {count} columns named {label!r}. Rename or drop all but one.")


def _snapshot(data: Any) -> tuple[Any, list[str]]:
    """A polars or Arrow frame that the caller cannot change, and its column names."""
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return data, data.column_names
    import narwhals.stable.v1 as nw

    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        advice = "Call .collect() on it first." if hasattr(data, "collect") else "Wrap it in pandas.DataFrame(...)."
        raise InputTypeError(f"The data must be a pandas, polars or pyarrow frame, not {type(data).__name__}. {advice}")
    return frame.to_polars().clone() if frame.implementation.is_polars() else frame.to_arrow(), frame.columns


def as_numbers(series: pd.Series) -> np.ndarray | None:
    """The values as a numeric array with NaN for missing ones, or None if they are not numbers."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype) or dtype.kind not in "biufO":
        return None
    if not isinstance(dtype, np.dtype) or dtype.kind == "O" or not dtype.isnative or dtype.char in "eg":
        series = canonical(series)
    if series.dtype.kind in "biuf":
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    if series.dtype == object and all(isinstance(value, NUMBER_TYPES) for value in series.to_numpy()):
        return series.to_numpy(float)  # decimals, long integers and mixtures
    return None


def require_numbers(series: pd.Series) -> np.ndarray:
    values = as_numbers(series)
    if values is not None:
        return values
    reject_numbers_as_text(series)
    example = next((value for value in series.dropna() if not is_blank(value)), None)
    if example is None:
        raise DataError(f"{series.name!r} is missing in every row. Check how it was built.")
    remedy = "Convert it to numbers first."
    if isinstance(series.dtype, pd.CategoricalDtype) and infer_dtype(series.cat.categories).startswith(("str", "mix")):
        remedy += " If these are Stata's value labels, read the file with read_stata(..., convert_categoricals=False)."
    raise DataError(
        f"{series.name!r} must be numeric, but it holds {series.dtype} values such as {example!r}. {remedy}"
    )


def reject_numbers_as_text(series: pd.Series) -> None:
    """Stop where text that is mostly numbers would otherwise turn into dummies."""
    if not (series.dtype == object or isinstance(series.dtype, pd.StringDtype)):
        return
    try:
        distinct = pd.Series(series.unique(), dtype=object).dropna()
    except TypeError:  # lists, which are refused where they are coded
        return
    some = distinct.iloc[:_TEXT_SAMPLE]
    if not any(isinstance(value, str | bytes) for value in some):
        return
    text = some.map(lambda value: visible_text(value if isinstance(value, bytes) else str(value))).astype(object)
    text = text[~text.str.lower().isin(_MISSING_MARKS)]
    if not len(text) or text.str.fullmatch(_NUMBER).mean() <= 0.5:
        return
    unreadable = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    example = (unreadable if len(unreadable) else distinct).iloc[0]
    raise DataError(
        f"Column {series.name!r} holds numbers stored as text, such as {example!r}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal= and na_values=. If the values are "
        f"categories, write C({series.name})."
    )
