"""Mobility statistics of a frame, and the pooling and classing of firms."""

from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility.classes import firm_classes
from hdfe_models.analysis.mobility.network import MobilityCounts, count_mobility, pooled_firms
from hdfe_models.errors import InputTypeError, check_count, counted
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import count
from hdfe_models.report.table import Summarized, Table
from hdfe_models.sample.frames import Frame

_GROUPS_SHOWN, _EMPLOYERS_SHOWN = 5, 6


class Mobility(MobilityCounts, Summarized):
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
    counts = count_mobility(Frame(data), worker, firm, time)
    return Mobility(**vars(counts))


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
    return pooled_firms(Frame(data), worker, firm, min_movers, label)


def classify_firms(data: Any, outcome: str, classes: int = 10, *, firm: str = "firm", seed: int = 0) -> pd.Series:
    """Class firms by k-means on their distribution functions of pay (Bonhomme, Lamadon and Manresa 2019).

    Parameters
    ----------
    data : frame
    outcome : str
        A numeric column. Firms count by their rows that have it.
    classes : int
    firm : str
    seed : int
        For the starts of k-means. The order of the rows does not matter.

    Returns
    -------
    Series
        Categorical, on the caller's index, from 1 for the class of lowest mean pay. It is missing where the firm
        is, or has no outcome in any row.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate()
    >>> df["firm_class"] = hm.classify_firms(df, "lnw", classes=5)
    >>> len(hm.model("lnw ~ tenure | worker + firm_class", df).fit().effects["firm_class"])
    5
    """
    check_count("classes", classes, 1)
    check_count("seed", seed, 0)
    if not isinstance(outcome, str) or not isinstance(firm, str):
        raise InputTypeError("outcome and firm must be column names, as in classify_firms(df, 'lnw', firm='firm').")
    return firm_classes(Frame(data), outcome, firm, classes, seed)
