"""Random draws tied to what a row holds, not to where it stands.

Each row gets a 64-bit key from its values and those of the rows it shares a level with. A draw
is a hash of key, seed and draw number, so neither row order, id labels nor threads change it.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hdfe_models.core.groups import Groups
from hdfe_models.core.hashing import GOLDEN, repeated
from hdfe_models.core.runtime import chunks, in_parallel, in_stretches, kernel
from hdfe_models.core.types import Floats, Ints, Keys

DRAWS_PER_BLOCK = 8  # one byte of a hash each
_SIGNS = np.repeat([-1.0, 1.0], 128)
SIGN_PATTERNS = 2.0 * (np.arange(256)[:, None] >> np.arange(DRAWS_PER_BLOCK) & 1) - 1


def row_keys(columns: Iterable[Floats], groupings: Sequence[Groups], rows: int, frequency: Floats | None) -> Keys:
    """A row with frequency n gets the first of the n consecutive keys that its copies would get."""
    keys, copies = np.zeros(rows, np.uint64), None if frequency is None else frequency.astype(np.uint64)
    for column in columns:
        _absorb_column(keys, np.ascontiguousarray(column, float))
    for _ in range(2):
        _mix_in(keys, groupings, in_parallel(lambda groups: group_keys(keys, groups, copies), groupings, rows))
    return distinct(keys, copies)


def _absorb_column(keys: Keys, column: Floats) -> None:
    in_stretches(lambda rows: _absorb(keys[rows], column[rows]), len(keys))


def _mix_in(keys: Keys, groupings: Sequence[Groups], of_levels: Sequence[Keys]) -> None:
    def mix(rows: slice) -> None:
        for groups, own in zip(groupings, of_levels, strict=True):
            keys[rows] += own.take(groups.codes[rows])
        keys[rows] = _hashed(keys[rows], np.uint64(1))

    in_parallel(mix, chunks(len(keys), 1 << 16), len(keys))


def distinct(keys: Keys, copies: Keys | None = None) -> Keys:
    """Tell apart equal keys. Their rows are interchangeable, so which gets which does not matter."""
    if not len(repeats := repeated(keys)):
        return keys
    tied = np.flatnonzero(pd.Series(keys, copy=False).isin(repeats))
    order = tied[np.argsort(keys[tied])]
    ordered = keys[order]
    counts = np.ones(len(order), np.uint64) if copies is None else copies[order]
    position = np.cumsum(counts) - counts
    run_start = np.maximum.accumulate(np.where(np.r_[True, ordered[1:] != ordered[:-1]], position, np.uint64(0)))
    keys = keys.copy()
    keys[order] += position - run_start
    return keys


def group_keys(keys: Keys, groups: Groups, copies: Keys | None = None) -> Keys:
    sums = np.zeros(groups.size, np.uint64)
    _add_hashes(keys, np.empty(0, np.uint64) if copies is None else copies, groups.codes, sums)
    return _hashed(sums, np.uint64(2))


def uniforms(keys: Keys, *stream: int) -> Floats:
    """One draw inside (0, 1) per key. `stream` is the seed and whatever numbers the draw."""
    return ((_hashed(keys, _salt(stream)) >> np.uint64(12)) + 0.5) * 2.0**-52


def standard_normals(keys: Keys, *stream: int) -> Floats:
    """One draw per key, from 65,536 equally likely normal quantiles."""
    out, salt, table = np.empty(len(keys)), _salt(stream), _normal_quantiles(2**16)
    in_stretches(lambda rows: _look_up_one(keys[rows], salt, table, out[rows]), len(keys))
    return out


def signs(keys: Keys, *stream: int, out: Floats | None = None) -> Floats:
    """A block of columns of -1 and 1."""
    return _block(keys, stream, _SIGNS, out)


def normals(keys: Keys, *stream: int, out: Floats | None = None) -> Floats:
    """A block of columns from 256 equally likely normal quantiles, with variance exactly one."""
    return _block(keys, stream, _normal_quantiles(), out)


def sign_codes(keys: Keys, *stream: int) -> Ints:
    """`signs` in one byte per key: its row of SIGN_PATTERNS."""
    codes = np.empty(len(keys), np.uint8)
    _top_bits(keys, _salt(stream), codes)
    return codes


def normal_lanes(keys: Keys, *stream: int, out: Floats) -> Floats:
    """`normals`, with one row per key."""
    _look_up_lanes(keys, _salt(stream), _normal_quantiles(), out)
    return out


@cache
def _normal_quantiles(count: int = 256) -> Floats:
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    return quantiles / quantiles.std()


def _salt(stream: tuple[int, ...]) -> np.uint64:
    return np.random.SeedSequence([*stream, len(stream)]).generate_state(1, np.uint64)[0]


def _block(keys: Keys, stream: tuple[int, ...], table: Floats, out: Floats | None) -> Floats:
    block = np.empty((DRAWS_PER_BLOCK, len(keys))) if out is None else out
    salt = _salt(stream)
    in_stretches(lambda rows: _look_up(keys, salt, table, block, rows.start, rows.stop), len(keys))
    return block


@kernel
def _mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def _hashed(keys: Keys, salt: np.uint64) -> Keys:
    out = np.empty_like(keys)
    for row in range(len(keys)):
        out[row] = _mix(_mix(keys[row]) + salt)
    return out


@kernel
def _absorb(keys: Keys, column: Floats) -> None:
    for row in range(len(keys)):
        # Single precision hides rounding that depends on the order of a sum, as in center(x).
        bits = np.float32(np.float32(column[row]) + np.float32(0)).view(np.uint32)
        keys[row] = _mix(keys[row] + np.uint64(bits) + GOLDEN)


@kernel
def _add_hashes(keys: Keys, copies: Keys, codes: Ints, sums: Keys) -> None:
    for row in range(len(keys)):
        sums[codes[row]] += _mix(keys[row]) * copies[row] if len(copies) else _mix(keys[row])


@kernel
def _look_up(keys: Keys, salt: np.uint64, table: Floats, out: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        bits = _mix(_mix(keys[row]) + salt)
        for column in range(len(out)):
            out[column, row] = table[(bits >> np.uint64(8 * column)) & np.uint64(255)]


@kernel
def _look_up_one(keys: Keys, salt: np.uint64, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        out[row] = table[_mix(_mix(keys[row]) + salt) >> np.uint64(48)]


@kernel
def _look_up_lanes(keys: Keys, salt: np.uint64, table: Floats, out: Floats) -> None:
    for row in range(len(keys)):
        bits = _mix(_mix(keys[row]) + salt)
        for lane in range(DRAWS_PER_BLOCK):
            out[row, lane] = table[(bits >> np.uint64(8 * lane)) & np.uint64(255)]


@kernel
def _top_bits(keys: Keys, salt: np.uint64, codes: Ints) -> None:
    for row in range(len(keys)):
        # The product lines up the top bit of each byte in the highest byte.
        tops = _mix(_mix(keys[row]) + salt) & np.uint64(0x8080808080808080)
        codes[row] = (tops * np.uint64(0x0002040810204081)) >> np.uint64(56)
