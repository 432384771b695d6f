"""Dense helpers for sets of long columns, and for small singular matrices."""

import numpy as np
from scipy.linalg import lapack

from hdfe_models.core.runtime import chunks, in_parallel, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, weighted

_CHUNK_CELLS = 1 << 17  # keeps temporaries in cache
_NARROW = 12  # below this many columns BLAS spends its time on packing and waking threads
_NULL_PIVOT = 1e-11


def row_chunks(columns: Floats) -> list[slice]:
    return chunks(columns.shape[1], max(_CHUNK_CELLS // max(len(columns), 1), 4096))


def gram(columns: Floats, weights: Floats | None = None) -> Floats:
    """Weighted cross-products, with no copy of the columns."""
    count, rows = columns.shape

    def over(parts: list[slice]) -> Floats:
        total = np.zeros((count, count))
        for part in parts:
            block = columns[:, part]
            scaled = weighted(block, None if weights is None else weights[part])
            total += np.einsum("in,jn->ij", scaled, block) if count < _NARROW else scaled @ block.T
        return total

    parts = row_chunks(columns)
    threads = thread_count(rows) if count < _NARROW else 1
    total = np.sum(in_parallel(over, [parts[start::threads] for start in range(threads)]), axis=0)
    return (total + total.T) / 2


def dot(left: Floats, right: Floats, weights: Floats | None = None) -> float:
    """A weighted inner product that leaves BLAS's threads asleep."""
    if weights is None:
        return float(np.einsum("n,n->", left, right))
    return float(np.einsum("n,n,n->", left, right, weights))


def combine(coefficients: Floats, columns: Floats) -> Floats:
    """coefficients @ columns."""
    rows = columns.shape[1]
    out = np.zeros(rows)
    factors = np.ascontiguousarray(coefficients, float)
    in_parallel(lambda span: _combine(factors, columns, out, *span), spans(rows, thread_count(rows)))
    return out


def transform_in_place(matrix: Floats, columns: Floats) -> None:
    for part in row_chunks(columns):
        columns[:, part] = matrix @ columns[:, part]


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
    _unpack(lapack.dpotri(factor[:rank, :rank], overwrite_c=True)[0].T, kept, root, inverse)
    return inverse, log_determinant


def scaled_inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix whose unknowns may differ greatly in scale."""
    root = np.sqrt(matrix.diagonal())
    return np.linalg.inv(matrix / np.outer(root, root)) / np.outer(root, root)


@kernel
def _combine(coefficients: Floats, columns: Floats, out: Floats, start: int, stop: int) -> None:
    for first in range(start, stop, 2048):
        target = out[first : min(first + 2048, stop)]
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
