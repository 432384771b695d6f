"""What a lagged outcome does to the models that have no correction for it."""

from hdfe_models.analysis.dynamics.model import has_dynamic_bias, outcome_lags, unit_effects
from hdfe_models.fits.base import Fit, terms_of

_NICKELL = "With a lagged outcome and unit effects, the slopes are biased in short panels (Nickell bias). "
_LINEAR_REMEDY = "The linear model's bias_correct() removes it, with all effects fixed."


def censored_lag_notes(fit: Fit) -> list[str]:
    notes = []
    if has_dynamic_bias(fit):
        notes.append(_NICKELL + "bias_correct() does not remove that bias from a censored model.")
    if outcome_lags(fit) and fit.estimate.statistics["censored_share"]:
        notes.append(
            "The lagged outcome enters as recorded, and is not completed. If it is the latent outcome that persists, "
            "a lag that is cut at the limit biases the slopes."
        )
    return notes


def random_effects_lag_notes(fit: Fit) -> list[str]:
    sample, panel = fit.sample, fit.sample.scope.panel
    if panel is None or not outcome_lags(fit):
        return []
    if unit_effects(fit):
        return [_NICKELL + _LINEAR_REMEDY]
    units = sample.groups(panel.names.unit)
    return [
        f"A lagged outcome is correlated with re({term.name}), which the model assumes away. So the slopes are biased "
        f"in short panels: the lag's usually upwards, where fixed effects have Nickell bias. {_LINEAR_REMEDY}"
        for term in terms_of(sample, random=True)
        if term.groups.within(units)
    ][:1]
