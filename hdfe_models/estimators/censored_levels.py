"""Effects for levels that are censored throughout, under a normal prior.

Such levels say nothing about the slopes or σ, so those come from the other rows. Each level then gets its
posterior mode, by Newton's method. Over the level's rows, its effect maximises

    Σ weights log Φ(side (index - outcome) / σ) - (effect - mean)² / (2 variance)

The prior's `mean` and `variance` are those of all of the term's levels, updated at each step. The variance counts
the `uncertainty` of the censored levels, which is one over the curvature of this objective.

A sampling weight says how many levels one stands for, not how much is known of it. So each level's `weights` are
scaled to sum to its observations, and its mean weight, `stands_for`, counts only in the prior.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hdfe_models.core.types import Bools, Floats
from hdfe_models.estimators.truncated import slope_and_curvature
from hdfe_models.solver.terms import Term


def complete_index(
    index: Floats,
    terms: Sequence[Term],
    known: Mapping[str, Floats],
    identified: Bools,
    outcome: Floats,
    side: np.ndarray,
    weights: Floats,
    frequency: Floats | None,
    sigma: float,
) -> Floats:
    """`index` is Xβ on all rows; `known` holds each term's effects for the levels in the identified rows."""
    index, rest = index.copy(), np.flatnonzero(~identified)
    unknown = []
    for term in terms:
        present = np.bincount(term.groups.codes[identified], minlength=term.size) > 0
        effects = np.full(term.size, known[term.name].mean())
        effects[present] = known[term.name]
        index += term.expand(effects)
        if term.values is None and not present.all():
            stands_for = term.groups.sums(weights) / term.groups.totals(frequency)
            unknown.append((term.groups.codes[rest], effects, ~present, np.zeros(term.size), stands_for))

    for _ in range(500):
        moved = 0.0
        for codes, effects, absent, uncertainty, stands_for in unknown:
            mean = np.average(effects, weights=stands_for)
            variance = max(np.average((effects - mean) ** 2 + absent * uncertainty, weights=stands_for), 1e-12)
            counts = weights[rest] / stands_for[codes]
            ratio, curvature = slope_and_curvature(side[rest] * (index[rest] - outcome[rest]) / sigma)
            score = np.bincount(codes, counts * side[rest] * ratio, len(effects)) / sigma
            information = np.bincount(codes, counts * curvature, len(effects)) / sigma**2 + 1 / variance
            step = absent * (score - (effects - mean) / variance) / information
            effects += step
            uncertainty[:] = 1 / information
            index[rest] += step[codes]
            moved = max(moved, np.abs(step).max())
        if moved < 1e-9 * sigma:
            break
    return index
