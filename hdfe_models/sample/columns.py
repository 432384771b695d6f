"""Columns that are laid out in the sample's order only when they are needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_models.core.lanes import AHEAD, prefetch
from hdfe_models.core.runtime import MANY_ROWS, chunks, in_parallel, in_stretches, kernel
from hdfe_models.core.types import Floats, Ints
from hdfe_models.formula.factor import Factor


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    """Either `values[source]`, or zeros with `values` at `target`, or `values` as they are.

    A plain column of the frame is thus never copied, and a dummy costs only its ones.
    """

    name: str
    term: str
    values: np.ndarray
    source: Ints | None = None
    target: Ints | None = None
    factors: tuple[Factor, ...] = ()  # of its term
    bases: int = 0  # how many of them stand at their base level
    siblings: tuple[str, ...] = ()  # of a dummy from i(): the names of all levels in order, the references included

    def fill(self, out: Floats) -> None:
        if self.source is not None:
            source = self.source
            in_stretches(lambda rows: _gather(self.values, source[rows], out[rows]), len(out))
        elif self.target is not None:
            out[:] = 0
            out[self.target] = self.values
        else:
            out[:] = self.values

    def array(self, rows: int) -> Floats:
        return stack([self], rows)[0]


def bases_of(columns: Sequence[Column]) -> dict[int, tuple[int, int]]:
    """For each dummy at a base level: the last column of its term, and how many of its factors are at their base."""
    last = {column.term: position for position, column in enumerate(columns)}
    return {position: (last[column.term], column.bases) for position, column in enumerate(columns) if column.bases}


def stack(columns: Sequence[Column], rows: int, beside: Sequence[Callable[[], object]] = ()) -> Floats:
    """A fresh float64 array of shape (columns, rows), which the caller may overwrite.

    `beside` is other work that cannot be shared among threads, and so is best done meanwhile.
    """
    out = np.empty((len(columns), rows))
    source, positions = _shared_source(columns)
    fills: list[Callable[[], object]] = [
        partial(_scatter, column.values, positions, target)
        if column.source is source and len(column.values) == len(positions) > 0
        else partial(column.fill, target)
        for column, target in zip(columns, out, strict=True)
    ]
    in_parallel(lambda task: task(), [*beside, *fills], rows)
    return out


def _shared_source(columns: Sequence[Column]) -> tuple[Ints, Ints]:
    """The rows that several long columns take, and the position of each of the frame's rows among them, or -1.

    Reading a register in its own order and writing here and there is twice as fast as the reverse. Both are empty
    where that does not apply.
    """
    plain, none = [column for column in columns if column.source is not None], np.empty(0, np.int32)
    source = plain[0].source if len(plain) > 2 else None
    if source is None or not MANY_ROWS < len(source) <= len(plain[0].values) < 1.3 * len(source):
        return none, none
    if (source[1:] > source[:-1]).all():
        return none, none
    positions = np.full(len(plain[0].values), -1, np.int32)
    in_stretches(lambda rows: _invert(source[rows], rows.start, positions), len(source))
    has_copies = np.count_nonzero(positions >= 0) < len(source)
    return (none, none) if has_copies else (source, positions)


def linear_index(columns: Sequence[Column], slopes: Floats, rows: int) -> Floats:
    """Σ slope × column, holding one column at a time."""
    pairs = list(zip(columns, slopes, strict=True))
    source = next((column.source for column in columns if column.source is not None), None)
    # Columns of the frame are summed in its own order, so that only their sum is gathered.
    plain = [(column.values, slope) for column, slope in pairs if column.source is source and source is not None]
    total = np.zeros(rows)
    if (
        source is not None
        and len(plain) > 1
        and len({len(values) for values, _ in plain}) == 1
        and len(plain[0][0]) < 3 * rows
    ):
        summed = np.empty(len(plain[0][0]))

        def add_up(part: slice) -> None:
            with np.errstate(all="ignore"):  # rows outside the sample may hold anything
                summed[part] = sum(np.multiply(values[part], slope, dtype=float) for values, slope in plain)

        in_parallel(add_up, chunks(len(summed), 1 << 15), rows)
        in_stretches(lambda part: _gather(summed, source[part], total[part]), rows)
        pairs = [(column, slope) for column, slope in pairs if column.source is not source]
    for column, slope in pairs:
        if column.target is None:
            total += slope * column.array(rows)
        else:
            total[column.target] += slope * column.values
    return total


@kernel
def _gather(values: np.ndarray, source: Ints, out: Floats) -> None:
    for row in range(len(out)):
        prefetch(values, source[min(row + 2 * AHEAD, len(out) - 1)])
        out[row] = values[np.uint32(source[row])]


@kernel
def _scatter(values: np.ndarray, positions: Ints, out: Floats) -> None:
    for row in range(len(values)):
        prefetch(out, positions[min(row + 2 * AHEAD, len(values) - 1)])
        if positions[row] >= 0:
            out[np.uint32(positions[row])] = values[row]


@kernel
def _invert(source: Ints, first: int, positions: Ints) -> None:
    for row in range(len(source)):
        prefetch(positions, source[min(row + 2 * AHEAD, len(source) - 1)])
        positions[np.uint32(source[row])] = first + row
