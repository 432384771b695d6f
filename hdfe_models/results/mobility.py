"""Mobility statistics of a frame, and the pooling of small firms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility import Moves, group_table
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, OptionError, check_count, counted
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import count
from hdfe_models.report.table import Summarized, Table
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import code_ids, labels, plain_index, sorted_if_possible

_GROUPS_SHOWN, _EMPLOYERS_SHOWN = 5, 6


@dataclass(frozen=True, eq=False, repr=False)
class Mobility(Summarized):
    """How workers link firms.

    Attributes
    ----------
    groups : DataFrame
        Rows, workers, movers and firms in each mobility group, from the largest down.
    group : Series
        Each row's mobility group, on the caller's index.
    movers_per_firm : Series
    workers : DataFrame
        The number of workers by years observed and by number of employers.
    dropped : int
        Rows left out for a missing id or time.
    """

    groups: pd.DataFrame
    group: pd.Series
    movers_per_firm: pd.Series
    workers: pd.DataFrame
    dropped: int

    def summary(self) -> Table:
        """The mobility groups, the firms by their movers, and the workers by years and employers."""
        groups = self.groups.head(_GROUPS_SHOWN).rename(index=str)
        if len(self.groups) > _GROUPS_SHOWN:
            groups.loc[f"{len(self.groups) - _GROUPS_SHOWN:,} others"] = self.groups.iloc[_GROUPS_SHOWN:].sum()
        groups.loc["All"] = self.groups.sum()
        classes = pd.cut(
            self.movers_per_firm, [-1, 0, 1, 4, 9, 29, np.inf], labels=["0", "1", "2-4", "5-9", "10-29", "30+"]
        )
        firms = classes.value_counts(sort=False).to_frame("Firms").T.rename_axis("Movers")
        workers = self.workers.T.groupby(np.minimum(self.workers.columns, _EMPLOYERS_SHOWN)).sum().T
        workers = workers.rename(index=str, columns={_EMPLOYERS_SHOWN: f"{_EMPLOYERS_SHOWN}+"}).assign(
            All=self.workers.sum(axis=1).to_numpy()
        )
        workers.loc["All"] = workers.sum()
        grids = [
            Grid.of_frame(
                groups.rename(columns=str.capitalize).rename_axis("Group"), "Mobility groups", count, total=True
            ),
            Grid.of_frame(firms, "Firms by number of movers", count),
            Grid.of_frame(workers.rename_axis("Years observed"), "Workers by number of employers", count, total=True),
        ]
        return Table(
            grids, notes=[f"Left out {counted(self.dropped, 'row')} with missing values."] if self.dropped else []
        )

    def plot(self, ax: Any = None) -> Any:
        """The cumulative distribution of movers per firm."""
        return plots.movers_per_firm(self.movers_per_firm, ax)


def _complete(frame: Frame, *names: str) -> tuple[Ints, list[Groups]]:
    coded = [code_ids(frame.column(name)) for name in names]
    rows = np.flatnonzero(np.all([groups.codes >= 0 for groups in coded], axis=0))
    if not len(rows):
        raise DataError(f"No row has all of {', '.join(names)}. Check those columns.")
    return rows, [groups.take(rows) for groups in coded]


def mobility(data: Any, worker: str = "worker", firm: str = "firm", time: str | None = None) -> Mobility:
    """Describe the mobility that identifies worker and firm effects.

    Parameters
    ----------
    data : frame
    worker, firm : str
    time : str, optional
        Count a worker's years as distinct values of this column, rather than as rows.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> int(hm.mobility(hm.simulate(workers=500)).groups["workers"].sum())
    500
    """
    frame = Frame(data)
    rows, (workers, firms, *times) = _complete(frame, worker, firm, *([] if time is None else [time]))
    moves = Moves.count(workers, firms)
    table, numbers = group_table(workers, firms, moves)
    years = Moves.count(workers, times[0]).employers if times else workers.counts()
    group = pd.array(np.full(frame.size, np.nan), dtype="Int64")
    group[rows] = numbers
    movers = pd.Series(moves.movers, labels(frame, [firm], rows[firms.first_rows()]), name="movers")
    return Mobility(
        table,
        pd.Series(group, frame.index, name="group"),
        sorted_if_possible(movers),
        pd.DataFrame({"years": years, "employers": moves.employers})
        .value_counts()
        .unstack(fill_value=0)
        .sort_index()
        .sort_index(axis=1),
        frame.size - len(rows),
    )


def pool_small(
    data: Any, worker: str = "worker", firm: str = "firm", min_movers: int = 30, label: Any = None
) -> pd.Series:
    """Firm ids in which all firms with fewer than `min_movers` movers share one label.

    Parameters
    ----------
    data : frame
    worker, firm : str
    min_movers : int
    label : optional
        The pooled firm's id: by default -1 for numeric ids, and "pooled" for others.

    Returns
    -------
    Series
        Categorical, on the caller's index. The data itself is left as it is.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate()
    >>> df["pooled"] = hm.pool_small(df, min_movers=10)
    >>> df["pooled"].nunique() < df["firm"].nunique()
    True
    """
    check_count("min_movers", min_movers, 0)
    frame = Frame(data)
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
