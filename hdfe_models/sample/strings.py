"""Codes for millions of string ids.

pandas.factorize would take longer than the rest of the fit, mostly waiting for memory. Hashing the
bytes in one pass lets the table look-ups be prefetched, and runs without the GIL.
"""

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Ints, Keys

_FEW_ROWS = 100_000


def code_strings(series: pd.Series) -> Groups | None:
    """Missing and empty strings get -1. None where pandas should do the work."""
    if len(series) < _FEW_ROWS or series.dtype.kind not in "OU":
        return None
    packed = _arrow_bytes(series) if isinstance(series.array, pd.arrays.ArrowExtensionArray) else _python_bytes(series)
    if packed is None:
        return None
    hashes, codes = np.empty(len(series), np.uint64), np.empty(len(series), np.int32)
    _hash(*packed, hashes)
    # Sizing the table by a sample of the hashes keeps it as small as the cache would like.
    distinct = 64 * len(np.unique(hashes[hashes < np.uint64(2**58)]))
    table = np.full((1 << int(2 * distinct + 4096).bit_length(), 2), -1, np.int64)
    size = _number(*packed, hashes, table, np.empty(len(series), np.int32), codes)
    return None if size < 0 else Groups(codes, size)


def _arrow_bytes(series: pd.Series) -> tuple[np.ndarray, Ints, int] | None:
    import pyarrow

    values = pyarrow.chunked_array(series.array.__arrow_array__())
    if values.type not in (pyarrow.string(), pyarrow.large_string()):
        return None
    values = values.cast(pyarrow.large_string())
    whole = (values.fill_null("") if values.null_count else values).combine_chunks()
    _, offsets, data = whole.buffers()
    starts = np.frombuffer(offsets, np.int64)[whole.offset : whole.offset + len(whole) + 1]
    return _read_only(np.frombuffer(data or b"", np.uint8)), _read_only(starts), 0


def _python_bytes(series: pd.Series) -> tuple[np.ndarray, Ints, int] | None:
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
    return (data, _read_only(starts), 1) if len(starts) == len(values) + 1 else None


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
def _number(data: np.ndarray, starts: Ints, gap: int, hashes: Keys, table: Ints, first: Ints, codes: Ints) -> int:
    """Returns the number of distinct strings, or -1 if the table fills up or two strings share a hash."""
    mask, size, last = len(table) - 1, 0, len(hashes) - 1
    for row in range(len(hashes)):
        prefetch(table, 2 * (np.int64(hashes[min(row + AHEAD, last)] >> np.uint64(24)) & mask))
        if starts[row + 1] - gap == starts[row]:
            codes[row] = -1
            continue
        slot, key = np.int64(hashes[row] >> np.uint64(24)) & mask, np.int64(hashes[row])
        while table[slot, 1] >= 0 and table[slot, 0] != key:
            slot = (slot + 1) & mask
        if table[slot, 1] < 0:
            if 4 * size > 3 * mask:
                return -1
            table[slot, 0], table[slot, 1], first[size] = key, size, row
            size += 1
        codes[row] = table[slot, 1]
    for row in range(len(hashes)):
        prefetch(first, codes[min(row + 3 * AHEAD, last)])
        prefetch(starts, first[max(codes[min(row + 2 * AHEAD, last)], 0)])
        if size:
            prefetch(data, starts[first[max(codes[min(row + AHEAD, last)], 0)]])
        if codes[row] >= 0:
            own, other = starts[row], starts[first[codes[row]]]
            length = starts[row + 1] - own
            differs = length != starts[first[codes[row]] + 1] - other
            if not differs and length - gap > 7:
                for at in range(length - gap):
                    differs |= data[np.uint64(own + at)] != data[np.uint64(other + at)]
            if differs:
                return -1
    return size
