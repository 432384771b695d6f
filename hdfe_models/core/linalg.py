"""Dense helpers for sets of long columns, and for small singular matrices."""

import numpy as np
from scipy.linalg import lapack

from hdfe_models.core.runtime import chunks, in_parallel, in_stretches, kernel, reducing_kernel
from hdfe_models.core.types import Floats, Ints, or_empty, weighted

_CHUNK_CELLS = 1 << 17  # keeps temporaries in cache
_STRETCH = 1024  # rows that a kernel holds at once
_NARROW = 32  # below this many columns BLAS spends its time on packing and waking threads
_NULL_PIVOT = 1e-11
_SMALL_MATRIX = 100


def row_chunks(columns: Floats) -> list[slice]:
    return chunks(columns.shape[1], max(_CHUNK_CELLS // max(len(columns), 1), 4096))


def gram(columns: Floats, weights: Floats | None = None) -> Floats:
    """Weighted cross-products, with no copy of the columns."""
    count, rows = columns.shape
    total = np.zeros((count, count))
    if count >= _NARROW or not columns.flags.c_contiguous:
        for part in row_chunks(columns):
            total += weighted(columns[:, part], None if weights is None else weights[part]) @ columns[:, part].T
        return (total + total.T) / 2

    def over(part: slice) -> Floats:
        lower = np.zeros((count, count))
        _cross_products(columns, columns, or_empty(weights), part.start, part.stop, True, np.empty(_STRETCH), lower)
        return lower

    total = sum(in_stretches(over, rows), total)
    return total + np.tril(total, -1).T


def products(left: Floats, right: Floats, weights: Floats | None = None) -> Floats:
    """left @ diag(weights) @ right.T, for few long columns, without waking BLAS's threads."""
    rows, left, right = left.shape[1], np.ascontiguousarray(left), np.ascontiguousarray(right)

    def over(part: slice) -> Floats:
        out = np.zeros((len(left), len(right)))
        _cross_products(left, right, or_empty(weights), part.start, part.stop, False, np.empty(_STRETCH), out)
        return out

    return np.sum(in_stretches(over, rows), axis=0)


def dot(left: Floats, right: Floats, weights: Floats | None = None) -> float:
    """A weighted inner product that leaves BLAS's threads asleep."""
    if weights is None:
        return float(np.einsum("n,n->", left, right))
    return float(np.einsum("n,n,n->", left, right, weights))


def combine(coefficients: Floats, columns: Floats, out: Floats | None = None) -> Floats:
    """coefficients @ columns."""
    factors, target = np.ascontiguousarray(coefficients, float), np.empty(columns.shape[1]) if out is None else out
    in_stretches(lambda rows: _combine(factors, columns, target, rows.start, rows.stop), len(target))
    return target


def transform_in_place(matrix: Floats, columns: Floats) -> None:
    """Write matrix @ columns over the first columns."""
    factors, rows = np.ascontiguousarray(matrix, float), columns.shape[1]

    def transform(part: slice) -> None:
        held = columns[:, part].copy()
        for own, target in zip(factors, columns, strict=False):
            _combine(own, held, target[part], 0, held.shape[1])

    if len(columns) < _NARROW and columns.flags.c_contiguous:
        in_parallel(transform, row_chunks(columns), rows)
    else:
        for part in row_chunks(columns):
            columns[: len(matrix), part] = matrix @ columns[:, part]


def generalized_inverse(matrix: Floats, scale: Floats) -> tuple[Floats, float]:
    """Invert a positive semi-definite matrix, with zeros for its redundant unknowns.

    `scale` is the diagonal before any cancellation, against which a pivot counts as zero. Also
    returns the log-determinant of the part that was inverted.
    """
    inverse = np.zeros(matrix.shape)
    root = np.sqrt(np.where(scale > 0, scale, 1))
    scaled = matrix / root / root[:, None]
    if not scaled.size or scaled.diagonal().max() <= _NULL_PIVOT:
        return inverse, 0.0
    factor, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=_NULL_PIVOT, overwrite_a=True)
    kept = pivots[:rank] - 1
    log_determinant = 2 * float(np.log(factor.diagonal()[:rank] * root[kept]).sum())
    if rank <= _SMALL_MATRIX:
        half = upper_inverse(factor[:rank, :rank]) / root[kept, None]
        inverse[np.ix_(kept, kept)] = half @ half.T
    else:
        _unpack(lapack.dpotri(factor[:rank, :rank], overwrite_c=True)[0].T, kept, root, inverse)
    return inverse, log_determinant


def upper_inverse(upper: Floats) -> Floats:
    """Invert an upper triangle. Unlike a triangular solve, this leaves BLAS's threads asleep if it is small.

    Once woken they spin for a tenth of a second, on the cores that the kernels need.
    """
    if not upper.size:
        return np.empty(upper.shape)
    inverse, first_zero = lapack.dtrtri(np.asarray_chkfinite(upper))
    if first_zero:
        raise np.linalg.LinAlgError("The triangle is singular.")
    return np.triu(inverse)


def scaled_inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix whose unknowns may differ greatly in scale."""
    root = np.sqrt(matrix.diagonal())
    return np.linalg.inv(matrix / np.outer(root, root)) / np.outer(root, root)


@reducing_kernel
def _cross_products(
    left: Floats, right: Floats, weights: Floats, start: int, stop: int, lower_only: bool, scaled: Floats, out: Floats
) -> None:
    for first in range(start, stop, len(scaled)):
        length = min(len(scaled), stop - first)
        for one in range(len(left)):
            own = left[one, first:]
            if len(weights):
                factors = weights[first:]
                for row in range(length):
                    scaled[row] = own[row] * factors[row]
                own = scaled
            count = one + 1 if lower_only else len(right)
            for two in range(0, count - 3, 4):  # four at a time, which share the loads of `own`
                a, b, c, d = right[two, first:], right[two + 1, first:], right[two + 2, first:], right[two + 3, first:]
                with_a = with_b = with_c = with_d = 0.0
                for row in range(length):
                    with_a += own[row] * a[row]
                    with_b += own[row] * b[row]
                    with_c += own[row] * c[row]
                    with_d += own[row] * d[row]
                out[one, two] += with_a
                out[one, two + 1] += with_b
                out[one, two + 2] += with_c
                out[one, two + 3] += with_d
            for two in range(count - count % 4, count):
                other, total = right[two, first:], 0.0
                for row in range(length):
                    total += own[row] * other[row]
                out[one, two] += total


@kernel
def _combine(coefficients: Floats, columns: Floats, out: Floats, start: int, stop: int) -> None:
    for first in range(start, stop, 2048):
        target = out[first : min(first + 2048, stop)]
        target[:] = 0
        for index in range(len(coefficients)):
            factor, source = coefficients[index], columns[index, first:]
            if factor != 0:
                for row in range(len(target)):
                    target[row] += factor * source[row]


@kernel
def _unpack(lower: Floats, kept: Ints, root: Floats, out: Floats) -> None:
    for one in range(len(kept)):
        for two in range(one + 1):
            row, column = kept[one], kept[two]
            out[row, column] = out[column, row] = lower[one, two] / (root[row] * root[column])
