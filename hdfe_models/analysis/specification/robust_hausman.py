"""Hausman's test when neither fit is efficient.

Under the null both fits are linear in the same errors, so gap = influence @ errors, with `influence` the difference of
their weights on the rows. Its covariance is the sandwich on the second fit's residuals. Those keep the random effects
that lie within a cluster; one that crosses the clusters adds its variance times the squared sums of `influence`.
"""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.specification.estimable import Contrasts
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats, Ints, weighted
from hdfe_models.errors import OptionError
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Counts, Sandwich, meats, robust
from hdfe_models.inference.tests import HypothesisTest, f_test, quadratic_form


def is_linear(fit: Fit | None) -> TypeGuard[Fit]:
    """Whether its sandwich's design holds weights on the rows' outcomes."""
    return fit is not None and not fit.hides_outcomes and not fit.estimate.sandwich.units


def robust_test(
    first: Fit, second: Fit, rows: Ints, contrasts: Contrasts, gap: Floats, requests: Sequence[Request]
) -> HypothesisTest:
    """`rows` places the first fit's rows among the second's."""
    influence, of_first = -_row_weights(second, contrasts.second), _row_weights(first, contrasts.first)
    influence[:, rows] += of_first
    clusters, residual = _clusters(second, requests), second.estimate.residual.copy()
    modelled = np.zeros((len(gap), len(gap)))
    for name, variance in second.variances_of_effects().items():
        term = second.terms[name]
        if any(term.groups.within(groups) for groups in clusters.values()):
            residual += term.expand(second.effects[name])
        else:
            modelled += variance * gram(term.groups.sums(influence))
    if np.ndim(extra := second.estimate.sandwich.extra) and not np.ndim(first.estimate.sandwich.extra):
        modelled += contrasts.second @ np.asarray(extra) @ contrasts.second.T  # a first stage in both would cancel

    sandwich = Sandwich(design=influence, residual=residual, bread=np.eye(len(gap)), classical=None)
    sizes = {name: groups.size for name, groups in clusters.items()}
    outside = second.structure.rank_outside(clusters.values()) if clusters else second.structure.rank()
    counts = Counts(
        nobs=second.sample.nobs,
        parameters=second.parameters,
        parameters_outside_clusters=len(second.estimate.kept) + outside,
    )
    parts = meats(sandwich, clusters, second.sample.frequency)
    covariance = robust("cluster" if clusters else "HC1", sandwich.bread, parts, counts, sizes) + modelled
    wald, df = quadratic_form(gap, covariance, (of_first**2) @ residual[rows] ** 2)
    if not df:
        raise OptionError("The two fits estimate their common slopes alike, so there is nothing to test.")
    df_denom = min(sizes.values()) - 1 if sizes else counts.nobs - counts.parameters
    return f_test("Hausman test (robust)", wald, df, df_denom)


def _row_weights(fit: Fit, contrast: Floats) -> Floats:
    sandwich = fit.estimate.sandwich
    return weighted(contrast @ sandwich.bread @ sandwich.design, fit.solver.weights)


def _clusters(fit: Fit, requests: Sequence[Request]) -> dict[str, Groups]:
    """Those asked for, and the largest random effect, whose BLUPs take too much of the errors to be left out."""
    clusters = {name: groups for request in requests for name, groups in request.clusters(fit.sample).items()}
    if random := [fit.terms[name] for name in fit.variances_of_effects()]:
        largest = max(random, key=lambda term: term.size)
        if not any(largest.groups.within(groups) for groups in clusters.values()):
            clusters[f"re({largest.name})"] = largest.groups
    return clusters
