"""The ordered probit, by Newton's method (Nilsen, Raknerud and Skjerpen 2016, eq. 22-24).

A row's category says that its standard normal latent error lies between two bounds:

    lower, upper = the thresholds below and above the category, less slopes' regressors
    probability  = Φ(upper) - Φ(lower),   llf = Σ log probability
    residual     = (φ(lower) - φ(upper)) / probability         the paper's κ
    influence    = information⁻¹ scores

statsmodels' OrderedModel differentiates numerically, which is too slow for millions of workers.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import ConvergenceError


@dataclass(frozen=True, eq=False, kw_only=True)
class OrderedProbit:
    """The parameters are the slopes, then the thresholds."""

    params: Floats
    influence: Floats  # (parameters, rows): each row's share of the estimation error
    residual: Floats  # the latent error's mean given the category
    residual_gradient: Floats  # (parameters, rows)
    llf: float
    null_llf: float
    iterations: int


def ordered_probit(category: Ints, regressors: Floats) -> OrderedProbit:
    """Categories run from zero. The regressors have no constant, and should be standardised."""
    slopes, counts = len(regressors), np.bincount(category)
    cuts = np.arange(len(counts) - 1)[:, None]
    # How each row's lower and upper bound on the latent error depend on the parameters.
    of_lower, of_upper = np.vstack([-regressors, cuts == category - 1]), np.vstack([-regressors, cuts == category])
    lowest, highest = category == 0, category == len(cuts)

    def bounds(params: Floats) -> tuple[Floats, Floats, Floats]:
        lower, upper = np.where(lowest, -40, params @ of_lower), np.where(highest, 40, params @ of_upper)
        flip = np.where(lower + upper > 0, -1, 1)  # subtract in the tail where it is accurate
        return lower, upper, np.maximum(flip * (special.ndtr(flip * upper) - special.ndtr(flip * lower)), 1e-300)

    params = np.r_[np.zeros(slopes), special.ndtri(np.cumsum(counts)[:-1] / len(category))]
    lower, upper, probability = bounds(params)
    null_llf = llf = float(np.log(probability).sum())
    for iteration in range(1, 51):
        # The density at each bound, over the probability.
        lower_ratio, upper_ratio = (
            np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi) / probability for bound in (lower, upper)
        )
        scores = of_upper * upper_ratio - of_lower * lower_ratio
        information = scores @ scores.T + (of_upper * upper * upper_ratio) @ of_upper.T
        information -= (of_lower * lower * lower_ratio) @ of_lower.T
        if np.linalg.eigvalsh(information)[0] < 1e-6:
            break
        step = np.linalg.solve(information, scores.sum(axis=1))
        if step @ scores.sum(axis=1) < 1e-12:
            residual = lower_ratio - upper_ratio
            gradient = of_lower * lower_ratio * (residual - lower) + of_upper * upper_ratio * (upper - residual)
            return OrderedProbit(
                params=params,
                influence=np.linalg.solve(information, scores),
                residual=residual,
                residual_gradient=gradient,
                llf=llf,
                null_llf=null_llf,
                iterations=iteration,
            )
        for _ in range(30):
            lower, upper, probability = bounds(params + step)
            if np.log(probability).sum() >= llf - 1e-12 * len(category):
                break
            step /= 2
        params, llf = params + step, float(np.log(probability).sum())
    raise ConvergenceError(
        "The ordered probit did not converge, as happens when a regressor predicts a category perfectly. "
        "Merge rare categories, or drop that regressor."
    )
