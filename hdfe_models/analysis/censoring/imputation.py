"""Censored outcomes drawn from N(index, σ²) beyond their limit, with the parameters held at their estimates."""

import numpy as np
import pandas as pd

from hdfe_models.core.draws import uniforms
from hdfe_models.estimators.truncated import draw_beyond
from hdfe_models.fits.censored import CensoredFit

_STREAM = 1  # apart from the draws that FILS itself used


def impute(fit: CensoredFit, draws: int, seed: int) -> pd.DataFrame:
    sample, outcome = fit.sample, fit.outcome()
    side = fit.limits.side(outcome)
    rows = np.flatnonzero(side)
    index, depth = fit.fitted()[rows], -side[rows] * fit.estimate.residual[rows] / fit.sigma
    columns = {}
    for draw in range(1, draws + 1):
        errors = draw_beyond(depth, uniforms(sample.keys[rows], seed, draw, _STREAM))
        outcome[rows] = index + side[rows] * fit.sigma * errors
        columns[f"{sample.outcome.name}_{draw}"] = outcome[sample.frame_order]
    return pd.DataFrame(columns, sample.index)
