"""The one covariance engine: classical, heteroskedasticity-robust and any-way clustered.

Each row has score = design residual, and covariance = factor bread meat bread' + extra. With h a row's leverage:

    kind       meat                                factor
    HC0        Σ score score'                      1
    HC1        the same                            nobs / (nobs - parameters)
    HC2, HC3   Σ inflation score score'            1;  inflation is 1 / (1 - h), or its square
    cluster    Σ total total', over clusters       (nobs - 1) / (nobs - parameters_outside_clusters) G / (G - 1)

A total is the sum of a cluster's scores, and G the fewest clusters of any variable. The HC kinds follow White
(1980) and MacKinnon and White (1985). Several cluster variables combine by inclusion-exclusion (Cameron, Gelbach
and Miller 2011): for two, meat = meat(a) + meat(b) - meat(a × b).

A `crossed` random effect adds variance (weights design)_r (weights design)_s' for each pair of rows r, s that share
its level but no cluster.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, UnsupportedError, warn

NEWEY_WEST, DRISCOLL_KRAAY = OVER_TIME = ("hac-panel", "hac-groupsum")
KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3", *OVER_TIME)
CLUSTERED = ("cluster", "CR3")
FEW_CLUSTERS = 20
FEW_CLUSTERS_REMEDY = "For least squares in memory, use cov_type='CR3' or wild_bootstrap_test."
LEAVE_OUT = "leave_out"  # a further kind, which only regressions of effects have


@dataclass(frozen=True, eq=False)
class Covariance:
    matrix: Floats
    kind: str
    df: float | None  # of the t and F distributions; None for normal and chi-squared
    clusters: dict[str, int] = field(default_factory=dict)
    lags: int | None = None

    def __post_init__(self) -> None:
        if self.lags is None:  # files hold vars(self), and earlier releases know no lags
            del vars(self)["lags"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sandwich:
    """An estimator's error as a sum over rows: estimate - truth ≈ bread @ design @ residual."""

    design: Floats
    residual: Floats  # includes the weights
    bread: Floats
    classical: Floats | None  # the non-robust covariance, where there is one
    extra: Floats | float = 0.0  # added to every kind: simulation noise, or a first stage's
    # Rows that are dependent by construction, and so clustered by default: (name, Groups), or a mapping of several.
    units: tuple[str, Groups] | Mapping[str, Groups] | None = None
    crossed: Sequence[tuple[Groups, Floats, float]] = ()  # random effects: groups, row weights, variance
    repair: bool = True  # False keeps negative eigenvalues, for covariances that are to be added up

    @property
    def default_clusters(self) -> dict[str, Groups]:
        return dict([self.units] if isinstance(self.units, tuple) else self.units or {})


@dataclass(frozen=True, kw_only=True)
class Counts:
    """What the small-sample factors need."""

    nobs: int
    parameters: int
    parameters_outside_clusters: int


def subsets(names: Sequence[str]) -> Iterator[tuple[int, tuple[str, ...]]]:
    """The signs and sets of inclusion-exclusion."""
    for size in range(1, len(names) + 1):
        for subset in combinations(names, size):
            yield (1 if size % 2 else -1), subset


def meats(
    sandwich: Sandwich, clusters: Mapping[str, Groups], frequency: Floats | None, inflation: Floats | None = None
) -> dict[tuple[str, ...], Floats]:
    """Σ score score' for each set of cluster variables, or for single rows under the key ()."""

    def meat(residual: Floats, groups: Groups | None) -> Floats:
        if groups is not None:
            return gram(groups.sums(sandwich.design, residual))
        squares = residual**2 if frequency is None else residual**2 / frequency
        return gram(sandwich.design, squares if inflation is None else squares * inflation)

    parts: dict[tuple[str, ...], Floats] = {}
    for position, (sign, subset) in enumerate(list(subsets(list(clusters))) or [(1, ())]):
        groups = reduce(Groups.cross, [clusters[name] for name in subset]) if subset else None
        parts[subset] = meat(sandwich.residual, groups)
        # A random effect that crosses the clusters links them. The model supplies that covariance.
        for levels, weights, variance in sandwich.crossed:
            parts[subset] -= variance * meat(weights, None if groups is None else levels.cross(groups))
            if position == 0:
                parts[subset] += sign * variance * meat(weights, levels)
    return parts


def total_meat(parts: Mapping[tuple[str, ...], Floats]) -> Floats:
    return np.sum([meat if len(subset) % 2 or not subset else -meat for subset, meat in parts.items()], axis=0)


def moment_covariance(parts: Mapping[tuple[str, ...], Floats], nobs: int, effects_rank: int) -> Floats:
    """The total, scaled for the effects that the clusters do not nest, which shrink the residuals."""
    return total_meat(parts) * nobs / (nobs - effects_rank)


def check_clusters(sizes: Mapping[str, int], warn_of_few: bool = True) -> None:
    for name, size in sizes.items():
        if size < 2:
            raise DataError(
                f"{name!r} has only one cluster in the sample. Cluster on another variable, or use cov_type='HC1'."
            )
        if warn_of_few and size < FEW_CLUSTERS:
            warn(
                f"{name!r} has only {size} clusters. With so few, clustered errors tend to be too small. "
                + FEW_CLUSTERS_REMEDY
            )


def check_needs_no_periods(kind: str) -> None:
    if kind in OVER_TIME:
        raise UnsupportedError(f"cov_type={kind!r} needs the rows in memory. Pass frame.compute(), or use cluster=.")


def cluster_factor(counts: Counts, clusters: int) -> float:
    return (counts.nobs - 1) / (counts.nobs - counts.parameters_outside_clusters) * clusters / (clusters - 1)


def robust(
    kind: str,
    bread: Floats,
    parts: Mapping[tuple[str, ...], Floats],
    counts: Counts,
    sizes: Mapping[str, int],
    repair: bool = True,
) -> Floats:
    """The sandwich, with its small-sample factor."""
    check_needs_no_periods(kind)
    factor = 1.0
    if kind == "HC1":
        factor = counts.nobs / (counts.nobs - counts.parameters)
    elif kind == "cluster":
        factor = cluster_factor(counts, min(sizes.values()))

    def wrap(meat: Floats) -> Floats:
        matrix = factor * bread @ meat @ bread.T
        return (matrix + matrix.T) / 2

    if not repair:
        return wrap(total_meat(parts))
    return _repaired(wrap(total_meat(parts)), lambda: [wrap(meat) for key, meat in parts.items() if len(key) <= 1])


def _repaired(matrix: Floats, one_way: Callable[[], list[Floats]]) -> Floats:
    """Set negative eigenvalues to zero, as Cameron, Gelbach and Miller propose."""
    if not matrix.size:
        return matrix
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1
    if np.linalg.eigvalsh(matrix / np.outer(root, root))[0] >= -1e-9:
        return matrix
    if root.max() < 1e4 * root.min():  # otherwise rounding would wipe out the small variances
        root[:] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
    repaired = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(root, root)
    message = "The clustered covariance was not positive semi-definite; its negative eigenvalues were set to zero."
    # A variance of zero would make any estimate look significant.
    vanished = np.flatnonzero(repaired.diagonal() <= 1e-12 * np.abs(matrix.diagonal()))
    if len(vanished):
        repaired[vanished, vanished] = np.max([np.abs(part.diagonal()) for part in one_way()], axis=0)[vanished]
        message += " Where that left no variance, the largest one-way variance is used."
    warn(message)
    return repaired
