"""The covariance that a request asks of a fit, with the degrees of freedom that its effects leave."""

from collections.abc import Callable, Sequence

import numpy as np

from hdfe_models.analysis.clusters.design import only_variable
from hdfe_models.analysis.clusters.effective import checked_coefficients, effective_counts, few_cluster_notes
from hdfe_models.analysis.clusters.jackknife import jackknife_covariance
from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY, row_slack
from hdfe_models.analysis.covariance.over_time import estimator_over_time
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.covariance.spells import spell_notes
from hdfe_models.core.types import Floats
from hdfe_models.errors import UnsupportedError
from hdfe_models.estimators.feiv import SpellEstimate
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.inference.covariance import (
    OVER_TIME,
    Counts,
    Covariance,
    Sandwich,
    check_clusters,
    meats,
    moment_covariance,
    robust,
)

# Takes a sandwich and its number of slopes. Returns the covariance, and the scores' cross-products if it has any.
Estimator = Callable[[Sandwich, int], tuple[Covariance, Floats | None]]


def estimator_for(fit: Fit, request: Request) -> Estimator:
    if request.kind in OVER_TIME:
        return estimator_over_time(fit, request)
    if request.kind == "CR3":
        return _jackknife(fit, request)
    sample, kind, clusters = fit.sample, request.kind, request.clusters(fit.sample)
    scores = fit.estimate.sandwich
    if scores.default_clusters and kind != "cluster" and (kind != "nonrobust" or scores.classical is None):
        kind, clusters = "cluster", scores.default_clusters
    sizes = {name: groups.size for name, groups in clusters.items()}
    check_clusters(sizes)
    rank = fit.structure.rank()
    rank_outside = fit.structure.rank_outside(clusters.values()) if clusters else rank
    inflation = None
    if kind in ("HC2", "HC3"):
        slack = row_slack(fit, request.probing)
        inflation = np.where(
            slack > FITTED_EXACTLY, np.maximum(slack, FITTED_EXACTLY) ** (-1 if kind == "HC2" else -2), 0
        )

    def estimate(sandwich: Sandwich, slopes: int) -> tuple[Covariance, Floats | None]:
        counts = Counts(nobs=sample.nobs, parameters=slopes + rank, parameters_outside_clusters=slopes + rank_outside)
        df = counts.nobs - counts.parameters if fit.has_t_tests else None
        if kind == "nonrobust":
            assert sandwich.classical is not None
            return Covariance(matrix=sandwich.classical + sandwich.extra, kind=kind, df=df), None
        parts = meats(sandwich, clusters, sample.frequency, inflation)
        matrix = robust(kind, sandwich.bread, parts, counts, sizes, sandwich.repair) + sandwich.extra
        return Covariance(
            matrix=matrix, kind=kind, df=min(sizes.values()) - 1 if sizes else df, clusters=sizes
        ), moment_covariance(parts, sample.nobs, rank_outside)

    return estimate


def _jackknife(fit: Fit, request: Request) -> Estimator:
    plain = fit.least_squares("cov_type='CR3'")
    name, clusters = only_variable(request.clusters(fit.sample), "cov_type='CR3'")
    sizes = {name: clusters.size}
    check_clusters(sizes, warn_of_few=False)

    def estimate(sandwich: Sandwich, slopes: int) -> tuple[Covariance, None]:
        if sandwich is not fit.estimate.sandwich:
            raise UnsupportedError("cov_type='CR3' covers only the fit's own coefficients. Use cov_type='cluster'.")
        matrix = jackknife_covariance(plain, clusters, request.probing.progress)
        return Covariance(matrix=matrix, kind="CR3", df=clusters.size - 1, clusters=sizes), None

    return estimate


def cluster_notes(fit: Fit, request: Request, names: Sequence[str]) -> list[str]:
    """Of too few effective clusters, for least squares, 2SLS and spell FEIV."""
    if isinstance(fit.estimate, SpellEstimate) and names:
        return spell_notes(fit.estimate, fit.sample, request.clusters(fit.sample), names)
    if request.kind != "cluster" or not names:
        return []
    if isinstance(fit, LeastSquaresFit):
        regression = fit.regression
    elif (instrumented := fit.first_stages()) is not None:
        regression = instrumented[0].main
    else:
        return []
    design, clusters, checked = fit.estimate.sandwich.design, request.clusters(fit.sample), checked_coefficients(names)
    counts = {
        name: effective_counts(regression, checked, design, fit.sample.weights, groups)
        for name, groups in clusters.items()
    }
    return few_cluster_notes(counts, {name: groups.size for name, groups in clusters.items()}, names)
