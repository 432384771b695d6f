"""The sweeps of the sampler, and the check that they have settled.

A sweep draws β and σ from the variation within workers, each other effect with θ integrated out, (γ, δ), θ, the hidden
outcomes, and τ. The chain has settled when the means of two successive windows of sweeps agree, to within their noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from hdfe_models.core.draws import distinct, group_keys, standard_normals, uniforms
from hdfe_models.core.linalg import combine, gram, products
from hdfe_models.core.runtime import chunks, in_parallel
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import ConvergenceError
from hdfe_models.estimators.latent.effect import EffectSampler, Variances
from hdfe_models.estimators.latent.model import LatentModel, draw_variances
from hdfe_models.estimators.latent.residuals import Residuals
from hdfe_models.estimators.truncated import draw_beyond

_UNSORTED_SWEEPS = 2  # the effects come from movers alone, until δ has something to go on
_WINDOW, _MOST_SWEEPS = 8, 2000
_DRIFT = 0.002  # in standard deviations of the outcome
_SORTING_SD, _TRAIT_SD = 3.0, 2.0  # weak priors on δ, and on γ in those standard deviations
_STREAM = 7  # apart from FILS's draws


@dataclass(frozen=True, eq=False, kw_only=True)
class Completions:
    hidden: Floats  # (draws, censored rows)
    burn_in: int
    thinning: int


class Chain:
    def __init__(self, model: LatentModel, seed: int) -> None:
        self.model, self._seed, self._rng = model, seed, np.random.default_rng([seed, _STREAM])
        workers, censored = model.workers, model.censored
        self.spread = float(model.outcome.std())
        self._limits, self._censored_keys = model.outcome[censored], model.keys[censored]
        self.hidden = self._limits.copy()
        self._left, self._beta = Residuals(model.outcome, workers, model.cells), np.zeros(len(model.slopes.at_limits))
        self._move(slice(None), 0.3 * self.spread * model.side)
        self._worker_keys, self._worker_cells = distinct(group_keys(model.keys, workers)), model.cell_of(workers)
        self._worker_weights = np.ones(workers.size) if model.sampling is None else workers.means(model.sampling)
        self._worker_weights /= self._worker_weights.mean()
        self.effects = [EffectSampler(model, term, self.spread**2) for term in model.terms]
        self._sorted_on = [effect for effect in self.effects if effect.is_sorted_on]
        self._design = np.vstack([model.traits, np.zeros((len(self._sorted_on), workers.size))])
        self._loadings = np.zeros(len(self._design))
        self._of_errors, self._of_workers = np.full((2, model.cells.size), self.spread**2)
        self._sweeps = 0

        # Workers who are always beyond one limit, and their rows among the censored ones.
        owners = workers.codes[censored]
        net_side = np.bincount(owners, model.side, workers.size)
        self._unseen = np.flatnonzero(np.abs(net_side) == workers.counts())
        self._unseen_side = np.sign(net_side[self._unseen])
        self._unseen_rows = np.flatnonzero(np.isin(owners, self._unseen))
        self._unseen_lengths = workers.counts()[self._unseen]

    def sweep(self) -> Floats:
        """Returns what is watched for drift, all in the outcome's units."""
        model, left, stream = self.model, self._left, (self._seed, _STREAM, self._sweeps)
        if self._sweeps == 0:
            self._draw_slopes(0.0)
        self._draw_slopes(np.sqrt(self._of_errors.mean()))
        of_means = self._of_workers[self._worker_cells.codes] + 1 / left.totals
        variances = Variances(of_errors=self._of_errors, of_workers=self._of_workers, of_means=of_means)

        prior = combine(self._loadings, self._design)
        for number, effect in enumerate(self.effects):
            load = 1 + effect.sorting if self._sweeps >= _UNSORTED_SWEEPS else 0.0
            effect.draw(left, prior, variances, load, *stream, number)
            effect.draw_prior(self._rng)
        prior = self._draw_prior_means(left.level, variances)

        tau = np.sqrt(self._of_workers)[self._worker_cells.codes]
        shrinkage = tau**2 / of_means
        theta = prior + shrinkage * (left.level - prior)
        theta += np.sqrt(shrinkage / left.totals) * standard_normals(self._worker_keys, *stream)
        self._draw_hidden(left.level - theta, stream)
        self._shift_unseen_workers(theta, prior, tau, stream)
        squares = self._worker_cells.sums((theta - prior) ** 2, self._worker_weights)
        counts = self._worker_cells.sums(self._worker_weights)
        self._of_workers = draw_variances(squares, counts, 1e-2 * self.spread**2, self._rng)

        self._sweeps += 1
        depth = np.mean(model.side * (self.hidden - self._limits))
        sorting = [effect.sorting * effect.by_worker.std() for effect in self._sorted_on]
        return np.r_[depth, np.sqrt(self._of_errors), np.sqrt(self._of_workers), sorting]

    def _move(self, among_censored: Ints | slice, change: Floats) -> None:
        self.hidden[among_censored] += change
        self._left.within[self.model.censored[among_censored]] += change

    def _draw_slopes(self, sigma: float) -> None:
        """β, and then σ, from the variation within workers."""
        slopes, left = self.model.slopes, self._left
        beta = slopes.at_limits + np.einsum("kn,n->k", slopes.response, self.hidden - self._limits)
        beta += sigma * slopes.root @ self._rng.normal(size=slopes.root.shape[1])
        left.subtract(slopes.regressors, beta - self._beta)
        squares, freedom = left.squares_and_freedom(self.model.sampling)
        self._beta, self._of_errors = beta, draw_variances(squares, freedom, 1e-4 * self.spread**2, self._rng)
        left.precision = 1 / self._of_errors
        left.subtract(slopes.regressors[:0], beta[:0])

    def _draw_prior_means(self, level: Floats, variances: Variances) -> Floats:
        """(γ, δ), from the workers' means with θ integrated out."""
        design, traits = self._design, len(self.model.traits)
        for row, effect in enumerate(self._sorted_on, traits):
            design[row] = effect.by_worker
        weights = self._worker_weights / variances.of_means
        priors = np.r_[
            0, np.full(traits - 1, _TRAIT_SD * self.spread) ** -2, np.full(len(design) - traits, _SORTING_SD**-2)
        ]
        root = cholesky(gram(design, weights) + np.diag(priors))
        self._loadings = cho_solve((root, False), products(design, level[None], weights)[:, 0])
        self._loadings += solve_triangular(root, self._rng.normal(size=len(design)))
        for effect, sorting in zip(self._sorted_on, self._loadings[traits:], strict=True):
            effect.sorting = float(sorting)
        return combine(self._loadings, design)

    def _draw_hidden(self, mean_errors: Floats, stream: tuple[int, ...]) -> None:
        model, sigma = self.model, np.sqrt(self._of_errors)

        def draw(part: slice) -> None:
            rows = model.censored[part]
            errors = self._left.within[rows] + mean_errors[model.workers.codes[rows]]
            scale = model.side[part] * sigma[model.cells.codes[rows]]
            depth = (self.hidden[part] - errors - self._limits[part]) / scale
            self._move(part, scale * draw_beyond(depth, uniforms(self._censored_keys[part], *stream)) - errors)

        in_parallel(draw, chunks(len(model.censored), 2**15))

    def _shift_unseen_workers(self, theta: Floats, prior: Floats, tau: Floats, stream: tuple[int, ...]) -> None:
        """Draw θ again with the errors held instead of y*, which frees it in one step (Yu and Meng 2011)."""
        unseen, side, lengths = self._unseen, self._unseen_side, self._unseen_lengths
        if not len(unseen):
            return
        rows = self._unseen_rows
        beyond = self.model.side[rows] * (self.hidden[rows] - self._limits[rows])
        bound = theta[unseen] - side * np.minimum.reduceat(beyond, np.cumsum(lengths) - lengths)
        scale = side * tau[unseen]
        drawn = prior[unseen] + scale * draw_beyond(
            (prior[unseen] - bound) / scale, uniforms(self._worker_keys[unseen], *stream, 0)
        )
        self._move(rows, np.repeat(drawn - theta[unseen], lengths))
        theta[unseen] = drawn


def complete(model: LatentModel, draws: int, seed: int, tick: Callable[[], None]) -> Completions:
    if not len(model.censored):
        return Completions(hidden=np.empty((draws, 0)), burn_in=0, thinning=0)
    model, restore = model.in_order_of_workers()
    chain = Chain(model, seed)
    watched: list[Floats] = []
    while (drift := _drift(np.array(watched), _DRIFT * chain.spread)) > 1:
        if len(watched) == _MOST_SWEEPS:
            raise ConvergenceError(
                f"The completed outcomes still drift after {_MOST_SWEEPS:,} sweeps, by {drift:.1f} times what is "
                "allowed. Too few rows are uncensored, overall or in a cell of by= or a category of given=. Pool those."
            )
        watched.append(chain.sweep())
        tick()
    hidden, thinning = np.empty((draws, len(model.censored))), max(len(watched) // 5, 5)
    for draw in range(draws):
        for _ in range(thinning if draw else 0):
            chain.sweep()
            tick()
        hidden[draw, restore] = chain.hidden
    return Completions(hidden=hidden, burn_in=len(watched), thinning=thinning)


def _drift(watched: Floats, tolerance: float) -> float:
    """The largest gap between the last two windows, over what is allowed. Windows grow, so a slow drift shows too."""
    if len(watched) < 3 * _WINDOW:
        return np.inf
    window = len(watched) // 3
    earlier, later = watched[-2 * window : -window], watched[-window:]
    noise = np.diff(np.vstack([earlier, later]), axis=0).std(axis=0)  # differences leave a drift out
    return float(np.max(np.abs(later.mean(axis=0) - earlier.mean(axis=0)) / (tolerance + noise)))
