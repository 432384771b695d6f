"""A least-squares fit in the explicit form that spares a solve per cluster or draw.

With W the weights, the projection on all effects and regressors is

    P = (effects nested in the clusters) + (means in the `primary` groups) + within inverse within' W

The nested effects drop out of every sum over a cluster. `within` ends with the regressors' orthonormal basis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import generalized_inverse, gram
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import UnsupportedError
from hdfe_models.fits.base import LeastSquaresFit
from hdfe_models.solver.exact import ExactProjection, is_cheap
from hdfe_models.solver.solver import Solver

_FEW_LEVELS, _MOST_CELLS = 60, 5e7
_MOST_UNKNOWNS = 8000  # where the alternative is costly: 0.5 GB for the inverse


@dataclass(frozen=True, eq=False, kw_only=True)
class ExplicitDesign:
    within: sparse.csr_array
    inverse: Floats  # positive definite, as redundant columns are left out
    primary: Groups | None = None  # a large effect that crosses the clusters


def explicit_design(fit: LeastSquaresFit, clusters: Groups, stretch: bool = False) -> ExplicitDesign | None:
    """None if the effects that cross the clusters are too large. `stretch` allows larger ones."""
    basis, weights = fit.regression.orthonormal(fit.stored), fit.sample.weights
    nested = [term for term in fit.solver.terms if term.groups.within(clusters)]
    crossing = [term for term in fit.solver.terms if term not in nested]
    if not crossing:
        return ExplicitDesign(within=sparse.csr_array(basis.T), inverse=np.eye(len(basis)))
    levels = sum(term.size for term in crossing)
    if levels <= _FEW_LEVELS and levels * fit.sample.size <= _MOST_CELLS:
        columns = np.ascontiguousarray(np.vstack([*(term.expand(np.eye(term.size)) for term in crossing), basis]))
        squares = np.einsum("kn,kn,n->k", columns, columns, or_ones(weights, fit.sample.size))
        Solver(nested, weights, fit.solver.precision).project(columns[:levels])
        inverse, _ = generalized_inverse(gram(columns, weights), squares)
        within, primary = sparse.csr_array(columns.T), None
    elif is_cheap(fit.solver, len(basis)) or (stretch and _is_affordable(fit.solver, len(basis))):
        exact = ExactProjection(fit.solver, basis)
        within, inverse, primary = exact.within, exact.inverse, None if exact.groups.within(clusters) else exact.groups
    else:
        return None
    kept = np.flatnonzero(inverse.diagonal())
    return ExplicitDesign(within=within[:, kept], inverse=inverse[np.ix_(kept, kept)], primary=primary)


def _is_affordable(solver: Solver, regressors: int) -> bool:
    layout = solver.layout
    if layout.primary is None or layout.size > _MOST_UNKNOWNS:
        return False
    groups = solver.terms[layout.primary].groups
    # A row has an entry for each level that its primary group touches.
    touched = sum(np.bincount(groups.codes[groups.cross(solver.terms[i].groups).first_rows()]) for i in layout.others)
    return bool(np.sum(groups.totals(None) * (touched + regressors)) <= _MOST_CELLS)


def summing(groups: Groups, values: Floats) -> sparse.csr_array:
    """The matrix that sums by group, after multiplying by the values."""
    return sparse.csr_array((values, (groups.codes, np.arange(len(values)))), shape=(groups.size, len(values)))


def only_variable(clusters: dict[str, Groups], purpose: str) -> tuple[str, Groups]:
    if len(clusters) != 1:
        raise UnsupportedError(
            f"{purpose} needs exactly one cluster variable, not {len(clusters)}. Pass it as in cluster='firm'; "
            "of several, take the one with the fewest clusters."
        )
    return next(iter(clusters.items()))
