"""The Poisson likelihood and its gradient, in one pass over the rows.

    objective = Σ weights (y index - mean),    mean = exp(index),    score = weights (y - mean)

Given the rest of the index, each effect of the solver's primary term has the closed form
log(Σ weights y / Σ weights exp(rest)). The pass puts it there, so that only the other effects have a gradient.
"""

import math
from dataclasses import dataclass

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.runtime import in_parallel, in_stretches, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, or_empty, weighted
from hdfe_models.solver.terms import Layout

_NO_INTS = np.empty(0, np.int32)
_LEAST_MEAN = 1e-100  # of the mean outcome; the solver needs positive weights
_NEGLIGIBLE = 60.0  # a zero whose index is this far below the log of the mean outcome no longer counts as moving


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    """An index, and how it differs from the one before."""

    index: Floats
    objective: float
    gradient: Floats  # by the unknowns of the reduced system
    positive_move: float  # the largest, among rows with a positive outcome
    zero_move: float

    @property
    def move(self) -> float:
        return max(self.positive_move, self.zero_move)


class Likelihood:
    """`mean` and `score` are those of the latest call of `at`."""

    def __init__(self, outcome: Floats, weights: Floats | None, layout: Layout | None) -> None:
        self.outcome, self.weights, self.layout = outcome, weights, layout
        rows = len(outcome)
        self.total = float(outcome.sum()) if weights is None else dot(outcome, weights)
        self.average = self.total / (rows if weights is None else float(weights.sum()))
        self.mean, self.score = np.empty(rows), np.empty(rows)
        self.size = layout.size if layout else 0
        self._has_primary = layout is not None and layout.primary is not None
        self._design: tuple[Ints, Ints, Ints, Floats]
        if layout is None:
            self._design = (np.arange(rows + 1), _NO_INTS, np.empty((rows, 0), np.int32), np.empty((0, rows)))
            self._slope_of: Ints = np.empty(0, np.int64)
        else:
            order = _NO_INTS if layout.order is None else layout.order
            self._design, self._slope_of = (layout.starts, order, layout.codes, layout.values), layout.slope_of
        self._spans = spans(len(self._design[0]) - 1, thread_count(rows))

    def at(self, index: Floats, change: Floats, effects: Floats) -> Point:
        """The point at index + change + Z₂ effects, with the primary effects at their best. Overwrites `change`."""

        def run(span: tuple[int, int]) -> tuple[Floats, tuple[float, float, float]]:
            gradient = np.zeros(self.size)
            return gradient, _evaluate(
                *self._design, self._slope_of, self._has_primary, *span, self.outcome, or_empty(self.weights),
                self.average, index, effects, change, self.mean, self.score, gradient,
            )  # fmt: skip

        gradients, summaries = zip(*in_parallel(run, self._spans), strict=True)
        objectives, positive_moves, zero_moves = np.array(summaries).T
        return Point(
            index=change,
            objective=float(objectives.sum()),
            gradient=np.sum(gradients, axis=0),
            positive_move=float(positive_moves.max()),
            zero_move=float(zero_moves.max()),
        )

    def statistics(self, index: Floats, offset: Floats | None) -> dict[str, float]:
        """The pseudo R² is McFadden's, against a constant and the offset."""
        outcome, weights, rows = self.outcome, self.weights, len(index)
        parts = in_stretches(
            lambda part: _measure(outcome, or_empty(weights), index, self.mean, part.start, part.stop), rows
        )
        deviance, saturated, factorials = np.sum(parts, axis=0)
        null = self.total * (np.log(self.average) - 1) - factorials
        if offset is not None:
            relative = offset - offset.max()
            exposure = weighted(np.exp(relative), weights).sum()
            null = self.total * (np.log(self.total / exposure) - 1) + dot(outcome, relative, weights) - factorials
        llf = saturated - deviance / 2
        return {"deviance": max(float(deviance), 0.0), "llf": float(llf), "prsquared": float(1 - llf / null)}


@kernel
def _evaluate(
    starts: Ints,
    order: Ints,
    codes: Ints,
    values: Floats,
    slope_of: Ints,
    has_primary: bool,
    start: int,
    stop: int,
    outcome: Floats,
    weights: Floats,
    average: float,
    before: Floats,
    effects: Floats,
    index: Floats,
    mean: Floats,
    score: Floats,
    gradient: Floats,
) -> tuple[float, float, float]:
    objective = positive_move = zero_move = 0.0
    least, negligible, terms = _LEAST_MEAN * average, math.log(average) - _NEGLIGIBLE, codes.shape[1]
    for group in range(start, stop):
        first, last = np.uint64(starts[group]), np.uint64(starts[group + 1])
        top = -np.inf
        for place in range(first, last):
            row = np.uint64(order[place]) if len(order) else np.uint64(place)
            change = index[row]
            for term in range(terms):
                scale = values[slope_of[term], place] if len(values) and slope_of[term] >= 0 else 1.0
                change += scale * effects[np.uint32(codes[place, term])]
            index[row] = before[row] + change
            top = max(top, index[row])
        observed = expected = 0.0
        for place in range(first, last):
            row = np.uint64(order[place]) if len(order) else np.uint64(place)
            weight = weights[row] if len(weights) else 1.0
            mean[row] = math.exp(index[row] - top)
            observed += weight * outcome[row]
            expected += weight * mean[row]
        factor = observed / expected if has_primary else math.exp(top)
        shift = math.log(factor) - top if has_primary else 0.0
        for place in range(first, last):
            row = np.uint64(order[place]) if len(order) else np.uint64(place)
            weight = weights[row] if len(weights) else 1.0
            fitted, value = mean[row] * factor, index[row] + shift
            pull = weight * (outcome[row] - fitted)
            index[row], mean[row], score[row] = value, max(fitted, least), pull
            objective += weight * (outcome[row] * value - fitted)
            move, is_positive = abs(value - before[row]), outcome[row] > 0
            positive_move = max(positive_move, move * is_positive)
            zero_move = max(zero_move, move * ((not is_positive) & (max(value, before[row]) > negligible)))
            for term in range(terms):
                scale = values[slope_of[term], place] if len(values) and slope_of[term] >= 0 else 1.0
                gradient[np.uint32(codes[place, term])] += scale * pull
    return objective, positive_move, zero_move


@kernel
def _measure(
    outcome: Floats, weights: Floats, index: Floats, mean: Floats, start: int, stop: int
) -> tuple[float, float, float]:
    """The deviance, the log-likelihood of a perfect fit, and Σ log y!."""
    deviance = saturated = factorials = 0.0
    for row in range(start, stop):
        weight, value = weights[row] if len(weights) else 1.0, outcome[row]
        deviance += 2 * weight * (mean[row] - value)
        if value > 0:
            logarithm, factorial = math.log(value), math.lgamma(value + 1)
            deviance += 2 * weight * value * (logarithm - index[row])
            saturated += weight * (value * logarithm - value - factorial)
            factorials += weight * factorial
    return deviance, saturated, factorials
