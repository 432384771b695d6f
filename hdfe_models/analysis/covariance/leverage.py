"""Leverages of rows: exact where that is cheap, else by random projection.

With P the weighted projection on the effects and regressors, a row's slack is 1 - Pᵢᵢ. For a normal probe z,
(Pz)ᵢ and (z - Pz)ᵢ are independent, with variances Pᵢᵢ and 1 - Pᵢᵢ. Their squares over many probes thus give the
slack, as in the Johnson-Lindenstrauss approximation of Kline, Saggio and Sølvsten (2020).
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.draws import DRAWS_PER_BLOCK, normals
from hdfe_models.core.linalg import combine, products
from hdfe_models.core.progress import Progress
from hdfe_models.core.runtime import in_parallel, spans, stop_if_abandoned
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import OptionError, check_count
from hdfe_models.fits.base import Fit
from hdfe_models.solver.exact import ExactProjection, is_cheap
from hdfe_models.solver.solver import Solver

_PROBE_TOL = 1e-6
_FOLDS, _MOST_EXACT_LEVELS = 8, 20_000
FITTED_EXACTLY = 1e-5  # one less the leverage is below this only through rounding


@dataclass(frozen=True, kw_only=True)
class Probing:
    draws: int = 200
    seed: int = 0
    exact: bool | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 2 * DRAWS_PER_BLOCK)
        check_count("seed", self.seed, 0)

    @property
    def blocks(self) -> int:
        return -(-self.draws // DRAWS_PER_BLOCK)

    def folds(self) -> list[range]:
        """Independent sets of blocks, whose spread measures the simulation error."""
        return [range(*span) for span in spans(self.blocks, min(max(self.blocks // 3, 2), _FOLDS))]


def exact_projection(solver: Solver, regressors: Floats, exact: bool | None) -> ExactProjection | None:
    """The projection in explicit form, if that is cheap or is asked for."""
    cheap = exact is not False and is_cheap(solver, len(regressors))
    if exact and not cheap and solver.layout.size > _MOST_EXACT_LEVELS:
        raise OptionError("exact=True would need too large a dense matrix here. Leave exact unset.")
    return ExactProjection(solver, regressors) if cheap or exact else None


def row_slack(fit: Fit, probing: Probing) -> Floats:
    """One less the leverage of each row; with frequency weights, of each of its copies."""
    plain, sample = fit.least_squares("HC2 or HC3"), fit.sample
    basis = plain.regression.orthonormal(plain.stored)
    regressors = sample.stack(fit.columns) - plain.regression.basis.moments.shift[plain.regression.kept, None]
    if not fit.solver.terms:
        slack = 1 - or_ones(sample.weights, sample.size) * np.einsum("kn,kn->n", basis, basis)
    elif projection := exact_projection(fit.solver, regressors, probing.exact):
        slack = 1 - projection.leverages()
    else:
        slack = _probed_slack(fit, basis, probing)
    return per_copy(slack, sample.frequency)


def _probed_slack(fit: Fit, basis: Floats, probing: Probing) -> Floats:
    """The ratio of the two sums of squares is an F variate with a known mean, so the slack's reciprocal is unbiased."""
    keys, weights = fit.sample.keys, fit.sample.weights

    def squares_of(fold: range) -> Floats:
        squares, (fitted, residual) = np.zeros((2, len(keys))), np.empty((2, DRAWS_PER_BLOCK, len(keys)))
        for number in fold:
            normals(keys, probing.seed, number, out=fitted)
            if weights is not None:
                fitted /= np.sqrt(weights)
            residual[:] = fitted
            fit.solver.project(residual, tol=_PROBE_TOL)
            for column, coordinates in (
                zip(residual, products(fitted, basis, weights), strict=True) if len(basis) else ()
            ):
                column -= combine(coordinates, basis)
            fitted -= residual
            squares += [np.einsum("dn,dn->n", part, part) for part in (fitted, residual)]
            stop_if_abandoned()
            bar.advance()
        return squares

    with Progress("Leverages", probing.blocks, probing.progress) as bar:
        fitted, residual = np.sum(in_parallel(squares_of, probing.folds()), axis=0)
    total = residual + fitted * (1 - 2 / (probing.blocks * DRAWS_PER_BLOCK))
    return residual / np.where(total > 0, total, 1)


def per_copy(slack: Floats, frequency: Floats | None) -> Floats:
    return slack if frequency is None else 1 - (1 - slack) / frequency
