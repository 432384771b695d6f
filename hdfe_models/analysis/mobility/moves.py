"""Counts of movers, and the mobility groups that they form (Abowd, Creecy and Kramarz 2002)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Bools, Ints


@dataclass(frozen=True, eq=False)
class Moves:
    employers: Ints  # by worker
    movers: Ints  # by firm

    @classmethod
    def count(cls, workers: Groups, firms: Groups) -> "Moves":
        first = workers.cross(firms).first_rows()
        employers = np.bincount(workers.codes[first], minlength=workers.size)
        return cls(
            employers, np.bincount(firms.codes[first[employers[workers.codes[first]] > 1]], minlength=firms.size)
        )

    @property
    def is_mover(self) -> Bools:
        return self.employers > 1


def group_table(workers: Groups, firms: Groups, moves: Moves) -> tuple[pd.DataFrame, Ints]:
    """The mobility groups from the largest down, and each row's group, counted from one."""
    found = components(workers, firms)
    of_rows = found.of_right[firms.codes]
    members = {
        "rows": of_rows,
        "workers": found.of_left,
        "movers": found.of_left[moves.is_mover],
        "firms": found.of_right,
    }
    table = pd.DataFrame({name: np.bincount(codes, minlength=found.count) for name, codes in members.items()})
    table = table.sort_values(list(members), ascending=False, kind="stable")
    number = np.argsort(table.index.to_numpy()) + 1
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="group")), number[of_rows]
