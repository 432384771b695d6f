"""What `keep=` cost: the sample beside the one that keep="all" would have given."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility.moves import Moves
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.sample import Sample


def before_and_after(sample: Sample) -> pd.DataFrame:
    """Counts, and then the outcome's weighted mean and variance."""
    before = sample
    if sample.options.keep != "all":
        before = build_sample(sample.formula, sample.scope, replace(sample.options, keep="all"), sample.required)
    return pd.DataFrame({"Before": _describe(before), "After": _describe(sample)})


def _describe(sample: Sample) -> dict[str, float]:
    workers, firms = sample.workers_and_firms("The table of what keep= cost")
    outcome = sample.outcome.array(sample.size)
    if sample.limits is not None:
        outcome = np.clip(outcome, sample.limits.lower, sample.limits.upper)
    mean = float(np.average(outcome, weights=sample.weights))
    return {
        "Rows": sample.size,
        "Workers": workers.size,
        "Firms": firms.size,
        "Movers": int(Moves.count(workers, firms).is_mover.sum()),
        f"Mean of {sample.outcome.name}": mean,
        f"Variance of {sample.outcome.name}": float(np.average((outcome - mean) ** 2, weights=sample.weights)),
    }
