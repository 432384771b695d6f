"""Ids of any type to integer codes, and back to labels."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from hdfe_models.core.groups import Groups
from hdfe_models.core.hashing import numbered, scrambled
from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import DataError, warn
from hdfe_models.sample.conversion import canonical
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.spelling import Levels
from hdfe_models.sample.strings import code_strings, pack

_FEW_ROWS, _FEW_NUMBERS = 100_000, 30_000  # which pandas codes quickly enough
# A column is coded again as a cluster or as the panel's unit, and should not warn again.
_reviewed: WeakValueDictionary[int, pd.Series] = WeakValueDictionary()


def code_ids(series: pd.Series) -> Groups:
    """Codes over all rows in order of first appearance, with -1 for a missing or blank id.

    Registers come stacked by year and firm, so this order puts colleagues next to each other, and
    later passes over the rows and levels then stay in the cache.
    """
    values = canonical(series)
    values = values if values.name is series.name else values.rename(series.name)
    groups, levels = _code(values)
    if id(series) not in _reviewed:
        if levels is not None:
            levels.warn_if_misspelt(series.name)
        elif values.dtype.kind == "f":
            _warn_if_rounded(values.to_numpy(), series.name)
        _reviewed[id(series)] = series
    return _without_blanks(groups, levels)


def mark_reviewed(series: pd.Series) -> pd.Series:
    """Keep `code_ids` from warning about a column whose levels are reviewed elsewhere."""
    _reviewed[id(series)] = series
    return series


def missing_rows(series: pd.Series) -> Bools:
    """The rows that are missing or blank."""
    series = canonical(series)
    if _may_hold_text(series.dtype):
        with suppress(DataError):  # lists have no levels, but code in a formula may use them
            return _without_blanks(*_code(series)).codes < 0
    return np.asarray(series.isna())


def _may_hold_text(dtype: object) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return _may_hold_text(dtype.categories.dtype)
    return isinstance(dtype, pd.StringDtype) or (isinstance(dtype, np.dtype) and dtype.kind == "O")


def _code(series: pd.Series) -> tuple[Groups, Levels | None]:
    """The codes with blanks still among them, and the levels if they may be text."""
    dtype, may_hold_text = series.dtype, _may_hold_text(series.dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        positions = series.array.codes
        groups = _by_appearance(positions, 0, len(dtype.categories))
        return groups, Levels(pd.Series(dtype.categories), positions[groups.first_rows()]) if may_hold_text else None
    if dtype.kind == "f":
        series = series + 0.0  # merges -0.0 into 0.0
    elif dtype.kind in "iu" and len(series) and isinstance(dtype, np.dtype):
        values = series.to_numpy()
        low, high = values.min(), values.max()
        if (size := int(high) - int(low) + 1) <= min(2 * len(values) + 1000, 2**31 - 1):
            return _by_appearance(values, low, size), None
    elif may_hold_text and len(series) >= _FEW_ROWS and (packed := pack(series)) and (coded := code_strings(packed)):
        groups, first_rows = coded
        return groups, Levels(series, first_rows, packed)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and len(series) >= _FEW_NUMBERS:
        values = series.to_numpy().astype(float if dtype.kind == "f" else np.int64, copy=False)
        if coded := numbered(scrambled(values.view(np.uint64)), np.isnan(values)):
            return coded[0], None
    try:
        codes, distinct = pd.factorize(series.to_numpy() if isinstance(dtype, np.dtype) else series.array)
    except (TypeError, NotImplementedError) as error:
        if may_hold_text and (coded_missing := series.map(lambda value: isinstance(value, StataMissingValue))).any():
            return _code(series.mask(coded_missing))  # these cannot be hashed
        raise DataError(
            f"Column {series.name!r} cannot serve as an id or a category ({error}). Use numbers or strings."
        ) from error
    levels = Levels(pd.Series(distinct, dtype=dtype), np.arange(len(distinct))) if may_hold_text else None
    return Groups(codes.astype(np.int32), len(distinct)), levels


def _by_appearance(values: Ints, low: int, span: int) -> Groups:
    """For values in range(low, low + span); one below that range is missing."""
    codes, code_of = np.empty(len(values), np.int32), np.zeros(span + 1, np.int32)
    code_of[0] = -1
    wrapped = np.array(low).astype(np.int64).item()  # as uint64 values wrap, so that the differences hold
    size = _number(values.astype(np.int64, copy=False), wrapped, code_of, codes)
    return Groups(codes, size)


def _without_blanks(groups: Groups, levels: Levels | None) -> Groups:
    if levels is None or not len(blanks := levels.blanks()):
        return groups
    kept = np.ones(groups.size + 1, bool)
    kept[blanks] = kept[-1] = False
    code_of = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
    return Groups(code_of[groups.codes], groups.size - len(blanks))


def _warn_if_rounded(values: np.ndarray, name: object) -> None:
    exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if np.fmax.reduce(np.abs(values), initial=0) > exact:
        warn(
            f"The ids in {name!r} are {values.dtype} values too large to be exact, so different ids may "
            "have merged when the file was read. Read them as integers or strings."
        )


def cross(parts: Sequence[Groups]) -> Groups:
    return reduce(Groups.cross, parts)


def labels(frame: Frame, factors: Sequence[str], rows: Ints) -> pd.Index:
    """The ids that stand in these rows of the frame."""
    parts = [plain_index(frame.column(name).take(rows)) for name in factors]
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def plain_index(values: pd.Series) -> pd.Index:
    """Labels whose type does not show that the column was categorical, or had missing values elsewhere."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object if values.hasnans else values.dtype.categories.dtype)
    return pd.Index(canonical(values), name=values.name)


def sorted_if_possible(values: pd.Series) -> pd.Series:
    with suppress(TypeError):  # ids of mixed types have no order
        return values.sort_index()
    return values


def match_levels(known: pd.Index, frame: Frame, factors: Sequence[str]) -> Ints:
    """Each row's position in `known`, by value, or -1."""
    parts = []
    for position, name in enumerate(factors):
        column = frame.column(name)
        groups = _code(column)[0]
        own_codes, own = pd.factorize(known.get_level_values(position))
        found = comparable(own).get_indexer(comparable(plain_index(column.take(groups.first_rows()))))
        parts.append(Groups(np.r_[own_codes, np.r_[found, -1][groups.codes]].astype(np.int32), len(own)))
    joint = cross(parts)
    position_of = np.full(joint.size + 1, -1)
    position_of[joint.codes[: len(known)]] = np.arange(len(known))
    return position_of[joint.codes[len(known) :]]


def comparable(levels: pd.Index) -> pd.Index:
    """Python objects compare 3 with 3.0 exactly, however large they are. A date must equal its midnight too."""
    objects = levels.astype(object)
    if objects.inferred_type == "date":
        return pd.Index([pd.Timestamp(day) for day in objects], dtype=object)
    return objects


@kernel
def _number(values: Ints, low: int, code_of: Ints, codes: Ints) -> int:
    """`code_of` holds each value's code plus one, and zero until the value is met."""
    size = 0
    for row in range(len(values)):
        prefetch(code_of, values[min(row + 2 * AHEAD, len(values) - 1)] - low + 1)
        slot = np.uint64(values[row] - low + 1)
        is_new = code_of[slot] == 0
        size += is_new
        code = size if is_new else code_of[slot]
        code_of[slot], codes[row] = code, max(code - 1, -1)
    return size
