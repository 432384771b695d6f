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
from hdfe_models.core.groups import position_type
from hdfe_models.core.lanes import AHEAD, Width, load, new_block, prefetch, store, zeros
from hdfe_models.core.runtime import in_parallel, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, or_empty

_Table = tuple[Floats, Ints | None]  # values by level, and each row's or cell's level; None if those are the levels
_Packed = tuple[Ints, Floats, Floats]
_Regressors = tuple[Floats, Ints, Floats, Floats]  # their values, pairs of a regressor and its atom, each side's slopes
_NO_REGRESSORS: _Regressors = (np.empty((0, 0)), np.empty((0, 2), np.int64), np.empty((0, 0)), np.empty((0, 0)))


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

    def by_row(self, coefficients: Coefficients) -> "Values":
        design, effects = self.design, coefficients.effects
        codes = {name: term.groups.codes for name, term in design.fit.terms.items()}
        absent: _Table = np.zeros((1, DRAWS_PER_BLOCK)), np.broadcast_to(np.int32(0), len(design.weights))
        tables: list[_Table] = [(effects[name], codes[name]) if name in effects else absent for name in self.effects]
        for name, explainer in self.explainers.items():
            tables.append(
                (explainer.explain(np.take(effects[name].T, codes[name], axis=1)).T, None)
                if name in effects
                else absent
            )
        no_slopes = np.zeros((len(design.regressors), DRAWS_PER_BLOCK))
        return Values(tables, no_slopes if coefficients.slopes is None else coefficients.slopes)


@dataclass(frozen=True, eq=False)
class Values:
    """The atoms at some coefficients: a table for each, but slopes for the groups of regressors."""

    tables: list[_Table]
    slopes: Floats


@dataclass(eq=False)
class Forms:
    """Covariances of atoms under one view."""

    atoms: Atoms
    view: View

    @cached_property
    def cell_lens(self) -> Lens:
        return self.view.of_cells(self.atoms.design.cells)

    @cached_property
    def _cell_codes(self) -> Ints:
        """Each point's row in a block of the level solver, for each large effect."""
        design, cells = self.atoms.design, self.cell_lens.cells
        starts = [design.levels.block(index).start for index in range(len(design.solver.terms))]
        return np.array([term.groups.codes[cells] + at for term, at in zip(design.solver.terms, starts, strict=True)])

    @cached_property
    def _regressors(self) -> Floats:
        regressors, averaging = self.atoms.design.regressors, self.view.of_rows.averaging
        return regressors if averaging is None else np.ascontiguousarray((averaging @ regressors.T).T)

    def of_large(self, left: Coefficients, right: Coefficients) -> Floats:
        """As `of_all` for b₀, with zeros for all but the large effects."""
        lens, terms = self.cell_lens, self.atoms.design.solver.terms
        assert left.levels is not None and right.levels is not None
        if lens.averaging is None:
            codes, one, two = self._cell_codes, left.levels, right.levels
        else:
            tables: list[list[_Table]] = [
                [(side.effects[term.name], term.groups.codes) for term in terms] for side in (left, right)
            ]
            codes, one, two = _packed_pair(lens, tables[0], tables[0] if left is right else tables[1])
        large = _covariances(lens, (codes, one, two), _NO_REGRESSORS, len(terms))
        rest = self.atoms.membership.shape[1] - len(terms)
        return np.pad(large, ((0, 0), (0, rest), (0, rest), (0, 0)))

    def of_all(self, left: Values, right: Values) -> Floats:
        """Cov(left atom, right atom), made symmetric, and shaped (groups, atoms, atoms, lanes)."""
        lens, groups = self.view.of_rows, enumerate(self.atoms.regressors, len(left.tables))
        members = np.array([(column, atom) for atom, columns in groups for column in columns], np.int64).reshape(-1, 2)
        regressors = (self._regressors, members, left.slopes, right.slopes)
        tables = _packed_pair(lens, left.tables, right.tables)
        return _covariances(lens, tables, regressors, self.atoms.membership.shape[1])


def _covariances(lens: Lens, tables: _Packed, regressors: _Regressors, atoms: int) -> Floats:
    groups, group_of = len(lens.members), np.empty(0, np.int32) if lens.groups is None else lens.groups.codes

    def over(span: tuple[int, int]) -> Floats:
        """For each group and atom: its products with all atoms, and its sums on the left and on the right."""
        moments, held = new_block(groups * atoms * (atoms + 2), DRAWS_PER_BLOCK), new_block(2 * atoms, DRAWS_PER_BLOCK)
        _add_moments(tables, regressors, or_empty(lens.weights), group_of, *span, held, moments, (0,) * DRAWS_PER_BLOCK)
        return moments.reshape(groups, atoms, atoms + 2, DRAWS_PER_BLOCK)

    moments = np.sum(in_parallel(over, spans(lens.count, thread_count(lens.count))), axis=0)
    moments /= lens.totals.reshape(-1, 1, 1, 1)
    covariances = moments[:, :, :atoms] - moments[:, :, None, atoms] * moments[:, None, :, atoms + 1]
    return (covariances + covariances.transpose(0, 2, 1, 3)) / 2


def _packed_pair(lens: Lens, left: list[_Table], right: list[_Table]) -> _Packed:
    """Each point's row for each atom, and each side's tables one above the other."""

    def stacked(tables: list[_Table]) -> Floats:
        if lens.averaging is None:
            return np.ascontiguousarray(np.vstack([table for table, _ in tables]))
        return np.vstack([lens.averaging @ (table if levels is None else table[levels]) for table, levels in tables])

    values, offset = stacked(left), 0
    codes = np.empty((len(left), lens.count), position_type(len(values)))
    for row, (table, levels) in zip(codes, left, strict=True):
        is_by_point = levels is None or lens.averaging is not None
        row[:] = np.arange(lens.count) if is_by_point else levels
        row += offset
        offset += lens.count if is_by_point else len(table)
    return codes, values, values if right is left else stacked(right)


@kernel
def _add_moments(
    tables: _Packed,
    regressors: _Regressors,
    weights: Floats,
    groups: Ints,
    start: int,
    stop: int,
    held: Floats,
    moments: Floats,
    width: Width,
) -> None:
    (codes, left, right), (columns, members, left_slopes, right_slopes) = tables, regressors
    atoms = len(held) // 2
    for point in range(start, stop):
        for atom in range(len(codes)):
            ahead = codes[atom, min(point + AHEAD, stop - 1)] * len(width)
            prefetch(left, ahead)
            prefetch(right, ahead)
            store(held, atom, load(left, codes[atom, point], width))
            store(held, atoms + atom, load(right, codes[atom, point], width))
        for atom in range(len(codes), atoms):
            store(held, atom, zeros(width))
            store(held, atoms + atom, zeros(width))
        for member in range(len(members)):
            column, atom = members[member, 0], members[member, 1]
            value = columns[column, point]
            store(held, atom, load(held, atom, width) + value * load(left_slopes, column, width))
            store(held, atoms + atom, load(held, atoms + atom, width) + value * load(right_slopes, column, width))
        weight, first = weights[point] if len(weights) else 1.0, atoms * groups[point] if len(groups) else 0
        for one in range(atoms):
            pull, slot = weight * load(held, one, width), (first + one) * (atoms + 2)
            for two in range(atoms):
                store(moments, slot + two, load(moments, slot + two, width) + pull * load(held, atoms + two, width))
            slot += atoms
            store(moments, slot, load(moments, slot, width) + pull)
            store(moments, slot + 1, load(moments, slot + 1, width) + weight * load(held, atoms + one, width))
