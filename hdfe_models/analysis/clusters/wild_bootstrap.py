"""The restricted wild cluster bootstrap of one restriction (Roodman, MacKinnon, Nielsen and Webb 2019).

The tested combination is estimated by Σ weights influence y. If the null lies `gap` below the estimate, the
restricted residual is

    restricted = residual + gap influence / Σ weights influence²

A draw multiplies it by one number per cluster. With P the projection on effects and regressors,

    t* = Σ weights influence drawn / √Σ score²,   score = a cluster's Σ weights influence (drawn - P drawn)

`drawn` is linear in the gap. So five numbers per draw give t* under every null, and the interval needs no more passes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.analysis.clusters.design import ExplicitDesign, explicit_design, summing
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, dot
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import DataError
from hdfe_models.fits.base import LeastSquaresFit

MULTIPLIERS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.array([-np.sqrt(1.5), -1, -np.sqrt(0.5), np.sqrt(0.5), 1, np.sqrt(1.5)]),
}
_FEWEST_FOR_RADEMACHER = 12
_BATCH_CELLS = 2**21
_COLUMNS_PER_SOLVE = 8
_MOST_TABULATED = 5000  # clusters, for two dense matrices of clusters by clusters
_TIE = 1e-6  # equal multipliers reproduce the sample's t, up to the solver's tolerance

# From multipliers (clusters, draws) to the clusters' scores, for each of the restricted residual's two parts.
Scores = Callable[[Floats], list[Floats]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicates:
    """Gaps are in units of `error`, the clustered standard error without a small-sample factor."""

    error: float
    numerators: Floats  # (2, draws): a line in the gap
    squares: Floats  # (3, draws): a parabola in the gap
    multipliers: str
    is_enumerated: bool

    def pvalue(self, gap: float) -> float:
        """Ties count as extreme. Among random draws, so does the sample itself."""
        numerators = self.numerators[0] + gap * self.numerators[1]
        squares = self.squares[0] + gap * (2 * self.squares[1] + gap * self.squares[2])
        extreme = np.count_nonzero(numerators**2 >= (1 - _TIE) * gap**2 * squares)
        return float((extreme + (not self.is_enumerated)) / (len(squares) + (not self.is_enumerated)))

    def widest_gap(self, alpha: float, sign: int) -> float:
        """The furthest null on one side that is not rejected."""
        grid = sign * np.r_[0, np.geomspace(0.5, 500, 50)]
        last = max(position for position, gap in enumerate(grid) if not position or self.pvalue(gap) > alpha)
        if last == len(grid) - 1:
            return sign * np.inf
        inside, outside = grid[last : last + 2]
        for _ in range(30):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.pvalue(middle) > alpha else (inside, middle)
        return float(inside)


def replicate(
    fit: LeastSquaresFit,
    contrast: Floats,
    clusters: Groups,
    *,
    draws: int,
    multipliers: str | None,
    seed: int,
    progress: bool | None,
) -> Replicates:
    weights, residual = or_ones(fit.sample.weights, fit.sample.size), fit.estimate.residual
    influence = combine(contrast @ fit.regression.bread, fit.estimate.sandwich.design)
    pull, variance = weights * influence, dot(influence, influence, weights)
    error = float(np.linalg.norm(clusters.sums(residual, pull)))
    if error**2 <= 1e-12 * variance * fit.estimate.statistics["scale"]:
        raise DataError(
            "The clustered variance of this restriction is zero, as it is for an exact fit or for dummies of single "
            "clusters. Test another coefficient, or use finer clusters."
        )
    parts = np.stack([residual / error, influence / variance])
    totals = clusters.sums(parts, pull)

    multipliers = multipliers or ("rademacher" if clusters.size >= _FEWEST_FOR_RADEMACHER else "webb")
    values = MULTIPLIERS[multipliers]
    is_enumerated = clusters.size < 64 and len(values) ** clusters.size <= draws
    draws = len(values) ** clusters.size if is_enumerated else draws
    if (design := explicit_design(fit, clusters)) is not None:
        scores_of, batch = _explicit(design, clusters, weights, pull, parts), _BATCH_CELLS // len(design.inverse)
    elif clusters.size <= min(2 * draws, _MOST_TABULATED):
        scores_of, batch = _tabulated(fit, clusters, influence, parts * weights, progress), draws
    else:
        scores_of, batch = _solved(fit, clusters, pull, parts), _COLUMNS_PER_SOLVE
    batch = max(min(batch, _BATCH_CELLS // clusters.size), 1)

    ranks = _ranks(np.vstack([clusters.sums(residual**2, weights), totals[::-1]]))
    numerators, squares = [], []
    with Progress("Bootstrap", draws, progress) as bar:
        for choices in _choices(len(values), clusters.size, draws, batch, None if is_enumerated else seed):
            drawn = np.ascontiguousarray(values[choices.T[ranks]])
            level, slope = scores_of(drawn)
            numerators.append(totals @ drawn)
            squares.append([np.einsum("gd,gd->d", *pair) for pair in ((level, level), (level, slope), (slope, slope))])
            bar.advance(len(choices))
    return Replicates(
        error=error,
        numerators=np.concatenate(numerators, axis=1),
        squares=np.concatenate(squares, axis=1),
        multipliers=multipliers,
        is_enumerated=is_enumerated,
    )


def _ranks(traits: Floats) -> Ints:
    """An order of the clusters by what they hold, so that neither row order nor labels change their draws."""
    rounded = np.round(traits / np.abs(traits).mean(axis=1, keepdims=True), 5)
    return np.argsort(np.lexsort(rounded[::-1]))


def _choices(options: int, clusters: int, draws: int, batch: int, seed: int | None) -> Iterator[Ints]:
    """Batches shaped (draws, clusters). Without a seed, every combination once."""
    rng = np.random.default_rng(seed)
    for start in range(0, draws, batch):
        numbers = np.arange(start, min(start + batch, draws))
        if seed is None:
            yield numbers[:, None] // options ** np.arange(clusters) % options
        else:
            yield rng.integers(options, size=(len(numbers), clusters), dtype=np.int32)


def _explicit(design: ExplicitDesign, clusters: Groups, weights: Floats, pull: Floats, parts: Floats) -> Scores:
    pulling = summing(clusters, pull)
    outward = pulling @ design.within
    inward = [(summing(clusters, weights * part) @ design.within).T for part in parts]
    direct = [sparse.diags_array(pulling @ part) for part in parts]
    if (primary := design.primary) is not None:
        to_clusters = pulling @ summing(primary, 1 / primary.sums(weights)[primary.codes]).T
        membership = summing(clusters, np.ones(len(weights))).T
        direct = [
            diagonal - to_clusters @ (summing(primary, weights * part) @ membership)
            for diagonal, part in zip(direct, parts, strict=True)
        ]

    def scores(drawn: Floats) -> list[Floats]:
        return [
            near @ drawn - outward @ (design.inverse @ (far @ drawn)) for near, far in zip(direct, inward, strict=True)
        ]

    if clusters.size > 2 * len(design.inverse):
        return scores
    tables = scores(np.eye(clusters.size))
    return lambda drawn: [table @ drawn for table in tables]


def _residuals(fit: LeastSquaresFit, basis: Floats, columns: Floats) -> Floats:
    columns = np.ascontiguousarray(columns)
    fit.solver.project(columns)
    return columns - (columns * or_ones(fit.sample.weights, fit.sample.size)) @ basis.T @ basis


def _tabulated(
    fit: LeastSquaresFit, clusters: Groups, influence: Floats, weighted_parts: Floats, progress: bool | None
) -> Scores:
    """One solve per cluster serves all draws, because the projection is symmetric."""
    basis, tables = fit.regression.orthonormal(fit.stored), np.empty((2, clusters.size, clusters.size))
    with Progress("Projecting clusters", clusters.size, progress) as bar:
        for start in range(0, clusters.size, _COLUMNS_PER_SOLVE):
            batch = np.arange(start, min(start + _COLUMNS_PER_SOLVE, clusters.size))
            projected = _residuals(fit, basis, influence * (clusters.codes == batch[:, None]))
            tables[:, batch] = [clusters.sums(projected, part) for part in weighted_parts]
            bar.advance(len(batch))
    return lambda drawn: list(tables @ drawn)


def _solved(fit: LeastSquaresFit, clusters: Groups, pull: Floats, parts: Floats) -> Scores:
    """Two solves per draw."""
    basis = fit.regression.orthonormal(fit.stored)
    return lambda drawn: [
        clusters.sums(_residuals(fit, basis, drawn.T[:, clusters.codes] * part), pull).T for part in parts
    ]
