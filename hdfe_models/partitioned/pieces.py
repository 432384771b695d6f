"""One partition's share of settling the sample. Everything here runs on the workers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.row_wise import unsupported
from hdfe_models.partitioned.scope import PartitionScope
from hdfe_models.sample.build import Inputs, designs_of
from hdfe_models.sample.design import Design
from hdfe_models.sample.graphs import drop_singletons
from hdfe_models.sample.ids import code_ids, cross
from hdfe_models.sample.ids import labels as labels_in

Categories = dict[tuple[str, str], pd.Series]  # by the formula's part and the variable's key
Pairs = tuple[Ints, Ints]


def held_bytes(value: Any) -> int:
    """What Dask should count against a worker's memory limit."""
    if isinstance(value, dict):
        return sum(map(held_bytes, value.values()))
    if isinstance(value, pd.DataFrame):
        return int(value.memory_usage().sum())
    if hasattr(value, "__dataclass_fields__"):
        return held_bytes(vars(value))
    return int(getattr(value, "nbytes", 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Piece:
    """A partition's complete rows in order of the primary effect, with codes of its own."""

    rows: int
    dropped: dict[str, int] = field(default_factory=dict)
    missing_in: dict[str, int] = field(default_factory=dict)
    infinite: dict[str, Bools] = field(default_factory=dict)
    frame: pd.DataFrame | None = None
    groups: dict[Factors, Groups] = field(default_factory=dict)
    labels: dict[Factors, pd.Index] = field(default_factory=dict)
    weights: Floats | None = None
    frequency: Floats | None = None

    __sizeof__ = held_bytes

    def designs(self, plan: Plan) -> dict[str, Design]:
        return designs_of(plan.formula, PartitionScope(self.frame, plan.namespace), plan.options.engine)


def read_piece(partition: pd.DataFrame, plan: Plan) -> Piece:
    """No column is built yet, as a partition may lack a base level. Missing rows are only counted."""
    if not len(partition):
        return Piece(rows=0)
    scope = PartitionScope(partition, plan.namespace)
    try:
        inputs = Inputs(plan.formula, scope, replace(plan.options, missing="drop"))
    except DataError as error:
        raise DataError(f"In one partition: {error}") from error
    selection, groupings = inputs.selection, dict(inputs.groupings)
    for name, factors in plan.clusters.items():
        if factors not in groupings:
            groupings[factors] = cross([code_ids(scope.frame.column(column)) for column in factors])
        selection.drop_missing(name, groupings[factors].codes < 0)
    # Every partition lists the variables in the order in which they are checked, so their sum does too.
    checked = [name for design in inputs.designs.values() for name in design.required()]
    checked += [name for factors in [*plan.effects.values(), *plan.network] for name in factors]
    checked += [*filter(None, (plan.options.freq_weights, plan.options.weights)), *plan.clusters]
    counts = Piece(
        rows=len(partition), dropped=selection.dropped, missing_in=dict.fromkeys(checked, 0) | selection.missing_in
    )
    if not selection.alive.any():
        return counts
    rows = groupings[plan.primary].order(selection.alive)[0] if plan.primary else selection.rows()
    for link in (link for link in plan.links if link not in groupings):
        groupings[link] = cross([code_ids(scope.frame.column(column)) for column in link])
    groups = {factors: groupings[factors].take(rows) for factors in dict.fromkeys([*plan.groupings, *plan.links])}
    labelled = [factors for factors in groups if factors == plan.primary or factors in plan.shared]
    return replace(
        counts,
        infinite={name: mask[rows] for name, mask in inputs.infinite.items() if mask.any()},
        frame=partition[list(dict.fromkeys([*plan.variables, *plan.lags, *plan.unit]))]
        .take(rows)
        .reset_index(drop=True),
        groups=groups,
        labels={factors: labels_in(scope.frame, factors, rows[groups[factors].first_rows()]) for factors in labelled},
        weights=None if inputs.weights is None else inputs.weights[rows],
        frequency=None if inputs.frequency is None else inputs.frequency[rows],
    )


def row_counts(piece: Piece) -> tuple[int, dict[str, int], dict[str, int], dict[str, int]]:
    """All rows, the dropped ones by reason, and the missing and the infinite ones by variable."""
    return piece.rows, piece.dropped, piece.missing_in, {name: int(own.sum()) for name, own in piece.infinite.items()}


def shared_labels(piece: Piece, plan: Plan) -> dict[Factors, pd.Index] | None:
    return None if piece.frame is None else {factors: piece.labels[factors] for factors in plan.shared}


def unite_labels(one: dict[Factors, pd.Index], two: dict[Factors, pd.Index]) -> dict[Factors, pd.Index]:
    return {factors: own.append(two[factors]).drop_duplicates() for factors, own in one.items()}


@dataclass(frozen=True, eq=False)
class Codes:
    """A piece's codes in the numbering of the whole frame; all but the shared ones stay local."""

    rows: int
    groups: dict[Factors, Groups]
    frequency: Floats | None

    __sizeof__ = held_bytes

    def alive(self, plan: Plan, dead: dict[Factors, Bools]) -> Bools:
        """Pruning is a function of the dead levels alone, so it survives a partition being rebuilt in another order."""
        alive = np.ones(self.rows, bool)
        for factors, levels in dead.items():
            alive &= ~levels[self.groups[factors].codes]
        if plan.drops_singletons:
            drop_singletons([self.groups[plan.primary]], alive, self.frequency)
        return alive


def recode(piece: Piece, labels: dict[Factors, pd.Index]) -> Codes | None:
    if piece.frame is None:
        return None
    groups = dict(piece.groups)
    for factors, known in labels.items():
        # Unlike get_indexer, factorize builds nothing on the shared index, so threads may run it together.
        numbers = known.append(piece.labels[factors]).factorize()[0][len(known) :].astype(np.int32)
        groups[factors] = Groups(numbers[groups[factors].codes], len(known))
    return Codes(len(piece.frame), groups, piece.frequency)


def level_counts(codes: Codes, plan: Plan, dead: dict[Factors, Bools]) -> tuple[int, int, dict[Factors, Ints]]:
    """The rows and primary levels that are left, and each shared level's count, where a repeated row counts twice."""
    alive = codes.alive(plan, dead)
    copies = None if codes.frequency is None else np.minimum(codes.frequency[alive], 2)
    primary = np.count_nonzero(np.bincount(codes.groups[plan.primary].codes[alive])) if plan.primary else 0
    return (
        int(alive.sum()),
        int(primary),
        {
            factors: np.bincount(groups.codes[alive], copies, groups.size).astype(np.int64)
            for factors, groups in codes.groups.items()
            if factors != plan.primary and factors in plan.groupings
        },
    )


def infinite_terms(codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools]) -> dict[str, int]:
    alive = codes.alive(plan, dead)
    return {name: int(rows[alive].sum()) for name, rows in piece.infinite.items()}


def categories(codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools]) -> Categories | None:
    """The values of each categorical variable in its column's own type, which decides their order."""
    rows = np.flatnonzero(codes.alive(plan, dead))
    if not len(rows):
        return None
    distinct = {}
    for part, design in piece.designs(plan).items():
        variables = design.variables()
        for key in design.categorical:
            values = design.scope.series(variables[key].name).take(rows)
            distinct[part, key] = values.drop_duplicates().rename(variables[key].label)
    return distinct


def unite_categories(one: Categories, two: Categories) -> Categories:
    for key in one.keys() ^ two.keys():
        raise unsupported(
            f"{(one | two)[key].name}, which gives numbers in some partitions and categories in others,",
            "Make it a column of one type.",
        )
    return {key: pd.concat([values, two[key]]).drop_duplicates() for key, values in one.items()}


def spanning_pairs(left: Ints, right: Ints, left_is_local: bool = False) -> Pairs:
    """Few pairs of codes with the same connected components as these. A local left code is replaced by
    one right code of its component, which means the same in every partition."""
    sides = [Groups(codes, int(codes.max()) + 1).take(np.arange(len(codes))) for codes in (left, right)]
    found = components(*sides)
    lefts, rights = (codes[groups.first_rows()] for codes, groups in zip((left, right), sides, strict=True))
    edge = Groups(found.of_right[sides[1].codes], found.count).first_rows()  # one pair from each component
    if left_is_local:
        return right[edge][found.of_right], rights
    return np.r_[lefts, left[edge][found.of_right]], np.r_[right[edge][found.of_left], rights]


def unite_pairs(one: dict[Any, Pairs], two: dict[Any, Pairs]) -> dict[Any, Pairs]:
    return {
        key: spanning_pairs(np.r_[left, two[key][0]], np.r_[right, two[key][1]]) for key, (left, right) in one.items()
    }
