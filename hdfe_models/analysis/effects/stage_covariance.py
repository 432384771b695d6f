"""The covariance of a regression of effects, allowing for their estimation noise.

The coefficients are c @ effects, with one column c_j per level. With V the covariance of the effects' noise,

    levels held fixed     c V c'                                       Kline, Saggio and Sølvsten (2020)
    levels as a sample    c V c' + (robust - Σ V_jj c_j c_j')₊

The robust covariance already counts each level's own noise, but not what levels share. The bracket is what is left
for the sampling of levels, with negative eigenvalues set to zero. That part rests on few levels if the c_j are unequal,
and tests then take Satterthwaite's degrees of freedom, (Σ c_j²)² / Σ c_j⁴.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdfe_models.analysis.clusters.effective import checked_coefficients
from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.effects.noise import Noise
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import UnsupportedError
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import FEW_CLUSTERS, LEAVE_OUT, Covariance

NOISE_NOTE = "Estimation noise: "  # how the notes start that hold for these covariances only
_DRAWS = 64  # the levels' variances enter only a sum, in which the draws' noise averages out


def with_levels_fixed(
    first: Fit, second: Fit, effect: str, by_level: bool, probing: Probing
) -> tuple[Covariance, list[str]]:
    noise = Noise(first, "cov_type='leave_out'", probing)
    if not second.columns:
        return Covariance(matrix=np.empty((0, 0)), kind=LEAVE_OUT, df=None), []
    combinations = noise.unbiased(effect, _level_weights(first, second, effect, by_level))
    notes = [f"the errors hold the levels of {effect} fixed, and leave out one {noise.unit} at a time."]
    covariance = Covariance(matrix=combinations.covariance, kind=LEAVE_OUT, df=None)
    return covariance, [NOISE_NOTE + note for note in (*notes, *combinations.notes)]


def with_levels_sampled(
    first: Fit, second: Fit, effect: str, by_level: bool, probing: Probing, robust: Covariance
) -> tuple[Covariance, list[str]]:
    if not second.columns:
        return robust, []
    weights = _level_weights(first, second, effect, by_level)
    robust, few_levels = _with_effective_df(robust, weights, [column.name for column in second.columns], effect)
    try:
        noise = Noise(first, "The shared noise", probing)
    except UnsupportedError:
        return robust, [
            f"{NOISE_NOTE}the errors leave out what the levels of {effect} share, and may be too small. "
            "It is known only for least squares with plain effects.",
            *few_levels,
        ]
    counted_already = (weights * noise.steady_variances(effect, _DRAWS).values) @ weights.T
    sampling = _positive_part(robust.matrix - counted_already, weights @ weights.T)
    note = f"{NOISE_NOTE}the errors treat the levels of {effect} as a sample, and add the noise that they share."
    return replace(robust, matrix=noise.steady(effect, weights) + sampling), [note, *few_levels]


def _with_effective_df(
    robust: Covariance, weights: Floats, names: list[str], effect: str
) -> tuple[Covariance, list[str]]:
    """All coefficients share one number of degrees of freedom, so it is the median of theirs."""
    squares = weights[checked_coefficients(names)] ** 2
    squares = squares[squares.any(axis=1)]
    counts = 1 / ((squares / squares.sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
    df = round(float(np.median(counts)), 1) if len(counts) else np.inf
    if robust.df is None or df >= min(FEW_CLUSTERS, robust.df):
        return robust, []
    note = (
        f"{NOISE_NOTE}a few levels of {effect} carry this regression, so tests and intervals have {df} degrees of "
        "freedom. To hold the levels fixed instead, use cov_type='leave_out'."
    )
    return replace(robust, df=df), [note]


def with_df_restated(notes: Sequence[str], df: float | None) -> tuple[str, ...]:
    """Pooling imputations lowers the degrees of freedom that each one's note gave."""
    if df is None:
        return tuple(notes)
    stated = rf"^({NOISE_NOTE}.* have )[\d.]+(?= degrees of freedom)"
    return tuple(dict.fromkeys(re.sub(stated, rf"\g<1>{df:.1f}", note) for note in notes))


def _level_weights(first: Fit, second: Fit, effect: str, by_level: bool) -> Floats:
    levels, sandwich = first.terms[effect].groups, second.estimate.sandwich
    level_of = np.arange(levels.size, dtype=np.int32)
    if not by_level:
        level_of = np.zeros(first.sample.frame.size, np.int32)
        level_of[first.sample.rows] = levels.codes
    groups = Groups(level_of[second.sample.rows], levels.size)
    return sandwich.bread @ groups.sums(sandwich.design, second.sample.weights)


def _positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Eigenvalues are taken relative to `metric`, so that the covariates' units and origins do not matter."""
    scale = np.sqrt(np.where(metric.diagonal() > 0, metric.diagonal(), 1))
    sizes, axes = np.linalg.eigh(metric / np.outer(scale, scale))
    is_kept = sizes > 1e-14 * sizes[-1]
    sizes, axes = np.sqrt(sizes[is_kept]), axes[:, is_kept]
    whitening, colouring = axes / sizes / scale[:, None], axes * sizes * scale[:, None]
    values, vectors = np.linalg.eigh(whitening.T @ matrix @ whitening)
    root = colouring @ vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T
