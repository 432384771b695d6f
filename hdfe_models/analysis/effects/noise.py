"""The estimation noise of a least-squares fit's normalised effects.

A combination of effects is a'y, with the slopes estimated too, so its variance is a'Ωa (Kline, Saggio and Sølvsten
2020). Each estimate of Ω here is left @ right'. A level's variance is then Σ (a'left)(a'right) over the columns, or,
where one solve per level is too dear, the mean of effect(left v) effect(right v) over random signs v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.limited_mobility.design import CollapsedDesign, indicators
from hdfe_models.analysis.limited_mobility.errors import LeaveOutErrors, estimate_errors
from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys, signs
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, Keys
from hdfe_models.errors import UnsupportedError
from hdfe_models.fits.base import Fit

MOST_EXACT = 20_000_000  # levels times rows
_BATCH = 2_000_000  # entries of a held at once
_DRAW_TOL = 1e-6
_STREAM = 15  # keeps these draws apart from those behind the leverages
_NOTABLE_SHARE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelVariances:
    values: Floats
    draws: int  # zero if exact


@dataclass(frozen=True, eq=False, kw_only=True)
class Combinations:
    covariance: Floats
    notes: list[str]


class Noise:
    """With `robust`, errors have any variance, and any correlation within a match if the model has matches."""

    def __init__(self, fit: Fit, purpose: str, probing: Probing, robust: bool = True) -> None:
        self.fit, self.probing = fit.least_squares(purpose), probing
        structure, sample = fit.structure, fit.sample
        if structure.slopes or structure.spanned or not structure.intercepts:
            raise UnsupportedError(
                f"{purpose} needs plain effects, with no slopes and none nested in another. "
                "Write them as in '| worker + firm + year'."
            )
        self.unit, blocks = "match" if len(sample.network) > 1 else "row", None
        if robust and self.unit == "match":
            blocks = Groups.cross(*sample.workers_and_firms(purpose))
        elif robust:
            blocks = Groups(np.arange(sample.size, dtype=np.int32), sample.size)
        self.design = CollapsedDesign(self.fit, blocks)

    @cached_property
    def errors(self) -> LeaveOutErrors:
        projection = self.design.exact_projection(self.probing.exact)
        return estimate_errors(self.design, self.probing, projection, by_row=self.unit == "row")

    def steady(self, effect: str, level_weights: Floats) -> Floats:
        """The covariance of level_weights @ effects, from the fit's residuals times the leave-out ones."""
        return self.errors.steady_covariance(self.design.functional({effect: level_weights}))

    def unbiased(self, effect: str, level_weights: Floats) -> Combinations:
        """The same from the leave-out estimate of Ω."""
        errors, notes = self.errors, []
        rows = self.design.functional({effect: level_weights})
        covariance, steady = errors.covariance(rows), errors.steady_covariance(rows)
        scale = np.sqrt(np.where(steady.diagonal() > 0, steady.diagonal(), 1))
        if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < -1e-9:
            covariance = steady
            notes.append("The unbiased covariance was not positive, so one from the residuals alone stands in.")
        first = errors.left.shape[1] - len(errors.stand_in_blocks)
        stood_in = np.sum((rows @ errors.left[:, first:]) * (rows @ errors.right[:, first:]), axis=1)
        if (share := float(np.max(stood_in / scale**2))) > _NOTABLE_SHARE:
            notes.append(
                f"Up to {min(share, 1):.0%} of a variance comes from a {self.unit} that cannot be left out, such as a "
                "stayer's. That part is too small if errors are persistent."
            )
        return Combinations(covariance=covariance, notes=notes)

    def classical_variances(self, effect: str, draws: int) -> LevelVariances:
        """For independent errors of variance σ² / weight."""
        root = sparse.diags_array(np.sqrt(self.fit.estimate.statistics["scale"] / self.design.weights), format="csr")
        return self._variances(effect, root, root, draws)

    def steady_variances(self, effect: str, draws: int) -> LevelVariances:
        """The diagonal of `steady` for single levels."""
        errors, blocks = self.errors, self.design.blocks
        assert blocks is not None
        left = sparse.hstack([indicators(blocks, self.fit.estimate.residual), errors.left[:, blocks.size :]], "csr")
        return self._variances(effect, left, errors.right, draws)

    def _variances(self, effect: str, left: sparse.csr_array, right: sparse.csr_array, draws: int) -> LevelVariances:
        levels, rows = self.fit.terms[effect].size, self.fit.sample.size
        if levels * rows > MOST_EXACT:
            return self._simulated(effect, left, right, draws)
        values, step = np.empty(levels), max(_BATCH // rows, DRAWS_PER_BLOCK)
        for start in range(0, levels, step):
            functionals = self.design.functional({effect: np.eye(min(step, levels - start), levels, start)})
            values[start : start + step] = np.einsum("lc,lc->l", functionals @ left, functionals @ right)
        return LevelVariances(values=np.maximum(values, 0), draws=0)

    def _simulated(self, effect: str, left: sparse.csr_array, right: sparse.csr_array, draws: int) -> LevelVariances:
        fit, blocks = self.fit, draws // DRAWS_PER_BLOCK
        keys = fit.sample.keys if left is right else self._column_keys()
        of_regressors = self._effects_of(fit.sample.stack(fit.columns), effect) if fit.columns else None

        def estimated(factor: sparse.csr_array, probes: Floats) -> Floats:
            outcomes = np.ascontiguousarray((factor @ probes.T).T)
            if of_regressors is None:
                return self._effects_of(outcomes, effect)
            slopes = (outcomes * self.design.weights) @ fit.stored[:-1].T @ fit.regression.bread.T
            return self._effects_of(outcomes, effect) - slopes @ of_regressors

        total = np.zeros(fit.terms[effect].size)
        for block in range(blocks):
            probes = signs(keys, self.probing.seed, _STREAM, block)
            one = estimated(left, probes)
            total += np.einsum("dl,dl->l", one, one if left is right else estimated(right, probes))
        return LevelVariances(values=np.maximum(total, 0) / (blocks * DRAWS_PER_BLOCK), draws=blocks * DRAWS_PER_BLOCK)

    def _column_keys(self) -> Keys:
        assert self.design.blocks is not None
        keys = distinct(group_keys(self.fit.sample.keys, self.design.blocks))
        return distinct(np.r_[keys, keys[self.errors.stand_in_blocks] * np.uint64(3)])

    def _effects_of(self, columns: Floats, effect: str) -> Floats:
        """Overwrites the columns."""
        coefficients = self.fit.solver.project(columns, coefficients=True, tol=_DRAW_TOL).coefficients
        return self.fit.structure.normalized(coefficients)[effect]
