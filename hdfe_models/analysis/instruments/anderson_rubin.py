"""The test of Anderson and Rubin (1949), and the set of values that it does not reject.

If the endogenous regressors' coefficients lie `gap` above their estimates, the instruments do not explain
residual - regressors gap. In the terms of fits/reduced_form.py, with c = (1, -gap),

    F = wald(c) / q ~ F(q, df)

For one regressor, wald(c) = critical exactly where critical V(c) - (loadings c)(loadings c)' is singular. That matrix
is quadratic in the gap, so the set's ends are eigenvalues, and no grid can miss a piece.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, special

from hdfe_models.fits.reduced_form import ReducedForm


def accepted_gaps(form: ReducedForm, alpha: float, df: float) -> list[tuple[float, float]]:
    """Disjoint intervals in order. Where the statistic is not defined, nothing is rejected."""
    instruments = len(form.loadings)
    critical = instruments * special.fdtri(instruments, df, 1 - alpha)
    blocks = critical * form.covariances - np.einsum("ai,bj->ijab", form.loadings, form.loadings)
    sizes = np.sqrt(critical * np.abs(np.einsum("iiaa->i", form.covariances)) + np.sum(form.loadings**2, axis=0))
    if not sizes[0]:  # an exact fit
        return [(0.0, 0.0)]
    unit = sizes[0] / sizes[1]
    # A multiway V(c) can also turn singular, which is a further way for the verdict to change.
    pencils = (matrices / np.outer(sizes, sizes)[:, :, None, None] for matrices in (blocks, form.covariances))
    ends = np.unique([root for pencil in pencils for root in _singular_at(pencil)])
    reach = 1 + 2 * np.abs(ends).max(initial=0)
    intervals: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *ends, np.inf]):
        inside = (max(low, -reach) + min(high, reach)) / 2
        if form.wald(np.array([1, -unit * inside])) > critical:
            continue
        start = intervals.pop()[0] if intervals and intervals[-1][1] == unit * low else unit * low
        intervals.append((float(start), float(unit * high)))
    return intervals


def _singular_at(blocks: np.ndarray) -> list[float]:
    """The real gaps at which Σ c_i c_j blocks[i, j] is singular, by the companion form."""
    identity, zeros = np.eye(blocks.shape[-1]), np.zeros(blocks.shape[2:])
    roots = linalg.eigvals(
        np.block([[zeros, identity], [-blocks[0, 0], blocks[0, 1] + blocks[1, 0]]]),
        np.block([[identity, zeros], [zeros, blocks[1, 1]]]),
    )
    return roots[np.isfinite(roots) & (roots.imag == 0)].real.tolist()
