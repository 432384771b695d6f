"""A Poisson model's index on new rows, with their own offset."""

from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.prediction.new_data import predict
from hdfe_models.errors import OptionError
from hdfe_models.fits.poisson import PoissonFit, options_of
from hdfe_models.sample.poisson import PoissonOptions


def predict_index(fit: PoissonFit, data: Any, offset: Any, exposure: Any) -> pd.Series:
    """`offset` and `exposure` replace the model's."""
    replaced = PoissonOptions(offset=offset, exposure=exposure).offsets
    if data is None:
        if replaced:
            raise OptionError(
                f"{next(iter(replaced))}= goes with new data. Pass the frame too, as in predict(df, ...)."
            )
        return fit.sample.series(fit.log_mean, "linear")
    fitted = options_of(fit.sample).offsets
    for role, given in fitted.items():
        if role not in replaced and not isinstance(given, str):
            raise OptionError(f"The model's {role} was an array, so new data needs its own. Pass {role}= to predict.")
    prediction = predict(fit, data)
    total = PoissonOptions(**(fitted | replaced)).total_offset(prediction.scope, ~np.isnan(prediction.values))
    return prediction.series(None if total is None else prediction.values + total)
