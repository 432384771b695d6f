"""The moment estimator's conditions and their derivatives, in one pass over the histories.

A row's error variance is scale × shape, with one scale per unit and log shape = η[period] + γ tilt, where the tilt is
the log weight less the unit's mean. With e the residual at ρ, a unit's scale is Σ w e² over its expectation at a scale
of one. The unknowns are ρ, η and γ, and the conditions are, in order:

    each lag k     Σ w (M y₋ₖ) e + Σ variance[earlier] w[earlier] P[earlier, later] response[periods apart - k]
    each period    Σ (w e² - its expectation) over the period's rows
    the tilt       Σ tilt (w e² - its expectation)
    1 and 2 apart  Σ √(w w') (e e' - its expectation); these are not solved, and serve the serial-correlation test

Expectations are exact for the primary effect. The further effects and regressors enter as if a unit's rows had
equal weighted variances.
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.analysis.dynamics.model import DynamicModel
from hdfe_models.analysis.dynamics.pairs import Pairs, thread_shares
from hdfe_models.core.linalg import combine
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Floats, Ints

SERIAL_ORDERS = 2


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    totals: Floats
    jacobian: Floats  # conditions by unknowns
    by_unit: Floats  # the combinations asked for, by units


class Conditions:
    def __init__(self, model: DynamicModel, seed: int) -> None:
        self.careers, self.pairs = model.careers, Pairs.of(model, seed)
        order, starts, lags = self.careers.order, self.careers.starts, list(model.lags)
        self.distances, self.least_squares = np.array(list(model.lags.values())), model.regression.params[lags]
        self.residual = model.fit.estimate.residual[order]
        self.lagged = np.array([model.projected(direction)[order] for direction in model.profile(lags).T])
        is_seen = np.bincount(self.careers.periods) > 0
        self.span, self.slots = len(is_seen), (np.cumsum(is_seen) - 1 + len(lags))[self.careers.periods]
        self.unknowns = len(lags) + int(is_seen.sum()) + 1
        self.tilt, lengths = np.zeros(len(order)), np.diff(starts).astype(np.int64)
        self._shares = thread_shares(starts)
        if model.fit.sample.weights is not None:
            logs = np.log(self.pairs.weights)
            self.tilt = logs - np.repeat(np.add.reduceat(logs, starts[:-1]) / lengths, lengths)

    def at(self, point: Floats, combinations: Floats | None = None) -> Evaluation:
        """With `combinations` of the conditions, each unit's part of them is returned in place of the derivatives."""
        lags, pairs, count = len(self.distances), self.pairs, self.unknowns + SERIAL_ORDERS
        responses, slopes = impulse_responses(point[:lags], self.distances, self.span)
        combinations = np.empty((0, count)) if combinations is None else np.ascontiguousarray(combinations)
        by_unit = np.zeros((len(combinations), len(self.careers.starts) - 1))
        shape = np.exp(point)[self.slots]
        if point[-1]:
            shape *= np.exp(point[-1] * self.tilt)
        residual = self.residual - combine(point[:lags] - self.least_squares, self.lagged)

        def over(share: tuple[int, int, int]) -> tuple[Floats, Floats, Floats]:
            sums = np.zeros(count), np.zeros((count, self.unknowns)), np.zeros(self.span)
            _evaluate(
                share,
                (self.careers.starts, self.careers.periods, self.slots, pairs.levels),
                (pairs.weights, pairs.shares, pairs.retained, self.tilt, shape),
                pairs.further,
                residual,
                self.lagged,
                responses,
                combinations,
                (*sums, by_unit),
            )
            return sums

        totals, jacobian, by_distance = (
            np.sum(each, axis=0) for each in zip(*in_parallel(over, self._shares), strict=True)
        )
        jacobian[:lags, :lags] += slopes @ by_distance
        return Evaluation(totals=totals, jacobian=jacobian, by_unit=by_unit)


def impulse_responses(rho: Floats, distances: Ints, span: int) -> tuple[Floats, Floats]:
    """Each lag's response to a shock, by periods since the shock, and its derivatives, shaped (lag, ρ, periods)."""
    start = 2 * int(distances.max())
    response, squared = np.zeros((2, start + span))
    response[start] = squared[start] = 1
    # The derivative by ρⱼ is the response convolved with itself, j periods later.
    for period in range(start + 1, start + span):
        response[period] = rho @ response[period - distances]
        squared[period] = rho @ squared[period - distances] + response[period]
    shifted = start + np.arange(span) - distances[:, None]
    return response[shifted], squared[shifted[:, None] - distances[:, None]]


@kernel
def _evaluate(
    share: tuple[int, int, int],
    layout: tuple[Ints, Ints, Ints, Ints],
    rows: tuple[Floats, Floats, Floats, Floats, Floats],
    further: Floats,
    residual: Floats,
    lagged: Floats,
    responses: Floats,
    combinations: Floats,
    out: tuple[Floats, Floats, Floats, Floats],
) -> None:
    starts, periods, slots, levels = layout
    weights, shares, retained, tilt, shape = rows
    totals, jacobian, by_distance, by_unit = out
    lags, unknowns, longest = len(lagged), jacobian.shape[1], np.max(starts[1:] - starts[:-1])
    tilted, crossed = unknowns - 1, lags + SERIAL_ORDERS
    # By level: the unit's share of it, the variance of its mean, and two sums of what multiplies that variance.
    held, of_mean, reach, serial_reach = np.empty(longest), np.empty(longest), np.empty(longest), np.empty((longest, 2))
    # By row: its part of `of_mean`, its expected square in two parts, and the derivative of the log scale, negated.
    into_mean, direct, expected, dilution = np.empty(longest), np.empty(longest), np.empty(longest), np.empty(longest)
    # For the lags' and serial conditions: the data's part, the part that the scale multiplies, and its derivatives.
    observed, offset, gradient = np.empty(crossed), np.empty(crossed), np.empty((longest, crossed))
    scale_slopes, next_pair = np.empty(lags), share[2]
    for unit in range(share[0], share[1]):
        first, length = starts[unit], starts[unit + 1] - starts[unit]
        pair = next_pair
        next_pair += length * (length - 1) // 2
        for step in range(length):
            held[step] = of_mean[step] = reach[step] = serial_reach[step, 0] = serial_reach[step, 1] = 0.0
            held[levels[first + step]] += shares[first + step]
            for condition in range(crossed):
                gradient[step, condition] = 0.0
        for step in range(length):
            row, level = first + step, levels[first + step]
            into_mean[step] = shares[row] ** 2 * shape[row] / held[level]
            of_mean[level] += into_mean[step]
            reach[level] += retained[row] * weights[row]
        squares = expectation = 0.0
        for step in range(length):
            row = first + step
            direct[step] = retained[row] * weights[row] * (1 - 2 * shares[row]) * shape[row]
            expected[step] = direct[step] + retained[row] * weights[row] * of_mean[levels[row]]
            squares += weights[row] * residual[row] ** 2
            expectation += expected[step]
        if expectation <= 0:
            continue
        scale = squares / expectation

        for condition in range(crossed):
            observed[condition] = offset[condition] = 0.0
        for lag in range(lags):
            moment = 0.0
            for row in range(first, first + length):
                moment += weights[row] * lagged[lag, row] * residual[row]
                for other in range(lags):
                    jacobian[lag, other] -= weights[row] * lagged[lag, row] * lagged[other, row]
            observed[lag], scale_slopes[lag] = moment, -2 * moment / expectation
        for step in range(length):
            row, level = first + step, levels[first + step]
            dilution[step] = (direct[step] + into_mean[step] * reach[level]) / expectation
            for later in range(row + 1, first + length):
                apart, is_same, beyond = periods[later] - periods[row], levels[later] == level, further[pair]
                pair += 1
                pull = weights[row] * shape[row] * (is_same * shares[later] + beyond * weights[later])
                by_distance[apart] += scale * pull
                for lag in range(lags):
                    offset[lag] += pull * responses[lag, apart]
                    gradient[step, lag] += pull * responses[lag, apart]
                if apart > SERIAL_ORDERS:
                    continue
                serial, root = lags + apart - 1, np.sqrt(weights[row] * weights[later])
                observed[serial] += root * residual[row] * residual[later]
                for lag in range(lags):
                    change = lagged[lag, row] * residual[later] + lagged[lag, later] * residual[row]
                    jacobian[unknowns + apart - 1, lag] -= root * change
                half = beyond * root**2 * np.sqrt(shape[row] * shape[later]) / 2
                of_earlier = half + is_same * root * shares[row] * shape[row]
                of_later = half + is_same * root * shares[later] * shape[later]
                offset[serial] += of_earlier + of_later - is_same * root * of_mean[level]
                gradient[step, serial] += of_earlier
                gradient[later - first, serial] += of_later
                serial_reach[level, apart - 1] += is_same * root

        for condition in range(crossed):
            target = condition if condition < lags else unknowns + condition - lags
            value = observed[condition] + scale * offset[condition]
            totals[target] += value
            for combination in range(len(combinations)):
                by_unit[combination, unit] += combinations[combination, target] * value
            for lag in range(lags):
                jacobian[target, lag] += scale_slopes[lag] * offset[condition]
            for step in range(length):
                slope = gradient[step, condition] - offset[condition] * dilution[step]
                if condition >= lags:
                    slope -= into_mean[step] * serial_reach[levels[first + step], condition - lags]
                jacobian[target, slots[first + step]] += scale * slope
                jacobian[target, tilted] += scale * slope * tilt[first + step]
        for step in range(length):
            row, slot = first + step, slots[first + step]
            excess = weights[row] * residual[row] ** 2 - scale * expected[step]
            totals[slot] += excess
            totals[tilted] += tilt[row] * excess
            for combination in range(len(combinations)):
                loading = combinations[combination, slot] + combinations[combination, tilted] * tilt[row]
                by_unit[combination, unit] += loading * excess
            if len(combinations):
                continue
            for lag in range(lags):
                slope = -2 * weights[row] * residual[row] * lagged[lag, row] - scale_slopes[lag] * expected[step]
                jacobian[slot, lag] += slope
                jacobian[tilted, lag] += tilt[row] * slope
            by_tilt, through_mean = -scale * direct[step] * tilt[row], retained[row] * weights[row]
            jacobian[slot, slot] -= scale * direct[step]
            jacobian[tilted, slot] += by_tilt
            for other in range(length):
                is_same = levels[first + other] == levels[row]
                slope = scale * (expected[step] * dilution[other] - is_same * through_mean * into_mean[other])
                jacobian[slot, slots[first + other]] += slope
                by_tilt += slope * tilt[first + other]
                if tilt[row]:
                    jacobian[tilted, slots[first + other]] += tilt[row] * slope
            jacobian[slot, tilted] += by_tilt
            jacobian[tilted, tilted] += tilt[row] * by_tilt
