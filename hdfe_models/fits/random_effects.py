"""The random-effects family: REML and IFGLS, with or without control functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.estimators.estimate import log_weight_sum
from hdfe_models.estimators.mixed import MixedFit, Settings, fit_mixed
from hdfe_models.fits.base import Fit, problem_of, terms_of
from hdfe_models.fits.controls import ControlPart, Controls
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import match_levels
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision


@dataclass(eq=False, kw_only=True)
class RandomEffectsFit(Fit):
    has_t_tests = False

    blups: dict[str, Floats]
    variances: dict[str, float]  # of each random effect, and of the residual
    controls: ControlPart | None

    @cached_property
    def effects(self) -> dict[str, Floats]:
        effects = self._fixed_effects() | self.blups
        return {name: effects[name] for name in self.terms}

    def random_part(self) -> Floats:
        parts = [self.terms[name].expand(blups) for name, blups in self.blups.items()]
        if self.controls is not None:
            parts.append(self.controls.by_worker[self.sample.groups(self.controls.worker).codes])
        return np.sum(parts, axis=0)

    def predicted_controls(self, frame: Frame) -> Floats | float:
        if self.controls is None:
            return 0.0
        worker = (self.controls.worker,)
        return np.append(self.controls.by_worker, 0)[match_levels(self.sample.levels(worker), frame, worker)]

    def variances_of_effects(self) -> dict[str, float]:
        return {name: self.variances[name] for name in self.blups}


def fit_random_effects(
    sample: Sample, precision: Precision, settings: Settings
) -> tuple[RandomEffectsFit, MixedFit, Controls | None]:
    """The fit, and the working records that its report needs but that are too large to keep."""
    controls = Controls(sample) if sample.formula.endogenous else None
    columns, random = sample.explanatory + (controls.columns if controls else []), terms_of(sample, random=True)
    linear, outcome = problem_of(sample, precision, columns).solve(), sample.outcome.array(sample.size)
    mixed = fit_mixed(linear, random, outcome, sample.nobs, log_weight_sum(sample.weights, sample.frequency), settings)

    names = [term.name for term in random]
    variances = dict(zip([*names, "residual"], mixed.variances, strict=True))
    estimate, control_part = (
        controls.completed(mixed.estimate, columns, mixed.gls) if controls else (mixed.estimate, None)
    )
    fit = RandomEffectsFit(
        method="reml" if settings.restricted else "ifgls",
        sample=sample,
        structure=linear.structure,
        solver=linear.solver,
        estimate=estimate,
        explanatory=columns,
        blups={name: blups * (variances[name] > 0) for name, blups in zip(names, mixed.gls.blups, strict=True)},
        variances=variances,
        controls=control_part,
    )
    return fit, mixed, controls
