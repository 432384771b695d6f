"""Randomised approximate Cholesky factors of graph Laplacians.

Eliminating a node joins its neighbours in a clique. Following Gao, Kyng and Spielman, the clique
is replaced by a random tree with the same expected weights, so the factor stays sparse. The
approx-chol package does the same, but applies its factor to one column at a time while holding
the GIL, and does not expose it; this one serves a block of columns per pass on every thread.
"""

from typing import NamedTuple

import numpy as np

from hdfe_models.core.groups import check_numbered
from hdfe_models.core.lanes import AHEAD, Width, load, prefetch, store
from hdfe_models.core.runtime import kernel
from hdfe_models.core.types import Floats, Ints


class Factor(NamedTuple):
    """L D L' by elimination step, with nodes numbered as rows of the work vector."""

    nodes: Ints
    pointers: Ints
    neighbours: Ints
    shares: np.ndarray
    inverse_pivots: Floats  # zero for the last node of a component, which is held at zero


def factorize(tails: Ints, heads: Ints, weights: Floats, excess: Floats, names: Ints) -> Factor:
    """Factor Laplacian(edges) + diag(excess); node i is row names[i] of the work vector."""
    check_numbered(len(weights), "links between the levels of one effect")
    check_numbered(int(names.max(initial=-1)) + 1, "unknowns in the solver")
    size = len(excess)
    degree = np.bincount(tails, minlength=size) + np.bincount(heads, minlength=size)
    # Low degrees go first. Ties are shuffled, or a chain of equal nodes would pile up at its end.
    shuffled = np.random.default_rng(0).permutation(size)
    order = shuffled[np.argsort(np.minimum(degree[shuffled], 65535).astype(np.uint16), kind="stable")]
    step_of = np.empty(size, np.int32)
    step_of[order] = np.arange(size, dtype=np.int32)
    pointers, inverse_pivots = np.zeros(size + 1, np.int64), np.zeros(size)
    room = 6 * len(weights) + size
    while True:
        neighbours, shares = np.empty(room, np.int32), np.empty(room, np.float64)
        edges = (step_of[tails], step_of[heads], weights.copy())
        work = np.full((4, size), -1, np.int32), np.empty((2, size))  # allocating in a kernel is slow to compile
        if _eliminate(*edges, excess[order], *work, pointers, neighbours, shares, inverse_pivots):
            break
        room *= 3
    nodes, used = names[order].astype(np.int32), pointers[-1]
    return Factor(
        nodes=nodes,
        pointers=pointers,
        neighbours=nodes[neighbours[:used]],
        shares=shares[:used].copy(),
        inverse_pivots=inverse_pivots,
    )


@kernel
def _sort_by_weight(nodes: Ints, weights: Floats, count: int) -> None:
    """Shell sort: most lists hold a handful of neighbours."""
    gap = 1
    while gap < count // 4:
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, count):
            node, weight, hole = nodes[index], weights[index], index
            while hole >= gap and weights[hole - gap] > weight:
                nodes[hole], weights[hole] = nodes[hole - gap], weights[hole - gap]
                hole -= gap
            nodes[hole], weights[hole] = node, weight
        gap //= 3


@kernel
def _eliminate(
    links: Ints,
    targets: Ints,
    weights: Floats,
    excess: Floats,
    spare_ints: Ints,
    spare_floats: Floats,
    pointers: Ints,
    neighbours: Ints,
    shares: Floats,
    inverse_pivots: Floats,
) -> bool:
    """Each edge waits in a linked list at its earlier end. Returns False when out of room."""
    size = len(excess)
    first_edge, slot, free, nodes = spare_ints[0], spare_ints[1], spare_ints[2], spare_ints[3]
    pulls, cumulative = spare_floats[0], spare_floats[1]
    for edge in range(len(weights)):
        early, late = min(links[edge], targets[edge]), max(links[edge], targets[edge])
        links[edge], targets[edge], first_edge[early] = first_edge[early], late, edge
    state, used = np.uint64(1), 0
    for node in range(size):
        count, edge = 0, first_edge[node]
        while edge >= 0:
            target = targets[edge]
            if slot[target] < 0:
                slot[target], nodes[count], pulls[count], free[count] = count, target, 0.0, edge
                count += 1
            pulls[slot[target]] += weights[edge]
            edge = links[edge]
        if used + count > len(neighbours):
            return False
        _sort_by_weight(nodes, pulls, count)
        total = 0.0
        for index in range(count):
            total += pulls[index]
            cumulative[index] = total
        pivot = total + excess[node]
        if pivot > 0:
            inverse_pivots[node] = 1 / pivot
        for index in range(count):
            share = pulls[index] / pivot
            slot[nodes[index]] = -1
            neighbours[used], shares[used] = nodes[index], share
            used += 1
            excess[nodes[index]] += share * excess[node]
            if index == count - 1:
                break
            # Join this neighbour to one heavier one, drawn in proportion to weight.
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            rest = total - cumulative[index]
            point = cumulative[index] + rest * (state >> np.uint64(11)) * 2.0**-53
            low, high = index + 1, count - 1
            while low < high:
                middle = (low + high) // 2
                if cumulative[middle] > point:
                    high = middle
                else:
                    low = middle + 1
            edge, early = free[index], min(nodes[index], nodes[low])
            targets[edge], weights[edge] = max(nodes[index], nodes[low]), share * rest
            links[edge], first_edge[early] = first_edge[early], edge
        pointers[node + 1] = used
    return True


@kernel
def solve_in_place(
    nodes: Ints, pointers: Ints, neighbours: Ints, shares: Floats, inverse_pivots: Floats, block: Floats, width: Width
) -> None:
    last_node, last_entry = len(nodes) - 1, len(neighbours) - 1
    for step in range(len(nodes)):
        prefetch(block, nodes[min(step + AHEAD // 3, last_node)] * len(width))
        value = load(block, nodes[step], width)
        for entry in range(pointers[step], pointers[step + 1]):
            prefetch(block, neighbours[np.uint64(min(entry + AHEAD, last_entry))] * len(width))
            node = neighbours[np.uint64(entry)]
            store(block, node, load(block, node, width) + shares[np.uint64(entry)] * value)
    for step in range(last_node, -1, -1):
        prefetch(block, nodes[max(step - AHEAD // 3, 0)] * len(width))
        value = inverse_pivots[step] * load(block, nodes[step], width)
        for entry in range(pointers[step + 1] - 1, pointers[step] - 1, -1):
            prefetch(block, neighbours[np.uint64(max(entry - AHEAD, 0))] * len(width))
            value += shares[np.uint64(entry)] * load(block, neighbours[np.uint64(entry)], width)
        store(block, nodes[step], value)
