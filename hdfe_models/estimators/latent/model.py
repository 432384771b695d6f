"""The model that completes censored wages: FILS (González de San Román and Rebollo-Sanz 2014) with proper priors.

    y* = Xβ + θ[worker] + Σₖ ψₖ[level of k] + e       e ~ N(0, σ²)
    θ  = traits γ + Σₖ δₖ ψ̄ₖ + η                       η ~ N(0, τ²)
    ψₖ = μₖ + level_traitsₖ πₖ + ν                     ν ~ N(0, ωₖ²)

ψ̄ₖ is a worker's mean of effect k, so δ lets better workers be in better firms. `traits` holds the workers' means of
the regressors and of the given covariates, and `level_traits` those of them that describe a level, such as a firm's
industry. σ, τ, μ and ω may differ by cell. Only y* beyond a limit is hidden.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, Ints, Keys
from hdfe_models.solver.terms import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Slopes:
    """β is least squares on y* with all effects fixed. It is linear in the censored rows, the only ones that change."""

    regressors: Floats
    at_limits: Floats  # β with each censored value at its limit
    response: Floats  # (slopes, censored rows)
    root: Floats  # of β's covariance over σ²


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentModel:
    outcome: Floats  # clipped to the limits
    censored: Ints
    side: Floats  # of the censored rows: 1 above, -1 below
    workers: Groups
    terms: Sequence[Term]  # the other effects
    slopes: Slopes
    traits: Floats  # (traits, workers): a constant, then columns that are orthogonal with unit variance
    cells: Groups
    sampling: Floats | None  # weights with mean one. They count in the parameters, not in a row's own draw
    keys: Keys
    level_traits: Mapping[str, Floats] = field(default_factory=dict)  # by term: (traits, levels), with no constant

    def in_order_of_workers(self) -> tuple["LatentModel", Ints | slice]:
        """And where each of its censored rows stands among this model's."""
        if (np.diff(self.workers.codes) >= 0).all():
            return self, slice(None)
        order, position = self.workers.order()[0], np.full(len(self.outcome), -1)
        position[self.censored] = np.arange(len(self.censored))
        censored = np.flatnonzero(position[order] >= 0)
        among = position[order[censored]]
        slopes = replace(
            self.slopes,
            regressors=np.take(self.slopes.regressors, order, axis=1),
            response=self.slopes.response[:, among],
        )
        model = replace(
            self,
            outcome=self.outcome[order],
            censored=censored,
            side=self.side[among],
            workers=self.workers.take(order),
            terms=[term.take(order) for term in self.terms],
            slopes=slopes,
            cells=self.cells.take(order),
            sampling=None if self.sampling is None else self.sampling[order],
            keys=self.keys[order],
        )
        return model, among

    def cell_of(self, levels: Groups) -> Groups:
        """The cell that holds most of each level's rows."""
        if self.cells.size == 1:
            return Groups(np.zeros(levels.size, np.int32), 1)
        pairs = levels.cross(self.cells)
        first = pairs.first_rows()
        level, cell = levels.codes[first], self.cells.codes[first]
        by_rows = np.lexsort((cell, pairs.counts()))
        commonest = np.zeros(levels.size, np.int32)
        commonest[level[by_rows]] = cell[by_rows]
        return Groups(commonest, self.cells.size)


def draw_variances(
    squares: Floats, counts: Floats, floor: float, rng: np.random.Generator, pooled_df: float = 4.0
) -> Floats:
    """Each cell's variance given its sum of squares. A few degrees of freedom at the pooled value steady it."""
    pooled = (squares.sum() + floor) / (counts.sum() + 1)
    return (squares + pooled_df * pooled) / rng.chisquare(counts + pooled_df)
