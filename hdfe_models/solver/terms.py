"""The blocks of unknowns that the solver absorbs, and how it arranges them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups, check_numbered, position_type
from hdfe_models.core.runtime import in_stretches, kernel, spans, thread_count
from hdfe_models.core.types import NO_FLOATS, Bools, Floats, Ints, weighted

DENSE_LEVELS = 512  # the smallest terms, up to this many levels in all, share one dense block
HUB_LEVELS = 64  # a group that touches more sparse levels than this would fill the Schur complement


@dataclass(frozen=True, eq=False)
class Term:
    """One unknown per group: an intercept, or a slope on `values`."""

    name: str
    groups: Groups
    values: Floats | None = None

    @property
    def size(self) -> int:
        return self.groups.size

    def expand(self, coefficients: Floats) -> Floats:
        """Each row's share of the fit."""
        return weighted(np.take(coefficients, self.groups.codes, axis=-1), self.values)

    def sums(self, columns: Floats, weights: Floats | None) -> Floats:
        """The transpose of `expand`, weighted."""
        return self.groups.sums(columns, weights if self.values is None else weighted(self.values, weights))

    def take(self, rows: Ints) -> "Term":
        return Term(
            name=self.name, groups=self.groups.take(rows), values=None if self.values is None else self.values[rows]
        )


def by_size(terms: Sequence[Term]) -> list[int]:
    """Positions from the largest term to the smallest. Names break ties, so formula order never counts."""
    return sorted(range(len(terms)), key=lambda index: (-terms[index].size, terms[index].name))


class Layout:
    """What the solver knows before it sees weights.

    The primary term, by default the largest intercept, is eliminated exactly, with the rows in its
    order. The other terms, largest first, number the unknowns of the reduced system.
    """

    def __init__(self, terms: Sequence[Term], primary: int | None = None) -> None:
        check_numbered(sum(term.size for term in terms), "levels over all effects")
        self.terms = tuple(terms)
        self.rows = len(terms[0].groups.codes)
        ranked = by_size(terms)
        if primary is None:
            primary = next((index for index in ranked if terms[index].values is None), None)
        self.primary = primary
        self.others = [index for index in ranked if index != primary]
        sizes = np.array([terms[index].size for index in self.others], np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.size = int(self.offsets[-1])
        self.sparse_terms = int((self.size - self.offsets[:-1] > DENSE_LEVELS).sum())
        self.sparse_size = int(self.offsets[self.sparse_terms])

        self.is_shuffled = primary is not None and not _is_sorted(terms[primary].groups.codes)
        self.starts: Ints = np.arange(self.rows + 1) if primary is None else terms[primary].groups.starts()
        self.longest = int(np.diff(self.starts).max())

        self.codes = np.empty((self.rows, len(self.others)), np.int32)
        sorted_codes = [self.sorted(terms[index].groups.codes) for index in self.others]

        def interleave(rows: slice) -> None:
            for column, codes in enumerate(sorted_codes):
                _interleave(codes, self.offsets[column], self.codes, column, rows.start, rows.stop)

        in_stretches(interleave, self.rows)
        values = [terms[index].values for index in self.others]
        slopes = [self.sorted(column) for column in values if column is not None]
        self.values = np.array(slopes).reshape(len(slopes), self.rows)
        is_slope = np.array([column is not None for column in values], bool)
        self.slope_of = np.where(is_slope, np.cumsum(is_slope) - 1, -1)
        self._incidence: dict[tuple[int, bool], tuple[Ints, Ints]] = {}

    @cached_property
    def order(self) -> Ints | None:
        """None if the rows stand in the primary term's order already."""
        return self.terms[self.primary].groups.order()[0] if self.primary is not None and self.is_shuffled else None

    def sorted(self, values: np.ndarray) -> np.ndarray:
        return values if self.order is None else np.take(values, self.order, axis=-1)

    def block(self, term: int) -> slice:
        """Where a term other than the primary lies in the reduced system."""
        position = self.others.index(term)
        return slice(int(self.offsets[position]), int(self.offsets[position + 1]))

    def group_spans(self) -> list[tuple[int, int]]:
        return spans(len(self.starts) - 1, thread_count(self.rows))

    @cached_property
    def hubs(self) -> Bools:
        """Primary groups that touch too many levels to eliminate explicitly."""
        hubs = np.zeros(len(self.starts) - 1, bool)
        if self.longest * self.sparse_terms > HUB_LEVELS:
            _mark_hubs(self.starts, self.codes, self.sparse_terms, np.full(self.size, -1, np.int32), hubs)
        return hubs

    def incidence(self, position: int, with_stayers: bool) -> tuple[Ints, Ints]:
        """For each level of a sparse term, the primary groups that it touches, in CSR form."""
        keeps_stayers = with_stayers or bool(self.slope_of[position] >= 0)
        key = (position, keeps_stayers)
        if key not in self._incidence:
            first, size = self.offsets[position], int(self.offsets[position + 1] - self.offsets[position])
            levels, groups = np.empty((2, self.rows), np.int32)
            stamp = np.full(size, -1, np.int32)
            count = _touches(self.starts, self.codes, position, first, keeps_stayers, self.hubs, stamp, levels, groups)
            order, starts = Groups(levels[:count], size).order()
            self._incidence[key] = starts, groups[order]
        return self._incidence[key]

    def design(self, rows: Ints | slice = slice(None)) -> sparse.csr_array:
        """The sorted rows of the reduced terms' design matrix."""
        codes = self.codes[rows]
        data = np.ones(codes.shape)
        data[:, self.slope_of >= 0] = self.values[:, rows].T
        starts = np.arange(len(codes) + 1) * codes.shape[1]
        return sparse.csr_array((data.ravel(), codes.flatten(), starts), shape=(len(codes), self.size))

    def coupling(self, weights: Floats | None) -> sparse.csr_array:
        """The weighted cross-products of primary groups and reduced unknowns."""
        # Pages that the kernel never writes to cost no memory.
        dtype = position_type(self.codes.size)
        indices, data = np.empty(self.codes.size, dtype), np.empty(self.codes.size)
        pointers, slot = np.zeros(len(self.starts), dtype), np.full(self.size, -1, dtype)
        scale = NO_FLOATS if weights is None else self.sorted(weights)
        _couple(self.starts, self.codes, self.values, self.slope_of, scale, slot, pointers, indices, data)
        entries = (data[: pointers[-1]], indices[: pointers[-1]], pointers)
        return sparse.csr_array(entries, shape=(len(pointers) - 1, self.size))


def _is_sorted(codes: Ints) -> bool:
    return bool((codes[1:] >= codes[:-1]).all())


@kernel
def _interleave(codes: Ints, offset: int, out: Ints, column: int, start: int, stop: int) -> None:
    for row in range(start, stop):
        out[row, column] = codes[row] + offset


@kernel
def _couple(
    starts: Ints,
    codes: Ints,
    values: Floats,
    slope_of: Ints,
    weights: Floats,
    slot: Ints,
    pointers: Ints,
    indices: Ints,
    data: Floats,
) -> None:
    used = 0
    for group in range(len(starts) - 1):
        first = used
        for row in range(starts[group], starts[group + 1]):
            weight = weights[row] if len(weights) else 1.0
            for term in range(codes.shape[1]):
                level = codes[row, term]
                if slot[level] < first:
                    slot[level], indices[used], data[used] = used, level, 0.0
                    used += 1
                data[slot[level]] += weight * values[slope_of[term], row] if slope_of[term] >= 0 else weight
        pointers[group + 1] = used


@kernel
def _mark_hubs(starts: Ints, codes: Ints, terms: int, stamp: Ints, hubs: Bools) -> None:
    for group in range(len(hubs)):
        touched = 0
        if (starts[group + 1] - starts[group]) * terms > HUB_LEVELS:
            for row in range(starts[group], starts[group + 1]):
                for term in range(terms):
                    touched += stamp[codes[row, term]] != group
                    stamp[codes[row, term]] = group
        hubs[group] = touched > HUB_LEVELS


@kernel
def _touches(
    starts: Ints,
    codes: Ints,
    term: int,
    first: int,
    with_stayers: bool,
    hubs: Bools,
    stamp: Ints,
    levels: Ints,
    groups: Ints,
) -> int:
    count = 0
    for group in range(len(hubs)):
        if hubs[group]:
            continue
        before, previous = count, -1
        for row in range(starts[group], starts[group + 1]):
            level = codes[row, term] - first
            if level != previous and stamp[level] != group:
                stamp[level] = group
                levels[count], groups[count] = level, group
                count += 1
            previous = level
        # A group that stays at one level absorbs it entirely, and adds nothing to its row.
        if count == before + 1 and not with_stayers:
            count = before
    return count
