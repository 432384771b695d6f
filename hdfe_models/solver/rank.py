"""The rank of a set of terms, found numerically.

The terms of one grouping, such as worker and worker[age], become orthonormal columns Q, level by level. With Z the
design of the other terms, its columns scaled to unit length,

    rank = columns of Q + rank(S),   S = Z'Z - (Q'Z)'(Q'Z)

S falls into a block for each set of levels that the rows link. Positive weights do not change a rank, so none enter.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.solver.terms import Term

_CHEAP_ROWS, _CHEAP_LEVELS = 20_000, 1000
_LARGEST_BLOCK, _BATCHED_BLOCK = 2000, 32
_WORK = 4 * _LARGEST_BLOCK**3  # the sum of the cubed sizes of the blocks that are factored
_MOST_PRODUCTS_PER_ROW = 200
# The levels that counting leaves in doubt matter from these shares of the rows. Slopes hide far more redundancies.
_DOUBT_WITH_SLOPES, _DOUBT_WITHOUT = 0.01, 0.05
_NULL_PIVOT, _NO_VARIATION = 1e-10, 1e-20


def refined_rank(terms: Sequence[Term], counted: int) -> int:
    """The rank where it is cheap or likely to matter; otherwise at most `counted`. The largest term comes first."""
    groupings = list(dict.fromkeys(term.groups for term in terms))
    has_slopes = any(term.values is not None for term in terms)
    if len(groupings) < (2 if has_slopes else 3):
        return counted
    primary = max(groupings, key=lambda groups: sum(term.size for term in terms if term.groups is groups))
    others = [term for term in terms if term.groups is not primary]
    rows, levels = len(primary.codes), sum(term.size for term in others)
    is_cheap = rows <= _CHEAP_ROWS and levels <= _CHEAP_LEVELS
    matters = levels >= _DOUBT_WITH_SLOPES * rows if has_slopes else levels - others[0].size >= _DOUBT_WITHOUT * rows
    if not (is_cheap or (matters and _falls_apart(primary, others[0].groups))):
        return counted

    design = sparse.hstack([_design(term.groups, _unit(term.groups, term.values)) for term in others], format="csr")
    schur, eliminated = design.T @ design, 0
    for values in _orthonormal([term for term in terms if term.groups is primary], primary):
        coupling = sparse.csr_array(_design(primary, values).T @ design)
        if np.sum(np.diff(coupling.indptr).astype(float) ** 2) > _MOST_PRODUCTS_PER_ROW * max(rows, _CHEAP_ROWS):
            return counted
        schur = schur - coupling.T @ coupling
        eliminated += int(np.count_nonzero(primary.sums(values * values)))
    return min(counted, eliminated + _rank_by_blocks(sparse.csr_array(schur)))


def _falls_apart(primary: Groups, other: Groups) -> bool:
    """Whether a good part of the levels lie in blocks that can be factored. Otherwise assembling S is wasted."""
    sizes = np.bincount(components(primary, other).of_right)
    return bool(sizes[sizes <= _LARGEST_BLOCK].sum() >= other.size / 4)


def _design(groups: Groups, values: Floats) -> sparse.csr_array:
    rows = len(values)
    return sparse.csr_array((values, groups.codes, np.arange(rows + 1)), shape=(rows, groups.size))


def _unit(groups: Groups, values: Floats | None) -> Floats:
    """Scaled to unit length within each level."""
    values = or_ones(values, len(groups.codes))
    lengths = np.sqrt(groups.sums(values * values))
    return values / np.where(lengths > 0, lengths, 1)[groups.codes]


def _orthonormal(terms: Sequence[Term], groups: Groups) -> list[Floats]:
    basis: list[Floats] = []
    for term in terms:
        values = _unit(groups, term.values)
        for earlier in basis:
            values -= earlier * groups.sums(values * earlier)[groups.codes]
        basis.append(_unit(groups, values * (groups.sums(values * values) > _NO_VARIATION)[groups.codes]))
    return basis


def _rank_by_blocks(schur: sparse.csr_array) -> int:
    """A block too large to factor counts in full."""
    present = np.flatnonzero(schur.diagonal() > _NULL_PIVOT)
    if not len(present):
        return 0
    schur = schur[present][:, present]
    _, block_of = connected_components(schur, directed=False)
    order = np.argsort(block_of, kind="stable")
    sizes = np.bincount(block_of)[block_of[order]]
    rank, work = 0, 0
    for size in np.unique(sizes).tolist():
        members = order[sizes == size]
        work += len(members) * size**2
        if size > _LARGEST_BLOCK or work > _WORK:
            rank += len(members)
        elif size <= _BATCHED_BLOCK:
            rank += int(np.count_nonzero(np.linalg.eigvalsh(_blocks(schur, members, size)) > _NULL_PIVOT))
        else:
            for block in members.reshape(-1, size):
                rank += int(lapack.dpstrf(_blocks(schur, block, size)[0], tol=_NULL_PIVOT)[2])
    return rank


def _blocks(schur: sparse.csr_array, members: Ints, size: int) -> Floats:
    """Dense blocks of one size, whose unknowns follow each other in `members`."""
    entries = schur[members][:, members].tocoo()
    blocks = np.zeros((len(members), size))
    blocks[entries.row, entries.col % size] = entries.data
    return blocks.reshape(-1, size, size)
