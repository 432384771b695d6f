"""An effect's share of the full fit, and the weights that the base model puts on its levels.

A match effect is split by eq. 13-14 of Carneiro, Portugal, Raposo and Rodrigues (2021): it is regressed on the base
model with worker and firm effects, and match quality is what those two leave of it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hdfe_models.analysis.gelbach.setup import MATCH_QUALITY, AddedEffects
from hdfe_models.core.linalg import products
from hdfe_models.core.types import Floats, weighted
from hdfe_models.estimators.problem import Problem
from hdfe_models.fits.base import Fit, LeastSquaresFit
from hdfe_models.solver.functionals import effect_functionals

NOISE_TOL = 1e-4  # these solves serve the standard errors alone


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectPart:
    values: Floats  # by row
    level_weights: dict[str, Floats]  # the part is their product with the full model's effects
    scores: list[tuple[Floats, Floats]] = field(default_factory=list)  # the influence of a second regression


def plain_effect(fit: Fit, name: str, functionals: Floats) -> EffectPart:
    """An effect comes with those that it spans, as the data cannot tell them apart."""
    spanned = [other for other, spanning in fit.structure.spanned.items() if spanning == name]
    values = fit.terms[name].expand(fit.effects[name])
    for other in spanned:
        values += fit.terms[other].expand(fit.effects[other])
    level_weights = {term: fit.terms[term].sums(functionals, None) for term in [name, *spanned]}
    return EffectPart(values=values, level_weights=level_weights)


def split_match(fit: Fit, base: LeastSquaresFit, effects: AddedEffects, functionals: Floats) -> dict[str, EffectPart]:
    assert effects.match is not None
    sample, match = base.sample, plain_effect(fit, effects.match, functionals)
    others = [term for term in base.terms.values() if term.name not in {side.name for side in effects.sides}]
    regressors = sample.stack(base.columns)
    two_way = Problem(
        columns=np.vstack([regressors, match.values]),
        terms=[*effects.sides, *others],
        weights=sample.weights,
        precision=base.solver.precision,
    ).solve()
    regressors = regressors[two_way.regression.kept]
    side_effects = two_way.structure.recover(two_way.solver, match.values - two_way.regression.params @ regressors)
    to_slopes, residual = weighted(two_way.functionals(), sample.weights), two_way.residual()

    parts, quality = {}, match
    for side in effects.sides:
        rows = effect_functionals(
            two_way.structure, two_way.solver, {side.name: side.sums(functionals, None)}, NOISE_TOL
        )
        if len(regressors):
            rows -= products(rows, regressors) @ to_slopes
        part = parts[side.name] = EffectPart(
            values=side.expand(side_effects[side.name]),
            level_weights={name: fit.terms[name].sums(rows, None) for name in match.level_weights},
            scores=[(rows, residual)],
        )
        quality = replace(
            quality,
            values=quality.values - part.values,
            level_weights={name: left - part.level_weights[name] for name, left in quality.level_weights.items()},
            scores=[*quality.scores, (rows, -residual)],
        )
    return parts | {MATCH_QUALITY: quality}
