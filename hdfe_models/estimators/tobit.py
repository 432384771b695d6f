"""Censored regression with absorbed effects (Tobin 1958), by Newton's method.

The latent outcome is index + σε, with index = Xβ + effects and ε standard normal. `side` is -1 for a row at its lower
limit, 1 at its upper, and 0 between. With w the weights:

    depth = side (index - outcome) / σ
    llf   = Σ_uncensored w [log φ((outcome - index) / σ) - log σ] + Σ_censored w log Φ(depth)

In Olsen's (1978) parameters, index / σ and precision = 1 / σ, this is concave. With ratio = φ(depth) / Φ(depth) and
curvature = ratio (ratio + depth), a Newton step regresses `working` on the effects, X and minus the outcome:

                  working                     weights
    uncensored    (outcome - index) / σ       w
    censored      side ratio / curvature      w curvature

The term -log σ adds σ Σw to the precision's score and σ² Σw to its information, over the uncensored rows.
The classical covariance of (slopes, σ) is jacobian information⁻¹ jacobian', with the effects profiled out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from hdfe_models.core.linalg import combine, dot, gram, scaled_inverse
from hdfe_models.core.types import NO_FLOATS, Floats, or_ones
from hdfe_models.errors import ConvergenceError, DataError, counted
from hdfe_models.estimators.estimate import Estimate
from hdfe_models.estimators.problem import Solved
from hdfe_models.estimators.truncated import slope_and_curvature
from hdfe_models.inference.covariance import Sandwich

LEAST_CURVATURE = 1e-9  # keeps levels far beyond a limit in the weighted system
STEP_TOL, _NEAR = 1e-5, 1e-3  # in standard errors


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters. `slopes` are on the orthonormal regressors, less their least-squares values."""

    index: Floats
    slopes: Floats
    sigma: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A Newton step in (index / σ, slopes / σ, 1 / σ), and what it was built from."""

    index: Floats
    slopes: Floats
    precision: float
    gain: float  # twice the predicted rise in the log-likelihood
    size: float  # of the slopes' and σ's step, in standard errors
    information: Floats
    pull: Floats  # the score of each row's index once the step is taken


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredEstimate(Estimate):
    sigma_sandwich: Sandwich  # on the same scores as the slopes'


class CensoredLikelihood:
    """The outcome is clipped to its limits, and `side` is -1, 0 or 1. Weights multiply the log-likelihood,
    and sum to `nobs`."""

    def __init__(self, linear: Solved, outcome: Floats, side: np.ndarray, nobs: int) -> None:
        self.nobs = nobs
        self.level = float(outcome.mean()) if linear.regression.basis.moments.centered else 0.0
        self.outcome = outcome - self.level
        self.weights = linear.solver.weights
        self.censored = np.flatnonzero(side)
        self.side = side[self.censored].astype(float)
        self.censored_weights = np.ones(len(self.side)) if self.weights is None else self.weights[self.censored]
        self.uncensored = (len(outcome) if self.weights is None else self.weights.sum()) - self.censored_weights.sum()
        if linear.regression.rss <= 1e-24 * linear.regression.basis.moments.squares[-1]:
            raise DataError(
                "The model fits the outcome exactly, so σ is zero. Check for the outcome among the regressors."
            )
        # Regressors, the outcome and a working response. Each Newton step projects them again, from
        # where the last left them: that differs only by effects, and starts the solver close by.
        regression, residual = linear.regression, linear.residual()
        self.count = len(regression.kept)
        self.columns = np.empty((self.count + 2, len(outcome)))
        to_basis = regression.basis.to_basis[regression.moment_rows, :-1]
        for own, out in zip(to_basis, self.columns, strict=False):
            combine(own, linear.stored[:-1], out)
        self.columns[-2] = residual
        self.linear = replace(linear, stored=NO_FLOATS)  # frees the least-squares columns

    def depth(self, point: Point) -> Floats:
        """How far each censored row's index lies beyond its limit, in units of σ."""
        return self.side * (point.index[self.censored] - self.outcome[self.censored]) / point.sigma

    def log_likelihood(self, point: Point) -> float:
        errors = self.outcome - point.index
        errors[self.censored] = 0
        density = -dot(errors, errors, self.weights) / (2 * point.sigma**2)
        tails = dot(self.censored_weights, log_ndtr(self.depth(point)))
        return density - self.uncensored * float(np.log(2 * np.pi * point.sigma**2)) / 2 + tails

    def point_at(self, params: Floats, fixed_part: Floats, sigma: float) -> Point:
        regression = self.linear.regression
        slopes = np.linalg.solve(regression.to_params, params - regression.params).astype(float)
        return Point(index=fixed_part - self.level, slopes=slopes, sigma=sigma)

    def newton_step(self, point: Point, tol: float, effects_only: bool = False) -> Step:
        ratio, curvature = slope_and_curvature(self.depth(point))
        curvature = np.maximum(curvature, LEAST_CURVATURE)
        weights = np.ones(len(self.outcome)) if self.weights is None else self.weights.copy()
        weights[self.censored] *= curvature
        working = self.outcome - point.index
        working /= point.sigma
        working[self.censored] = self.side * ratio / curvature
        columns = self.columns
        columns[-1] = working
        self.linear.solver.rebuilt(weights).project(columns, tol=tol)

        # The unknowns are the slopes and 1/σ, whose regressor is minus the outcome.
        products = gram(columns, weights)
        flip = np.r_[np.ones(self.count), -1]
        information, score = products[:-1, :-1] * np.outer(flip, flip), products[:-1, -1] * flip
        information[-1, -1] += self.uncensored * point.sigma**2
        score[-1] += self.uncensored * point.sigma
        change = np.zeros(len(score)) if effects_only else scaled_inverse(information) @ score
        left = combine(np.r_[-change * flip, 1], columns)
        moved = np.subtract(working, left, out=working)
        gain = dot(moved, moved, weights) + self.uncensored * (point.sigma * change[-1]) ** 2
        size = float(np.sqrt(max(change @ score, 0)))
        moved += change[-1] * self.outcome
        left *= weights
        return Step(
            index=moved,
            slopes=change[:-1],
            precision=change[-1],
            gain=gain,
            size=size,
            information=information,
            pull=left,
        )

    def maximize(
        self,
        step_tol: float,
        maxiter: int,
        tick: Callable[[], None],
        start: Point | None = None,
        effects_only: bool = False,
    ) -> tuple[Point, Step, int]:
        """By default from least squares, whose residual is among the columns only until the first step."""
        first_sigma = float(np.sqrt(self.linear.regression.rss / self.nobs))
        point = start or Point(index=self.outcome - self.columns[-2], slopes=np.zeros(self.count), sigma=first_sigma)
        size = np.inf
        llf, exact = self.log_likelihood(point), self.linear.solver.precision.tol
        for iteration in range(1, maxiter + 1):
            # Far from the top a rough solve gives as good a step.
            tol = float(np.clip(1e-2 * size / np.sqrt(self.nobs), exact, max(1e-5, exact)))
            step = None  # frees the last one first
            step = self.newton_step(point, tol, effects_only)
            previous, size, length = size, max(step.size, step.gain / np.sqrt(self.nobs)), 1.0
            while length > 1e-8:
                precision = 1 / point.sigma + length * step.precision
                if precision > 0:
                    index = (point.index / point.sigma + length * step.index) / precision
                    trial = Point(
                        index=index,
                        slopes=(point.slopes / point.sigma + length * step.slopes) / precision,
                        sigma=1 / precision,
                    )
                    if (trial_llf := self.log_likelihood(trial)) >= llf - 1e-11 * self.nobs:
                        point, llf = trial, trial_llf
                        break
                length /= 2
            tick()
            if point.sigma < 1e-7 * first_sigma:
                raise DataError(
                    "The effects fit the uncensored rows exactly, so the likelihood has no maximum. "
                    "Use fewer effects or longer histories."
                )
            # Near the top each step is a smaller share of the last, so a tiny one bounds what is left after it.
            is_near = length == 1 and np.isfinite(previous) and size < _NEAR
            left = size * (min(3 * size / previous, 1) if is_near else 1)
            if left <= step_tol:
                return point, replace(step, size=min(step.size, left)), iteration
        raise ConvergenceError(
            f"Tobit did not converge in {counted(maxiter, 'iteration')}: it reached an accuracy of {size:.1e} "
            "standard errors. Raise maxiter, or drop regressors that predict the censoring perfectly."
        )

    def jacobian(self, point: Point) -> Floats:
        """Of (slopes, σ) in Olsen's parameters."""
        jacobian = np.diag(np.r_[np.full(self.count, point.sigma), -(point.sigma**2)])
        jacobian[:-1, -1] = -point.slopes * point.sigma
        return jacobian

    def rsquared(self, point: Point, df: float) -> float:
        """Of least squares on the completed outcome, with both sums of squares at their expectations."""
        ratio, curvature = slope_and_curvature(self.depth(point))
        completed = self.outcome.copy()
        completed[self.censored] = point.index[self.censored] + self.side * point.sigma * ratio
        if self.linear.regression.basis.moments.centered:
            completed -= np.average(completed, weights=self.weights)
        hidden = point.sigma**2 * dot(self.censored_weights, 1 - curvature)
        return 1 - point.sigma**2 * df / (dot(completed, completed, self.weights) + hidden)

    def estimate(
        self,
        point: Point,
        step: Step,
        iterations: int,
        accuracy: float,
        df: float,
        noise: Floats | None = None,
        lost: Floats | None = None,
    ) -> CensoredEstimate:
        """`step` is the latest, taken at or next to the point, and `df` what divides the residuals' squares in σ².

        `noise` is the Monte Carlo covariance, and `lost` each row's part in the degrees of freedom of the effects.
        """
        regression, weights = self.linear.regression, or_ones(self.weights, len(self.outcome))
        scores = self.columns[:-1]
        scores *= step.pull
        density_score = weights * point.sigma
        density_score[self.censored] = 0
        scores[-1] = density_score - scores[-1]
        # A σ above the peak's is the peak of llf + (degrees of freedom lost) log σ, whose information is smaller.
        information = step.information.copy()
        information[-1, -1] -= np.clip(scores[-1].sum() / point.sigma, 0, self.uncensored) * point.sigma**2
        if lost is not None:
            scores[-1] -= lost * point.sigma
        for score in scores:  # off the peak they do not sum to zero, which large clusters would take for variance
            score -= weights * (score.sum() / self.nobs)
        inverse, jacobian = scaled_inverse(information), self.jacobian(point)
        noise = np.zeros(inverse.shape) if noise is None else noise

        def sandwich_of(report: Floats) -> Sandwich:
            bread = report @ jacobian @ inverse
            classical = bread @ jacobian.T @ report.T
            return Sandwich(
                design=scores, residual=ones, bread=bread, classical=classical, extra=report @ noise @ report.T
            )

        ones = np.ones(len(weights))
        sandwich = sandwich_of(np.c_[regression.to_params, np.zeros(self.count)])
        statistics = {
            "rsquared": self.rsquared(point, df),
            "sigma": point.sigma,
            "scale": point.sigma**2,
            "llf": self.log_likelihood(point),
            # A regressor that nearly predicts the censoring loses its information as its slope runs off.
            "least_information": float(np.linalg.eigvalsh(step.information[:-1, :-1]).min(initial=1)),
        }
        params = regression.params + regression.to_params @ point.slopes
        residual, fixed_part = self.outcome - point.index, point.index + self.level
        return CensoredEstimate(
            kept=regression.kept,
            dropped=regression.dropped,
            params=params,
            sandwich=sandwich,
            sigma_sandwich=sandwich_of(np.eye(self.count + 1)[-1:]),
            residual=residual,
            statistics=statistics,
            iterations=iterations,
            accuracy=accuracy,
            fixed_part=fixed_part,
        )


def tobit(likelihood: CensoredLikelihood, maxiter: int, tick: Callable[[], None]) -> CensoredEstimate:
    point, step, iterations = likelihood.maximize(STEP_TOL, maxiter, tick)
    return likelihood.estimate(point, step, iterations, step.size, likelihood.nobs)
