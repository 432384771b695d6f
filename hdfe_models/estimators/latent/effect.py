"""One effect's draw given y*, with the worker effects integrated out.

A worker's rows have precisions w with total n, so their mean has the variance v = τ² + 1/n about traits γ + (1 + δ) ψ̄.
The effect's posterior precision is then

    Q = Z'WZ - Σ_workers (Z'w)(Z'w)' (1 - share) / n + I / ω²,    share = (1 + δ)² / (v n),

which is the solver's Schur complement with a ridge for each worker. Solving Q ψ = score + noise, with noise ~ N(0, Q),
gives a draw (Papandreou and Yuille 2010).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from hdfe_models.core.draws import distinct, group_keys, standard_normals
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats
from hdfe_models.estimators.latent.model import LatentModel, draw_variances
from hdfe_models.estimators.latent.residuals import Residuals
from hdfe_models.solver.reduced import Precision, ReducedSystem
from hdfe_models.solver.schur import assemble
from hdfe_models.solver.terms import Layout, Term

_STALE = 0.03  # Q is built again once a variance has moved by this share
_MANY_ROWS = 200_000
_FEWEST_LEVELS_PER_CELL = 10
_LEAST_INFORMATION = 100  # on the effect's scale, for a standard error of a tenth


@dataclass(frozen=True, eq=False, kw_only=True)
class Variances:
    of_errors: Floats  # σ², by cell
    of_workers: Floats  # τ², by cell
    of_means: Floats  # v, by worker


@dataclass(frozen=True, eq=False, kw_only=True)
class _Posterior:
    """Q, and the parameters that it was built from."""

    system: ReducedSystem
    variances: Variances
    load: float
    share: Floats
    ridge: Floats
    parameters: Floats


class EffectSampler:
    def __init__(self, model: LatentModel, term: Term, variance: float) -> None:
        self.term, self._model = term, model
        self._layout = Layout([Term("", model.workers), term], primary=0)
        self._keys = distinct(group_keys(model.keys, term.groups))
        self._cells = model.cell_of(term.groups)
        if self._cells.counts().min() < _FEWEST_LEVELS_PER_CELL:
            self._cells = replace(self._cells, codes=np.zeros(term.size, np.int32), size=1)
        # The mean of a slope, or of an effect inside or around each worker, cannot tell a worker's type.
        is_match = term.values is None and term.groups.within(model.workers)
        self.is_sorted_on = term.values is None and not is_match and not model.workers.within(term.groups)
        self._informs: Floats = np.ones(term.size)  # ω
        if is_match:  # a stayer's one match cannot be told from θ, and would only slow the chain
            owner = model.workers.codes[term.groups.first_rows()]
            self._informs, variance = (np.bincount(owner)[owner] > 1).astype(float), variance / 25
        self._scale = 1.0 if term.values is None else float(np.mean(term.values**2)) or 1.0
        self._floor = 1e-4 * variance / self._scale
        self.levels, self.sorting = np.zeros(term.size), 0.0
        self.means, self.variances = np.zeros(self._cells.size), np.full(self._cells.size, variance / self._scale)
        self._traits, self._explained = model.level_traits.get(term.name), np.zeros(term.size)  # level_traits π
        self._trait_precision = 1 / variance  # a weak prior on π
        self.by_worker = np.zeros(model.workers.size)  # ψ̄
        self._posterior: _Posterior | None = None
        self._precision = Precision(tol=1e-4 if len(model.keys) > _MANY_ROWS else 1e-9)

    def draw(self, left: Residuals, prior: Floats, variances: Variances, load: float, *stream: int) -> None:
        """`left` and `prior`, the mean of θ, are brought up to date in place."""
        posterior = self._current(variances, load)
        on_means = posterior.load * (left.level - prior) / posterior.variances.of_means
        normals = standard_normals(self._model.keys, *stream, 0)
        rhs = left.perturbed_score(self.term, normals, on_means, posterior.share, 1 / posterior.variances.of_errors)
        rhs -= posterior.ridge * (self.levels - self._explained - self.means[self._cells.codes])
        rhs += np.sqrt(posterior.ridge) * standard_normals(self._keys, *stream, 1)
        step = posterior.system.solve_checked(rhs[:, None].copy(), self._precision)[:, 0]

        self.levels += step
        prior -= self.sorting * self.by_worker
        information, score = left.subtract_step(self.term, step, self.levels, self.by_worker)
        if self.is_sorted_on and load and information > _LEAST_INFORMATION:
            # Stretch ψ and shrink 1 + δ alike, which only movers can tell. Without this, δ would settle very slowly.
            noise = np.random.default_rng([*stream, 2]).normal()
            stretch = 1 + float(np.clip(score / information + noise / np.sqrt(information), -0.5, 1))
            step = (stretch - 1) * self.levels
            self.levels += step
            self._explained *= stretch
            self.means, self.sorting = stretch * self.means, (1 + self.sorting) / stretch - 1
            left.subtract_step(self.term, step, self.levels, self.by_worker)
        prior += self.sorting * self.by_worker

    def draw_prior(self, rng: np.random.Generator) -> None:
        """π, μ and ω. One mean for all intercepts would only repeat the constant among the traits."""
        if self._traits is not None:
            self._explained = self._draw_loadings(self._traits, rng) @ self._traits
        counts, rest = self._cells.totals(None), self.levels - self._explained
        if self.term.values is not None or self._cells.size > 1:
            self.means = self._cells.means(rest) + np.sqrt(self.variances / counts) * rng.normal(size=len(counts))
        squares = self._cells.sums((rest - self.means[self._cells.codes]) ** 2, self._informs)
        self.variances = draw_variances(squares, self._cells.sums(self._informs), self._floor, rng)

    def _draw_loadings(self, traits: Floats, rng: np.random.Generator) -> Floats:
        weights = 1 / self.variances[self._cells.codes]
        root = cholesky(gram(traits, weights) + self._trait_precision * np.eye(len(traits)))
        mean = cho_solve((root, False), traits @ (weights * (self.levels - self.means[self._cells.codes])))
        return mean + solve_triangular(root, rng.normal(size=len(traits)))

    def _current(self, variances: Variances, load: float) -> _Posterior:
        parameters = np.r_[variances.of_errors, variances.of_workers, load**2]
        if (old := self._posterior) is not None:
            # Few levels make ω noisy, but leave the prior little say.
            ridge_moved = np.abs(old.ridge * self.variances[self._cells.codes] - 1).max()
            is_fresh = ridge_moved <= max(_STALE, 6 / np.sqrt(self.term.size)) and old.load * load >= 0
            if is_fresh and np.allclose(parameters, old.parameters, rtol=_STALE, atol=0):
                return old
        layout, workers, precision = (
            self._layout,
            self._model.workers,
            (1 / variances.of_errors)[self._model.cells.codes],
        )
        totals = workers.sums(precision)
        share = load**2 / (variances.of_means * totals)
        share[layout.hubs] = np.minimum(share[layout.hubs], 0.9)  # their low-rank form needs a positive pivot
        ridge = 1 / self.variances[self._cells.codes]
        of_hubs = (totals * share)[layout.hubs] / (1 - share[layout.hubs])
        typical = max(float(np.median(of_hubs)) if len(of_hubs) else 1.0, 1e-12)
        schur = assemble(layout, precision, (1 - share) / totals, typical, ridge)
        if layout.sparse_terms and self.term.values is None:
            row_sums = self.term.sums(np.where(layout.hubs, 0, share)[workers.codes], precision)
            schur = replace(schur, excess=row_sums + ridge)
        self._posterior = _Posterior(
            system=ReducedSystem(schur), variances=variances, load=load, share=share, ridge=ridge, parameters=parameters
        )
        return self._posterior
