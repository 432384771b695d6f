"""One partition's share of settling the sample. Everything here runs on the workers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError
from hdfe_models.partitioned.plan import Plan
from hdfe_models.sample.build import build_sample, designs_of
from hdfe_models.sample.design import Design
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.graphs import drop_singletons
from hdfe_models.sample.ids import code_ids, cross
from hdfe_models.sample.selection import NoRowsError

Factors = tuple[str, ...]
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
    dropped: dict[str, int]
    frame: pd.DataFrame | None = None
    groups: dict[Factors, Groups] = field(default_factory=dict)
    labels: dict[Factors, pd.Index] = field(default_factory=dict)
    weights: Floats | None = None
    frequency: Floats | None = None

    __sizeof__ = held_bytes

    def designs(self, plan: Plan) -> dict[str, Design]:
        return designs_of(plan.formula, Scope(Frame(self.frame), plan.namespace, None), plan.options.engine)


def read_piece(partition: pd.DataFrame, plan: Plan) -> Piece:
    frame = Frame(partition)
    missing = {
        name: cross([code_ids(frame.column(own)) for own in factors]).codes < 0
        for name, factors in plan.clusters.items()
        if frame.size
    }
    try:
        sample = build_sample(plan.formula, Scope(frame, plan.namespace, None), plan.options, missing)
    except NoRowsError as empty:
        return Piece(rows=frame.size, dropped=empty.dropped)
    except DataError as error:
        raise DataError(f"In one partition: {error}") from error
    order = sample.groups(plan.primary).order()[0] if plan.primary else np.arange(sample.size)
    return Piece(
        rows=frame.size,
        dropped=sample.selection.dropped,
        frame=partition[list(plan.variables)].take(sample.rows[order]).reset_index(drop=True),
        groups={factors: sample.groups(factors).take(order) for factors in plan.groupings},
        labels={factors: sample.levels(factors) for factors in plan.groupings},
        weights=None if sample.weights is None else sample.weights[order],
        frequency=None if sample.frequency is None else sample.frequency[order],
    )


def row_counts(piece: Piece) -> tuple[int, dict[str, int]]:
    return piece.rows, piece.dropped


def shared_labels(piece: Piece, plan: Plan) -> dict[Factors, pd.Index] | None:
    return (
        None
        if piece.frame is None
        else {factors: own for factors, own in piece.labels.items() if factors != plan.primary}
    )


def unite_labels(one: dict[Factors, pd.Index], two: dict[Factors, pd.Index]) -> dict[Factors, pd.Index]:
    return {factors: own.append(two[factors]).drop_duplicates() for factors, own in one.items()}


@dataclass(frozen=True, eq=False)
class Codes:
    """A piece's codes in the numbering of the whole frame; the primary effect's stay local."""

    rows: int
    groups: dict[Factors, Groups]
    frequency: Floats | None

    __sizeof__ = held_bytes

    def alive(self, plan: Plan, dead: dict[Factors, Bools] | None) -> Bools:
        """Pruning is a function of the dead levels alone, so it survives a partition being rebuilt in another order."""
        alive = np.ones(self.rows, bool)
        if dead is not None:
            for factors, levels in dead.items():
                alive &= ~levels[self.groups[factors].codes]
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


def level_counts(codes: Codes, plan: Plan, dead: dict[Factors, Bools] | None) -> tuple[int, dict[Factors, Ints]]:
    """The rows that are left, and each shared level's count, in which a repeated row counts twice."""
    alive = codes.alive(plan, dead)
    copies = None if codes.frequency is None else np.minimum(codes.frequency[alive], 2)
    return int(alive.sum()), {
        factors: np.bincount(groups.codes[alive], copies, groups.size).astype(np.int64)
        for factors, groups in codes.groups.items()
        if factors != plan.primary
    }


def categories(
    codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools] | None
) -> dict[tuple[str, str], pd.Series]:
    rows = np.flatnonzero(codes.alive(plan, dead))
    return {
        (part, key): own for part, design in piece.designs(plan).items() for key, own in design.distinct(rows).items()
    }


def unite_categories(one: dict[Any, pd.Series], two: dict[Any, pd.Series]) -> dict[Any, pd.Series]:
    def unite(left: pd.Series, right: pd.Series) -> pd.Series:
        if isinstance(left.dtype, pd.CategoricalDtype):
            return pd.Series(union_categoricals([left, right], ignore_order=True)).drop_duplicates()
        return pd.concat([left, right]).drop_duplicates()

    return {key: unite(own, two[key]) for key, own in (one | two).items()} if one.keys() == two.keys() else one | two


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
