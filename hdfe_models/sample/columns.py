"""Columns that are laid out in the sample's order only when they are needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_models.core.runtime import in_parallel, kernel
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
            _gather(self.values, self.source, out)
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


def stack(columns: Sequence[Column], rows: int) -> Floats:
    """A fresh float64 array of shape (columns, rows), which the caller may overwrite."""
    out = np.empty((len(columns), rows))
    in_parallel(lambda index: columns[index].fill(out[index]), range(len(columns)), rows)
    return out


def linear_index(columns: Sequence[Column], slopes: Floats, rows: int) -> Floats:
    """Σ slope × column, holding one column at a time."""
    total, work = np.zeros(rows), np.empty(rows)
    for column, slope in zip(columns, slopes, strict=True):
        column.fill(work)
        work *= slope
        total += work
    return total


@kernel
def _gather(values: np.ndarray, source: Ints, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = values[np.uint32(source[row])]
