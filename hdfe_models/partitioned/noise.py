"""The homoskedastic correction (Andrews, Gill, Schank and Upward 2008), from sums over the partitions.

Let Z hold the shared effects' dummies, P take means within the primary effect, G = Z'WZ and S = Z'W(I - P)Z. With
errors e of variance σ²W⁻¹, the noise in the estimates has three independent sources:

    the primary levels' mean errors Pe     add σ² (levels - 1) / ΣW to the primary effect's variance
    the slopes, with covariance σ² `unscaled`, move every effect through the regressors' own effects
    ψ = S⁻ Z'W(I - P)e                     moves the shared effects by Zψ, and the primary one by -PZψ

The first two are exact. Once ψ is centred, the covariances from the third are blocks of ψ'Gψ and ψ'(G - S)ψ, so the
driver needs no rows for them. Their means come from S⁻ where that is small, and otherwise from random errors.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.analysis.limited_mobility.correction import Corrected
from hdfe_models.core.draws import DRAWS_PER_BLOCK, signs
from hdfe_models.core.linalg import generalized_inverse
from hdfe_models.core.progress import Progress
from hdfe_models.core.runtime import chunks
from hdfe_models.core.types import Floats, Keys, or_ones
from hdfe_models.errors import OptionError
from hdfe_models.partitioned import blocks
from hdfe_models.partitioned.fit import PartitionedFit
from hdfe_models.partitioned.plan import Factors
from hdfe_models.partitioned.shuffle import label_hashes, mixed
from hdfe_models.solver.elimination import to_block
from hdfe_models.solver.reduced import Precision

# The fit in memory does not count up to 64 levels of small effects, so these limits leave room for them.
_MOST_CHEAP_LEVELS, _MOST_EXACT_LEVELS = 3064, 20_064
_PROBE_TOL = 1e-4
_MOST_VALUES_PER_PASS = 2**24
_DENSE_COLUMNS = 256


def homoskedastic_bias(fit: PartitionedFit, parts: Mapping[str, Members], probing: Probing) -> Corrected:
    sample = fit.sample
    unknowns = sum(sample.sizes[factors] for factors in list(sample.active.values())[1:])
    if probing.exact and unknowns > _MOST_EXACT_LEVELS:
        raise OptionError("exact=True would need too large a dense matrix here. Leave exact unset.")
    is_exact = unknowns <= _MOST_CHEAP_LEVELS if probing.exact is None else probing.exact
    draws, shares = 0, np.ones(1)
    if not unknowns:
        of_effects = np.zeros((1, 1, 1))
    elif is_exact:
        of_effects = _SharedNoise(fit).exact()[None]
    else:
        by_block, folds = _SharedNoise(fit).probed(probing), probing.folds()
        of_effects = np.array([by_block[fold].mean(axis=0) for fold in folds])
        draws, shares = probing.blocks * DRAWS_PER_BLOCK, np.array([len(fold) for fold in folds]) / probing.blocks
    of_effects[:, 0, 0] += sample.sizes[sample.plan.primary] - 1
    membership = np.array([[name in members.effects for name in sample.active] for members in parts.values()], float)
    weight = fit.regression.basis.moments.weight
    bias = membership @ of_effects @ membership.T / weight + _through_slopes(fit, parts)
    scale = fit.regression.rss / (sample.nobs - sample.rank() - len(fit.regression.kept))
    return Corrected(
        bias=scale * bias[:, None],
        shares=shares,
        draws=draws,
        errors=None,
        notes=[f"The correction uses {draws} random draws." if draws else "The correction is exact."],
    )


def _through_slopes(fit: PartitionedFit, parts: Mapping[str, Members]) -> Floats:
    """Each column of `to_params` is one independent error in the slopes, of unit variance."""
    regression, total = fit.regression, np.zeros((len(parts), len(parts)))
    errors = np.zeros((len(regression.kept), len(fit.names)))
    errors[:, regression.kept] = -regression.to_params.T
    if len(errors):
        total += fit.covariances([fit.recovery(error) for error in errors], parts).sum(axis=0)[:-1, :-1]
    return total


class _SharedNoise:
    """ΣW times the covariances that ψ puts between the effects, the primary first, per unit of σ²."""

    def __init__(self, fit: PartitionedFit) -> None:
        sample = fit.sample
        self._fit, self._system = fit, fit.reduced_system()
        shared = list(sample.active.values())[1:]
        self._totals = np.concatenate([sample.totals[factors] for factors in shared])
        self._spans = list(fit.spans.values())
        self._crossed = sample.runner.fold(sample.map(_cross_products, effects=shared)) if len(shared) > 1 else {}

    def exact(self) -> Floats:
        schur = self._system.schur.matrix()
        covariance = generalized_inverse(schur.toarray(), self._totals)[0]
        self._fit.center(covariance)
        self._fit.center(covariance.T)
        size = len(covariance)
        total = np.zeros((len(self._spans) + 1,) * 2)
        for columns in chunks(size, _DENSE_COLUMNS):
            right = np.ascontiguousarray(covariance[:, columns])
            total += self._products(np.eye(size, right.shape[1], -columns.start), right, schur @ right)
        return total

    def probed(self, probing: Probing) -> Floats:
        """One estimate for each block of draws."""
        fit, sample, system = self._fit, self._fit.sample, self._system
        keys = {factors: label_hashes(sample.labels[factors]) for factors in list(sample.active.values())[1:]}
        per_pass, estimates = max(_MOST_VALUES_PER_PASS // (DRAWS_PER_BLOCK * system.size), 1), []
        precision = Precision(tol=_PROBE_TOL, maxiter=fit.precision.maxiter)
        with Progress("Bias correction", show=probing.progress) as bar:
            for batch in chunks(probing.blocks, per_pass):
                numbers = range(probing.blocks)[batch]
                tasks = sample.map(_random_scores, projector=fit.bare, keys=keys, seed=probing.seed, numbers=numbers)
                for scores in sample.runner.fold(tasks):
                    noise = system.solve_checked(to_block(scores.T, DRAWS_PER_BLOCK), precision)
                    fit.center(noise.T)
                    within = np.empty_like(noise)
                    system.multiply(noise, within)
                    estimates.append(self._products(noise, noise, within) / DRAWS_PER_BLOCK)
                    bar.advance()
        return np.array(estimates)

    def _products(self, left: Floats, right: Floats, within: Floats) -> Floats:
        """Summed over the columns, for ψ = left on one side and ψ = right on the other; `within` is S right."""
        spans = self._spans
        shared = np.diag([np.vdot(left[span] * self._totals[span, None], right[span]) for span in spans])
        for (one, two), crossed in self._crossed.items():
            shared[one, two] = np.vdot(left[spans[one]], crossed @ right[spans[two]])
            shared[two, one] = np.vdot(left[spans[two]], crossed.T @ right[spans[one]])
        between = shared.sum(axis=1) - [np.vdot(left[span], within[span]) for span in spans]
        return np.block([[between.sum(), -between], [-between[:, None], (shared + shared.T) / 2]])


def _cross_products(block: blocks.Block, effects: Sequence[Factors]) -> dict[tuple[int, int], sparse.csr_array]:
    """The blocks of G off its diagonal."""
    groups, weights = blocks.effect_groups(block, effects), or_ones(block.weights, block.columns.shape[1])
    return {
        (one, two): sparse.csr_array((weights, (left.codes, right.codes)), shape=(left.size, right.size))
        for (one, left), (two, right) in combinations(enumerate(groups), 2)
    }


def _random_scores(
    block: blocks.Block, projector: blocks.Projector, keys: Mapping[Factors, Keys], seed: int, numbers: range
) -> Floats:
    """Z'W(I - P)e for each numbered block of draws.

    Rows that share all their effects share a draw, which their ids decide. So it is the same however the frame is
    cut, and in a partition that was rebuilt.
    """
    cells = primary = block.groups[next(iter(projector.effects.values()))]
    row_keys = label_hashes(block.primary_labels)[primary.codes]
    for factors, of_levels in keys.items():
        cells = cells.cross(block.groups[factors])
        row_keys = mixed(row_keys, of_levels[block.groups[factors].codes])
    spread, elimination = cells.totals(block.weights)[cells.codes] ** -0.5, projector.elimination(block)
    return np.array(
        [elimination.sweep(signs(row_keys, seed, number) * spread, DRAWS_PER_BLOCK).rhs for number in numbers]
    )
