"""One effect's draw given y*, with the worker effects integrated out.

A worker's rows have precisions w with total n, so their mean has the variance v = τ² + 1/n about traits γ + (1 + δ) ψ̄.
The effect's posterior precision is then

    Q = Z'WZ - Σ_workers (Z'w)(Z'w)' (1 - share) / n + I / ω²,    share = (1 + δ)² / (v n),

which is the solver's Schur complement with a ridge for each worker. Solving Q ψ = score + noise, with noise ~ N(0, Q),
gives a draw (Papandreou and Yuille 2010).
"""

from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.draws import distinct, group_keys, standard_normals
from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Floats
from hdfe_models.estimators.latent.model import LatentModel, draw_variances
from hdfe_models.solver.reduced import Precision, ReducedSystem
from hdfe_models.solver.schur import assemble
from hdfe_models.solver.terms import Layout, Term

_STALE = 0.03  # Q is built again once a variance has moved by this share
_MANY_ROWS = 200_000
_FEWEST_LEVELS_PER_CELL = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Variances:
    of_errors: Floats  # by cell
    of_workers: Floats
    precision: Floats  # w, by row
    totals: Floats  # n, by worker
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
        self.term, self._workers, self._row_keys = term, model.workers, model.keys
        self._layout = Layout([Term("", model.workers), term], primary=0)
        self._keys = distinct(group_keys(model.keys, term.groups))
        self._cells = model.cell_of(term.groups)
        if self._cells.counts().min() < _FEWEST_LEVELS_PER_CELL:
            self._cells = replace(self._cells, codes=np.zeros(term.size, np.int32), size=1)
        # The mean of a slope, or of an effect inside or around each worker, cannot tell a worker's type.
        is_match = term.values is None and term.groups.within(model.workers)
        self.is_sorted_on = term.values is None and not is_match and not model.workers.within(term.groups)
        self._informs = np.ones(term.size)  # ω
        if is_match:  # a stayer's one match cannot be told from θ, and would only slow the chain
            owner = model.workers.codes[term.groups.first_rows()]
            self._informs, variance = 1.0 * (np.bincount(owner)[owner] > 1), variance / 25
        self._scale = 1.0 if term.values is None else float(np.mean(term.values**2)) or 1.0
        self._floor = 1e-4 * variance / self._scale
        self.levels, self.sorting = np.zeros(term.size), 0.0
        self.means, self.variances = np.zeros(self._cells.size), np.full(self._cells.size, variance / self._scale)
        self.by_worker = np.zeros(model.workers.size)  # ψ̄
        self._posterior: _Posterior | None = None
        self._precision = Precision(tol=1e-4 if len(model.keys) > _MANY_ROWS else 1e-9)

    def draw(
        self, within: Floats, level: Floats, prior: Floats, variances: Variances, load: float, *stream: int
    ) -> None:
        """`within` and `level` are what the model but θ leaves of y*, about and at each worker's mean. They and
        `prior`, the mean of θ, are brought up to date in place."""
        posterior, workers = self._current(variances, load), self._workers
        precision, totals = posterior.variances.precision, posterior.variances.totals

        # One normal per row serves twice: its deviations perturb the within part, and its sums the means.
        pull = standard_normals(self._row_keys, *stream, 0)
        pull /= np.sqrt(precision)
        on_means = posterior.load * (level - prior) / (posterior.variances.of_means * totals)
        on_means += (np.sqrt(posterior.share) - 1) * workers.sums(pull, precision) / totals
        pull += within
        pull += on_means[workers.codes]
        rhs = self.term.sums(pull, precision) - posterior.ridge * (self.levels - self.means[self._cells.codes])
        rhs += np.sqrt(posterior.ridge) * standard_normals(self._keys, *stream, 1)
        step = posterior.system.solve_checked(rhs[:, None].copy(), self._precision)[:, 0]

        self.levels += step
        within -= self.term.expand(step)
        by_row = self.term.expand(self.levels)
        by_worker = workers.sums(by_row, variances.precision) / variances.totals
        shift = workers.sums(within, variances.precision) / variances.totals
        within -= shift[workers.codes]
        level += shift
        prior += self.sorting * (by_worker - self.by_worker)
        self.by_worker = by_worker
        if self.is_sorted_on and load:
            by_row -= by_worker[workers.codes]
            self._rescale(by_row, within, level, prior, variances.precision, stream)

    def _rescale(
        self,
        deviations: Floats,
        within: Floats,
        level: Floats,
        prior: Floats,
        precision: Floats,
        stream: tuple[int, ...],
    ) -> None:
        """Stretch ψ and shrink 1 + δ alike, which only movers can tell. Without this, δ would settle very slowly."""
        information = dot(deviations, deviations, precision)
        if information < 100:
            return
        noise = np.random.default_rng([*stream, 2]).normal()
        change = float(
            np.clip(dot(deviations, within, precision) / information + noise / np.sqrt(information), -0.5, 1)
        )
        deviations *= change
        within -= deviations
        level -= change * self.by_worker
        prior -= change * self.by_worker
        self.sorting = (1 + self.sorting) / (1 + change) - 1
        for values in (self.levels, self.by_worker, self.means):
            values *= 1 + change

    def draw_prior(self, rng: np.random.Generator) -> None:
        """μ and ω. One mean for all intercepts would only repeat the constant among the traits."""
        counts = self._cells.totals(None)
        if self.term.values is not None or self._cells.size > 1:
            self.means = self._cells.means(self.levels) + np.sqrt(self.variances / counts) * rng.normal(
                size=len(counts)
            )
        squares = self._cells.sums((self.levels - self.means[self._cells.codes]) ** 2, self._informs)
        self.variances = draw_variances(squares, self._cells.sums(self._informs), self._floor, rng)

    def _current(self, variances: Variances, load: float) -> _Posterior:
        parameters = np.r_[variances.of_errors, variances.of_workers, load**2]
        if (old := self._posterior) is not None:
            # Few levels make ω noisy, but leave the prior little say.
            ridge_moved = np.abs(old.ridge * self.variances[self._cells.codes] - 1).max()
            is_fresh = ridge_moved <= max(_STALE, 6 / np.sqrt(self.term.size)) and old.load * load >= 0
            if is_fresh and np.allclose(parameters, old.parameters, rtol=_STALE, atol=0):
                return old
        layout, totals = self._layout, variances.totals
        share = load**2 / (variances.of_means * totals)
        share[layout.hubs] = np.minimum(share[layout.hubs], 0.9)  # their low-rank form needs a positive pivot
        ridge = 1 / self.variances[self._cells.codes]
        of_hubs = (totals * share)[layout.hubs] / (1 - share[layout.hubs])
        typical = max(float(np.median(of_hubs)) if len(of_hubs) else 1.0, 1e-12)
        schur = assemble(layout, layout.sorted(variances.precision), (1 - share) / totals, typical, ridge)
        if layout.sparse_terms and self.term.values is None:
            row_sums = self.term.sums(np.where(layout.hubs, 0, share)[self._workers.codes], variances.precision)
            schur = replace(schur, excess=row_sums + ridge)
        self._posterior = _Posterior(
            system=ReducedSystem(schur), variances=variances, load=load, share=share, ridge=ridge, parameters=parameters
        )
        return self._posterior
