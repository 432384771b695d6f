"""The global maximum of a small random-effects likelihood, which can have several peaks.

In the symbols of mixed.py, let Z and y be scaled by the roots of the weights, a tilde mark what the fixed part leaves,
and Λ = diag(√ratio). With the slopes and the scale profiled out (Bates, Mächler, Bolker and Walker 2015),

    deviance  = df log(penalised) + log|I + ΛZ'ZΛ|,   with Z̃ for Z under REML
    penalised = min over u of |ỹ - Z̃Λu|² + |u|²

The search is over position = log(1 + ratio level_weight): a grid first, then a descent from each of its dips.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hdfe_models.core.types import Floats

GRID_POINTS = {1: 40, 2: 14, 3: 7}  # per term, by the number of terms
_GRID_END, _MOST_DESCENTS, _DIFFERENCE = 12.0, 6, 1e-5
_SATURATED_RATIO = 1e7


class Peak(NamedTuple):
    ratios: Floats
    iterations: int


def _triangle(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def highest_peak(
    design: Floats, projected: Floats, sizes: list[int], level_weights: Floats, df: int, df_resid: int, restricted: bool
) -> Peak | None:
    """`design` is Z, and `projected` is Z̃ and ỹ, a row per column. None if the likelihood rises without end."""
    upper, raw, levels = _triangle(projected.T), _triangle(design.T), len(design)

    def pivots(matrix: Floats, scales: Floats) -> Floats:
        ridge = np.broadcast_to(np.eye(levels, matrix.shape[1]), (len(scales), levels, matrix.shape[1]))
        factors = _triangle(np.concatenate([matrix * scales[:, None], ridge], axis=1))
        return 2 * np.log(np.abs(factors.diagonal(axis1=1, axis2=2)) + np.finfo(float).tiny)

    def deviance(positions: Floats) -> Floats:
        roots = np.repeat(np.sqrt(np.expm1(positions) / level_weights), sizes, axis=1)
        logs = pivots(upper, np.c_[roots, np.ones(len(roots))])
        return df * logs[:, -1] + (logs[:, :-1] if restricted else pivots(raw, roots)).sum(axis=1)

    def with_gradient(position: Floats) -> tuple[float, Floats]:
        steps = _DIFFERENCE * np.eye(len(sizes))
        above, below = position + steps, np.maximum(position - steps, 0)
        values = deviance(np.vstack([above, below, position]))
        return values[-1], (values[: len(sizes)] - values[len(sizes) : -1]) / (above - below).diagonal()

    # Where the effects can fit every row, the likelihood levels off as the scale vanishes, or rises without end.
    is_saturated = np.linalg.matrix_rank(upper[:, :-1], tol=1e-8 * np.abs(raw).max()) >= df_resid
    end = np.log(_SATURATED_RATIO) if is_saturated else np.log(1e20)
    axis = _GRID_END * np.linspace(0, 1, GRID_POINTS[len(sizes)]) ** 1.5
    grid = np.stack(np.meshgrid(*[axis] * len(sizes), indexing="ij"), axis=-1)
    values = deviance(grid.reshape(-1, len(sizes))).reshape(grid.shape[:-1])
    neighbours = np.abs(np.indices((3,) * len(sizes)) - 1).sum(axis=0) <= 1
    dips = values <= scipy.ndimage.minimum_filter(values, footprint=neighbours, mode="nearest")
    descents = [
        scipy.optimize.minimize(
            with_gradient, start, jac=True, bounds=[(0, end)] * len(sizes), options={"ftol": 1e-14, "gtol": 1e-7}
        )
        for start in grid[dips][np.argsort(values[dips])[:_MOST_DESCENTS]]
    ]
    bounded = [descent for descent in descents if descent.x.max() < end or descent.jac.sum() > -0.1]
    if not bounded:
        return None
    best = min(bounded, key=lambda descent: descent.fun)
    return Peak(ratios=np.expm1(best.x) / level_weights, iterations=max(int(best.nit), 1))
