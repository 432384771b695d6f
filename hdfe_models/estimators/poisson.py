"""Poisson pseudo-maximum likelihood with absorbed effects (Gourieroux, Monfort and Trognon 1984).

    E[y] = mean = exp(index),    index = offset + Xβ + Zα,    (X, Z)' score = 0,    score = weights (y - mean)

One step of reweighted least squares gives a start. It also gives Q, a basis of the regressors projected off the
effects. While Q is orthogonal to Z under W = weights mean, Newton's step falls into two parts:

    S effects = Z₂' score         with S the solver's Schur complement; the likelihood sets the primary effects
    Q'WQ coordinates = Q' score

The gradient is always exact, so W may be stale, the solves loose and S damped without moving the answer. The
covariance takes bread = (X'WX)⁻¹ from X projected at the final weights.

Where zeros are separated there is no maximum: their index keeps falling while that of the positive rows settles.
Convergence of every row's index thus shows that none is, and only a fit that behaves otherwise pays for a search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdfe_models.core.lanes import new_block
from hdfe_models.core.linalg import combine, generalized_inverse, gram, products, transform_in_place
from hdfe_models.core.types import Bools, Floats, weighted
from hdfe_models.errors import ConvergenceError, counted
from hdfe_models.estimators.basis import project
from hdfe_models.estimators.estimate import Estimate
from hdfe_models.estimators.linear import Regression, least_squares
from hdfe_models.estimators.poisson_likelihood import Likelihood
from hdfe_models.estimators.problem import Problem
from hdfe_models.estimators.separation import confirmed_zeros, separated_rows
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Layout

_LOOSE = 3e-3  # the accuracy of a step, relative to its size
_ROUNDING = 1e-26  # of Σ W: a squared step below this is noise
_LEAST_TOL = 1e-12
_CUT_SHORT, _FIRST_DAMPING, _LEAST_DAMPING = 0.3, 1e-2, 1e-10  # a step's length; ridges, as shares of Σ weights y
_IDLE_STEPS = 5  # without progress, which rounding then prevents
# Changes of a row's index.
_MOST_UNSETTLED = 0.01
_STALE = 0.2  # since the weights were taken, before they are taken again
_SAFE, _LONGEST = 0.5, 4.0  # a step that is sure to raise the likelihood, and the most for a positive row, undamped
_SETTLED, _FALLING = 0.1, 0.5  # positive rows below the first with zeros above the second look like separation
_UNBALANCED = 0.5  # the log ratio of a level's outcomes to its means, beyond which it is rescaled on its own
_QUICK_TRIES, _PATIENCE = 4, 30  # before the full search for separated rows: quick ones, and steps


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum:
    estimate: Estimate
    mean: Floats
    index: Floats  # with the offset
    solver: Solver  # under the final weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Separated:
    """Some rows that must go before a maximum can exist."""

    rows: Bools
    mean: Floats  # a start for the fit of the others
    kept: list[int]  # the columns that seemed to have a slope


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonProblem:
    linear: Problem  # its columns are only room to work in
    fill: Callable[[Floats], None]  # writes the regressors into their part of that room
    outcome: Floats
    offset: Floats | None
    structure: Structure


def poisson(
    problem: PoissonProblem, start: Floats | None, maxiter: int, tick: Callable[[], None]
) -> Maximum | Separated:
    """`start` is a guess of the mean. Every level of an absorbed intercept must have a positive outcome."""
    newton = _Newton(problem, start, tick)
    search = _Search(problem, newton)
    try:
        while not newton.has_converged():
            if newton.steps == maxiter:
                raise newton.failure("Raise maxiter, or look for extreme outcomes and regressors.")
            newton.step()
            if (rows := search.after_step()) is not None:
                return newton.separated(rows)
        if newton.has_faint_zeros() and (rows := search.in_full()) is not None:
            return newton.separated(rows)
        return newton.maximum()
    except ConvergenceError:
        if (rows := search.in_full()) is None:
            raise
        return newton.separated(rows)


class _Newton:
    def __init__(self, problem: PoissonProblem, start: Floats | None, tick: Callable[[], None]) -> None:
        self.problem, self.tick, self.tol = problem, tick, max(problem.linear.precision.tol, _LEAST_TOL)
        terms, outcome, columns = problem.structure.active, problem.outcome, problem.linear.columns
        self.layout = Layout(terms) if terms else None
        self.likelihood = likelihood = Likelihood(outcome, problem.linear.weights, self.layout)
        self._no_effects = np.zeros(likelihood.size)
        self._observed = {
            position: terms[position].sums(outcome, likelihood.weights)
            for position in (self.layout.others if self.layout else ())
            if terms[position].values is None
        }
        offset = np.zeros(len(outcome)) if problem.offset is None else problem.offset
        guess = self._guess(offset, start)
        guessed_index = np.log(guess)
        working = guessed_index - offset + np.minimum(outcome / guess - 1, 1)
        first = self._regress(weighted(guess, likelihood.weights), working)
        self.kept, self.params, self._to_params = first.kept, first.params, first.to_params
        working -= first.residual(columns)

        count = len(first.moment_rows)
        rotation = np.eye(len(columns) - 1)
        rotation[:count] = first.basis.to_basis[first.moment_rows, :-1]
        transform_in_place(rotation, columns[:-1])
        self.basis, self._inverse = columns[:count], np.eye(count)
        working += offset - guessed_index
        self.point = self.earlier = likelihood.at(guessed_index, working, self._no_effects)
        self._drift = self.point.move
        self.steps, self.accuracy, self._damping = 0, np.inf, 0.0
        self._last_move, self._least_move, self._idle_steps = 0.0, np.inf, 0

    def _guess(self, offset: Floats, start: Floats | None) -> Floats:
        """Halfway between the outcome and its mean in the primary group, so that units do not matter."""
        likelihood = self.likelihood
        level = np.full(len(offset), np.log(likelihood.average) - offset.max())
        likelihood.at(offset, level, self._no_effects)
        if start is None:
            return (likelihood.outcome + likelihood.mean) / 2
        return np.maximum(start, 1e-4 * likelihood.mean)

    def _regress(self, weights: Floats, target: Floats | float) -> Regression:
        linear, structure = self.problem.linear, self.problem.structure
        self.solver = Solver(structure.active, weights, linear.precision, layout=self.layout)
        self.problem.fill(linear.columns[:-1])
        linear.columns[-1] = target
        has_constant = bool(structure.intercepts) or linear.intercept is not None
        basis, _ = project(linear.columns, self.solver, has_constant, linear.intercept, self.tick, linear.bases)
        return least_squares(basis)

    def _weights(self) -> Floats:
        """W, in the array that the last solver had."""
        weights = self.solver.weights
        assert weights is not None
        del self.solver
        return np.multiply(
            self.likelihood.mean, 1 if self.likelihood.weights is None else self.likelihood.weights, weights
        )

    def _reweight(self) -> None:
        problem, weights = self.problem, self._weights()
        terms = problem.structure.active
        ridges = [self._damping * self._observed.get(position, 0.0) for position in range(len(terms))]
        self.solver = Solver(terms, weights, problem.linear.precision, ridges, self.layout)
        self.solver.project(self.basis, tol=_LOOSE)
        information = gram(self.basis, weights)
        self._inverse, _ = generalized_inverse(information, information.diagonal())
        self._drift = 0.0

    def _balance(self, beyond: float) -> bool:
        """Rescale each term that has a level far from its outcomes' total, which Newton's steps mend slowly."""
        has_moved = False
        for position, observed in self._observed.items():
            assert self.layout is not None
            block = self.layout.block(position)
            gaps = -np.log(np.maximum(1 - self.point.gradient[block] / observed, 1e-10))
            if np.abs(gaps).max() > beyond:
                effects = self._no_effects.copy()
                effects[block] = gaps
                self.point = self.likelihood.at(self.point.index, np.zeros(len(self.point.index)), effects)
                self._drift, has_moved = self._drift + self.point.move, True
        return has_moved

    def _effects_step(self) -> Floats:
        if not self.likelihood.size:
            return self._no_effects
        rhs, floor = new_block(self.likelihood.size, 1), _ROUNDING * self.likelihood.total / _LOOSE**2
        rhs[:, 0] = self.point.gradient

        def error(energy: Floats, explained: Floats) -> Floats:
            return np.sqrt(np.abs(energy) / np.maximum(explained + energy, floor))

        return self.solver.system.solve(rhs, error, Precision(tol=_LOOSE), self.tick)[0][:, 0]

    def step(self) -> None:
        likelihood = self.likelihood
        self._balance(_UNBALANCED)
        if self._drift > _STALE:
            self._reweight()
        point = self.point
        gradient = products(self.basis, likelihood.score[None])[:, 0]
        coordinates, effects = self._inverse @ gradient, self._effects_step()
        squared_step = abs(float(gradient @ coordinates + (point.gradient * effects).sum()))
        self.accuracy, length = float(np.sqrt(squared_step / likelihood.total)), 1.0
        reach = _LONGEST if not self._damping else np.clip(2 * self._last_move, _LONGEST, 10 * _LONGEST)
        for _ in range(200):
            trial = likelihood.at(point.index, combine(length * coordinates, self.basis), length * effects)
            has_risen = trial.objective >= point.objective - 1e-12 * abs(point.objective)
            if np.isfinite(trial.objective) and trial.positive_move <= reach and (trial.move <= _SAFE or has_risen):
                break
            length *= min(0.5, 0.9 * reach / max(trial.positive_move, reach))
        else:
            likelihood.at(point.index, np.zeros(len(point.index)), self._no_effects)
            raise self.failure("No step raises the likelihood. Look for extreme outcomes, weights and regressors.")
        self.params = self.params + self._to_params @ (length * coordinates)
        self.earlier, self.point = point, trial
        self._drift, self._last_move = self._drift + trial.move, trial.positive_move
        self._adapt_damping(length)
        self._idle_steps = 0 if trial.move < self._least_move / 2 or self.accuracy > self.tol else self._idle_steps + 1
        self._least_move = min(trial.move, self._least_move if self._idle_steps else np.inf)
        self.steps += 1
        self.tick()

    def _adapt_damping(self, length: float) -> None:
        """One weakly linked cluster of levels can cut everyone's step short. A ridge restrains that cluster alone."""
        if self._damping:
            self._drift = np.inf
        if length < _CUT_SHORT and self._observed:
            self._damping, self._drift = min(max(30 * self._damping, _FIRST_DAMPING), 1.0), np.inf
        elif length == 1:
            self._damping *= min(0.1, self.point.move) if self._damping > _LEAST_DAMPING else 0

    def has_converged(self) -> bool:
        """In the weighted mean, and in every row, as far as rounding lets rows of little weight settle."""
        if not self.accuracy <= self.tol or self._damping > _LEAST_DAMPING:
            return False
        has_stalled = self._idle_steps >= _IDLE_STEPS and self.point.move < _MOST_UNSETTLED
        has_settled = self.point.move <= min(100 * self.tol, _MOST_UNSETTLED)
        return (has_settled or has_stalled) and not self._balance(max(100 * self.tol, 1e-6))

    def has_faint_zeros(self) -> bool:
        """Whether some zeros weigh so little that the steps may have lost sight of them."""
        likelihood = self.likelihood
        faint = likelihood.total * max(1e-9 / len(likelihood.outcome), 1e-13)
        return bool(((likelihood.score > -faint) & (likelihood.outcome == 0)).any())

    def failure(self, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"Poisson did not converge: it reached an accuracy of {self.accuracy:.1e} for tol={self.tol:g} after "
            f"{counted(self.steps, 'step')}, and a row's index still moved by {self.point.move:.1e}. {remedy}"
        )

    def separated(self, rows: Bools) -> Separated:
        return Separated(rows=rows, mean=self.likelihood.mean, kept=self.kept)

    def maximum(self) -> Maximum:
        likelihood, index, offset = self.likelihood, self.point.index, self.problem.offset
        final = self._regress(self._weights(), 0.0)
        if final.kept != self.kept:
            raise ConvergenceError(
                "A regressor varies only in rows whose fitted mean is next to zero, so its slope cannot be computed. "
                "Drop it, or look for extreme outcomes and regressors."
            )
        estimate = Estimate(
            kept=final.kept,
            dropped=final.dropped,
            params=self.params,
            sandwich=final.sandwich(self.problem.linear.columns, likelihood.score, None, 1.0),
            residual=likelihood.outcome - likelihood.mean,
            statistics=likelihood.statistics(index, offset),
            iterations=self.steps,
            accuracy=self.accuracy,
            fixed_part=index if offset is None else index - offset,
        )
        return Maximum(estimate=estimate, mean=likelihood.mean, index=index, solver=self.solver)


class _Search:
    """When to look for separated rows, and how hard. Each method gives None if it finds none."""

    def __init__(self, problem: PoissonProblem, newton: _Newton) -> None:
        self.problem, self.newton, self.is_zero = problem, newton, problem.outcome == 0
        self.tries, self.is_cleared = 0, not self.is_zero.any()

    def after_step(self) -> Bools | None:
        newton, point = self.newton, self.newton.point
        if self.is_cleared:
            return None
        if self.tries == _QUICK_TRIES or newton.steps == _PATIENCE:
            return self.in_full()
        if point.zero_move < _FALLING or point.positive_move > _SETTLED:
            return None
        self.tries += 1
        fall = (newton.earlier.index - point.index) * self.is_zero
        return confirmed_zeros(fall * (fall > _FALLING / 2), self.is_zero, newton.basis, newton.solver)

    def in_full(self) -> Bools | None:
        if self.is_cleared:
            return None
        self.is_cleared, linear = True, self.problem.linear
        regressors = np.empty_like(linear.columns[:-1])
        self.problem.fill(regressors)
        rows = separated_rows(regressors, linear.terms, -self.is_zero.astype(np.int8), linear.intercept)
        return rows if rows.any() else None
