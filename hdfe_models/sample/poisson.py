"""What a Poisson model asks of its sample: an offset, no negative outcome, and no zeros that effects separate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError, counted
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import require_numbers
from hdfe_models.sample.options import Options, Rule
from hdfe_models.sample.selection import SEPARATED, Selection


@dataclass(frozen=True, eq=False)
class PoissonOptions(Options):
    by_row = (*Options.by_row, "offset", "exposure")
    iterates = True

    offset: Any = None
    exposure: Any = None

    @property
    def offsets(self) -> dict[str, Any]:
        """The keywords that were given."""
        return {role: given for role in ("offset", "exposure") if (given := getattr(self, role)) is not None}

    def required(self, scope: Scope, rows: Bools) -> dict[str, Floats]:
        return dict(_read_offset(role, given, scope, rows) for role, given in self.offsets.items())

    def total_offset(self, scope: Scope, rows: Bools) -> Floats | None:
        """offset + log(exposure), over the frame."""
        parts = list(self.required(scope, rows).values())
        return sum(parts[1:], parts[0]) if parts else None

    def rule(self, outcome: Callable[[], Floats]) -> Rule | None:
        values = outcome()
        if not np.isfinite(values).all():  # this pass only finds the undefined rows
            return None
        if negative := np.count_nonzero(values < 0):
            raise DataError(
                f"The outcome is negative in {counted(negative, 'row')}, down to {values.min():.4g}, but poisson() "
                "needs zero or more. Give it in levels, not logs, and recode or drop the negative values."
            )
        return partial(_drop_separated, values > 0)


def _read_offset(role: str, given: Any, scope: Scope, rows: Bools) -> tuple[str, Floats]:
    """Its name, and its term of the index."""
    is_code = isinstance(given, str) and given not in scope.frame
    values = require_numbers(scope.evaluate(given) if is_code else scope.frame.aligned(given, role)).astype(float)
    name = f"The {role} ({given})" if isinstance(given, str) else f"The {role}"
    if role == "exposure" and (count := np.count_nonzero((values <= 0) & rows)):
        raise DataError(f"{name} is zero or negative in {counted(count, 'row')}. Drop those rows, as with subset=.")
    if count := np.count_nonzero(np.isinf(values) & rows):
        raise DataError(f"{name} is infinite in {counted(count, 'row')}. Fix or drop those rows.")
    with np.errstate(all="ignore"):
        return name, np.log(values) if role == "exposure" else values


def _drop_separated(is_positive: Bools, selection: Selection, effects: Sequence[Groups]) -> int:
    """The zeros that one effect separates, or else a pair of effects. The fit itself finds any others."""
    positive = selection.alive & is_positive
    if not positive.any():
        raise DataError("The outcome is zero in every row that is left, so no mean can be fitted. Check the outcome.")
    zeros = np.flatnonzero(selection.alive & ~is_positive)
    if not len(zeros) or not effects:
        return 0
    by_effect = in_parallel(
        lambda groups: _in_empty_levels(groups.codes, groups.size, positive, zeros), effects, len(positive)
    )
    doomed = np.any(by_effect, axis=0)
    if not doomed.any() and len(effects) > 1:
        ranked = sorted(effects, key=lambda groups: -groups.size)
        split = in_parallel(
            lambda groups: (Groups(groups.codes[positive], groups.size), groups.codes[zeros]), ranked, len(positive)
        )
        by_pair = in_parallel(lambda pair: _between_clusters(*pair[0], *pair[1]), combinations(split, 2), len(positive))
        doomed[np.concatenate(by_pair)] = True
    lost = selection.drop(zeros[doomed], SEPARATED)
    selection.require_rows()
    return lost


@kernel
def _in_empty_levels(codes: Ints, size: int, positive: Bools, zeros: Ints) -> Bools:
    """For each of the zeros, whether its level has no positive row."""
    is_empty = np.ones(size, np.bool_)
    for row in range(len(codes)):
        if positive[row]:
            is_empty[codes[row]] = False
    return is_empty[codes[zeros]]


def _between_clusters(left: Groups, left_of_zeros: Ints, right: Groups, right_of_zeros: Ints) -> Ints:
    """The zeros whose index falls as a whole cluster of levels shifts, one effect up and the other down.

    Positive rows tie levels into clusters. A zero between two clusters bounds their gap on one side, so its index is
    bounded exactly if it lies on a cycle of such bounds.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    clusters = components(left, right)
    tails, heads = clusters.of_left[left_of_zeros], clusters.of_right[right_of_zeros]
    between = np.flatnonzero(tails != heads)
    if not len(between):
        return between
    tails, heads = tails[between], heads[between]
    bounds = csr_array((np.ones(len(between), bool), (tails, heads)), shape=(clusters.count, clusters.count))
    cycle = connected_components(bounds, connection="strong")[1]
    return between[cycle[tails] != cycle[heads]]
