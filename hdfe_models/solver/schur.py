"""The Schur complement that is left when the primary term is eliminated.

With Z₁ the primary term's design, Z₂ that of the others and W the weights,

    inverse  = (Z₁'WZ₁ + primary_ridge)⁻¹,  which is diagonal
    coupling = Z₁'WZ₂
    S        = Z₂'WZ₂ + diag(ridge) - coupling' inverse coupling

For workers and firms without ridges, S is the Laplacian of the graph in which movers link firms. It is the firm
dummies' cross-product once they are demeaned by worker, as in FEiLSDVj (Andrews, Schank and Upward 2004, §3.1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import position_type
from hdfe_models.core.lanes import Width, load, new_block, prefetch, store
from hdfe_models.core.runtime import in_parallel, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, or_empty
from hdfe_models.solver.terms import Layout

_LANES, _FEW_LEVELS = 8, 32


@dataclass(frozen=True, eq=False, kw_only=True)
class Schur:
    """S = upper + upper' + diag(diagonal) + the dense corner - the hubs' rank-one terms.

    Every part is a sum over primary groups, so partitions of them can be assembled apart and added.
    """

    offsets: Ints  # of the sparse terms
    is_slope: tuple[bool, ...]
    upper: sparse.csr_array  # strict upper triangle, for the rows of the sparse terms
    diagonal: Floats
    excess: Floats  # an intercept block's row sums, free of cancellation; a slope's sums of squares
    corner: Floats  # the block of the small terms, complete with the hubs' share
    corner_scale: Floats
    hubs: sparse.csr_array  # cross-products of each hub with the unknowns
    hub_inverse: Floats
    hub_ridge: float

    @property
    def size(self) -> int:
        return len(self.diagonal) + len(self.corner)

    def __add__(self, other: "Schur") -> "Schur":
        return Schur(
            offsets=self.offsets,
            is_slope=self.is_slope,
            upper=self.upper + other.upper,
            diagonal=self.diagonal + other.diagonal,
            excess=self.excess + other.excess,
            corner=self.corner + other.corner,
            corner_scale=self.corner_scale + other.corner_scale,
            hubs=sparse.vstack([self.hubs, other.hubs], format="csr"),
            hub_inverse=np.concatenate([self.hub_inverse, other.hub_inverse]),
            hub_ridge=self.hub_ridge,
        )

    def low_rank(self) -> tuple[sparse.csr_array, Floats]:
        """U and a corner for which S = sparse part + corner - U'U."""
        factor = sparse.diags_array(np.sqrt(self.hub_inverse)) @ self.hubs
        small = factor[:, len(self.diagonal) :]
        return factor, self.corner + (small.T @ small).toarray()

    def matrix(self) -> sparse.csr_array:
        """S in full."""
        factor, corner = self.low_rank()
        upper = sparse.vstack([self.upper, sparse.csr_array((len(corner), self.size))], format="csr")
        blocks = sparse.block_diag([sparse.diags_array(self.diagonal), sparse.csr_array(corner)], format="csr")
        return sparse.csr_array(upper + upper.T + blocks - factor.T @ factor)


def assemble(layout: Layout, weights: Floats | None, inverse: Floats, primary_ridge: float, ridge: Floats) -> Schur:
    """`weights` are in the layout's order; `inverse` is one over each primary group's pivot."""
    count, first_small = layout.sparse_terms, layout.sparse_size
    shared = (layout.starts, layout.codes, layout.values, layout.slope_of, or_empty(weights), inverse)
    keeps_stayers = primary_ridge > 0
    incidence = in_parallel(lambda term: layout.incidence(term, keeps_stayers), range(count), layout.rows)
    diagonal, excess = ridge[:first_small].copy(), ridge[:first_small].copy()
    lengths = np.zeros(first_small + 1, np.int64)

    def sparse_rows(task: tuple[int, int, int]) -> tuple[Ints, Floats]:
        term, start, stop = task
        pointers, groups = incidence[term]
        # Pages that the kernel never writes to cost no memory.
        room = _entry_bound(layout.starts, groups[pointers[start] : pointers[stop]]) * (len(layout.others) - term)
        room = min(room, (stop - start) * layout.size)
        indices, data = np.empty(room + 1, np.int32), np.empty(room + 1)
        rows = slice(layout.offsets[term] + start, layout.offsets[term] + stop)
        slot: Ints = np.full(layout.size, -1, position_type(room))
        used = _sparse_rows(
            *shared, primary_ridge, term, rows.start, pointers[start : stop + 1], groups,
            slot, indices, data, lengths[1:][rows], diagonal[rows], excess[rows],
        )  # fmt: skip
        return indices[:used].copy(), data[:used].copy()

    parts = max(2 * thread_count(layout.rows), layout.rows // 500_000)
    tasks = [(term, *span) for term, (starts, _) in enumerate(incidence) for span in spans(len(starts) - 1, parts)]
    pieces = in_parallel(sparse_rows, tasks, layout.rows) or [(np.empty(0, np.int32), np.empty(0))]
    indices, data = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    del pieces
    pointers: Ints = np.cumsum(lengths).astype(position_type(len(data)))
    upper = sparse.csr_array((data, indices, pointers), shape=(first_small, layout.size))

    small = layout.size - first_small

    def corner_part(span: tuple[int, int]) -> Floats:
        part = new_block(small + 1, -(-small // _LANES) * _LANES)
        if small:
            _corner(*shared, count, first_small, *span, part[:-1], part[-1], small <= _FEW_LEVELS, (0,) * _LANES)
        return part[:, :small]

    summed = np.sum(in_parallel(corner_part, layout.group_spans()), axis=0)
    corner = summed[:-1] + summed[:-1].T
    np.fill_diagonal(corner, corner.diagonal() + summed[-1] + ridge[first_small:])

    is_slope = tuple(bool(index >= 0) for index in layout.slope_of[:count])
    hubs = sparse.csr_array((0, layout.size))
    if layout.hubs.any():
        hubs, products = _hub_products(layout, weights)
        upper = sparse.csr_array(upper + sparse.triu(products, 1, format="csr"))
        diagonal += products.diagonal()
        excess += products.diagonal() * np.repeat(is_slope, np.diff(layout.offsets[: count + 1]))
    corner_scale = summed[-1] + ridge[first_small:]
    offsets = layout.offsets[: count + 1]
    return Schur(
        offsets=offsets,
        is_slope=is_slope,
        upper=upper,
        diagonal=diagonal,
        excess=excess,
        corner=corner,
        corner_scale=corner_scale,
        hubs=hubs,
        hub_inverse=inverse[layout.hubs],
        hub_ridge=primary_ridge,
    )


def _hub_products(layout: Layout, weights: Floats | None) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Over the hubs' rows: their sums by hub, and the sparse rows of Z'WZ."""
    lengths = np.diff(layout.starts)
    rows = np.flatnonzero(np.repeat(layout.hubs, lengths))
    design = layout.design(rows)
    scale = np.ones(len(rows)) if weights is None else weights[rows]
    members = sparse.csr_array((scale, np.arange(len(rows)), np.r_[0, np.cumsum(lengths[layout.hubs])]))
    products = (design.T @ sparse.diags_array(scale)).tocsr()[: layout.sparse_size] @ design
    return members @ design, products


@kernel
def _entry_bound(starts: Ints, groups: Ints) -> int:
    total = 0
    for group in groups:
        total += starts[group + 1] - starts[group]
    return total


@kernel
def _sparse_rows(
    starts: Ints,
    codes: Ints,
    values: Floats,
    slope_of: Ints,
    weights: Floats,
    inverse: Floats,
    primary_ridge: float,
    term: int,
    first: int,
    pointers: Ints,
    groups: Ints,
    slot: Ints,
    indices: Ints,
    data: Floats,
    lengths: Ints,
    diagonal: Floats,
    excess: Floats,
) -> int:
    """Row by row: the level's indicator, demeaned in each group it touches, times the design."""
    used, terms, slope = 0, codes.shape[1], slope_of[term]
    for local in range(len(lengths)):
        level, row_start = first + local, used
        for entry in range(pointers[local], pointers[local + 1]):
            if entry + 12 < len(groups):
                prefetch(starts, groups[entry + 12])
                prefetch(inverse, groups[entry + 12])
                prefetch(weights, starts[groups[entry + 6]] * (len(weights) > 0))
                prefetch(weights, (starts[groups[entry + 6] + 1] - 1) * (len(weights) > 0))
                prefetch(codes, starts[groups[entry + 6]] * terms)
                prefetch(codes, starts[groups[entry + 6] + 1] * terms - 1)
            group = groups[entry]
            total = squares = 0.0
            for row in range(starts[group], starts[group + 1]):
                own = (codes[row, term] == level) * (values[slope, row] if slope >= 0 else 1.0)
                weight = weights[row] if len(weights) else 1.0
                total += weight * own
                squares += weight * own * own
            mean = total * inverse[group]
            diagonal[local] += squares - total * mean
            if slope >= 0:
                excess[local] += squares
            else:
                excess[local] += mean * primary_ridge
            for row in range(starts[group], starts[group + 1]):
                own = (codes[row, term] == level) * (values[slope, row] if slope >= 0 else 1.0)
                factor = (weights[row] if len(weights) else 1.0) * (own - mean)
                for other in range(term, terms):
                    column = codes[row, other]
                    if column > level:
                        if slot[column] < row_start:
                            slot[column], indices[used], data[used] = used, column, 0.0
                            used += 1
                        data[slot[column]] += factor * values[slope_of[other], row] if slope_of[other] >= 0 else factor
        lengths[local] = used - row_start
    return used


@kernel
def _corner(
    starts: Ints,
    codes: Ints,
    values: Floats,
    slope_of: Ints,
    weights: Floats,
    inverse: Floats,
    first_term: int,
    first_level: int,
    start: int,
    stop: int,
    half: Floats,
    squares: Floats,
    by_lanes: bool,
    width: Width,
) -> None:
    """The corner is half + half' + diag(squares), where `squares` is the diagonal of Z'WZ."""
    totals, stamp = np.zeros(half.shape[1]), np.full(len(half), -1)
    blocks = half.shape[1] // len(width)
    touched = np.empty(len(half), np.uint32)
    for group in range(start, stop):
        count = 0
        for row in range(starts[group], starts[group + 1]):
            weight = weights[row] if len(weights) else 1.0
            for term in range(first_term, codes.shape[1]):
                level = np.uint32(codes[row, term] - first_level)
                value = values[slope_of[term], row] if slope_of[term] >= 0 else 1.0
                if stamp[level] != group:
                    stamp[level], touched[count] = group, level
                    count += 1
                totals[level] += weight * value
                squares[level] += weight * value * value
                for other in range(first_term, term):
                    partner = values[slope_of[other], row] if slope_of[other] >= 0 else 1.0
                    half[level, codes[row, other] - first_level] += weight * value * partner
        for one in range(count):
            level = touched[one]
            mean = totals[level] * inverse[group]
            if by_lanes:  # whole rows cost less than the short loops' mispredicted ends
                for block in range(blocks):
                    at = level * blocks + block
                    store(half, at, load(half, at, width) - mean / 2 * load(totals, block, width))
            else:
                half[level, level] -= mean / 2 * totals[level]
                for two in range(one):
                    half[level, touched[two]] -= mean * totals[touched[two]]
        for one in range(count):
            totals[touched[one]] = 0.0
