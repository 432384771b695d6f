"""The effective number of clusters (Carter, Schnepel and Steigerwald 2017).

A coefficient is Σ weights influence y. Under independent errors of equal variance, a cluster's part of its variance is

    part = Σ weights influence²,   and   effective = (Σ part)² / Σ part²

The authors' other choice, errors that are constant in a cluster, gives zero wherever effects absorb the clusters.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, dot
from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.linear import Regression
from hdfe_models.inference.covariance import FEW_CLUSTERS, FEW_CLUSTERS_REMEDY

FEW_EFFECTIVE = "Few effective clusters: "
_DOUBTFUL, _TOO_FEW = 20, 5
_MOST_COEFFICIENTS = 10
_SCREENED_ROWS = 30_000


def checked_coefficients(names: Sequence[str]) -> list[int]:
    slopes = [position for position, name in enumerate(names) if name != "Intercept"] or list(range(len(names)))
    # Beside other regressors, a category's dummies are mostly controls, and its rare levels always rest on few rows.
    return ([position for position in slopes if "[" not in names[position]] or slopes)[:_MOST_COEFFICIENTS]


def effective_counts(
    regression: Regression, checked: list[int], design: Floats, weights: Floats | None, clusters: Groups
) -> dict[int, float]:
    """By coefficient, without those that clearly have enough."""
    bread, variances, counts = regression.bread[checked], regression.unscaled.diagonal()[checked], {}
    for row in _in_doubt(bread, variances, design, weights, clusters):
        parts = clusters.sums(combine(bread[row], design) ** 2, weights)
        counts[checked[row]] = float(parts.sum() ** 2 / dot(parts, parts))
    return counts


def few_cluster_notes(
    counts: Mapping[str, Mapping[int, float]],
    sizes: Mapping[str, int],
    names: Sequence[str],
    remedy: str = FEW_CLUSTERS_REMEDY,
) -> list[str]:
    """A note for each cluster variable in doubt, and a warning too where coverage suffers badly."""
    notes = []
    for variable, by_coefficient in counts.items():
        rounded = ((round(float(count), 1), position) for position, count in by_coefficient.items())
        fewest, position = min(rounded, default=(np.inf, 0))
        if fewest < _DOUBTFUL:
            notes.append(
                f"{FEW_EFFECTIVE}the {sizes[variable]:,} clusters of {variable} count as {fewest} for "
                f"{names[position]}, so clustered errors may be too small. {remedy}"
            )
        if fewest < _TOO_FEW and sizes[variable] >= FEW_CLUSTERS:  # fewer have had their warning
            warn(notes[-1])
    return notes


def _in_doubt(bread: Floats, variances: Floats, design: Floats, weights: Floats | None, clusters: Groups) -> list[int]:
    """On large data, a sample of rows clears most coefficients.

    If a few clusters carry the variance, the sample either shows them or misses the known total.
    """
    size = design.shape[1]
    if size * len(bread) < 30 * _SCREENED_ROWS or size < 4 * _SCREENED_ROWS:
        return list(range(len(bread)))
    rows = np.sort(np.random.default_rng(0).integers(size, size=_SCREENED_ROWS))
    squares = np.einsum("ck,kn->cn", bread, design[:, rows]) ** 2 * (1 if weights is None else weights[rows])
    shares = clusters.take(rows).sums(squares) * (size / len(rows)) / variances[:, None]
    unseen = np.abs(1 - shares.sum(axis=1))
    return np.flatnonzero((np.linalg.norm(shares, axis=1) + unseen) ** 2 > 1 / (2 * _DOUBTFUL)).tolist()
