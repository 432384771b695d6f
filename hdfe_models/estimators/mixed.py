"""Crossed random effects by REML or maximum likelihood (Nilsen, Raknerud and Skjerpen 2016, §2.1-2.2).

X holds the regressors and any fixed effects, W the weights, and Z_t the design of random term t:

    y = Xβ + Σ Z_t u_t + error,   V = Var(y) = scale (W⁻¹ + Σ ratio_t Z_t Z_t'),   variance_t = ratio_t scale

The ratios are the paper's λ, and `scale`, or σ², is its σ_ηη. GLS (eq. 8) is the solver with a ridge of 1 / ratio_t
on each random term; eliminating the worker under that ridge is the paper's Helmert transform:

    slopes, blups = argmin residual' W residual + Σ blup_t'blup_t / ratio_t,   scale = that minimum / df

With C = Z'WZ + diag(1 / ratio) and df = nobs, the log-likelihood (eq. 10) and its gradient in the variances are

    -2 llf      = df (log(2π scale) + 1) + log|C| + Σ size_t log ratio_t - log|W|
    gradient_t  = (blup_t'blup_t / variance_t - effective_t) / (2 variance_t)
    effective_t = size_t - tr(block t of C⁻¹) / ratio_t

Under REML, C also has rows and columns for X, with no ridge, and df = nobs - rank(X).

Like the paper's IFGLS, each iteration takes the GLS slopes and then updates the variances. Its update is a full
maximisation; this one is a step on the average information (Gilmour, Thompson and Cullis 1995):

    information = directions' P directions / 2,   P = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻ X'V⁻¹
    directions  = Z_t blup_t / variance_t for each term, and residual / scale

A small sample can have several peaks, and these steps serve it badly. It is searched in full (ratio_search.py).
The iterations run on one row per cell (mixed_cells.py).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from hdfe_models.core.draws import distinct, group_keys
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, dot, gram, products, scaled_inverse, transform_in_place
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.errors import ConvergenceError, DataError, counted
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.linear import Regression
from hdfe_models.estimators.mixed_cells import Cells
from hdfe_models.estimators.problem import Solved
from hdfe_models.estimators.ratio_search import GRID_POINTS, Peak, highest_peak
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.inference.tests import HypothesisTest, boundary_test
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.terms import Term, by_size
from hdfe_models.solver.traces import ExactTraces, Noisy, Traces, choose_traces

# Variance ratios times the mean level's weight: where gradients are still accurate, and zero for all purposes.
_BOUNDARY, _ZERO = 1e-5, 1e-13
STEP_TOL = 1e-4  # in standard errors
# On that scale too: where rounding takes over. Two large ratios make C singular much sooner than one.
_LARGEST, _SECOND_LARGEST = 1e18, 1e13
_NEARLY_THE_SAME = 0.02  # ratios, as far as a preconditioner cares
_SEARCHED_ROWS, _SEARCHED_LEVELS = 1000, 60
_EXACT_FIT = (
    "The random effects fit the outcome exactly, or so nearly that rounding hides the residual variance. "
    "It must vary within their levels; otherwise drop an effect, or make it fixed."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    restricted: bool
    path: str
    maxiter: int
    seed: int
    probes: int | None
    keys: Callable[[], Keys]
    tick: Callable[[], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Gls:
    """The fit at one set of variance ratios: by cell while they are sought, and by row in the end."""

    ratios: Floats
    solver: Solver
    traced: Solver  # the system whose determinant is in the likelihood
    columns: Floats  # the projected regressors; times the weights, they are σ² V⁻¹X
    coefficients: list[Floats]
    unscaled: Floats
    slopes: Floats
    scale: float
    residual: Floats
    blups: list[Floats]

    def whiten(self, columns: Floats) -> Floats:
        """σ² P applied to the columns, over the weights."""
        work = columns.copy()
        self.solver.project(work)
        return work - products(columns, self.columns, self.solver.weights) @ self.unscaled @ self.columns


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedFit:
    estimate: Estimate
    regression: Regression  # least squares on the fixed part
    gls: Gls
    variances: Floats  # by term, then the residual's
    errors: Floats
    simulation_errors: Floats
    exact: bool


class Likelihood:
    def __init__(self, linear: Solved, random: Sequence[Term], nobs: int, settings: Settings) -> None:
        self.linear, self.random, self.settings = linear, list(random), settings
        regression, self.weights = linear.regression, linear.solver.weights
        self.df_resid = df_resid = residual_df(nobs, len(regression.kept) + linear.structure.rank())
        self.df = df_resid if settings.restricted else nobs
        if regression.rss <= 1e-24 * regression.basis.moments.squares[-1]:
            raise DataError("The fixed part fits the outcome exactly. Check for the outcome among the regressors.")
        # Orthonormal regressors and the least-squares residual: the same fit, but well conditioned.
        self.columns = linear.stored[: len(regression.kept) + 1]
        to_basis = regression.basis.to_basis[regression.moment_rows]
        rotation = np.vstack([to_basis, regression.residual_combination @ regression.basis.restore])
        transform_in_place(rotation, linear.stored)
        self.total_weight = float(or_ones(self.weights, self.columns.shape[1]).sum())
        self.level_weights = self.total_weight / np.array([term.size for term in random])
        self._anchor = self.total_weight / self.columns.shape[1]
        # Only REML has the fixed effects in a determinant.
        anchors = (
            linear.structure.anchors().values() if settings.restricted else np.zeros((len(linear.structure.active), 0))
        )
        self._anchors = [ridge * self._anchor if ridge.any() else 0.0 for ridge in anchors]

    @cached_property
    def _cells(self) -> Cells:
        """From here on the columns are no longer the rows' own."""
        return Cells([*self.random, *self.linear.structure.active], self.weights, self.columns)

    @cached_property
    def _work(self) -> Floats:
        return np.empty_like(self._cells.columns)

    def traces_of(self, solver: Solver, terms: Sequence[Term], path: str) -> Traces:
        """`terms` are the solver's, by row."""
        settings = self.settings

        def level_keys() -> list[Keys]:
            keys = settings.keys()
            return in_parallel(lambda term: distinct(group_keys(keys, term.groups)), terms, len(keys))

        return choose_traces(solver, path, level_keys, settings.seed, settings.probes)

    def starting_ratios(self, nobs: int) -> Floats:
        """Henderson's first method: equate between-level sums of squares to their expectations."""
        residual, count = self.columns[-1], len(self.random)
        weights = or_ones(self.weights, len(residual))
        expected, observed = np.full((count + 1, count + 1), self.total_weight), np.empty(count + 1)
        expected[-1, -1], observed[-1] = nobs, dot(residual, residual, weights)
        crossed = {}
        for pair in combinations(by_size(self.random), 2):
            cells = Groups.cross(*(self.random[index].groups for index in pair))
            crossed[frozenset(pair)] = cells.first_rows(), cells.totals(self.weights) ** 2
        for row, term in enumerate(self.random):
            totals = term.groups.sums(weights)
            expected[row, -1], observed[row] = term.size, np.sum(term.sums(residual, weights) ** 2 / totals)
            for column, other in enumerate(self.random):
                if other is not term:
                    first, squares = crossed[frozenset((row, column))]
                    expected[row, column] = np.sum(squares / totals[term.groups.codes[first]])
        variances = np.linalg.lstsq(expected, observed)[0]
        scale = np.clip(variances[-1], observed[-1] / nobs / 50, observed[-1] / nobs)
        return np.maximum(variances[:-1] / scale, 0.05 / self.level_weights)

    def searched(self) -> Peak | None:
        """The highest peak, if the problem is small enough to search."""
        rows, sizes = self.columns.shape[1], [term.size for term in self.random]
        is_small = rows <= _SEARCHED_ROWS and sum(sizes) <= _SEARCHED_LEVELS and len(sizes) in GRID_POINTS
        if not is_small or self.settings.path == "iterative":
            return None
        design = np.vstack([term.expand(np.eye(term.size)) for term in self.random])
        projected, regressors = design.copy(), self.columns[:-1]
        self.linear.solver.project(projected)
        projected -= products(projected, regressors, self.weights) @ regressors
        roots = np.sqrt(or_ones(self.weights, rows))
        projected = np.vstack([projected, self.columns[-1]]) * roots
        restricted = self.settings.restricted
        peak = highest_peak(design * roots, projected, sizes, self.level_weights, self.df, self.df_resid, restricted)
        if peak is None:
            raise DataError(_EXACT_FIT)
        return peak

    def gls(self, ratios: Floats, earlier: Gls | None, tol: float) -> Gls:
        *smaller, largest = np.sort(ratios * self.level_weights)
        if largest > _LARGEST or max(smaller, default=0) > _SECOND_LARGEST:
            raise DataError(_EXACT_FIT)
        cells, ridges, precision = self._cells, list(1 / ratios), self.linear.solver.precision
        layout, traced_layout = (earlier.solver.layout, earlier.traced.layout) if earlier else (None, None)
        solver = traced = Solver(cells.terms, cells.weights, precision, [*ridges, *self._anchors], layout)
        if len(cells.terms) > len(ridges) and not self.settings.restricted:
            traced = Solver(cells.terms[: len(ridges)], cells.weights, precision, ridges, traced_layout)
        if earlier and np.allclose(ratios, earlier.ratios, rtol=_NEARLY_THE_SAME, atol=0):
            solver.system.borrow_factors(earlier.solver.system)
            traced.system.borrow_factors(earlier.traced.system)
        work = self._work
        in_parallel(lambda column: np.copyto(work[column], cells.columns[column]), range(len(work)), work.shape[1])
        coefficients = solver.project(
            work, coefficients=True, start=earlier.coefficients if earlier else None, tol=tol
        ).coefficients
        penalty = sum(ridge * gram(effects) for ridge, effects in zip(ridges, coefficients, strict=False))
        squares = gram(work, cells.weights) + cells.within + penalty
        unscaled = scaled_inverse(squares[:-1, :-1])
        slopes = unscaled @ squares[:-1, -1]
        mix = np.r_[-slopes, 1]
        blups = [combine(mix, effects) for effects in coefficients[: len(ratios)]]
        scale = float(mix @ squares @ mix) / self.df
        return Gls(
            ratios=ratios,
            solver=solver,
            traced=traced,
            columns=work[:-1],
            coefficients=coefficients,
            unscaled=unscaled,
            slopes=slopes,
            scale=scale,
            residual=combine(mix, work),
            blups=blups,
        )

    def by_row(self, gls: Gls) -> Gls:
        """The latest fit, after which there can be no other."""
        work = self._cells.by_row(self._work)
        if work is self._work:
            return gls
        terms = [*self.random, *self.linear.structure.active]
        solver = Solver(terms, self.weights, gls.solver.precision, gls.solver.ridges)
        return replace(gls, solver=solver, columns=work[:-1], residual=combine(np.r_[-gls.slopes, 1], work))

    def score(self, gls: Gls, traces: Traces) -> tuple[Floats, Floats, Floats]:
        """The gradient in the variances, its simulation error, and the average information."""
        variances = gls.ratios * gls.scale
        values, errors = np.array(traces.evaluate(gls.traced, range(len(variances)))).T
        if self.settings.restricted:
            values += [np.sum(gls.unscaled * gram(effects[:-1])) for effects in gls.coefficients[: len(variances)]]
        effective = np.array([term.size for term in self.random]) - values / gls.ratios
        cells, mix = self._cells, np.r_[-gls.slopes, 1]
        within = cells.within @ mix  # the residual's products with the columns, as far as cells do not show them
        squares = np.array([*(dot(blup, blup) for blup in gls.blups), dot(gls.residual, gls.residual, cells.weights)])
        squares[-1] += mix @ within
        everything = np.r_[variances, gls.scale]
        gradient = (squares / everything - np.r_[effective, self.df - effective.sum()]) / (2 * everything)
        directions = np.array([*map(Term.expand, cells.terms, gls.blups), gls.residual])
        projected = directions.copy()
        gls.solver.project(projected, tol=1e-6)
        whitened, loadings = (products(directions, own, cells.weights) for own in (projected, gls.columns))
        whitened[-1, -1] += mix @ within
        loadings[-1] += within[:-1]
        whitened -= loadings @ gls.unscaled @ loadings.T
        information = whitened / np.outer(everything, everything) / (2 * gls.scale)
        return gradient, np.r_[errors / gls.ratios / (2 * variances), 0], (information + information.T) / 2

    def log_likelihood(self, scale: float, determinant: float, regressors: float, log_weights: float) -> float:
        """`regressors` is the log-determinant of the orthonormal regressors' GLS cross-products."""
        if self.settings.restricted:
            determinant += regressors - 2 * np.linalg.slogdet(self.linear.regression.to_params)[1]
            determinant -= sum(map(np.count_nonzero, self._anchors)) * np.log(self._anchor)
        return float(-(self.df * (np.log(2 * np.pi * scale) + 1) + determinant - log_weights) / 2)

    def without_random_effects(self, log_weights: float) -> float:
        determinant, settings, fixed = 0.0, self.settings, self.linear.structure.active
        if fixed and settings.restricted:
            solver = Solver(fixed, self.weights, ridges=self._anchors, layout=self.linear.solver.layout)
            determinant = self.traces_of(solver, fixed, "auto").log_determinant(solver).value
        return self.log_likelihood(self.linear.regression.rss / self.df, determinant, 0.0, log_weights)


def fit_mixed(
    linear: Solved, random: Sequence[Term], outcome: Floats, nobs: int, log_weights: float, settings: Settings
) -> MixedFit:
    """Overwrites the columns of `linear`, the least-squares fit of the fixed part."""
    likelihood = Likelihood(linear, random, nobs, settings)
    floor, tol = _BOUNDARY / likelihood.level_weights, linear.solver.precision.tol
    if (peak := likelihood.searched()) is None:
        gls = likelihood.gls(likelihood.starting_ratios(nobs), None, max(tol, 1e-4))
    else:
        gls = likelihood.gls(np.maximum(peak.ratios, floor), None, tol)
    traced_terms = [*random, *linear.structure.active][: len(gls.traced.terms)]
    traces = likelihood.traces_of(gls.traced, traced_terms, settings.path)
    size, damping = np.inf, 1.0
    for iteration in range(1, settings.maxiter + 1):
        gradient, noise, information = likelihood.score(gls, traces)
        variances = np.r_[gls.ratios * gls.scale, gls.scale]
        spread = variances + np.r_[gls.scale / likelihood.level_weights, 0]  # the variance of a level's mean
        flat = information.diagonal() * spread**2 < 1e-8
        free = ~(np.r_[gls.ratios <= floor, False] & ((gradient <= 0) | flat))
        if peak is not None:
            free = np.r_[peak.ratios > floor, True]
        elif flat[-1]:
            raise DataError(_EXACT_FIT)
        moving = free & ~flat
        inverse = np.zeros(information.shape)
        inverse[np.ix_(moving, moving)] = _inverse_information(information[np.ix_(moving, moving)])
        step = inverse @ gradient
        previous, size = size, float(np.sqrt(abs(step @ gradient))) + (free & flat).any()
        settings.tick()
        if peak is not None:
            break
        if size <= STEP_TOL and iteration > 1:
            break
        damping = damping / 2 if size > previous and iteration > 3 else min(2 * damping, 1.0)
        # Stepping in reciprocals is exact for a balanced design, and cannot overshoot far.
        updated = variances + spread * (1 / np.maximum(1 - damping * step / spread, 0.1) - 1)
        ratios = np.where(moving[:-1], np.maximum(updated[:-1] / updated[-1], floor), floor)
        gls = likelihood.gls(ratios, gls, tol if size < 30 else max(tol, 1e-5))
    else:
        raise ConvergenceError(
            f"The variances did not converge in {counted(settings.maxiter, 'iteration')}: they reached an accuracy of "
            f"{size:.1e} standard errors. Raise maxiter, or drop a random effect that another nearly duplicates."
        )
    if not free.all():
        gls = likelihood.gls(np.where(free[:-1], gls.ratios, floor * _ZERO / _BOUNDARY), gls, tol)

    determinant = traces.log_determinant(gls.traced)
    sizes = np.array([term.size for term in random])
    total = determinant.value + sizes @ np.log(gls.ratios)
    _, log_unscaled = np.linalg.slogdet(gls.unscaled)
    llf = Noisy(
        value=likelihood.log_likelihood(gls.scale, total, -log_unscaled, log_weights), error=determinant.error / 2
    )
    gain = 2 * (llf.value - likelihood.without_random_effects(log_weights))
    test = boundary_test("LR test of no random effects", gain, len(random))
    gls = likelihood.by_row(gls)
    return MixedFit(
        estimate=_estimate(likelihood, gls, outcome, llf, test, peak.iterations if peak else iteration, size),
        regression=linear.regression,
        gls=gls,
        variances=np.r_[gls.ratios * gls.scale, gls.scale] * free,
        errors=np.where(moving, np.sqrt(inverse.diagonal()), np.nan),
        simulation_errors=np.sqrt(inverse**2 @ noise**2),
        exact=isinstance(traces, ExactTraces),
    )


def _inverse_information(information: Floats) -> Floats:
    root = np.sqrt(information.diagonal())
    if np.linalg.eigvalsh(information / np.outer(root, root)).min(initial=1) < 1e-10:
        raise DataError("The data cannot tell the variances of the random effects apart. Drop one of the effects.")
    return scaled_inverse(information)


def _estimate(
    likelihood: Likelihood,
    gls: Gls,
    outcome: Floats,
    llf: Noisy,
    test: HypothesisTest,
    iterations: int,
    accuracy: float,
) -> Estimate:
    regression, weights = likelihood.linear.regression, or_ones(likelihood.weights, len(outcome))
    marginal = gls.residual + sum(term.expand(blup) for term, blup in zip(likelihood.random, gls.blups, strict=True))
    bread = regression.to_params @ gls.unscaled
    crossed = [
        (term.groups, weights, ratio * gls.scale) for term, ratio in zip(likelihood.random, gls.ratios, strict=True)
    ]
    sandwich = Sandwich(
        design=gls.columns,
        residual=marginal * weights,
        bread=bread,
        classical=gls.scale * bread @ regression.to_params.T,
        crossed=crossed,
    )
    return Estimate(
        kept=regression.kept,
        dropped=regression.dropped,
        params=regression.params + regression.to_params @ gls.slopes,
        sandwich=sandwich,
        residual=gls.residual,
        statistics={"scale": gls.scale, "llf": llf.value, "llf_error": llf.error},
        iterations=iterations,
        accuracy=accuracy,
        fixed_part=outcome - marginal,
        tests={"likelihood_ratio": test},
    )
