"""The effective number of clusters (Carter, Schnepel and Steigerwald 2017).

A coefficient is Σ weights influence y. Under independent errors of equal variance, a cluster's part of its variance is

    part = Σ weights influence²,   and   effective = (Σ part)² / Σ part²

The authors' other choice, errors that are constant in a cluster, gives zero wherever effects absorb the clusters.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine
from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.linear import Regression
from hdfe_models.inference.covariance import FEW_CLUSTERS

FEW_EFFECTIVE = "Few effective clusters: "
_DOUBTFUL, _TOO_FEW = 20, 5
_MOST_COEFFICIENTS = 10
_SCREENED_ROWS = 30_000


def effective_clusters(influence: Floats, weights: Floats | None, clusters: Groups) -> float:
    parts = clusters.sums(influence**2, weights)
    return float(parts.sum() ** 2 / (parts @ parts))


def few_cluster_notes(
    regression: Regression,
    design: Floats,
    weights: Floats | None,
    names: Sequence[str],
    clusters: Mapping[str, Groups],
    remedy: str,
) -> list[str]:
    """A note for each cluster variable in doubt, and a warning too where coverage suffers badly."""
    slopes = [position for position, name in enumerate(names) if name != "Intercept"] or list(range(len(names)))
    # Beside other regressors, a category's dummies are mostly controls, and its rare levels always rest on few rows.
    checked = ([position for position in slopes if "[" not in names[position]] or slopes)[:_MOST_COEFFICIENTS]
    bread, variances, notes = regression.bread[checked], regression.unscaled.diagonal()[checked], []
    for variable, groups in clusters.items():
        counts = {
            names[checked[row]]: effective_clusters(combine(bread[row], design), weights, groups)
            for row in _in_doubt(bread, variances, design, weights, groups)
        }
        if not counts or min(counts.values()) >= _DOUBTFUL:
            continue
        worst = min(counts, key=counts.__getitem__)
        notes.append(
            f"{FEW_EFFECTIVE}the {groups.size:,} clusters of {variable} count as {counts[worst]:.1f} for {worst}, "
            f"so clustered errors may be too small. {remedy}"
        )
        if counts[worst] < _TOO_FEW and groups.size >= FEW_CLUSTERS:  # fewer have had their warning
            warn(notes[-1])
    return notes


def _in_doubt(bread: Floats, variances: Floats, design: Floats, weights: Floats | None, clusters: Groups) -> list[int]:
    """On large data, a sample of rows clears most coefficients.

    If a few clusters carry the variance, the sample either shows them or misses the known total.
    """
    size = design.shape[1]
    if size < 4 * _SCREENED_ROWS:
        return list(range(len(bread)))
    rows = np.sort(np.random.default_rng(0).integers(size, size=_SCREENED_ROWS))
    squares = np.einsum("ck,kn->cn", bread, design[:, rows]) ** 2 * (1 if weights is None else weights[rows])
    present, codes = np.unique(clusters.codes[rows], return_inverse=True)
    shares = Groups(codes.astype(np.int32), len(present)).sums(squares) * (size / len(rows)) / variances[:, None]
    unseen = np.abs(1 - shares.sum(axis=1))
    return np.flatnonzero((np.linalg.norm(shares, axis=1) + unseen) ** 2 > 1 / (2 * _DOUBTFUL)).tolist()
