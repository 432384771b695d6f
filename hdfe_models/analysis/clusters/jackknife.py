"""The cluster jackknife, CR3 (MacKinnon, Nielsen and Webb 2023).

    covariance = (G - 1) / G Σ shift shift',   shift = the slopes without a cluster, less those of the whole sample

The effects are estimated anew without each cluster. In the terms of design.py, leaving one out takes

    lost = Σ weights within within' + Σ total total' / remaining

off the normal equations. The first sum is over its rows. The second is over the primary groups that it shares with
other clusters, whose means move: `total` is the group's sum of weights within inside the cluster, and `remaining` its
weight outside. `score` is the same with the residual as second factor. Only the columns that the cluster touches
enter; with root root' their block of the inverse,

    shift = -root (I - root' lost root)⁺ root' score
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from hdfe_models.analysis.clusters.design import ExplicitDesign, explicit_design, summing
from hdfe_models.core.groups import Groups
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import DataError, warn
from hdfe_models.fits.base import LeastSquaresFit, problem_of

_NULL = 1e-8  # a direction that keeps less than this share of its variation lies inside the cluster
_BATCH_CELLS = 2**21
_MANY_REFITS = 300
_REFIT_COST, _REFIT_COST_PER_ROW = 2e7, 1000  # in the units in which a downdate costs its columns cubed
_LONG_WORK = 2e9  # rows times refits


def jackknife_covariance(fit: LeastSquaresFit, clusters: Groups, progress: bool | None) -> Floats:
    if not fit.columns:
        return np.empty((0, 0))
    design = explicit_design(fit, clusters, stretch=clusters.size > _MANY_REFITS)
    with Progress("Leaving clusters out", clusters.size, progress) as bar:
        if design is None:
            shifts = _refitted(fit, clusters, np.arange(clusters.size), bar)
        else:
            shifts = _downdated(fit, design, clusters, bar)
    return (clusters.size - 1) / clusters.size * shifts.T @ shifts


def _downdated(fit: LeastSquaresFit, design: ExplicitDesign, clusters: Groups, bar: Progress) -> Floats:
    rows, residual, owners = _removed_rows(fit, design, clusters)
    to_params = fit.regression.to_params
    slopes, unknowns = to_params.shape[1], rows.shape[1]
    touched = _touched_columns(rows, owners, slopes)
    order, starts = owners.order()
    shifts = np.empty((clusters.size, len(to_params)))
    for batch, width in _batches(np.diff(touched.indptr)):
        if width**3 > _REFIT_COST + _REFIT_COST_PER_ROW * fit.sample.size:
            shifts[batch] = _refitted(fit, clusters, batch, bar)
            continue
        columns = touched[batch].indices.reshape(len(batch), width)
        lengths = starts[batch + 1] - starts[batch]
        members = order[np.repeat(starts[batch] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())]
        # Each cluster gets columns of its own, so that one sparse product gives all the blocks.
        entries, offsets = rows[members], np.arange(len(batch)) * unknowns
        keys = np.repeat(np.repeat(offsets, lengths), np.diff(entries.indptr)) + entries.indices
        places = np.searchsorted((offsets[:, None] + columns).ravel(), keys)
        spread = sparse.csr_array((entries.data, places, entries.indptr), shape=(len(members), columns.size))
        blocks, lost = (spread.T @ spread).tocoo(), np.zeros((columns.size, width))
        lost[blocks.row, blocks.col % width] = blocks.data
        score = (spread.T @ residual[members]).reshape(len(batch), 1, width)

        root = np.linalg.cholesky(design.inverse[columns[:, :, None], columns[:, None, :]])
        shares, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ lost.reshape(root.shape) @ root)
        directions, is_null = root @ vectors, 1 - shares < _NULL
        loadings = to_params @ directions[:, -slopes:]
        undetermined = np.abs(loadings * is_null[:, None]).max(axis=(0, 2)) > 1e-4 * np.linalg.norm(to_params, axis=1)
        if undetermined.any():
            raise _not_estimable([fit.columns[position].name for position in np.flatnonzero(undetermined)])
        steps = (score @ directions)[:, 0] / np.where(is_null, np.inf, 1 - shares)
        shifts[batch] = -np.einsum("gkd,gd->gk", loadings, steps)
        bar.advance(len(batch))
    return shifts


def _removed_rows(
    fit: LeastSquaresFit, design: ExplicitDesign, clusters: Groups
) -> tuple[sparse.csr_array, Floats, Groups]:
    """Rows whose cross-products by cluster are `lost`, their residuals, and their clusters."""
    weights, residual = or_ones(fit.sample.weights, fit.sample.size), fit.estimate.residual
    rows, scaled = sparse.csr_array(sparse.diags_array(np.sqrt(weights)) @ design.within), np.sqrt(weights) * residual
    if design.primary is None:
        return rows, scaled, clusters
    cells = design.primary.cross(clusters)
    first = cells.first_rows()
    group = design.primary.codes[first]
    shared = np.flatnonzero(np.bincount(group)[group] > 1)
    remaining = (design.primary.sums(weights)[group] - cells.sums(weights))[shared]
    totals = sparse.diags_array(remaining**-0.5) @ summing(cells, weights)[shared]
    return (
        sparse.csr_array(sparse.vstack([rows, totals @ design.within], format="csr")),
        np.concatenate([scaled, totals @ residual]),
        Groups(np.concatenate([clusters.codes, clusters.codes[first[shared]]]), clusters.size),
    )


def _touched_columns(rows: sparse.csr_array, owners: Groups, slopes: int) -> sparse.csr_array:
    """A pattern of clusters by columns, in which the slopes always count."""
    pattern = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
    of_effects = (summing(owners, np.ones(rows.shape[0])) @ pattern)[:, :-slopes]
    touched = sparse.hstack([of_effects, sparse.csr_array(np.ones((owners.size, slopes)))], format="csr")
    touched.sort_indices()
    return touched


def _batches(widths: Ints) -> Iterator[tuple[Ints, int]]:
    """Clusters that touch equally many columns."""
    for width in map(int, np.unique(widths)):
        alike, size = np.flatnonzero(widths == width), max(_BATCH_CELLS // width**2, 1)
        for start in range(0, len(alike), size):
            yield alike[start : start + size], width


def _refitted(fit: LeastSquaresFit, clusters: Groups, left_out: Ints, bar: Progress) -> Floats:
    if len(left_out) * fit.sample.size > _LONG_WORK:
        warn(
            f"Large effects cross the clusters, so CR3 needs {len(left_out):,} refits, which will take long. "
            "With so many clusters, cov_type='cluster' is usually enough; its summary says when it is not."
        )
    problem = problem_of(fit.sample, fit.solver.precision, fit.columns)
    shifts = np.empty((len(left_out), len(fit.columns)))
    for shift, cluster in zip(shifts, left_out, strict=True):
        regression = problem.take(np.flatnonzero(clusters.codes != cluster)).solve().regression
        if regression.dropped:
            raise _not_estimable([fit.columns[position].name for position in regression.dropped])
        shift[:] = regression.params - fit.estimate.params
        bar.advance()
    return shifts


def _not_estimable(names: list[str]) -> DataError:
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    return DataError(
        f"CR3 is not defined: without one of the clusters, {listed} cannot be estimated. Absorb such terms as "
        "effects, or leave them out. No clustered error is valid for a coefficient that rests on one cluster."
    )
