"""The table that opens a paper: means, standard deviations and counts, for all rows and by group."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_models.analysis.descriptives.moments import Moments, moments
from hdfe_models.analysis.descriptives.variables import (
    Variable,
    further_variables,
    model_variables,
    recorded_outcome,
)
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import InputTypeError, OptionError
from hdfe_models.formula.names import Identity, identity
from hdfe_models.sample.sample import Sample

ALL, OBSERVATIONS = "All", "Observations"
_MOST_GROUPS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Described:
    moments: pd.DataFrame  # by variable; the columns are (group, "mean" or "sd" or "count")
    counts: pd.DataFrame  # the observations, then each effect's levels; by group
    missing: dict[str, int]  # the observations that lack each term
    by: tuple[str, ...]
    values: list[tuple[str, ...]]  # of those columns, in each group
    level: str | None
    weights: str | None  # their name, which is empty for an array
    is_censored: bool


class _Grouping:
    """Moments by group, over rows or over each unit's mean in the group."""

    def __init__(self, sample: Sample, groups: Groups, level: str | None) -> None:
        self._sample, self.groups = sample, groups
        self._units = None if level is None else sample.groups(level).cross(groups)

    def moments(self, values: Floats) -> Moments:
        weights, frequency = self._sample.weights, self._sample.frequency
        if self._units is None:
            return moments(values, self.groups, weights, frequency)
        unit_means = moments(values, self._units, weights, frequency).mean
        return moments(unit_means, self._group_of(self._units), None, None)

    def levels(self, effect: Groups) -> Floats:
        return self._group_of(effect.cross(self.groups)).totals(None)

    def _group_of(self, cells: Groups) -> Groups:
        return Groups(self.groups.codes[cells.first_rows()], self.groups.size)


def describe(sample: Sample, covariates: str | None, by: str | None, level: str | None) -> Described:
    for option, name in {"by": by, "level": level}.items():
        if not isinstance(name, str | None):
            raise InputTypeError(f"{option} must name a column, or several as in 'female:educ'.")
    groupings, values_by_group = _groupings(sample, by, level)
    factors_of_by = () if by is None else sample.factors(by)
    titles = [", ".join(map("{} = {}".format, factors_of_by, values)) for values in values_by_group] + [ALL]
    rows: dict[str, Floats] = {}
    missing: dict[str, int] = {}
    for name, term, values in _distinct(_variables(sample, covariates)):
        by_group = [grouping.moments(values) for grouping in groupings]
        rows[name] = np.vstack([np.column_stack([each.mean, each.sd, each.count]) for each in by_group]).ravel()
        if (is_missing := np.isnan(values)).any():
            missing[term] = round(is_missing.sum() if sample.frequency is None else sample.frequency[is_missing].sum())

    counts = {OBSERVATIONS: [grouping.groups.totals(sample.frequency) for grouping in groupings]}
    counted = [effect.factors for effect in sample.formula.effects] + ([sample.factors(level)] if level else [])
    for factors in dict.fromkeys(counted):
        counts[":".join(factors)] = [grouping.levels(sample.groups(factors)) for grouping in groupings]
    columns = pd.MultiIndex.from_tuples([(title, figure) for title in titles for figure in ("mean", "sd", "count")])
    weights = sample.options.weights
    return Described(
        moments=pd.DataFrame(list(rows.values()), list(rows), columns),
        counts=pd.DataFrame([np.concatenate(row) for row in counts.values()], list(counts), titles).round().astype(int),
        missing=missing,
        by=factors_of_by,
        values=values_by_group,
        level=level,
        weights=weights if isinstance(weights, str | None) else "",
        is_censored=sample.limits is not None,
    )


def _groupings(sample: Sample, by: str | None, level: str | None) -> tuple[list[_Grouping], list[tuple[str, ...]]]:
    everyone = _Grouping(sample, Groups(np.zeros(sample.size, np.int32), 1), level)
    if by is None:
        return [everyone], []
    groups, values = sample.ranked_groups(by)
    if groups.size > _MOST_GROUPS:
        raise OptionError(f"by={by!r} has {groups.size:,} values, too many for a table. Did you mean level={by!r}?")
    cells = values if isinstance(values, pd.MultiIndex) else ((value,) for value in values)
    return [_Grouping(sample, groups, level), everyone], [tuple(map(_as_text, cell)) for cell in cells]


def _as_text(value: Hashable) -> str:
    """Codes that are stored as floats print as whole numbers."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _variables(sample: Sample, covariates: str | None) -> Iterator[Variable]:
    outcome = recorded_outcome(sample)
    yield outcome
    if sample.limits is not None:
        sides = sample.limits.side(outcome.values)
        for name, is_there in {"Left-censored": sides < 0, "Right-censored": sides > 0}.items():
            if is_there.any():
                yield Variable(name, name, is_there.astype(np.float64))
    yield from model_variables(sample, ("regressors", "endogenous", "instruments"))
    if covariates is not None:
        yield from further_variables(sample, covariates)


def _distinct(variables: Iterator[Variable]) -> Iterator[Variable]:
    seen: set[Identity] = set()
    for variable in variables:
        if identity(variable.name) not in seen:
            seen.add(identity(variable.name))
            yield variable
