"""Standard errors of the normalised effects, level by level (Andrews, Schank and Upward 2004).

A robust variance of one level rests on that level's few movers, and is often far too small by chance. So it is never
allowed below the classical one.
"""

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.effects.noise import Noise
from hdfe_models.errors import UnsupportedError
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import Covariance
from hdfe_models.sample.ids import sorted_if_possible

_DRAWS = 256


class EffectErrors:
    """Each effect's errors are computed when first asked for."""

    def __init__(self, fit: Fit, covariance: Covariance, probing: Probing) -> None:
        self._is_robust = covariance.kind != "nonrobust"
        self._noise = Noise(fit, "effects_bse", probing, self._is_robust)
        if covariance.clusters and self._noise.unit == "row":
            raise UnsupportedError(
                "With clusters, effects_bse allows for correlation within a match, and so needs workers and firms. "
                "Pass network=('worker', 'firm') to the model, or fit with cov_type='HC1'."
            )
        self._computed: dict[str, pd.Series] = {}
        self.names = fit.terms

    @property
    def assumption(self) -> str:
        if not self._is_robust:
            return "independent errors of equal variance"
        if self._noise.unit == "row":
            return "independent errors of any variance"
        return "errors of any variance, correlated only within a match"

    def of(self, effect: str) -> pd.Series:
        if effect not in self._computed:
            noise, sample = self._noise, self._noise.fit.sample
            classical = noise.classical_variances(effect, _DRAWS)
            variances = classical.values
            if self._is_robust:
                variances = np.maximum(variances, noise.steady_variances(effect, _DRAWS).values)
            factors = next(term.factors for term in sample.formula.effects if term.name == effect)
            series = sorted_if_possible(pd.Series(np.sqrt(variances), sample.levels(factors), name=effect))
            series.attrs = {
                "assumes": self.assumption,
                "method": "simulated" if classical.draws else "exact",
                "simulation_error": (2 * classical.draws) ** -0.5 if classical.draws else 0.0,
            }
            self._computed[effect] = series
        return self._computed[effect]
