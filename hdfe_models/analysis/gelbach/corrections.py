"""What a dynamic correction adds to the decomposition.

The effects are those of the whole sample at the corrected slopes, so no subsample's normalisation enters. The residual
at those slopes is not orthogonal to the lag. That is noise which least squares put into the units' effects, and it goes
back to their part. So does the correction of the base model, which Carneiro, Portugal, Raposo and Rodrigues (2021)
make by the full model's method.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from numpy.polynomial.polynomial import polyval

from hdfe_models.analysis.dynamics.bootstrap import bootstrap
from hdfe_models.analysis.dynamics.hahn_kuersteiner import hahn_kuersteiner
from hdfe_models.analysis.dynamics.jackknife import jackknife
from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel, outcome_lags, unit_effects
from hdfe_models.analysis.dynamics.moment_equation import moment, one_way_trace
from hdfe_models.analysis.gelbach.setup import MATCH_QUALITY, AddedEffects
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import or_ones
from hdfe_models.fits.base import Fit, LeastSquaresFit


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """The keywords of `bias_correct` that cannot be read off a corrected fit."""

    draws: int = 399
    start: str = "observed"
    seed: int = 0
    progress: bool | None = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Resampling":
        return cls(**{field.name: keywords[field.name] for field in fields(cls) if field.name in keywords})


def corrected_base(base: LeastSquaresFit, full: CorrectedFit, resampling: Resampling) -> tuple[Fit, str]:
    """The base model under the full one's correction, and how to say so."""
    model = DynamicModel(base, outcome_lags(base))
    if not model.lags:
        return base, "has no lagged outcome, and needs no correction"
    if full.correction == "jackknife":
        return jackknife(model, lambda: None), "is jackknifed too"
    if full.correction == "hk":
        (lag,) = outcome_lags(full)
        before, after = full.uncorrected.estimate.params[lag], full.estimate.params[lag]
        fit, periods = hahn_kuersteiner(model, (1 + before) / (after - before))
        return fit, f"is corrected too, with T = {periods:g}"
    if full.correction == "bootstrap":
        draws, start, seed = resampling.draws, resampling.start, resampling.seed
        with Progress("Bootstrap of the base model", draws, resampling.progress) as bar:
            fit = bootstrap(model, draws, start, seed, bar.advance)
        return fit, f"is corrected too, with {draws} draws from the {start} start, seed {seed}"
    if unit_effects(base):
        return moment(model, resampling.seed), "is corrected too"
    return base, "has no unit effects, and needs no correction"


def residual_shares(full: CorrectedFit, effects: AddedEffects) -> dict[str, float]:
    """Whose noise the corrected residual is, the effect that takes the rest first; empty if the base has them all.

    Of a match effect's noise, the worker's share is the share of its trace.
    """
    plain = full.uncorrected
    unit = unit_effects(plain)[0]
    if unit.name != effects.match:
        return {unit.name: 1.0} if unit.name in effects.levels else {}
    model = DynamicModel(plain, outcome_lags(plain))
    name, units = model.units
    if name not in effects.levels:
        return {MATCH_QUALITY: 1.0}
    weights, rho = or_ones(plain.sample.weights, plain.sample.size), full.estimate.params[list(model.lags)].sum()
    worker, match = (polyval(rho, one_way_trace(model.careers, groups, weights)[0]) for groups in (units, unit.groups))
    return {name: float(worker / match), MATCH_QUALITY: float(1 - worker / match)}
