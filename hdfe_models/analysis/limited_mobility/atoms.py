"""The linear pieces that a decomposition's parts are sums of, and their covariances for any coefficients.

An atom is an effect, a group of regressors, or the part of an effect that covariates explain.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.analysis.decomposition.views import Lens, View
from hdfe_models.analysis.effects.explained import Explainer
from hdfe_models.analysis.limited_mobility.design import Coefficients, CollapsedDesign
from hdfe_models.core.draws import DRAWS_PER_BLOCK
from hdfe_models.core.lanes import AHEAD, Width, load, prefetch, store
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints, or_empty

_Table = tuple[Floats, Ints | None]  # values by level, and each row's or cell's level; None if those are the levels


class Atoms:
    """In order: the large effects, the small ones, the explained parts, and the groups of regressors."""

    def __init__(
        self, design: CollapsedDesign, parts: Mapping[str, Members], explainers: Mapping[str, Explainer]
    ) -> None:
        self.design, self.explainers = design, dict(explainers)
        self.large = [term.name for term in design.solver.terms]
        self.effects = self.large + [term.name for term in design.small]
        self.regressors = [members.columns for members in parts.values() if members.columns]
        rows = []
        for members in parts.values():
            explained = [(name == members.explained) - (name == members.unexplained) for name in explainers]
            effects = [name in members.effects for name in self.effects]
            rows.append([*effects, *explained, *(columns is members.columns for columns in self.regressors)])
        self.membership = np.array(rows, float)  # parts by atoms

    def by_row(self, coefficients: Coefficients) -> list[_Table]:
        design, effects = self.design, coefficients.effects
        codes = {name: term.groups.codes for name, term in design.fit.terms.items()}
        lanes = next(iter(effects.values())).shape[1]
        absent: _Table = np.zeros((1, lanes)), np.broadcast_to(np.int32(0), len(design.weights))
        tables: list[_Table] = [(effects[name], codes[name]) if name in effects else absent for name in self.effects]
        for name, explainer in self.explainers.items():
            tables.append(
                (explainer.explain(np.take(effects[name].T, codes[name], axis=1)).T, None)
                if name in effects
                else absent
            )
        for columns in self.regressors:
            slopes = coefficients.slopes
            tables.append(absent if slopes is None else (design.regressors[columns].T @ slopes[columns], None))
        return tables

    def by_cell(self, coefficients: Coefficients) -> list[_Table]:
        """Of the large effects alone."""
        return [(coefficients.effects[term.name], term.groups.codes) for term in self.design.solver.terms]


@dataclass(eq=False)
class Forms:
    """Covariances of atoms under one view."""

    atoms: Atoms
    view: View

    @cached_property
    def cell_lens(self) -> Lens:
        return self.view.of_cells(self.atoms.design.cells)

    def of_large(self, left: Coefficients, right: Coefficients) -> Floats:
        """As `of_all`, with zeros for all but the large effects."""
        tables = [self.atoms.by_cell(side) for side in (left, right)]
        large = _covariances(self.cell_lens, tables[0], tables[0] if left is right else tables[1])
        rest = self.atoms.membership.shape[1] - large.shape[1]
        return np.pad(large, ((0, 0), (0, rest), (0, rest), (0, 0)))

    def of_all(self, left: list[_Table], right: list[_Table]) -> Floats:
        """Cov(left atom, right atom), made symmetric, and shaped (groups, atoms, atoms, right-hand sides)."""
        return _covariances(self.view.of_rows, left, right)


def _covariances(lens: Lens, left: list[_Table], right: list[_Table]) -> Floats:
    codes, values = _packed(lens, left)
    others = values if right is left else _packed(lens, right, codes)[1]
    atoms, groups = len(left), len(lens.members)
    products, sums = np.zeros((groups * atoms * atoms, DRAWS_PER_BLOCK)), np.zeros((2, groups * atoms, DRAWS_PER_BLOCK))
    group_of = np.empty(0, np.int32) if lens.groups is None else lens.groups.codes
    _add_moments(
        codes, values, others, or_empty(lens.weights), group_of, products, sums[0], sums[1], (0,) * DRAWS_PER_BLOCK
    )
    whole = lens.count if lens.weights is None else lens.weights.sum()
    totals = np.reshape(whole if lens.groups is None else lens.groups.totals(lens.weights), (-1, 1, 1, 1))
    of_left, of_right = sums.reshape(2, groups, atoms, 1, -1) / totals
    covariances = products.reshape(groups, atoms, atoms, -1) / totals - of_left * of_right.transpose(0, 2, 1, 3)
    return ((covariances + covariances.transpose(0, 2, 1, 3)) / 2)[..., : left[0][0].shape[1]]


def _packed(lens: Lens, tables: list[_Table], codes: Ints | None = None) -> tuple[Ints, Floats]:
    """The tables one above the other, and each point's row in them for each atom."""
    if lens.averaging is not None:
        tables = [(lens.averaging @ (table if levels is None else table[levels]), None) for table, levels in tables]
    offsets = np.cumsum([0, *(len(table) for table, _ in tables)])
    values = np.zeros((offsets[-1], DRAWS_PER_BLOCK))
    for (table, _), offset in zip(tables, offsets, strict=False):
        values[offset : offset + len(table), : table.shape[1]] = table
    if codes is None:
        codes = np.empty((len(tables), lens.count), np.int64)
        for atom, (_, levels) in enumerate(tables):
            codes[atom] = (
                np.arange(lens.count) if levels is None else levels if lens.cells is None else levels[lens.cells]
            )
            codes[atom] += offsets[atom]
    return codes, values


@kernel
def _add_moments(
    codes: Ints,
    left: Floats,
    right: Floats,
    weights: Floats,
    groups: Ints,
    products: Floats,
    left_sums: Floats,
    right_sums: Floats,
    width: Width,
) -> None:
    atoms, points = codes.shape
    for point in range(points):
        weight, first = weights[point] if len(weights) else 1.0, atoms * groups[point] if len(groups) else 0
        for one in range(atoms):
            ahead = codes[one, min(point + AHEAD, points - 1)] * len(width)
            prefetch(left, ahead)
            prefetch(right, ahead)
            value, slot = weight * load(left, codes[one, point], width), first + one
            store(left_sums, slot, load(left_sums, slot, width) + value)
            store(right_sums, slot, load(right_sums, slot, width) + weight * load(right, codes[one, point], width))
            for two in range(atoms):
                entry = slot * atoms + two
                store(products, entry, load(products, entry, width) + value * load(right, codes[two, point], width))
