"""Completed outcomes as a frame, on the fit's own rows."""

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError, counted, warn
from hdfe_models.fits.base import Imputing
from hdfe_models.fits.censored import CensoredFit


def impute(fit: CensoredFit, imputing: Imputing) -> pd.DataFrame:
    sample, everyone = fit.sample, fit.latent.sample
    position = np.full(sample.frame.size, -1)
    position[everyone.rows] = np.arange(everyone.size)
    rows = position[sample.selection.alive]
    if rows.min() < 0:
        raise DataError("With the always-censored levels, keep= picks other rows. Fit with censored_levels='prior'.")
    outcome, notes = fit.latent.outcomes(imputing)
    if absent := np.count_nonzero(position >= 0) - len(rows):
        warn(
            f"The imputations lack the {counted(absent, 'row')} that went with the levels censored throughout, so the "
            "top of the distribution, or its bottom, is missing. Fit with censored_levels='prior' to have them."
        )
    columns = {f"{sample.outcome.name}_{number + 1}": outcome(number)[rows] for number in range(imputing.draws)}
    frame = pd.DataFrame(columns, sample.index)
    frame.attrs["notes"] = list(notes)
    return frame
