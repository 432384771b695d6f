"""The score test of an ordered probit's normality (after Bera, Jarque and Lee 1984).

The alternative replaces each bound b on the latent error by b + a b² + c b³, for skewness and kurtosis. With `score`
the log-likelihood's gradient in (a, c) at zero, and `efficient` their expected information given the other parameters,
score' efficient⁻¹ score is χ²(2).
"""

import numpy as np
from scipy import special

from hdfe_models.core.types import Floats, Ints
from hdfe_models.inference.tests import HypothesisTest, chi_squared, quadratic_form

_MOST_ROWS = 20_000  # the information is a mean, which this many rows give well enough


def normality_test(category: Ints, regressors: Floats, params: Floats) -> HypothesisTest | None:
    """None where the regressors take too few values to tell one distribution from another."""
    index = params[: len(regressors)] @ regressors
    cuts = np.r_[-np.inf, params[len(regressors) :], np.inf]
    score = _category_scores(cuts[category] - index, cuts[category + 1] - index)[1][2:].sum(axis=1)

    rows = np.argsort(index)[:: -(-len(index) // _MOST_ROWS)]
    information = np.zeros((len(params) + 2, len(params) + 2))
    for level in range(len(cuts) - 1):
        probability, scores = _category_scores(cuts[level] - index[rows], cuts[level + 1] - index[rows])
        of_cuts = np.zeros((len(cuts), len(rows)))
        of_cuts[level : level + 2] = scores[:2]
        stacked = np.vstack([-regressors[:, rows] * scores[:2].sum(axis=0), of_cuts[1:-1], scores[2:]])
        information += (stacked * probability) @ stacked.T * (len(index) / len(rows))
    cross = information[:-2, -2:]
    efficient = information[-2:, -2:] - cross.T @ np.linalg.lstsq(information[:-2, :-2], cross, rcond=None)[0]
    statistic, df = quadratic_form(score, efficient, information.diagonal()[-2:])
    return chi_squared("First-stage normality", statistic, df) if df else None


def _category_scores(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The probability between the bounds, and its logarithm's gradient in the two bounds, a and c."""
    lower, upper = np.clip(lower, -40, 40), np.clip(upper, -40, 40)
    flip = np.where(lower + upper > 0, -1, 1)  # subtract in the tail where it is accurate
    probability = np.maximum(flip * (special.ndtr(flip * upper) - special.ndtr(flip * lower)), 1e-300)
    below, above = (np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi) / probability for bound in (lower, upper))
    shapes = [above * upper**power - below * lower**power for power in (2, 3)]
    return probability, np.array([-below, above, *shapes])
