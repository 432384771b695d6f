"""The bias that many effects give Tobit's slopes and σ, to first order (Hahn and Newey 2004).

The model is that of tobit.py. Let ℓ be a row's log-likelihood, with subscripts for derivatives in its index m and in
σ, all in units of σ. The effects are estimated with an error δ in each row's index. That moves the mean of a score s by

    E[s_m ℓ_m] reach sampling + E[s_mm] variance / 2

where `sampling` is the row's sampling weight, and `reach` and `variance` = Var(δ) are those of effect_noise.py under
the weights times E[-ℓ_mm]. With the effects profiled out, the scores are x̃ ℓ_m for the slopes and ℓ_σ - k ℓ_m for σ.
Here x̃ is x less its fit on the effects under those weights, and k is that fit of E[ℓ_mσ] / E[ℓ_mm].

The bias b is the inverse of the profiled information times the sum of these means. The slopes lose b, and σ becomes
σ / √(1 + 2 b_σ / σ - slopes / nobs), which without censoring is least squares' correction for degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from hdfe_models.core.linalg import gram, scaled_inverse
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.errors import DataError
from hdfe_models.estimators.tobit import LEAST_CURVATURE, STEP_TOL, CensoredEstimate, CensoredLikelihood, Point
from hdfe_models.estimators.truncated import slope_and_curvature
from hdfe_models.solver.effect_noise import effect_noise

_FAR = 30.0  # standard deviations, beyond which a limit's density is zero for all purposes
_LEAST_SHARE = 0.05  # of σ², that the effects must leave to the residuals


@dataclass(eq=False, kw_only=True)
class Expectations:
    """Of each row's derivatives, over all outcomes that its index could give."""

    index_information: Floats  # E[-ℓ_mm]
    cross_information: Floats  # E[-ℓ_mσ]
    sigma_information: Floats  # E[-ℓ_σσ]
    index_feedback: Floats  # E[ℓ_mm ℓ_m]
    sigma_feedback: Floats  # E[ℓ_σm ℓ_m]
    index_bend: Floats  # E[ℓ_mmm] / 2
    sigma_bend: Floats  # E[ℓ_σmm] / 2


def expectations(index: Floats, sigma: float, lower: Floats, upper: Floats) -> Expectations:
    """Each starts at its value without censoring. A limit swaps the tail beyond it for a mass at the limit."""
    rows = len(index)
    means = Expectations(
        index_information=np.ones(rows),
        cross_information=np.zeros(rows),
        sigma_information=np.full(rows, 2.0),
        index_feedback=np.zeros(rows),
        sigma_feedback=np.full(rows, -2.0),
        index_bend=np.zeros(rows),
        sigma_bend=np.ones(rows),
    )
    for side, limit in ((-1, lower), (1, upper)):
        if not np.isfinite(limit).any():
            continue
        depth = np.clip(side * (index - limit) / sigma, -_FAR, _FAR)
        ratio, curvature = slope_and_curvature(depth)
        mass = ndtr(depth)
        density = mass * ratio
        turn = ratio - curvature * (2 * ratio + depth)  # the curvature's derivative
        tail_squares = mass - depth * density
        means.index_information += mass * (curvature - 1)
        means.cross_information -= side * (density + mass * curvature * depth)
        means.sigma_information += mass * (curvature * depth**2 + 1) - 2 * density * depth - 3 * tail_squares
        means.index_feedback += side * density * (1 - curvature)
        means.sigma_feedback += 2 * tail_squares + density * (curvature * depth - ratio)
        means.index_bend -= side * mass * turn / 2
        means.sigma_bend += mass * (turn * depth / 2 + curvature - 1)
    means.index_information = np.maximum(means.index_information, LEAST_CURVATURE)
    return means


@dataclass(frozen=True, eq=False, kw_only=True)
class Bias:
    slopes: Floats  # on the orthonormal regressors
    sigma: float  # relative to σ
    lost: Floats  # the degrees of freedom that the effects take from each row
    exact: bool  # whether the leverages were


def first_order_bias(
    likelihood: CensoredLikelihood,
    point: Point,
    limits: tuple[Floats, Floats],
    sampling: Floats | None,
    keys: Callable[[], Keys],
    seed: int,
    tick: Callable[[], None],
) -> Bias:
    rows = len(point.index)
    means = expectations(point.index + likelihood.level, point.sigma, *limits)
    weights = or_ones(likelihood.weights, rows)
    working_weights = weights * means.index_information
    solver = likelihood.linear.solver.rebuilt(working_weights)
    loading = means.cross_information / means.index_information
    columns = np.vstack([likelihood.columns[: likelihood.count], loading])
    solver.project(columns)
    profiled_loading = loading - columns[-1]

    information = gram(columns, working_weights)
    information[-1, -1] = weights @ means.sigma_information - working_weights @ profiled_loading**2
    noise = effect_noise(solver, rows, sampling, keys, seed, tick)
    feedback = weights * noise.reach * or_ones(sampling, rows)
    bend = weights * noise.variance
    index_shift = feedback * means.index_feedback + bend * means.index_bend
    sigma_shift = feedback * means.sigma_feedback + bend * means.sigma_bend - profiled_loading * index_shift
    bias = scaled_inverse(information) @ np.r_[columns[:-1] @ index_shift, sigma_shift.sum()]
    return Bias(slopes=point.sigma * bias[:-1], sigma=float(bias[-1]), lost=-sigma_shift, exact=noise.exact)


def corrected_tobit(
    likelihood: CensoredLikelihood,
    start: Point,
    limits: tuple[Floats, Floats],
    sampling: Floats | None,
    keys: Callable[[], Keys],
    seed: int,
    tick: Callable[[], None],
) -> tuple[CensoredEstimate, bool]:
    """The corrected estimate with the effects that are likeliest given it, and whether the leverages were exact."""
    peak, last_step, iterations = likelihood.maximize(STEP_TOL, 100, tick, start)
    accuracy = last_step.size
    del last_step
    bias = first_order_bias(likelihood, peak, limits, sampling, keys, seed, tick)
    share = 1 + 2 * bias.sigma - likelihood.count / likelihood.nobs
    if not share > _LEAST_SHARE:
        raise DataError(
            "The effects use up nearly all of the uncensored rows, so the bias is too large to correct. "
            "Use fewer effects or longer histories."
        )
    index = peak.index - bias.slopes @ likelihood.columns[: likelihood.count]
    moved = Point(index=index, slopes=peak.slopes - bias.slopes, sigma=peak.sigma / np.sqrt(share))
    point, step, _ = likelihood.maximize(STEP_TOL, 100, tick, moved, effects_only=True)
    df = likelihood.nobs * share
    estimate = likelihood.estimate(point, step, iterations, accuracy, df, lost=bias.lost)
    statistics = {name: value for name, value in estimate.statistics.items() if name != "llf"}
    return replace(estimate, statistics=statistics), bias.exact
