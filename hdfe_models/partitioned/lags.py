"""Lags, leads and differences: computed once, as columns, in partitions that each hold whole units.

A partition cannot tell what one period is, or that no unit has a lag. So it gets the times of the whole frame, and
only counts what the driver then judges.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import DataError
from hdfe_models.formula.factor import read_factor
from hdfe_models.partitioned.column_types import conformed
from hdfe_models.partitioned.plan import Plan
from hdfe_models.partitioned.runner import Runner, add
from hdfe_models.partitioned.scope import PartitionFrame
from hdfe_models.partitioned.shuffle import columns_of, frame_of, shuffled
from hdfe_models.partitioned.survey import Findings, Survey, describe, unite
from hdfe_models.sample import indicators
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import code_ids, mark_reviewed, plain_index
from hdfe_models.sample.panel import FEW_ROWS, Panel, PanelNames, histories


@dataclass(frozen=True, eq=False, kw_only=True)
class _Counts:
    repeated: int  # rows with the unit and the time of another
    example: list[str]  # of those, if there are any
    gaps: int  # between a unit's rows
    steps: int  # the gaps of one period
    has_lag: dict[int, Bools]  # by the number of periods, and by time

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(
            repeated=self.repeated + other.repeated,
            example=self.example or other.example,
            gaps=self.gaps + other.gaps,
            steps=self.steps + other.steps,
            has_lag=add(self.has_lag, other.has_lag),
        )


class _WholePanel(Panel):
    """The driver's side, on a frame with a few rows for each time."""

    def __init__(self, times: pd.Series, names: PanelNames) -> None:
        super().__init__(PartitionFrame(pd.DataFrame({names.unit: times, names.time: times})), names)

    def distinct_times(self) -> pd.Series:
        """Stops if they follow no calendar."""
        self.calendar.periods(self._times)
        return self.frame.column(self.names.time).take(self._time_groups.first_rows())

    def check(self, counts: _Counts) -> None:
        if counts.repeated:
            raise DataError(
                f"Lags need one row per ({self.names.unit}, {self.names.time}), but {counts.repeated:,} are repeated, "
                f"for example {', '.join(counts.example)}. Keep one row per pair, such as the best-paid job."
            )
        if self.calendar.is_finer_than_months and 2 * counts.steps < counts.gaps:
            self._check_is_regular(np.array([2]))  # one long gap stands for the majority
        for periods, has_lag in counts.has_lag.items():
            self._check_lags(periods, has_lag)


class _PartitionPanel(Panel):
    """Numbers the times as the whole frame does, and counts where a panel in memory would stop or warn."""

    def __init__(self, frame: Frame, names: PanelNames, times: pd.Series) -> None:
        super().__init__(frame, names)
        self._all_times = times
        self._has_lag: dict[int, Bools] = {}

    @cached_property
    def _time_groups(self) -> Groups:
        known = len(self._all_times)
        joined = pd.concat([self._all_times, self.frame.column(self.names.time)], ignore_index=True)
        return Groups(code_ids(mark_reviewed(joined)).codes[known:], known)

    @cached_property
    def _times(self) -> pd.Series:
        return pd.Series(plain_index(self._all_times))

    @cached_property
    def _histories(self) -> tuple[Ints, Ints]:
        return histories(code_ids(self.frame.column(self.names.unit)), self.periods)

    def _check_lags(self, periods: int, has_lag: Bools) -> None:
        self._has_lag[periods] = has_lag

    def counts(self) -> _Counts:
        order, starts = self._histories
        later = np.setdiff1d(np.arange(len(order)), starts)  # all but each unit's first row
        gaps = self.periods[order[later]] - self.periods[order[later - 1]]
        repeated, names = order[later[gaps == 0]], (self.names.unit, self.names.time)
        return _Counts(
            repeated=len(repeated),
            example=[f"{name}={self.frame.column(name).iloc[row]}" for row in repeated[:1] for name in names],
            gaps=len(gaps),
            steps=int(np.count_nonzero(gaps == 1)),
            has_lag=self._has_lag,
        )


class LaggedFrame:
    """The frame's rows by unit, with a column for each lag."""

    def __init__(self, data: Any, plan: Plan, survey: Survey, runner: Runner) -> None:
        names = plan.panel
        assert names is not None
        self._unit, self._runner = names.unit, runner
        narrow = plan.select(data, [names.unit, names.time]).to_delayed()
        tasks = runner.map(_some_times, narrow, name=names.time, dtype=survey.types[names.time])
        whole = _WholePanel(runner.fold(tasks, _unite_times), names)
        by_unit = shuffled(data, (names.unit,), survey.types, plan.index_names)
        self._stored = runner.store(runner.map(_with_lags, by_unit, plan=plan, times=whole.distinct_times()))
        counts, findings = runner.fold(runner.map(_report, self._stored, plan=plan), _unite_reports)
        whole.check(counts)
        self.survey = survey.with_lags(findings)

    def partitions(self, by: tuple[str, ...]) -> list[Any]:
        """Each with whole levels of `by`."""
        types = self.survey.types
        partitions = self._runner.map(_conformed, self._stored, types=types)
        if not by or by == (self._unit,):
            return partitions
        return shuffled(frame_of(partitions, types), by, types)


def _some_times(partition: pd.DataFrame, name: str, dtype: Any) -> pd.Series | None:
    return _few_of_each(conformed(columns_of(partition, [name], ())[name], dtype)) if len(partition) else None


def _unite_times(one: pd.Series, two: pd.Series) -> pd.Series:
    return _few_of_each(pd.concat([one, two], ignore_index=True))


def _few_of_each(times: pd.Series) -> pd.Series:
    """The checks ask only whether a time has few rows."""
    rows, starts = code_ids(mark_reviewed(times)).order()
    rank = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
    return times.take(rows[rank < FEW_ROWS]).reset_index(drop=True)


def _with_lags(partition: pd.DataFrame, plan: Plan, times: pd.Series) -> tuple[pd.DataFrame, _Counts | None]:
    if not len(partition):
        return partition, None
    assert plan.panel is not None
    partition = partition.reset_index(drop=True)
    scope = Scope(PartitionFrame(partition), plan.namespace, None)
    scope.is_whole = False
    scope.panel = panel = _PartitionPanel(scope.frame, plan.panel, times)
    try:
        for terms in plan.formula.terms.values():
            for factor in terms.factors:
                for tree in indicators.arguments(factor.tree, scope) or [factor.tree]:
                    scope.bind(tree)
        if plan.options.subset:
            scope.bind(read_factor(plan.options.subset, condition=True).tree, condition=True)
    except DataError as error:
        raise DataError(f"In one partition: {error}") from error
    return partition.assign(**{key: scope.series(key) for key in plan.lags}), panel.counts()


def _report(stored: tuple[pd.DataFrame, _Counts | None], plan: Plan) -> tuple[_Counts, Findings] | None:
    partition, counts = stored
    return None if counts is None else (counts, describe(columns_of(partition, plan.lags, ()), ids=()))


def _unite_reports(one: tuple[_Counts, Findings], two: tuple[_Counts, Findings]) -> tuple[_Counts, Findings]:
    return one[0] + two[0], unite(one[1], two[1], ids=())


def _conformed(stored: tuple[pd.DataFrame, _Counts | None], types: Mapping[str, Any]) -> pd.DataFrame:
    partition = stored[0]
    columns = {
        name: conformed(partition[name], dtype) if len(partition) else pd.Series([], dtype=dtype)
        for name, dtype in types.items()
    }
    return pd.DataFrame(columns, copy=False)
