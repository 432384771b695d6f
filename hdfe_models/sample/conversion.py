"""A column of any library, as a pandas Series of one of a few types.

- Numbers and booleans are numpy's. Integers and booleans with missing values are pandas' nullable ones,
  because ids above 2**53 would collide as floats.
- Text is pandas' `str` with NaN for missing values, or Python objects.
- Dictionaries, enums and categoricals are `category`.
- Times and periods keep their pandas types. Whatever is left, such as bytes, holds Python objects.
"""

import numbers
from contextlib import suppress
from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hdfe_models.sample.blanks import is_blank

NUMBER_TYPES = (numbers.Real, Decimal, np.bool_)
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_NUMPY_TYPES = {"floating": ("float64",), "boolean": ("bool",), "integer": ("int64", "uint64")}
_FIRST_ROWS = 100


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def canonical(values: Any) -> pd.Series:
    """From a pandas or polars Series or an Arrow array. Rows are addressed by position."""
    if library_of(values) == "polars":
        return _from_polars(values)
    if library_of(values) == "pyarrow":
        return _from_arrow(values)
    is_by_position = isinstance(values.index, pd.RangeIndex) and (values.index.start, values.index.step) == (0, 1)
    return _from_pandas(values if is_by_position and values.index.name is None else values.reset_index(drop=True))


def _from_pandas(series: pd.Series) -> pd.Series:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _from_numpy(series)
    if isinstance(dtype, pd.CategoricalDtype):
        if isinstance(dtype.categories.dtype, np.dtype | pd.StringDtype):
            return series
        levels = canonical(pd.Series(dtype.categories))
        return _categorical(series.array.codes, levels, dtype.ordered)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        # Formulas may use the .dt, .list and .struct accessors of these.
        if pyarrow.types.is_date(dtype.pyarrow_dtype) or pyarrow.types.is_nested(dtype.pyarrow_dtype):
            return series
        return _from_arrow(series.array.__arrow_array__())
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        if dtype.storage == "pyarrow":
            return _from_arrow(series.array.__arrow_array__())
        return pd.Series(series.to_numpy(object, na_value=np.nan), dtype=object)
    if isinstance(dtype, pd.SparseDtype):
        return _from_numpy(pd.Series(np.asarray(series)))
    if isinstance(series.array, _MASKED):
        if dtype.kind == "f":
            return pd.Series(series.to_numpy(dtype.numpy_dtype, na_value=np.nan), copy=False)
        return series if series.hasnans else pd.Series(series.to_numpy(dtype.numpy_dtype), copy=False)
    return series


def _from_numpy(series: pd.Series) -> pd.Series:
    dtype = series.dtype
    if dtype.kind in "OSUT":
        return _from_objects(series if dtype.kind == "O" else series.astype(object))
    if dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return series.astype(float)
    return series if dtype.isnative else pd.Series(series.to_numpy().astype(dtype.newbyteorder("=")))


def _from_objects(series: pd.Series) -> pd.Series:
    """Numbers among which only blanks stand, as from a spreadsheet or read_stata, become numbers."""
    values = series.to_numpy()
    if not all(isinstance(value, NUMBER_TYPES) or is_blank(value) for value in values[:_FIRST_ROWS]):
        return series
    kind, missing = infer_dtype(values), pd.isna(values)
    if kind.startswith(("mixed", "unknown")):
        others = np.flatnonzero([not isinstance(value, NUMBER_TYPES) for value in values])
        if not all(map(is_blank, values[others])):
            return series
        missing[others] = True
    if missing.all():
        return pd.Series(np.full(len(values), np.nan))
    present = values[~missing]
    kind = infer_dtype(present)
    if kind == "decimal" and all(value.as_tuple().exponent == 0 for value in present):
        kind, present = "integer", np.array([int(value) for value in present], object)
    for dtype in _NUMPY_TYPES.get(kind, ()):
        with suppress(OverflowError):
            filled = np.zeros(len(values), dtype)
            filled[~missing] = present
            return _with_missing(filled, missing)
    kept = np.full(len(values), np.nan, object)
    kept[~missing] = present
    return pd.Series(kept, dtype=object)


def _with_missing(filled: np.ndarray, missing: np.ndarray) -> pd.Series:
    if not missing.any():
        return pd.Series(filled, copy=False)
    if filled.dtype.kind == "f":
        return pd.Series(np.where(missing, np.nan, filled), copy=False)
    masked = pd.arrays.BooleanArray if filled.dtype.kind == "b" else pd.arrays.IntegerArray
    return pd.Series(masked(filled, missing), copy=False)


def _categorical(positions: np.ndarray, levels: pd.Series, ordered: bool) -> pd.Series:
    """Unlike pandas' categories, the levels may repeat or be missing. Position -1 is a missing row."""
    categories = pd.Index(levels, tupleize_cols=False)
    if categories.hasnans or not categories.is_unique:
        codes, categories = categories.factorize()
        positions = np.append(codes, -1)[positions]
    return pd.Series(pd.Categorical.from_codes(positions, categories.rename(None), ordered, validate=False))


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow as pa
    import pyarrow.compute as pc

    values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    kind, types = values.type, pa.types
    if types.is_dictionary(kind):
        return _from_dictionary(values)
    if types.is_run_end_encoded(kind):
        return _from_arrow(pc.run_end_decode(values))
    if str(kind) in ("string", "large_string", "string_view"):
        return pd.Series(_text_dtype().__from_arrow__(values.cast(pa.large_string())), copy=False)
    if str(kind) == "binary_view":
        values = values.cast(pa.large_binary())
    if types.is_decimal(kind) and kind.scale == 0:
        with suppress(pa.ArrowException):  # too long for an integer
            return _from_arrow(values.cast(pa.int64()))
    if (types.is_integer(kind) or types.is_boolean(kind)) and values.null_count:
        filled = values.fill_null(False if types.is_boolean(kind) else 0)
        return _with_missing(filled.to_numpy(), values.is_null().to_numpy())
    if types.is_integer(kind) or types.is_floating(kind):
        return _from_numpy(pd.Series(values.to_numpy(), copy=False))
    return _from_pandas(values.to_pandas(date_as_object=False))


def _text_dtype() -> Any:
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:  # pandas 2.2
        return pd.StringDtype("pyarrow_numpy")


def _from_dictionary(values: Any) -> pd.Series:
    import pyarrow as pa

    with suppress(pa.ArrowException):  # a shortcut, which fails for nulls among the levels and for narrow indices
        values = pa.chunked_array([values.unify_dictionaries().combine_chunks()])
    positions, start = [np.empty(0, np.int64)], 0
    for chunk in values.chunks:
        indices = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        positions.append(np.where(indices < 0, -1, indices + start) if start else indices)
        start += len(chunk.dictionary)
    levels = _from_arrow(pa.chunked_array([chunk.dictionary for chunk in values.chunks], values.type.value_type))
    return _categorical(np.concatenate(positions), levels, values.type.ordered)


def _from_polars(series: Any) -> pd.Series:
    import polars as pl

    dtype = series.dtype
    if dtype == pl.Enum:
        positions = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return _categorical(positions, _from_polars(dtype.categories), ordered=True)
    if dtype == pl.Categorical:
        return _from_polars_categorical(series)
    if str(dtype) in ("Int128", "UInt128") or (dtype == pl.Decimal and dtype.scale == 0):
        narrow = series.cast(pl.Int64, strict=False)
        return _from_polars(narrow) if narrow.null_count() == series.null_count() else _from_list(series)
    if dtype.is_integer() or dtype == pl.Boolean:
        if series.null_count():
            return _with_missing(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
        return pd.Series(series.to_numpy(), copy=False)
    if dtype.is_float() or dtype in (pl.Date, pl.Duration):
        return _from_numpy(pd.Series(series.to_numpy(), copy=False))
    if dtype == pl.Datetime:
        times = pd.Series(series.to_numpy())
        return times.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone) if dtype.time_zone else times
    if dtype != pl.Object and not dtype.is_nested() and find_spec("pyarrow"):
        return _from_arrow(series.to_arrow())
    return _from_list(series)


def _from_list(series: Any) -> pd.Series:
    return _from_objects(pd.Series(series.to_list(), dtype=object))


def _from_polars_categorical(series: Any) -> pd.Series:
    """Its codes depend on what else the process has read, so the levels are sorted, as polars sorts them."""
    import polars as pl

    distinct = series.unique().drop_nulls()
    names = distinct.cast(pl.String)
    order = names.arg_sort()
    codes = distinct.to_physical().gather(order).to_numpy()
    position_of = np.full(int(codes.max(initial=0)) + 2, -1, np.int32)
    position_of[codes] = np.arange(len(codes))
    positions = position_of[series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()]
    return _categorical(positions, _from_polars(names.gather(order)), ordered=False)
