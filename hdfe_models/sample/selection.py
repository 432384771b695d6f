"""The one row mask, and the count of rows that left it for each reason."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError, counted
from hdfe_models.sample import graphs
from hdfe_models.sample.frames import as_numbers
from hdfe_models.sample.ids import missing_rows

SINGLETONS = "singletons"
CENSORED_LEVELS = "censored throughout"
SEPARATED = "separated"
_REMEDIES = {
    SINGLETONS: "Every row is alone in some level; absorb fewer effects, or pass singletons='keep'.",
    CENSORED_LEVELS: "No level has an uncensored row; check the limits.",
    SEPARATED: "The model predicts every row perfectly; check the outcome, or absorb fewer effects.",
    "not leave-out connected": "Too few workers move; pool small firms with hm.pool_small.",
}


class Selection:
    def __init__(self, size: int, raise_on_missing: bool = False) -> None:
        self.alive = np.ones(size, bool)
        self.dropped: dict[str, int] = {}
        self.missing_in: dict[str, int] = {}
        self.censored_levels: dict[str, int] = {}
        self._remaining, self._raise_on_missing = size, raise_on_missing

    def rows(self) -> Ints:
        return np.flatnonzero(self.alive).astype(np.int32)

    def drop(self, rows: Bools | Ints, reason: str) -> int:
        self.alive[rows] = False
        return self._record(reason)

    def _record(self, reason: str) -> int:
        remaining = int(np.count_nonzero(self.alive))
        lost, self._remaining = self._remaining - remaining, remaining
        if lost:
            self.dropped[reason] = self.dropped.get(reason, 0) + lost
        return lost

    def recount(self, rows: int, reason: str, true_reason: str) -> None:
        self.dropped[reason] -= rows
        self.dropped = {why: count for why, count in self.dropped.items() if count}
        self.dropped[true_reason] = self.dropped.get(true_reason, 0) + rows

    def drop_missing(self, name: str, missing: Bools | None) -> None:
        if missing is None or not (count := int(np.count_nonzero(missing & self.alive))):
            return
        if self._raise_on_missing:
            raise DataError(f"{name} is missing in {counted(count, 'row')}. Fill them in, or pass missing='drop'.")
        self.missing_in[name] = self.missing_in.get(name, 0) + count
        self.drop(missing, "missing")

    def require_rows(self) -> None:
        if not self._remaining:
            raise NoRowsError(self.dropped, self.missing_in)

    def drop_singletons(self, groupings: Sequence[Groups], frequency: Floats | None) -> int:
        graphs.drop_singletons(groupings, self.alive, frequency)
        lost = self._record(SINGLETONS)
        self.require_rows()
        return lost

    def keep_connected(self, network: Sequence[Groups], frequency: Floats | None, outcome: Floats) -> int:
        rows = self.rows()
        groups = graphs.mobility_groups([groups.take(rows) for groups in network])
        if groups.size == 1:
            return 0
        kept = graphs.in_largest(groups, None if frequency is None else frequency[rows], outcome[rows])
        return self.drop(rows[~kept], "not connected")

    def keep_linked(self, matches: graphs.Matches, frequency: Floats | None, outcome: Floats) -> int:
        """`keep_connected` for two effects."""
        edges, workers, firms, totals = matches.among(self.alive, frequency)
        groups = graphs.mobility_groups([workers, firms])
        if groups.size == 1:
            return 0
        *_, second, first = np.sort(groups.sums(totals))
        tie_break = matches.sums(outcome, self.alive)[edges] if first == second else totals
        return self.drop(matches.rows_of(edges[~graphs.in_largest(groups, totals, tie_break)]), "not connected")

    def drop_cut_workers(self, matches: graphs.Matches, frequency: Floats | None) -> int:
        """One round of the leave-out pruning: articulation points, and workers seen once."""
        edges, workers, firms, totals = matches.among(self.alive, frequency)
        weak = graphs.weak_links(workers, firms).cut_workers | (workers.sums(totals) == 1)
        lost = self.drop(matches.rows_of(edges[weak[workers.codes]]), "not leave-out connected") if weak.any() else 0
        self.require_rows()
        return lost

    def drop_censored_levels(self, effects: dict[str, Groups], side: np.ndarray) -> int:
        sides = [rows for sign in (-1, 1) if (rows := self.alive & (side == sign)).any()]
        if not sides:
            return 0
        doomed = np.zeros(len(side), bool)
        of_effects = in_parallel(
            lambda groups: graphs.censored_throughout(groups, self.alive, sides), effects.values(), len(side)
        )
        for (name, groups), levels in zip(effects.items(), of_effects, strict=True):
            if levels.any():
                self.censored_levels[name] = self.censored_levels.get(name, 0) + int(levels.sum())
                doomed |= levels.take(groups.codes)
        if len(effects) > 1 and not doomed.any():
            ranked = sorted(effects.values(), key=lambda groups: -np.count_nonzero(groups.counts(self.alive)))
            largest, second = (Groups(groups.codes[self.alive], groups.size) for groups in ranked[:2])
            doomed[self.alive] = graphs.separated(largest, second, side[self.alive])
        lost = self.drop(doomed, CENSORED_LEVELS)
        self.require_rows()
        return lost


class NoRowsError(DataError):
    def __init__(self, dropped: dict[str, int], missing_in: dict[str, int]) -> None:
        super().__init__(dropped, missing_in)
        self.dropped, self.missing_in = dropped, missing_in

    def __str__(self) -> str:
        if not self.dropped:
            return "The data has no rows. Check how it was read or filtered."
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())
        remedies = _REMEDIES | {"missing": f"Check the missing values in {', '.join(self.missing_in) or 'the data'}."}
        return (
            f"No rows are left ({counts}). {remedies.get(list(self.dropped)[-1], 'Check the subset and the weights.')}"
        )


def irregular_values(series: pd.Series) -> tuple[Bools | None, Bools | None]:
    """The missing or blank rows and the infinite rows, each None where there can be none."""
    values = as_numbers(series)
    if values is None:
        return missing_rows(series), None
    with np.errstate(all="ignore"):
        if values.dtype.kind != "f" or np.isfinite(values.sum()):
            return None, None
    return np.isnan(values), np.isinf(values)
