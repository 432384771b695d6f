"""Leverages of rows and of blocks of rows: exact where that is cheap, else by random projection.

With P the weighted projection on the effects and regressors, a row's slack is 1 - Pᵢᵢ. For a normal probe z,
(Pz)ᵢ and (z - Pz)ᵢ are independent, with variances Pᵢᵢ and 1 - Pᵢᵢ. Their squares over many probes thus give the
slack, as in the Johnson-Lindenstrauss approximation of Kline, Saggio and Sølvsten (2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdfe_models.core.draws import DRAWS_PER_BLOCK, normals
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import combine, products
from hdfe_models.core.progress import Progress
from hdfe_models.core.runtime import in_parallel, spans, stop_if_abandoned
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.errors import OptionError, check_count
from hdfe_models.fits.base import Fit
from hdfe_models.solver.exact import ExactProjection, is_cheap
from hdfe_models.solver.solver import Solver

_PROBE_TOL = 1e-6
_FOLDS = 8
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


@dataclass(eq=False, kw_only=True)
class FullDesign:
    """The effects and regressors of a least-squares fit."""

    solver: Solver
    regressors: Floats  # centered
    basis: Floats  # orthonormal, and orthogonal to the effects
    keys: Callable[[], Keys]

    @classmethod
    def of(cls, fit: Fit, purpose: str) -> "FullDesign":
        plain = fit.least_squares(purpose)
        regression, stored = plain.regression, plain.stored
        regressors = fit.sample.stack(fit.columns) - regression.basis.moments.shift[regression.kept, None]
        return cls(
            solver=fit.solver, regressors=regressors, basis=regression.orthonormal(stored), keys=lambda: fit.sample.keys
        )

    @cached_property
    def weights(self) -> Floats:
        return or_ones(self.solver.weights, self.basis.shape[1])

    def exact_projection(self, exact: bool | None) -> ExactProjection | None:
        cheap = exact is not False and is_cheap(self.solver, len(self.regressors))
        if exact and not cheap and (not self.solver.terms or self.solver.layout.size > 20_000):
            raise OptionError("exact=True would need too large a dense matrix here. Leave exact unset.")
        return ExactProjection(self.solver, self.regressors) if cheap or exact else None

    def residualize(self, block: Floats, tol: float, coefficients: bool = False) -> tuple[Floats, list[Floats]]:
        """Project in place. Returns the coordinates on the basis and, if asked, the effects before regressors."""
        coordinates = products(block, self.basis, self.solver.weights)
        found = self.solver.project(block, tol=tol, coefficients=coefficients).coefficients
        for column, own in zip(block, coordinates, strict=True) if len(self.basis) else ():
            column -= combine(own, self.basis)
        return coordinates, found


@dataclass(frozen=True, eq=False, kw_only=True)
class Slack:
    """One less the leverage, in forms whose reciprocals are unbiased even when simulated."""

    of_rows: Floats
    of_blocks: Floats | None = None  # for each block's mean
    within_blocks: Floats | None = None  # summed over the deviations from that mean


def exact_slack(projection: ExactProjection, blocks: Groups | None) -> Slack:
    rows = 1 - projection.leverages()
    if blocks is None:
        return Slack(of_rows=rows)
    means = 1 - projection.block_leverages(blocks)
    return Slack(of_rows=rows, of_blocks=means, within_blocks=blocks.sums(rows) - means)


def probed_squares(
    design: FullDesign, blocks: Groups | None, numbers: Sequence[int], seed: int, tick: Callable[[], None]
) -> list[Floats]:
    """Squared fitted values and residuals of normal probes, summed over the draws: by row, and by block mean."""
    keys, weights, root = design.keys(), design.weights, np.sqrt(design.weights)
    squares = [np.zeros((2, len(keys)))] + ([] if blocks is None else [np.zeros((2, blocks.size))])
    fitted, residual = np.empty((2, DRAWS_PER_BLOCK, len(keys)))
    for number in numbers:
        normals(keys, seed, number, out=fitted)
        if design.solver.weights is not None:
            fitted /= root
        residual[:] = fitted
        design.residualize(residual, _PROBE_TOL)
        fitted -= residual
        for position, part in enumerate((fitted, residual)):
            squares[0][position] += np.einsum("dn,dn->n", part, part)
            if blocks is not None:
                sums = blocks.sums(part, design.solver.weights)
                squares[1][position] += np.einsum("dn,dn->n", sums, sums)
        stop_if_abandoned()
        tick()
    squares[0] *= weights
    if blocks is not None:
        squares[1] /= blocks.sums(weights)
    return squares


def probed_slack(squares: list[Floats], blocks: Groups | None, draws: int) -> Slack:
    """Fitted values and residuals of normal probes are independent, so the ratio of their squares is an F
    variate with a known mean. That removes the bias of dividing by an estimate."""

    def share(parts: Floats, df: float | Floats) -> Floats:
        fitted, residual = np.maximum(parts, 0)
        total = residual + fitted * (1 - 2 / df)
        return residual / np.where(total > 0, total, 1)

    rows = share(squares[0], draws)
    if blocks is None:
        return Slack(of_rows=rows)
    free = blocks.counts() - 1
    deviations = blocks.sums(squares[0]) - squares[1]
    return Slack(
        of_rows=rows,
        of_blocks=share(squares[1], draws),
        within_blocks=free * share(deviations, draws * np.maximum(free, 1)),
    )


def row_slack(fit: Fit, probing: Probing) -> Floats:
    """One less the leverage of each row; with frequency weights, of each of its copies."""
    design = FullDesign.of(fit, "HC2 or HC3")
    if not design.solver.terms:
        slack = 1 - design.weights * np.einsum("kn,kn->n", design.basis, design.basis)
    elif projection := design.exact_projection(probing.exact):
        slack = exact_slack(projection, None).of_rows
    else:
        design.keys()
        with Progress("Leverages", probing.blocks, probing.progress) as bar:
            folds = in_parallel(
                lambda fold: probed_squares(design, None, fold, probing.seed, bar.advance), probing.folds()
            )
        slack = probed_slack(
            [np.sum([fold[0] for fold in folds], axis=0)], None, probing.blocks * DRAWS_PER_BLOCK
        ).of_rows
    return per_copy(slack, fit.sample.frequency)


def per_copy(slack: Floats, frequency: Floats | None) -> Floats:
    return slack if frequency is None else 1 - (1 - slack) / frequency
