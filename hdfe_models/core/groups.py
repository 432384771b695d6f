"""Rows grouped by integer codes: counting, sorting, crossing and linking them."""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.lanes import AHEAD, Width, from_block, gather, load, new_block, prefetch, store
from hdfe_models.core.runtime import MANY_ROWS, even_chunks, in_parallel, kernel
from hdfe_models.core.types import Bools, Floats, Ints, or_empty
from hdfe_models.errors import DataError

_ALL = np.empty(0, bool)
MOST_NUMBERED = 2**31 - 1
SUMMED_LANES = 4


def check_numbered(count: int, what: str) -> None:
    """Refuse more things than an int32 can number. Kernels check no bounds, so they would go wrong in silence."""
    if count > MOST_NUMBERED:
        raise DataError(
            f"This needs {count:,} {what}, but at most {MOST_NUMBERED:,} can be numbered. "
            "Use a sample of the workers, or fewer or coarser effects."
        )


def position_type(entries: int) -> type[np.signedinteger]:
    """For positions in a sparse matrix, whose entries can far outnumber the rows."""
    return np.int32 if entries <= MOST_NUMBERED else np.int64


@dataclass(frozen=True, eq=False)
class Groups:
    """One int32 code in range(size) per row. Until the sample is settled, -1 marks a missing id."""

    codes: Ints
    size: int

    def __post_init__(self) -> None:
        check_numbered(len(self.codes), "rows")
        check_numbered(self.size, "levels")

    def counts(self, kept: Bools = _ALL) -> Ints:
        counts = np.zeros(self.size, np.int32)
        _count(self.codes, kept, counts)
        return counts

    def totals(self, weights: Floats | None) -> Floats:
        """The weight of each group."""
        return self.counts().astype(float) if weights is None else self.sums(weights)

    def sums(self, values: Floats, factor: Floats | None = None) -> Floats:
        """Sums of values * factor by group, for one column or for a set of them."""
        columns = np.atleast_2d(values)
        sums = np.zeros((len(columns), self.size))

        def add(index: int) -> None:
            _add(self.codes, np.ascontiguousarray(columns[index], float), or_empty(factor), sums[index])

        def add_lanes(part: slice) -> None:
            from_block(self.lane_sums(np.ascontiguousarray(columns[part], float), factor), sums[part])

        if len(columns) > 2 and len(self.codes) > max(MANY_ROWS, 3 * self.size):
            in_parallel(add_lanes, even_chunks(len(columns), SUMMED_LANES))
        else:
            in_parallel(add, range(len(columns)), len(self.codes))
        return sums if values.ndim == 2 else sums[0]

    def lane_sums(self, columns: Floats, factor: Floats | None) -> Floats:
        """`sums` of up to SUMMED_LANES columns in one pass, as a block."""
        block = new_block(self.size, SUMMED_LANES)
        _add_lanes(self.codes, columns, or_empty(factor), block, (0,) * SUMMED_LANES)
        return block

    def means(self, values: Floats, weights: Floats | None = None) -> Floats:
        sums = self.sums(values, weights)
        return np.divide(sums, self.totals(weights), out=sums)

    def first_rows(self) -> Ints:
        """The first row of each group."""
        first = np.zeros(self.size, np.int32)
        _first_rows(self.codes, first)
        return first

    def order(self, kept: Bools = _ALL) -> tuple[Ints, Ints]:
        """The kept rows in stable order of their codes, missing ones left out, and each group's start."""
        starts = self.starts(kept)
        order = np.empty(starts[-1], np.int32)
        _place(self.codes, kept, starts.astype(np.int32), order)
        return order, starts

    def starts(self, kept: Bools = _ALL) -> Ints:
        starts = np.zeros(self.size + 1, np.int64)
        np.cumsum(self.counts(kept), out=starts[1:])
        return starts

    def take(self, rows: Ints) -> "Groups":
        """These rows alone, renumbered in the same order so that no group is empty."""
        codes = np.empty(len(rows), np.int32)
        size = _take(self.codes, rows.astype(np.int32, copy=False), np.zeros(self.size, np.int32), codes)
        return Groups(codes, size)

    def cross(self, other: "Groups") -> "Groups":
        """One group for each pair of codes that occurs."""
        codes = np.full(len(self.codes), -1, np.int32)
        return Groups(codes, _cross(*self.order(), other.codes, np.full(other.size, -1, np.int32), codes))

    def within(self, other: "Groups") -> bool:
        """Whether each of these groups lies inside one group of `other`."""
        return self is other or _within(self.codes, other.codes, np.full(self.size, -1, np.int32))

    def is_constant(self, values: Floats) -> bool:
        """Whether the values never vary inside a group."""
        return bool(np.array_equal(values[self.first_rows()][self.codes], values))


@dataclass(frozen=True, eq=False)
class Components:
    """Connected components of the graph whose edges join each row's two groups."""

    count: int
    of_left: Ints
    of_right: Ints


def count_components(left: Groups, right: Groups) -> int:
    """Quickest with the finer grouping on the left."""
    return _link(left, right)[0]


def components(left: Groups, right: Groups) -> Components:
    count, partner, parent = _link(left, right)
    if count == 1:  # the search stopped there
        return Components(1, np.zeros(left.size, np.int32), np.zeros(right.size, np.int32))
    labels = _label_roots(parent)
    return Components(count, labels[partner], labels)


def _link(left: Groups, right: Groups) -> tuple[int, Ints, Ints]:
    partner, parent = np.full(left.size, -1, np.int32), np.arange(right.size, dtype=np.int32)
    return _unite(left.codes, right.codes, partner, parent), partner, parent


@kernel
def _count(codes: Ints, kept: Bools, counts: Ints) -> None:
    for row in range(len(codes)):
        if codes[row] >= 0:
            counts[np.uint32(codes[row])] += kept[row] if len(kept) else True


@kernel
def _add(codes: Ints, values: Floats, factor: Floats, sums: Floats) -> None:
    for row in range(len(codes)):
        prefetch(sums, codes[min(row + 2 * AHEAD, len(codes) - 1)])
        sums[np.uint32(codes[row])] += values[row] * factor[row] if len(factor) else values[row]


@kernel
def _add_lanes(codes: Ints, columns: Floats, factor: Floats, block: Floats, width: Width) -> None:
    for row in range(len(codes)):
        prefetch(block, codes[min(row + 2 * AHEAD, len(codes) - 1)] * len(width))
        value = (factor[row] if len(factor) else 1.0) * gather(columns, row, width)
        store(block, codes[row], load(block, codes[row], width) + value)


@kernel
def _first_rows(codes: Ints, first: Ints) -> None:
    for row in range(len(codes) - 1, -1, -1):
        if codes[row] >= 0:
            first[codes[row]] = row


@kernel
def _place(codes: Ints, kept: Bools, cursor: Ints, order: Ints) -> None:
    for row in range(len(codes)):
        prefetch(cursor, codes[min(row + 2 * AHEAD, len(codes) - 1)])
        prefetch(order, cursor[codes[min(row + AHEAD, len(codes) - 1)]])
        code = codes[row]
        if code >= 0 and (not len(kept) or kept[row]):
            order[cursor[code]] = row
            cursor[code] += 1


@kernel
def _take(codes: Ints, rows: Ints, renumber: Ints, out: Ints) -> int:
    for index in range(len(rows)):
        prefetch(codes, rows[min(index + 2 * AHEAD, len(rows) - 1)])
        out[index] = codes[np.uint32(rows[index])]
    for code in out:
        renumber[np.uint32(code)] = 1
    size = 0
    for code in range(len(renumber)):
        used = renumber[code]
        renumber[code] = size
        size += used
    if size < len(renumber):
        for index in range(len(out)):
            out[index] = renumber[np.uint32(out[index])]
    return size


@kernel
def _cross(order: Ints, starts: Ints, other: Ints, latest: Ints, out: Ints) -> int:
    size = 0
    for group in range(len(starts) - 1):
        first = size
        for position in range(starts[group], starts[group + 1]):
            ahead = order[min(position + 2 * AHEAD, len(order) - 1)]
            prefetch(other, ahead)
            prefetch(out, ahead)
            row = order[position]
            code = other[row]
            if code >= 0:
                if latest[code] < first:
                    latest[code] = size
                    size += 1
                out[row] = latest[code]
    return size


@kernel
def _within(codes: Ints, other: Ints, partner: Ints) -> bool:
    for row in range(len(codes)):
        if partner[codes[row]] < 0:
            partner[codes[row]] = other[row]
        elif partner[codes[row]] != other[row]:
            return False
    return True


@kernel
def _root(parent: Ints, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _unite(left: Ints, right: Ints, partner: Ints, parent: Ints) -> int:
    """Union-find over the right groups: two are joined when they share a left group."""
    count = len(parent)
    for row in range(len(left)):
        previous, current = partner[left[row]], right[row]
        partner[left[row]] = current
        if previous >= 0 and parent[previous] != parent[current]:
            one, two = _root(parent, previous), _root(parent, current)
            if one != two:
                parent[max(one, two)] = min(one, two)
                count -= 1
                if count == 1:
                    break
    return count


@kernel
def _label_roots(parent: Ints) -> Ints:
    labels = np.empty(len(parent), np.int32)
    count = 0
    for node in range(len(parent)):
        if parent[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[parent[node]]  # a parent always precedes its children
    return labels
