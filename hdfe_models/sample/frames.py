"""One read-only view of pandas, polars and pyarrow frames."""

import copy
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError, InputTypeError, suggest

_TEXT_SAMPLE = 5000
_MISSING_MARKS = ("", ".", "-", "na", "n/a", "nan", "null")


class Frame:
    """Columns by name, each a Series whose rows are addressed by position."""

    def __init__(self, data: Any) -> None:
        self._extra: dict[str, pd.Series] = {}
        if isinstance(data, pd.DataFrame):
            # Later edits by the caller must not reach the results. Copy-on-write makes that free.
            copies_on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
            self._data = data.copy(deep=not copies_on_write)
            self.index = self._data.index
            self._labels = {str(name): name for name in (*data.index.names, *data.columns) if name is not None}
        else:
            self._data = _narwhals(data).clone().to_native()
            self.index = pd.RangeIndex(len(data))
            self._labels = {name: name for name in _narwhals(data).columns}
        self.size = len(self.index)

    @property
    def names(self) -> list[str]:
        return [*self._labels, *self._extra]

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._extra

    def column(self, name: str) -> pd.Series:
        if name in self._extra:
            return self._extra[name]
        if name not in self._labels:
            raise DataError(f"The data has no column {name!r}. {suggest(name, self.names)}")
        label = self._labels[name]
        if not isinstance(self._data, pd.DataFrame):
            return _to_pandas(_narwhals(self._data).get_column(label)).rename(name)
        values = self._data[label] if label in self._data.columns else pd.Series(self.index.get_level_values(label))
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data has {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
        return values.reset_index(drop=True).rename(name)

    def add(self, name: str, values: Any) -> None:
        """Hold one value per row under this name, beside the caller's columns."""
        self._extra[name] = self.aligned(values, name).copy()

    def with_column(self, name: str, values: Any) -> "Frame":
        frame = copy.copy(self)
        frame._extra = dict(self._extra)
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
            series = values.reset_index(drop=True)
        elif type(values).__module__.startswith(("polars", "pyarrow")) and not hasattr(values, "columns"):
            series = _to_pandas(_narwhals_series(values))
        elif np.ndim(values) == 1:
            series = pd.Series(values)
        else:
            raise InputTypeError(f"{role} must be a column name or one value per row, not {type(values).__name__}.")
        if len(series) != self.size:
            raise DataError(f"{role} has {len(series):,} values, but the data has {self.size:,} rows.")
        return series.rename(role)


def _narwhals(data: Any) -> Any:
    import narwhals.stable.v1 as nw

    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        advice = "Call .collect() on it first." if hasattr(data, "collect") else "Wrap it in pandas.DataFrame(...)."
        raise InputTypeError(f"The data must be a pandas, polars or pyarrow frame, not {type(data).__name__}. {advice}")
    return frame


def _narwhals_series(values: Any) -> Any:
    import narwhals.stable.v1 as nw

    if type(values).__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
        import pyarrow

        values = pyarrow.chunked_array([values])
    return nw.from_native(values, series_only=True)


def _to_pandas(series: Any) -> pd.Series:
    import narwhals.stable.v1 as nw

    if series.dtype.is_integer() and series.null_count():
        # The usual conversion goes through floats, where ids above 2**53 collide.
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    if series.dtype.is_integer() or series.dtype.is_float():
        return pd.Series(series.to_numpy(), copy=False)
    if series.dtype == nw.Boolean:
        return pd.Series((series.cast(nw.Float64) if series.null_count() else series).to_numpy())
    try:
        return series.to_pandas()
    except ImportError:  # polars without pyarrow
        return pd.Series(series.to_numpy())


def as_numbers(series: pd.Series) -> np.ndarray | None:
    """The values as a numeric array with NaN for missing ones, or None if they are not numbers."""
    kind = series.dtype.kind
    if isinstance(series.dtype, np.dtype) and kind in "biuf":
        values = series.to_numpy()
        odd = not values.dtype.isnative or (kind == "f" and values.itemsize not in (4, 8))
        return values.astype(float) if odd else values
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    if kind not in "biuf":
        present = series.dropna()
        if kind != "O" or not all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in present):
            return None
        return series.astype(object).where(series.notna(), np.nan).to_numpy(float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def require_numbers(series: pd.Series) -> np.ndarray:
    values = as_numbers(series)
    if values is None:
        reject_numbers_as_text(series)
        raise DataError(
            f"{series.name!r} must be numeric, but it holds {series.dtype} values such as "
            f"{series.dropna().iloc[0]!r}. Convert it to numbers first."
            if series.notna().any()
            else f"{series.name!r} is missing in every row. Check how it was built."
        )
    return values


def reject_numbers_as_text(series: pd.Series) -> None:
    """Stop where text that is mostly numbers would otherwise turn into dummies."""
    if series.dtype.kind not in "OUS" or isinstance(series.dtype, pd.CategoricalDtype):
        return
    distinct = pd.Series(series.dropna().unique(), dtype=object)
    text = distinct.iloc[:_TEXT_SAMPLE].astype(str).str.strip()
    text = text[~text.str.lower().isin(_MISSING_MARKS)]
    numeric = text.str.fullmatch(r"[-+−]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%€]?")
    if not len(text) or numeric.mean() <= 0.5:
        return
    unreadable = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    example = (unreadable if len(unreadable) else distinct).iloc[0]
    raise DataError(
        f"Column {series.name!r} holds numbers stored as text, such as {example!r}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal= and na_values=. If the values are "
        f"categories, write C({series.name})."
    )
