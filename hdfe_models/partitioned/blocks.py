"""One partition's share of the fit. Everything here runs on the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, gram, transform_in_place
from hdfe_models.core.types import Bools, Floats, Ints, or_ones, weighted
from hdfe_models.estimators.basis import center, shift_by
from hdfe_models.estimators.estimate import log_weight_sum
from hdfe_models.inference.covariance import Sandwich, meats, subsets
from hdfe_models.partitioned.pieces import Codes, Pairs, Piece, held_bytes, spanning_pairs
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.runner import add
from hdfe_models.sample.columns import Column, stack
from hdfe_models.sample.design import Encoding
from hdfe_models.solver.elimination import Elimination, lane_plan, to_block
from hdfe_models.solver.schur import Schur
from hdfe_models.solver.terms import Layout, Term

PARTS = ("regressors", "instruments", "endogenous", "outcome")
Levels = dict[tuple[str, str], pd.Index]  # by part and by the variable's key


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """The rows of the final sample, with the columns in the order of `PARTS`."""

    columns: Floats
    groups: dict[Factors, Groups]
    primary_labels: pd.Index | None
    weights: Floats | None
    frequency: Floats | None

    __sizeof__ = held_bytes


def _columns(piece: Piece, plan: Plan, rows: Ints, levels: Levels) -> list[tuple[str, Column]]:
    designs, columns = piece.designs(plan), []
    for part in (part for part in PARTS if part in designs):
        encoding = Encoding({key: own for (owner, key), own in levels.items() if owner == part})
        columns += [(part, column) for column in designs[part].build(rows, encoding)[0]]
    return columns


def first_row(codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools]) -> Piece | None:
    rows = np.flatnonzero(codes.alive(plan, dead))[:1]
    return Piece(rows=1, frame=piece.frame.take(rows)) if piece.frame is not None and len(rows) else None


def header(row: Piece, plan: Plan, levels: Levels) -> list[tuple[str, Column]]:
    """Each column with its part of the formula, and without values. Given the levels, any one row tells."""
    columns = _columns(row, plan, np.zeros(1, np.int32), levels)
    return [(part, replace(column, values=np.empty(0), source=None, target=None)) for part, column in columns]


def build_block(
    codes: Codes,
    piece: Piece,
    plan: Plan,
    dead: dict[Factors, Bools],
    used: dict[Factors, Bools],
    levels: Levels,
) -> Block | None:
    rows = np.flatnonzero(codes.alive(plan, dead)).astype(np.int32)
    if not len(rows):
        return None
    columns = _columns(piece, plan, rows, levels)
    groups = {
        factors: Groups((np.cumsum(own, dtype=np.int32) - 1)[codes.groups[factors].codes[rows]], int(own.sum()))
        for factors, own in used.items()
    }
    labels = None
    if plan.primary:
        groups[plan.primary] = codes.groups[plan.primary].take(rows)
        labels = piece.labels[plan.primary][np.unique(codes.groups[plan.primary].codes[rows])]
    weights, frequency = (None if own is None else own[rows] for own in (piece.weights, piece.frequency))
    return Block(
        columns=stack([column for _, column in columns], len(rows)),
        groups=groups,
        primary_labels=labels,
        weights=weights,
        frequency=frequency,
    )


def rough_centre(block: Block) -> Floats:
    return center(block.columns[:, :: max(block.columns.shape[1] // 255, 1)].copy(), None, True, None).shift


def totals(block: Block, plan: Plan) -> tuple[float, float, dict[Factors, Floats]]:
    """Observations, the log weights, and the weight of each shared level."""
    return (
        or_ones(block.frequency, block.columns.shape[1]).sum(),
        log_weight_sum(block.weights, block.frequency),
        {factors: groups.totals(block.weights) for factors, groups in block.groups.items() if factors != plan.primary},
    )


def effect_groups(block: Block, effects: Sequence[Factors]) -> list[Groups]:
    return [block.groups[factors] for factors in effects]


def links(block: Block, plan: Plan, pairs: Sequence[tuple[Factors, Factors]]) -> dict[tuple[Factors, Factors], Pairs]:
    codes = {factors: groups.codes for factors, groups in block.groups.items()}
    return {(left, right): spanning_pairs(codes[left], codes[right], left == plan.primary) for left, right in pairs}


@dataclass(frozen=True, eq=False)
class Projector:
    """What a partition needs to project its columns: the effects, primary first, and the solution so far."""

    effects: dict[str, Factors]
    shift: Floats
    solution: Floats | None = None  # (columns, unknowns)
    rotation: Floats | None = None  # of the shifted columns, if they are ill-conditioned

    def elimination(self, block: Block) -> Elimination:
        terms = [Term(name, block.groups[factors]) for name, factors in self.effects.items()]
        return Elimination(Layout(terms, primary=0), block.weights)

    def project(self, block: Block) -> tuple[Floats, tuple[Floats, ...]]:
        """The projected columns; Z'W times them, their sums of squares, and the shifted columns' moments."""
        columns = block.columns.copy()
        moments = shift_by(columns, block.weights, self.shift, True)
        if self.rotation is not None:
            transform_in_place(self.rotation, columns)
            moments = shift_by(columns, block.weights, np.zeros(len(columns)), True)
        rhs, after = np.empty((len(columns), 0)), moments.squares.copy()
        if self.effects:
            elimination = self.elimination(block)
            rhs = np.empty((len(columns), elimination.layout.size))
            lanes, parts = lane_plan(len(columns))
            for part in parts:
                step = None if self.solution is None else to_block(self.solution[part], lanes)
                sweep, count = elimination.sweep(columns[part], lanes, step), part.stop - part.start
                rhs[part], after[part] = sweep.rhs.T[:count], sweep.after[:count]
        return columns, (rhs, after, moments.sums, moments.squares, np.array(moments.weight))


def schur(block: Block, projector: Projector) -> Schur:
    elimination = projector.elimination(block)
    return elimination.schur(np.zeros(elimination.layout.size))


def products(block: Block, projector: Projector) -> tuple[Floats, ...]:
    columns, sums = projector.project(block)
    return gram(columns, block.weights), *sums


def scores(
    block: Block, plan: Plan, projector: Projector, combination: Floats, instruments: int
) -> tuple[dict[tuple[str, ...], Floats], dict[tuple[str, ...], tuple[Ints, Floats]]]:
    """Cross-products for clusters that lie whole in this partition, and score sums for those that do not."""
    columns = projector.project(block)[0]
    sandwich = Sandwich(
        design=columns[:instruments],
        residual=weighted(combine(combination, columns), block.weights),
        bread=np.empty(0),
        classical=None,
    )
    if not plan.clusters:
        return meats(sandwich, {}, block.frequency), {}
    whole, partial = {}, {}
    for _, subset in subsets(list(plan.clusters)):
        members = [block.groups[plan.clusters[name]] for name in subset]
        cells = reduce(Groups.cross, members).take(np.arange(columns.shape[1]))
        sums = cells.sums(sandwich.design, sandwich.residual)
        if any(plan.clusters[name] == plan.primary for name in subset):
            whole[subset] = gram(sums)
        else:
            first = cells.first_rows()
            partial[subset] = np.array([own.codes[first] for own in members]), sums
    return whole, partial


def add_scores(one: tuple[dict[Any, Any], ...], two: tuple[dict[Any, Any], ...]) -> tuple[dict[Any, Any], ...]:
    def merged(left: tuple[Ints, Floats], right: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
        codes, sums = np.hstack([left[0], right[0]]), np.hstack([left[1], right[1]])
        cells = reduce(Groups.cross, [Groups(own, int(own.max()) + 1) for own in codes]).take(np.arange(codes.shape[1]))
        return np.take(codes, cells.first_rows(), axis=1), cells.sums(sums)

    return add(one[0], two[0]), {subset: merged(own, two[1][subset]) for subset, own in one[1].items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Recovery:
    """The fit's slopes and shared effects, from which a partition gets its primary effects."""

    effects: dict[str, Factors]
    combination: Floats  # of the columns: the outcome less the regressors
    shared: dict[str, Floats]

    def by_row(self, block: Block) -> tuple[dict[str, Floats], Floats, Floats]:
        """Each effect by row, the primary effect by level, and the residual."""
        rows = {name: own[block.groups[self.effects[name]].codes] for name, own in self.shared.items()}
        residual, primary = combine(self.combination, block.columns) - sum(rows.values()), np.empty(0)
        for name in self.effects.keys() - self.shared.keys():
            groups = block.groups[self.effects[name]]
            primary = groups.means(residual, block.weights)
            rows[name] = primary[groups.codes]
            residual -= rows[name]
        return rows, primary, residual


def primary_effects(block: Block, recovery: Recovery) -> pd.Series:
    return pd.Series(recovery.by_row(block)[1], block.primary_labels)


def part_moments(
    block: Block, recoveries: Sequence[Recovery], parts: Mapping[str, Members]
) -> list[tuple[float, Floats, Floats]]:
    """The weight, and for each recovery the means and centred cross-products of the parts and the residual."""
    weights, means, products = or_ones(block.weights, block.columns.shape[1]), [], []
    for recovery in recoveries:
        effects, _, residual = recovery.by_row(block)
        values = np.array(
            [
                combine(-recovery.combination[members.columns], block.columns[members.columns])
                + sum(effects[name] for name in members.effects)
                for members in parts.values()
            ]
            + [residual]
        )
        means.append(values @ weights / weights.sum())
        products.append(gram(values - means[-1][:, None], weights))
    return [(weights.sum(), np.array(means), np.array(products))]


def median_effects(block: Block, recovery: Recovery) -> list[tuple[int, Floats]]:
    """The rows, and each effect's median over them."""
    effects = recovery.by_row(block)[0]
    medians = [np.quantile(effects[name], 0.5, method="inverted_cdf") for name in recovery.effects]
    return [(block.columns.shape[1], np.array(medians))]


def rows_apart(block: Block, recovery: Recovery, usual: Floats, tol: float) -> Ints:
    """For each effect, the rows in which it is not at its usual value."""
    effects = recovery.by_row(block)[0]
    pairs = zip(recovery.effects, usual, strict=True)
    return np.array([np.count_nonzero(np.abs(effects[name] - value) > tol) for name, value in pairs])
