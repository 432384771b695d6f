"""Singletons and the largest connected set, by rounds over the partitions.

Two rows are connected if they share a level of some link: of all the network's effects but one (Weeks and Williams
2002). Links whose levels lie whole in a partition, such as the workers, are followed there. The driver gets only which
levels of the other links, such as the firms, they join.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.partitioned import pieces
from hdfe_models.partitioned.pieces import Codes, Pairs, Piece
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.runner import Runner, add
from hdfe_models.sample.selection import SINGLETONS, NoRowsError

_NOT_CONNECTED = "not connected"


class Pruning:
    """Applies each rule until none drops a row. All that it drops follows from the `dead` shared levels."""

    def __init__(
        self, plan: Plan, runner: Runner, read: list[Any], codes: list[Any], sizes: Mapping[Factors, int]
    ) -> None:
        self._plan, self._runner, self._read, self._codes, self._sizes = plan, runner, read, codes, sizes
        self._effects = [factors for factors in plan.effects.values() if factors in sizes and plan.drops_singletons]
        self.dead = {factors: np.zeros(sizes[factors], bool) for factors in [*self._effects, *plan.shared_links[:1]]}

    def run(self, rows: int, dropped: dict[str, int]) -> None:
        """From this many complete rows. Adds to `dropped`."""
        self.rows = rows
        while True:
            self._drop(self.rows - self._drop_singletons(), SINGLETONS, dropped)
            if not self.rows:
                raise NoRowsError(dropped, {})
            if not self._plan.connects or not (lost := self._keep_connected()):
                return
            self._drop(lost, _NOT_CONNECTED, dropped)

    def _drop(self, lost: int, reason: str, dropped: dict[str, int]) -> None:
        self.rows -= lost
        if lost:
            dropped[reason] = dropped.get(reason, 0) + lost

    def _drop_singletons(self) -> int:
        """Rounds of counting until no shared level has one row. Returns the rows that are left."""
        while True:
            tasks = self._runner.map(pieces.level_counts, self._codes, plan=self._plan, dead=self.dead)
            rows, self.primary_size, self.counts = self._runner.fold(tasks)
            if not any((self.counts[factors] == 1).any() for factors in self._effects):
                return rows
            self.dead = self.dead | {factors: self.counts[factors] <= 1 for factors in self._effects}

    def _keep_connected(self) -> int:
        """Returns the rows outside the largest set. Ties go by the outcome's sum, as in memory."""
        plan, runner = self._plan, self._runner
        anchor, nodes = plan.shared_links[0], sum(self._sizes[link] for link in plan.shared_links)
        (left, right), rows, observations = runner.fold(
            runner.map(_connections, self._codes, plan=plan, dead=self.dead), _unite_connections
        )
        linked = components(Groups(left, nodes), Groups(right, nodes))
        sets = Groups(linked.of_right[: self._sizes[anchor]], linked.count)
        sizes = sets.sums(observations)
        largest = np.flatnonzero(sizes == sizes.max())
        if len(largest) > 1:
            outcomes = runner.fold(runner.map(_outcome_sums, self._codes, self._read, plan=plan, dead=self.dead))
            largest = largest[np.argsort(sets.sums(outcomes)[largest])]
        outside = sets.codes != largest[-1]
        self.dead = self.dead | {anchor: self.dead[anchor] | outside}
        return int(rows[outside].sum())


def _connections(codes: Codes, plan: Plan, dead: dict[Factors, Bools]) -> tuple[Pairs, Ints, Floats] | None:
    """Pairs of connected levels of the shared links, numbered one link after another; and the rows and observations
    in each level of the first."""
    rows = np.flatnonzero(codes.alive(plan, dead))
    if not len(rows):
        return None
    sets, *others = (codes.groups[link].take(rows) for link in plan.links)
    for link in others:
        linked = components(link, sets)
        sets = Groups(linked.of_right[sets.codes], linked.count)
    shared = [codes.groups[link] for link in plan.shared_links]
    offsets = np.cumsum([0, *(link.size for link in shared)])
    nodes = np.concatenate([link.codes[rows] + int(offset) for link, offset in zip(shared, offsets, strict=False)])
    anchor = Groups(shared[0].codes[rows], shared[0].size)
    return (
        pieces.spanning_pairs(np.tile(sets.codes, len(shared)), nodes, left_is_local=True),
        anchor.counts().astype(np.int64),
        anchor.totals(None if codes.frequency is None else codes.frequency[rows]),
    )


def _unite_connections(one: tuple[Pairs, Ints, Floats], two: tuple[Pairs, Ints, Floats]) -> tuple[Any, ...]:
    left, right = map(np.concatenate, zip(one[0], two[0], strict=True))
    return pieces.spanning_pairs(left, right), *add(one[1:], two[1:])


def _outcome_sums(codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools]) -> Floats | None:
    rows = np.flatnonzero(codes.alive(plan, dead)).astype(np.int32)
    if not len(rows):
        return None
    anchor, outcome = codes.groups[plan.shared_links[0]], piece.designs(plan)["outcome"].build(rows)[0][0]
    return Groups(anchor.codes[rows], anchor.size).sums(outcome.array(len(rows)))
