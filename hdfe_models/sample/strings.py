"""Codes for millions of string ids.

pandas.factorize would take longer than the rest of the fit, mostly waiting for memory. Hashing the
bytes in one pass lets the table look-ups be prefetched, and runs without the GIL.
"""

import unicodedata
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.hashing import numbered
from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Ints, Keys
from hdfe_models.sample.blanks import INVISIBLE

MAY_BE_BLANK, HAS_DIGIT, HAS_SPACE_OR_ACCENT = 1, 2, 4
_ZERO, _NINE, _POINT = b"09."


class Packed(NamedTuple):
    """Strings as UTF-8, end to end. A missing one is empty."""

    data: np.ndarray
    starts: Ints
    gap: int  # bytes between one string and the next


class Outlines(NamedTuple):
    """For each string, a hash that ignores case, spaces, accents and a number's padding, and what it holds."""

    hashes: Keys
    marks: np.ndarray


def pack(series: pd.Series) -> Packed | None:
    """None unless all values are strings."""
    if series.dtype.kind not in "OU":
        return None
    return _arrow_bytes(series) if isinstance(series.array, pd.arrays.ArrowExtensionArray) else _python_bytes(series)


def code_strings(packed: Packed) -> tuple[Groups, Ints] | None:
    """The codes, with -1 for an empty string, and each code's first row. None where pandas should do the work."""
    hashes = np.empty(len(packed.starts) - 1, np.uint64)
    _hash(*packed, hashes)
    found = numbered(hashes, np.diff(packed.starts) == packed.gap)
    return None if found is None or _collide(*packed, found[1], found[0].codes) else found


def outline(packed: Packed, rows: Ints) -> Outlines:
    outlines = Outlines(hashes=np.empty(len(rows), np.uint64), marks=np.empty(len(rows), np.uint8))
    _outline(*packed, rows.astype(np.int32, copy=False), _plain_letters(), *outlines)
    return outlines


@cache
def _plain_letters() -> np.ndarray:
    """By code point, the small letter without its accent; zero for spaces and for accents alone."""
    table = np.arange(2**16, dtype=np.uint16)
    for point in (*range(0x530), 0x1680, *range(0x1E00, 0x2070), 0x3000, 0xFEFF):
        letter = unicodedata.normalize("NFD", chr(point).lower())[0]
        table[point] = 0 if letter.isspace() or letter in INVISIBLE or unicodedata.combining(letter) else ord(letter)
    return table


def _arrow_bytes(series: pd.Series) -> Packed | None:
    import pyarrow

    values = pyarrow.chunked_array(series.array.__arrow_array__())
    if values.type not in (pyarrow.string(), pyarrow.large_string()):
        return None
    values = values.cast(pyarrow.large_string())
    whole = (values.fill_null("") if values.null_count else values).combine_chunks()
    _, offsets, data = whole.buffers()
    starts = np.frombuffer(offsets, np.int64)[whole.offset : whole.offset + len(whole) + 1]
    return Packed(data=_read_only(np.frombuffer(data or b"", np.uint8)), starts=_read_only(starts), gap=0)


def _python_bytes(series: pd.Series) -> Packed | None:
    values = np.asarray(series.array, object)
    try:
        try:
            joined = "\0".join(values.tolist())
        except TypeError:
            joined = "\0".join(np.where(pd.isna(values), "", values).tolist())
    except TypeError:  # not all are strings
        return None
    data = np.frombuffer(joined.encode("utf-8", "surrogatepass"), np.uint8)
    starts = np.r_[0, np.flatnonzero(data == 0) + 1, len(data) + 1]
    return Packed(data=data, starts=_read_only(starts), gap=1) if len(starts) == len(values) + 1 else None


def _read_only(values: np.ndarray) -> np.ndarray:
    """numba would compile a second copy for writable arrays."""
    values.flags.writeable = False
    return values


@kernel
def _hash(data: np.ndarray, starts: Ints, gap: int, hashes: Keys) -> None:
    """One to one on strings of up to seven bytes."""
    for row in range(len(hashes)):
        value, word, filled = np.uint64(0), np.uint64(1), 0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1] - gap)):
            if filled == 7:
                value = (value ^ word) * np.uint64(0xBF58476D1CE4E5B9)
                value, word, filled = value ^ (value >> np.uint64(29)), np.uint64(1), 0
            word, filled = (word << np.uint64(8)) | np.uint64(data[at]), filled + 1
        value = (value ^ word) * np.uint64(0x94D049BB133111EB)
        hashes[row] = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)


@kernel
def _collide(data: np.ndarray, starts: Ints, gap: int, first: Ints, codes: Ints) -> bool:
    """Whether two different strings have one code."""
    last = len(codes) - 1
    for row in range(len(codes) if len(first) else 0):
        prefetch(first, codes[min(row + 3 * AHEAD, last)])
        prefetch(starts, first[max(codes[min(row + 2 * AHEAD, last)], 0)])
        prefetch(data, starts[first[max(codes[min(row + AHEAD, last)], 0)]])
        if codes[row] >= 0:
            own, other = starts[row], starts[first[codes[row]]]
            length = starts[row + 1] - own
            differs = length != starts[first[codes[row]] + 1] - other
            if not differs and length - gap > 7:
                for at in range(length - gap):
                    differs |= data[np.uint64(own + at)] != data[np.uint64(other + at)]
            if differs:
                return True
    return False


@kernel
def _outline(
    data: np.ndarray, starts: Ints, gap: int, rows: Ints, plain: np.ndarray, hashes: Keys, marks: np.ndarray
) -> None:
    for level in range(len(rows)):
        prefetch(starts, rows[min(level + 2 * AHEAD, len(rows) - 1)])
        prefetch(data, starts[rows[min(level + AHEAD, len(rows) - 1)]])
        position, stop = starts[rows[level]], starts[rows[level] + 1] - gap
        if stop - position > 2 and data[stop - 2] == _POINT and data[stop - 1] == _ZERO:
            stop -= 2
        value, letters, mark = np.uint64(0), 0, 0
        while position < stop:
            point = np.int64(data[np.uint64(position)])
            position += 1
            if point >= 0x80:
                mark |= HAS_SPACE_OR_ACCENT
                point &= 0x1F if point < 0xE0 else 0x0F
                while position < stop and data[position] & 0xC0 == 0x80:
                    point, position = (point << 6) | (data[position] & 0x3F), position + 1
            letter = plain[np.uint64(point & 0xFFFF)]
            if letter == 0:
                mark |= HAS_SPACE_OR_ACCENT
                continue
            mark |= HAS_DIGIT * ((letter >= _ZERO) & (letter <= _NINE))
            letters += letter != _POINT
            # A zero adds nothing while the value is zero, so leading zeros do not count.
            value = value * np.uint64(0x9E3779B97F4A7C15) + np.uint64(letter ^ _ZERO)
        hashes[level] = (value ^ (value >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
        marks[level] = mark | (MAY_BE_BLANK * (letters == 0))
