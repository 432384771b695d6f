"""The errors of Gelbach's parts: each part's influence by row, summed within clusters and squared."""

from typing import Any

import numpy as np

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.gelbach.comparison import MATCH_QUALITY, Comparison, Parts
from hdfe_models.core.groups import Groups
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Counts, Sandwich, meats, robust


def standard_errors(fit: Fit, parts: Parts, comparison: Comparison, request: Request) -> tuple[dict[str, Any], str]:
    sample, chosen = fit.sample, request.clusters(fit.sample)
    levels = {name: term.groups for name, term in fit.terms.items()} | {
        side.name: side.groups for side in comparison.sides
    }
    if comparison.match:
        levels[MATCH_QUALITY] = levels[comparison.match]
    counts, errors = (
        Counts(nobs=sample.nobs, parameters=parts.base_parameters, parameters_outside_clusters=parts.base_parameters),
        {},
    )
    for title, members in comparison.sources.items():
        clusters: dict[str, Groups] = chosen or {name: levels[name] for name in members.effects}
        influence = parts.influence[title]
        sandwich = Sandwich(
            design=influence, residual=np.ones(sample.size), bread=np.eye(len(influence)), classical=None
        )
        sizes = {name: groups.size for name, groups in clusters.items()}
        matrix = robust(
            "cluster" if sizes else "HC1", sandwich.bread, meats(sandwich, clusters, sample.frequency), counts, sizes
        )
        errors[title] = np.sqrt(matrix.diagonal())
    return (
        errors,
        f"clustered by {' and '.join(chosen)}"
        if chosen
        else "clustered by each effect's own levels, and robust for regressors",
    )
