"""Fill-in iterated least squares (González de San Román and Rebollo-Sanz 2014, §2): stochastic EM.

The model, `index`, `side` and `depth` are those of tobit.py. Each iteration takes a fresh uniform u per censored row:

    draws  = -Φ⁻¹(u Φ(depth))               a standard normal, given that it exceeds -depth
    filled = index + side σ draws           uncensored rows keep their outcome
    index  = the least-squares fit of filled on the regressors and effects
    σ²     = rss / df_resid                 df_resid counts the effects, each row's leverage at its sampling weight

Three things differ from the paper. Its formula for a lower limit has a slip; here `side` mirrors the upper one.
With fresh draws the iterates never settle, so they are averaged after a burn-in, until the Monte Carlo error of
the average is within `mc_tol` standard errors. And the covariance is not that of its §3.3, but Tobit's at the
average, plus that Monte Carlo `noise`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.draws import uniforms
from hdfe_models.core.linalg import combine, dot, products, scaled_inverse
from hdfe_models.core.runtime import in_stretches
from hdfe_models.core.types import Floats, Keys
from hdfe_models.errors import ConvergenceError, counted
from hdfe_models.estimators.tobit import CensoredEstimate, CensoredLikelihood, Point
from hdfe_models.estimators.truncated import draw_beyond, mills
from hdfe_models.solver.levels import LevelSolver

_FEWEST_AVERAGED = 30
_RUNAWAY = 5
_LOOSER = 1e3  # times tol. Each iteration is solved afresh, so solver errors do not add up


@dataclass(frozen=True, kw_only=True)
class Schedule:
    burn_in: int
    mc_tol: float
    maxiter: int
    seed: int


def fils(
    likelihood: CensoredLikelihood,
    df_resid: float,
    keys: Keys,
    frequency: Floats | None,
    schedule: Schedule,
    tick: Callable[[], None],
) -> tuple[CensoredEstimate, Floats]:
    """The estimate, and the trace of (coefficients, σ) by iteration."""
    # A rough Tobit fit is next to where the chain settles, and gives the scale for the stopping rule.
    start, step, _ = likelihood.maximize(np.sqrt(likelihood.nobs) / 100, 100, tick)
    jacobian = likelihood.jacobian(start)
    report = np.eye(likelihood.count + 1)
    report[:-1, :-1] = likelihood.linear.regression.to_params
    errors = np.sqrt(np.diag(report @ jacobian @ scaled_inverse(step.information) @ jacobian.T @ report.T))
    start = Point(index=start.index, slopes=start.slopes, sigma=start.sigma * np.sqrt(likelihood.nobs / df_resid))
    del step

    chain = _Chain(likelihood, start, df_resid)
    trace: list[Floats] = []
    sums: dict[int, np.ndarray] = {}  # of the changes, by the first iteration of each stretch
    first, reached = schedule.burn_in, np.inf
    iterates = chain.run(start, keys, frequency, schedule.seed)
    for iteration, (parameters, change) in zip(range(schedule.maxiter), iterates, strict=False):
        trace.append(parameters)
        tick()
        if parameters[-1] > _RUNAWAY * start.sigma:
            raise ConvergenceError(
                "FILS diverges: with this much censoring and so few rows per level, each fill-in inflates σ further. "
                "Use method='tobit'."
            )
        if iteration < first:
            continue
        if not sums or iteration >= max(1.25 * max(sums), max(sums) + 10):
            sums[iteration] = np.zeros(len(change))
        sums[max(sums)] += change
        # The burn-in grows with the chain, so that a slow drift cannot stay in the average.
        while len(sums) > 1 and sorted(sums)[1] <= len(trace) // 3:
            del sums[min(sums)]
        first = min(sums)
        if len(trace) - first >= _FEWEST_AVERAGED and (len(trace) - first) % 5 == 0:
            noise = _covariance_of_mean(np.array(trace[first:]), report)
            reached = float(np.max(np.sqrt(np.diag(report @ noise @ report.T)) / errors))
            if reached <= schedule.mc_tol:
                break
    else:
        accuracy = f"{reached:.2g} standard errors" if np.isfinite(reached) else "none, as it is still burning in"
        raise ConvergenceError(
            f"FILS did not converge in {counted(schedule.maxiter, 'iteration')}. The Monte Carlo accuracy reached is "
            f"{accuracy}, against mc_tol={schedule.mc_tol:g}. Raise maxiter or mc_tol."
        )
    mean = np.mean(trace[first:], axis=0)
    index = chain.index_at(np.sum(list(sums.values()), axis=0) / (len(trace) - first))
    point = Point(index=index, slopes=mean[:-1], sigma=float(mean[-1]))
    del chain, iterates, sums
    step = likelihood.newton_step(point, max(likelihood.linear.solver.precision.tol, 1e-7), effects_only=True)
    history = np.array(trace) @ report.T + np.r_[likelihood.linear.regression.params, 0]
    estimate = likelihood.estimate(point, step, len(trace), reached, df_resid, noise)
    gap = np.abs(report[:-1, :-1] @ (point.slopes - start.slopes)) / errors[:-1]
    extra = {"burn_in": float(first), "gap_to_tobit": float(gap.max(initial=0))}
    return replace(estimate, statistics=estimate.statistics | extra), history


class _Chain:
    """The fit is linear in the outcome, and only the censored rows change. So each iteration fits the `change` of
    those rows from a `first` fill-in, whose residual is e:

        index = first index + P change,    rss = e'We + 2 e'W change + change'W (I - P) change
    """

    def __init__(self, likelihood: CensoredLikelihood, start: Point, df_resid: float) -> None:
        self._likelihood, self._df_resid, solver = likelihood, df_resid, likelihood.linear.solver
        censored, self._weights = likelihood.censored, likelihood.censored_weights
        self._first = start.index[censored] + likelihood.side * start.sigma * mills(likelihood.depth(start))
        # Tobit left the regressors projected under its own weights; least squares needs them under the model's.
        residual = self._residual_at(self._first, likelihood.columns)
        self._rss, self._residual = dot(residual, residual, solver.weights), residual[censored]
        self._regressors = np.take(likelihood.columns[: likelihood.count], censored, axis=1)
        self._slopes = self._loadings(self._first - likelihood.outcome[censored])
        self._levels = LevelSolver(solver, censored) if solver.terms else None

    def _residual_at(self, filled: Floats, projected: Floats) -> Floats:
        """Of least squares on a fill-in. It uses the likelihood's last column, which must be among the `projected`.

        The others may change only by effects, since the covariance is built from them.
        """
        likelihood, solver = self._likelihood, self._likelihood.linear.solver
        regressors, work = likelihood.columns[: likelihood.count], likelihood.columns[-1:]
        work[0] = likelihood.outcome
        work[0, likelihood.censored] = filled
        solver.project(projected)
        return work[0] - combine(products(regressors, work, solver.weights).ravel(), regressors)

    def _loadings(self, change: Floats) -> Floats:
        return products(self._regressors, change[None], self._weights).ravel()

    def run(self, start: Point, keys: Keys, frequency: Floats | None, seed: int) -> Iterator[tuple[Floats, Floats]]:
        """Each iteration's slopes and σ, and its change."""
        likelihood, weights = self._likelihood, self._weights
        censored, side = likelihood.censored, likelihood.side
        limits, index, sigma = likelihood.outcome[censored], start.index[censored], start.sigma
        keys, owner = keys[censored], None
        if frequency is not None:  # each of the rows that a row stands for gets its own draw
            copies = frequency[censored].astype(np.int64)
            owner = np.repeat(np.arange(len(censored)), copies)
            keys = keys[owner] + (np.arange(len(owner)) - (np.cumsum(copies) - copies)[owner]).astype(np.uint64)
        for iteration in range(2**62):
            depth = side * (index - limits) / sigma
            draws, spread = _draw(depth if owner is None else depth[owner], keys, seed, iteration), 0.0
            if owner is not None:
                means = np.bincount(owner, draws, len(censored)) / copies
                spread = dot(draws - means[owner], draws - means[owner], (weights / copies)[owner])
                draws = means
            change = index + side * sigma * draws - self._first
            loadings = self._loadings(change)
            fitted = combine(loadings, self._regressors) + self._effects_fit(change)
            rss = self._rss + dot(change, 2 * self._residual + change - fitted, weights) + spread * sigma**2
            index, sigma = self._first - self._residual + fitted, float(np.sqrt(rss / self._df_resid))
            yield np.r_[self._slopes + loadings, sigma], change

    def _effects_fit(self, change: Floats) -> Floats | float:
        if self._levels is None:
            return 0.0
        design, tol = self._levels.design, min(_LOOSER * self._likelihood.linear.solver.precision.tol, 1e-2)
        sums = design.T @ (self._weights * change)
        return design @ self._levels.solve(sums[:, None], tol, self._rss).ravel()

    def index_at(self, change: Floats) -> Floats:
        """On all rows."""
        likelihood, filled = self._likelihood, self._first + change
        index = likelihood.outcome - self._residual_at(filled, likelihood.columns[-1:])
        index[likelihood.censored] += filled - likelihood.outcome[likelihood.censored]
        return index


def _draw(depth: Floats, keys: Keys, seed: int, iteration: int) -> Floats:
    def part(rows: slice) -> Floats:
        return draw_beyond(depth[rows], uniforms(keys[rows], seed, iteration))

    return np.concatenate(in_stretches(part, len(depth)))


def _covariance_of_mean(draws: Floats, report: Floats) -> Floats:
    """The covariance of the chain's average, with each reported parameter taken as an AR(1)."""
    count = len(draws)
    deviations = (draws - draws.mean(axis=0)) @ report.T
    squares = np.sum(deviations**2, axis=0)
    persistence = np.sum(deviations[1:] * deviations[:-1], axis=0) / np.where(squares > 0, squares, 1)
    persistence = np.clip(persistence + (1 + 3 * persistence) / count, 0, 1 - 2 / count)
    scaled = np.linalg.solve(report, (deviations * np.sqrt((1 + persistence) / (1 - persistence))).T)
    return scaled @ scaled.T / (count * (count - 1))
