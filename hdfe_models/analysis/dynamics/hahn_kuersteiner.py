"""The analytic correction of Hahn and Kuersteiner (2002): ρ̃ = ρ̂ + (1 + ρ̂) / T.

The other slopes follow ρ̃ as least squares would have them. As in Carneiro, Portugal, Raposo and Rodrigues (2021),
T by default counts the sample's periods and those lost to the lag.
"""

import numpy as np

from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel, transformed


def hahn_kuersteiner(model: DynamicModel, periods: float | None) -> tuple[CorrectedFit, float]:
    if periods is None:
        seen = np.unique(model.careers.periods)
        periods = len(np.union1d(seen, seen - 1))
    (lag,) = model.lags
    direction, params = model.profile([lag])[:, 0] / periods, model.regression.params
    jacobian = np.eye(len(params))
    jacobian[:, lag] += direction
    sandwich = transformed(model.fit.estimate.sandwich, jacobian)
    return model.corrected("hk", params + direction * (1 + params[lag]), sandwich), periods
