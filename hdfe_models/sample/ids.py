"""Ids of any type to integer codes, and back to labels."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, warn
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.strings import code_strings


def code_ids(series: pd.Series) -> Groups:
    """Codes over all rows in order of first appearance, with -1 for a missing id.

    Registers come stacked by year and firm, so this order puts colleagues next to each other, and
    later passes over the rows and levels then stay in the cache.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        known = _without_blank(series.cat.codes.to_numpy().astype(np.int32), series.cat.categories)
        return _by_appearance(known.codes, 0, known.size)
    if series.dtype.kind == "f":
        values = series.to_numpy(dtype=getattr(series.dtype, "numpy_dtype", None), na_value=np.nan)
        _warn_if_rounded(values, series.name)
        series = pd.Series(values + 0.0, copy=False)  # adding zero merges -0.0 into 0.0
    elif series.dtype.kind in "iu" and len(series) and (isinstance(series.dtype, np.dtype) or not series.hasnans):
        values = series.to_numpy()
        low, high = values.min(), values.max()
        if (size := int(high) - int(low) + 1) <= min(2 * len(values) + 1000, 2**31 - 1):
            return _by_appearance(values, low, size)
    if (coded := code_strings(series)) is not None:
        return coded
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {series.name!r} cannot serve as an id ({error}). Use numbers or strings.") from error
    if levels.inferred_type.startswith("mixed") and (twins := levels[levels.map(str).duplicated(keep=False)]).size:
        warn(
            f"The ids in {series.name!r} mix numbers and text, so {twins[0]!s} stands for two different levels. "
            "If they are one, convert the column with astype(str)."
        )
    return _without_blank(codes.astype(np.int32), levels)


def _by_appearance(values: Ints, low: int, span: int) -> Groups:
    """For values in range(low, low + span); one below that range is missing."""
    codes, code_of = np.empty(len(values), np.int32), np.zeros(span + 1, np.int32)
    code_of[0] = -1
    wrapped = np.array(low).astype(np.int64).item()  # as uint64 values wrap, so that the differences hold
    size = _number(values.astype(np.int64, copy=False), wrapped, code_of, codes)
    return Groups(codes, size)


def _without_blank(codes: Ints, levels: pd.Index) -> Groups:
    """Stata and CSV files write a missing string as an empty one."""
    if levels.dtype.kind in "OU" and levels.inferred_type in ("string", "mixed", "mixed-integer"):
        for blank in np.flatnonzero(np.asarray(levels == "", bool)):
            codes[codes == blank] = -1
    return Groups(codes, len(levels))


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
    index = pd.Index(values)
    return index.astype(index.categories.dtype) if isinstance(index, pd.CategoricalIndex) else index


def sorted_if_possible(values: pd.Series) -> pd.Series:
    with suppress(TypeError):  # ids of mixed types have no order
        return values.sort_index()
    return values


def match_levels(known: pd.Index, frame: Frame, factors: Sequence[str]) -> Ints:
    """Each row's position in `known`, by value, or -1."""
    parts = []
    for position, name in enumerate(factors):
        codes, values = pd.factorize(frame.column(name))
        own_codes, own = pd.factorize(known.get_level_values(position))
        # Python objects compare 3 with 3.0 exactly, however large they are.
        found = pd.Index(own.astype(object)).get_indexer(pd.Index(values).astype(object))
        parts.append(Groups(np.r_[own_codes, np.r_[found, -1][codes]].astype(np.int32), len(own)))
    joint = cross(parts)
    position_of = np.full(joint.size + 1, -1)
    position_of[joint.codes[: len(known)]] = np.arange(len(known))
    return position_of[joint.codes[len(known) :]]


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
