"""Numbering millions of 64-bit hashes, and finding repeats among them, with the look-ups prefetched."""

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import MANY_ROWS, kernel
from hdfe_models.core.types import Bools, Ints, Keys

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scrambled(bits: Keys) -> Keys:
    """A hash that is one to one."""
    hashes = bits >> np.uint64(32)
    hashes ^= bits
    hashes *= np.uint64(0x94D049BB133111EB)
    hashes ^= hashes >> np.uint64(32)
    hashes *= GOLDEN
    return hashes


def numbered(hashes: Keys, missing: Bools) -> tuple[Groups, Ints] | None:
    """Codes in order of first appearance, with -1 where missing, and each code's first row.

    None if the hashes are so uneven that the table fills up.
    """
    # Sizing the table by a sample of the hashes keeps it as small as the cache would like.
    distinct = 64 * len(np.unique(hashes[hashes < np.uint64(2**58)]))
    table = np.full((1 << int(2 * distinct + 4096).bit_length(), 2), -1, np.int64)
    first, codes = np.empty(len(hashes), np.int32), np.empty(len(hashes), np.int32)
    size = _number(hashes, missing, table, first, codes)
    return None if size < 0 else (Groups(codes, size), first[:size])


def repeated(hashes: Keys) -> Keys:
    """The hashes that occur more than once, in order. A bitmap spares the sorting of most others."""
    if len(hashes) > MANY_ROWS:
        bits, found = len(hashes).bit_length() + 3, np.empty_like(hashes)
        hashes = found[: _share_a_slot(hashes, np.uint64(64 - bits), np.zeros(1 << bits - 2, np.uint8), found)]
    ordered = np.sort(hashes)
    return ordered[1:][ordered[1:] == ordered[:-1]]


@kernel
def _number(hashes: Keys, missing: Bools, table: Ints, first: Ints, codes: Ints) -> int:
    mask, size, last = len(table) - 1, 0, len(hashes) - 1
    for row in range(len(hashes)):
        prefetch(table, 2 * (np.int64(hashes[min(row + AHEAD, last)] >> np.uint64(24)) & mask))
        if missing[row]:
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
    return size


@kernel
def _share_a_slot(keys: Keys, shift: np.uint64, table: Ints, found: Keys) -> int:
    """Each slot has two bits in the table: met once, and met again."""
    count = 0
    for is_second_pass in range(2):
        for row in range(len(keys)):
            prefetch(table, np.int64(keys[min(row + 2 * AHEAD, len(keys) - 1)] * GOLDEN >> shift) >> 2)
            slot = np.int64(keys[row] * GOLDEN >> shift)
            byte, once = np.uint64(slot >> 2), 2 * (slot & 3)
            if is_second_pass:
                found[count] = keys[row]
                count += table[byte] >> once + 1 & 1
            else:
                table[byte] |= (2 * (table[byte] >> once & 1) + 1) << once
    return count
