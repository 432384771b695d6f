"""The worker-firm network of a frame, before any model: its description, and the pooling of small firms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility.moves import Moves, group_table
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, OptionError
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import code_ids, labels, plain_index, sorted_if_possible


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MobilityCounts:
    groups: pd.DataFrame
    group: pd.Series
    movers_per_firm: pd.Series
    workers: pd.DataFrame
    dropped: int


def _complete(frame: Frame, *names: str) -> tuple[Ints, list[Groups]]:
    coded = [code_ids(frame.column(name)) for name in names]
    rows = np.flatnonzero(np.all([groups.codes >= 0 for groups in coded], axis=0))
    if not len(rows):
        raise DataError(f"No row has all of {', '.join(names)}. Check those columns.")
    return rows, [groups.take(rows) for groups in coded]


def count_mobility(frame: Frame, worker: str, firm: str, time: str | None) -> MobilityCounts:
    rows, (workers, firms, *times) = _complete(frame, worker, firm, *([] if time is None else [time]))
    moves = Moves.count(workers, firms)
    table, numbers = group_table(workers, firms, moves)
    years = Moves.count(workers, times[0]).employers if times else workers.counts()
    group = pd.array(np.full(frame.size, np.nan), dtype="Int64")
    group[rows] = numbers
    movers = pd.Series(moves.movers, labels(frame, [firm], rows[firms.first_rows()]), name="movers")
    by_career = pd.DataFrame({"years": years, "employers": moves.employers}).value_counts().unstack(fill_value=0)
    return MobilityCounts(
        groups=table,
        group=pd.Series(group, frame.index, name="group"),
        movers_per_firm=sorted_if_possible(movers),
        workers=by_career.sort_index().sort_index(axis=1),
        dropped=frame.size - len(rows),
    )


def pooled_firms(frame: Frame, worker: str, firm: str, min_movers: int, label: Any) -> pd.Series:
    rows, (workers, firms) = _complete(frame, worker, firm)
    column = frame.column(firm)
    coded = code_ids(column)
    movers = np.zeros(coded.size, int)
    movers[coded.codes[rows]] = Moves.count(workers, firms).movers[firms.codes]
    large = np.flatnonzero((movers >= min_movers) & (coded.counts() > 0))
    by_id = sorted_if_possible(pd.Series(large, plain_index(column.take(coded.first_rows()[large]))))
    large, kept = by_id.to_numpy(), by_id.index.tolist()
    label = (-1 if plain_index(column.iloc[:1]).dtype.kind in "iuf" else "pooled") if label is None else label
    if label in kept:
        raise OptionError(f"A firm already has the id {label!r}. Choose another label= for the pooled firm.")
    code_of = np.r_[np.full(coded.size, len(kept)), -1]
    code_of[large] = np.arange(len(kept))
    pooled = pd.Categorical.from_codes(code_of[coded.codes], [*kept, label]).remove_unused_categories()
    return pd.Series(pooled, frame.index, name=firm)
