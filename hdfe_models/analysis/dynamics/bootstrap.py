"""The recursive wild bootstrap correction (Gonçalves and Kaffo 2015), in blocks of draws on one solver.

    y* = drift + Σₖ ρₖ y*₋ₖ + sign × residual,    corrected = params - mean(params* - params)

`drift` is the fit of the regressors and effects, which stay fixed. The recursion restarts after a gap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel, transformed
from hdfe_models.core.draws import DRAWS_PER_BLOCK, signs
from hdfe_models.core.lanes import Width, gather, load, scatter, store, zeros
from hdfe_models.core.linalg import products
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Floats, Ints, weighted
from hdfe_models.errors import DataError

_DRAW_TOL = 1e-6
_NUDGE = 0.02


class _Simulator:
    """Draws outcomes from the fitted model, with regressors and effects held fixed, and refits it."""

    def __init__(self, model: DynamicModel, start: str, seed: int) -> None:
        self.model, self.start, self.seed = model, start, seed
        fit, careers = model.fit, model.careers
        self.lags = list(model.lags)
        self.observed = fit.sample.stack([fit.columns[position] for position in self.lags])
        self.keys, self.outcome = fit.sample.keys, fit.outcome()
        self.basis, self.to_slopes = model.others()
        self.basis = weighted(self.basis, fit.sample.weights)
        # Where each lag's row stands in the history; after a gap there is none, and the recursion restarts.
        stamps = careers.unit * (careers.periods.max() + max(model.lags.values()) + 1) + careers.periods
        wanted = stamps - np.array(list(model.lags.values()))[:, None]
        found = np.searchsorted(stamps, wanted)
        self.sources = np.where(stamps[found] == wanted, found, -1).astype(np.int32)

    def at(self, params: Floats) -> Callable[[int], Floats]:
        """A function from a block's number to its estimation errors, shaped (draws, slopes)."""
        model, careers, weights = self.model, self.model.careers, self.model.fit.sample.weights
        rho, residual = params[self.lags], model.residual_at(params)
        drift, initial = self.outcome - residual - rho @ self.observed, self.observed
        if self.start == "stationary":
            if rho.sum() >= 1:
                raise DataError("A stationary start needs a persistence below one. Use start='observed'.")
            initial = np.tile(drift / (1 - rho.sum()), (len(rho), 1))
        others = [position for position in range(len(params)) if position not in self.lags]
        longest = int(np.diff(careers.starts).max())

        def run(number: int) -> Floats:
            shocks = signs(self.keys, self.seed, number)
            shocks *= residual
            lagged, held = np.empty((len(rho), *shocks.shape)), np.empty((longest, DRAWS_PER_BLOCK))
            _recurse(
                careers.order,
                careers.starts,
                self.sources,
                rho,
                drift,
                initial,
                shocks,
                held,
                lagged,
                (0,) * DRAWS_PER_BLOCK,
            )
            model.fit.solver.project(lagged.reshape(-1, len(drift)), tol=_DRAW_TOL)
            pulled = weighted(lagged, weights)
            lag_part, shock_part = np.array([products(own, self.basis) for own in lagged]), products(shocks, self.basis)
            squares = np.einsum("ldn,mdn->dlm", pulled, lagged) - np.einsum("ldk,mdk->dlm", lag_part, lag_part)
            moments = np.einsum("ldn,dn->dl", pulled, shocks) - np.einsum("ldk,dk->dl", lag_part, shock_part)
            errors = np.empty((DRAWS_PER_BLOCK, len(params)))
            errors[:, self.lags] = np.linalg.solve(squares, moments[..., None])[..., 0]
            errors[:, others] = (
                shock_part - np.einsum("ldk,dl->dk", lag_part, errors[:, self.lags])
            ) @ self.to_slopes.T
            return errors

        return run


def bootstrap(model: DynamicModel, draws: int, start: str, seed: int, tick: Callable[[int], None]) -> CorrectedFit:
    simulator, params, rows = _Simulator(model, start, seed), model.regression.params, model.fit.sample.size

    def errors_at(point: Floats, blocks: int, counted: bool) -> Floats:
        run = simulator.at(point)

        def block(number: int) -> Floats:
            errors = run(number)
            tick(min(DRAWS_PER_BLOCK, draws - number * DRAWS_PER_BLOCK) * counted)
            return errors

        return np.concatenate(in_parallel(block, range(blocks), rows))

    everything = errors_at(params, -(-draws // DRAWS_PER_BLOCK), True)
    errors = everything[:draws]

    # The estimated bias moves with the estimate, which widens the intervals. The same draws at a
    # nudged estimate measure by how much.
    jacobian, blocks = np.eye(len(params)), min(len(everything) // DRAWS_PER_BLOCK, 2 if rows > 100_000 else 6)
    for lag, direction in zip(simulator.lags, model.profile(simulator.lags).T, strict=True):
        nudged = errors_at(params - _NUDGE * direction, blocks, False)
        jacobian[:, lag] -= (everything[: len(nudged)] - nudged).mean(axis=0) / _NUDGE
    spread = np.atleast_2d(np.cov(errors.T))
    sandwich = replace(transformed(model.fit.estimate.sandwich, jacobian), extra=spread / draws)
    return model.corrected("bootstrap", params - errors.mean(axis=0), sandwich)


@kernel
def _recurse(
    order: Ints,
    starts: Ints,
    sources: Ints,
    rho: Floats,
    drift: Floats,
    initial: Floats,
    shocks: Floats,
    held: Floats,
    lagged: Floats,
    width: Width,
) -> None:
    for unit in range(len(starts) - 1):
        first = starts[unit]
        for position in range(first, starts[unit + 1]):
            row = order[position]
            value = drift[row] + gather(shocks, row, width)
            for lag in range(len(rho)):
                source = sources[lag, position]
                earlier = load(held, source - first, width) if source >= 0 else initial[lag, row] + zeros(width)
                scatter(lagged[lag], row, earlier)
                value += rho[lag] * earlier
            store(held, position - first, value)
