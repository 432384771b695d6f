"""Which rows identify the effects: singletons, connected sets, leave-out sets and separation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups, check_numbered, components, count_components
from hdfe_models.core.lanes import prefetch
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.sample.ids import cross

_REACHED, _LOWEST, _NEXT, _END = range(4)  # what the search holds of a node, side by side to spare the cache


def drop_singletons(groupings: Sequence[Groups], alive: Bools, frequency: Floats | None) -> None:
    """Clear rows that are alone in a level from `alive`, until none is left.

    Each level keeps its count and the XOR of its rows, which names the last row once the count is one.
    A count stays below 2³², so one that wraps around is never taken for one.
    """
    if not groupings:
        return
    offsets = np.cumsum([0] + [groups.size for groups in groupings])
    tally = np.zeros((offsets[-1], 2), np.int32)
    repeated = np.empty(0, bool) if frequency is None else frequency > 1
    tallies = np.split(tally, offsets[1:-1])
    in_parallel(lambda i: _tally(groupings[i].codes, alive, repeated, tallies[i]), range(len(groupings)), len(alive))
    while len(lonely := tally[tally[:, 0] == 1, 1]):
        lonely = _claim(lonely, alive)
        for groups, own in zip(groupings, tallies, strict=True):
            _untally(groups.codes, lonely, own)


def mobility_groups(groupings: Sequence[Groups]) -> Groups:
    """Rows are linked when they differ in one effect only (Weeks and Williams).

    With two effects these are the components of the worker-firm graph.
    """
    if len(groupings) == 1:
        return groupings[0]
    linked, *links = (cross([*groupings[:index], *groupings[index + 1 :]]) for index in range(len(groupings)))
    for link in links:
        found = components(link, linked)
        linked = Groups(found.of_right[linked.codes], found.count)
    return linked


def in_largest(groups: Groups, frequency: Floats | None, tie_break: Floats) -> Bools:
    """The rows of the largest group. Ties go by the data's values, so that row order cannot decide."""
    return groups.codes == np.lexsort((groups.sums(tie_break), groups.totals(frequency)))[-1]


@dataclass(frozen=True, eq=False)
class WeakLinks:
    """Where the worker-firm graph would fall apart."""

    matches: Groups
    cut_workers: Bools  # by worker
    bridges: Bools  # by match; a stayer's one match does not count


def weak_links(workers: Groups, firms: Groups) -> WeakLinks:
    check_numbered(workers.size + firms.size, "workers and firms")
    matches = workers.cross(firms)
    first = matches.first_rows()
    moves = np.flatnonzero(np.bincount(workers.codes[first])[workers.codes[first]] > 1)
    check_numbered(2 * len(moves), "ends of links between movers and firms")
    ends = np.array([workers.codes[first[moves]], workers.size + firms.codes[first[moves]]], np.int32)
    half_edges, starts = Groups(ends.ravel(), workers.size + firms.size).order()
    cut, is_bridge = np.zeros(len(starts) - 1, bool), np.zeros(2 * len(moves), bool)
    nodes = np.zeros((len(cut), 4), np.int32)
    nodes[:, _NEXT], nodes[:, _END] = starts[:-1], starts[1:]
    _depth_first(nodes, half_edges, ends[::-1].ravel()[half_edges], np.empty(len(cut), np.int32), cut, is_bridge)
    bridges = np.zeros(matches.size, bool)
    bridges[moves] = is_bridge.reshape(2, -1).any(axis=0)
    return WeakLinks(matches, cut[: workers.size], bridges)


class Matches:
    """The worker-firm graph with one edge per match, for rules that prune it round after round."""

    def __init__(self, workers: Groups, firms: Groups) -> None:
        self._of_rows = workers.cross(firms)
        first = self._of_rows.first_rows()
        self._ends = [Groups(groups.codes[first], groups.size) for groups in (workers, firms)]

    def among(self, alive: Bools, frequency: Floats | None) -> tuple[Ints, Groups, Groups, Floats]:
        """The matches of these rows, with their workers, firms and observations."""
        totals = self.sums(frequency, alive) if frequency is not None else self._of_rows.counts(alive).astype(float)
        edges = np.flatnonzero(totals)
        return edges, self._ends[0].take(edges), self._ends[1].take(edges), totals[edges]

    def sums(self, values: Floats, alive: Bools) -> Floats:
        return Groups(self._of_rows.codes[alive], self._of_rows.size).sums(values[alive])

    def rows_of(self, edges: Ints) -> Bools:
        is_listed = np.zeros(self._of_rows.size + 1, bool)  # the last stands for a missing id
        is_listed[edges] = True
        return is_listed.take(self._of_rows.codes)


def censored_throughout(groups: Groups, alive: Bools, sides: Sequence[Bools]) -> Bools:
    """The levels whose rows are all on one of the sides, which hold living rows only."""
    counts = groups.counts(alive)
    return (counts > 0) & np.any([groups.counts(side) == counts for side in sides], axis=0)


def linked_only_outside(left: Groups, right: Groups, rows: Ints) -> int:
    """How many more components these rows form on their own than they do with the other rows' links."""
    alone = count_components(left.take(rows), right.take(rows))
    if alone == 1:
        return 0
    linked = components(left, right).of_right[right.codes[rows]]
    return alone - int(np.count_nonzero(np.bincount(linked)))


def separated(left: Groups, right: Groups, side: np.ndarray) -> Bools:
    """Censored rows whose fit can run to infinity by shifting a whole cluster of levels.

    An uncensored row ties its two effects together, and a censored row bounds their sum on one side.
    A row's fit is bounded exactly when both of its levels share a strongly connected component.
    """
    from scipy.sparse.csgraph import connected_components

    check_numbered(left.size + right.size, "levels of the two effects")
    is_tied = side == 0
    tied_left = Groups(left.codes[is_tied], left.size)
    linked = components(tied_left, Groups(right.codes[is_tied], right.size))
    # Levels that are tied together act as one node.
    nodes = np.where(tied_left.counts() > 0, linked.of_left, linked.count + np.arange(left.size))
    rows, is_separated = np.flatnonzero(side), np.zeros(len(side), bool)
    one, two = nodes[left.codes[rows]], linked.of_right[right.codes[rows]]
    rows, one, two = (values[one != two] for values in (rows, one, two))
    tails, heads, size = (
        np.where(side[rows] > 0, one, two),
        np.where(side[rows] > 0, two, one),
        linked.count + left.size,
    )
    graph = sparse.csr_array((np.ones(len(rows), bool), (tails, heads)), shape=(size, size))
    component = connected_components(graph, connection="strong")[1]
    is_separated[rows] = component[one] != component[two]
    return is_separated


@kernel
def _tally(codes: Ints, alive: Bools, repeated: Bools, tally: Ints) -> None:
    for row in range(len(codes)):
        if alive[row]:
            level = np.uint32(codes[row])
            tally[level, 0] += 2 if len(repeated) and repeated[row] else 1
            tally[level, 1] ^= row


@kernel
def _claim(rows: Ints, alive: Bools) -> Ints:
    count = 0
    for row in rows:
        if alive[row]:
            alive[row], rows[count] = False, row
            count += 1
    return rows[:count]


@kernel
def _untally(codes: Ints, rows: Ints, tally: Ints) -> None:
    for row in rows:
        tally[codes[row], 0] -= 1
        tally[codes[row], 1] ^= row


@kernel
def _depth_first(nodes: Ints, half_edges: Ints, targets: Ints, path: Ints, cut: Bools, is_bridge: Bools) -> None:
    """Tarjan's search for articulation points and bridges, without recursion."""
    clock = 0
    for root in range(len(cut)):
        if nodes[root, _REACHED] or nodes[root, _NEXT] == nodes[root, _END]:
            continue
        clock += 1
        nodes[root, _REACHED], nodes[root, _LOWEST], path[0], depth, children = clock, clock, root, 0, 0
        while depth >= 0:
            node, parent = path[depth], path[max(depth - 1, 0)]
            edge, end, lowest = np.int64(nodes[node, _NEXT]), nodes[node, _END], nodes[node, _LOWEST]
            while edge < end and nodes[targets[edge], _REACHED]:
                if targets[edge] != parent:
                    lowest = min(lowest, nodes[targets[edge], _REACHED])
                edge += 1
            if edge < end:
                target = targets[edge]
                for ahead in range(nodes[target, _NEXT], min(nodes[target, _END], nodes[target, _NEXT] + 4)):
                    prefetch(nodes, 4 * np.int64(targets[ahead]))
                clock += 1
                depth += 1
                nodes[node, _NEXT], nodes[node, _LOWEST] = edge + 1, lowest
                nodes[target, _REACHED], nodes[target, _LOWEST], path[depth] = clock, clock, target
                continue
            depth -= 1
            if depth >= 0:
                nodes[parent, _LOWEST] = min(nodes[parent, _LOWEST], lowest)
                if lowest > nodes[parent, _REACHED]:
                    is_bridge[half_edges[nodes[parent, _NEXT] - 1]] = True
                if depth == 0:
                    children += 1
                elif lowest >= nodes[parent, _REACHED]:
                    cut[parent] = True
        cut[root] = children > 1
