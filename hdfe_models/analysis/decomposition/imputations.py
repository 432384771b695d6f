"""One decomposition from those of several imputations, by Rubin's rules."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.figures import as_figures
from hdfe_models.analysis.decomposition.request import Decomposed, Split
from hdfe_models.analysis.limited_mobility.sampling_error import SamplingError
from hdfe_models.inference.imputations import between_imputations

_FEWEST_PROBES = 48


def for_imputation(split: Split, number: int, count: int) -> Split:
    """The imputations share out the probes, whose noise averages out with theirs."""
    if split.correction is None:
        return split
    probing = split.correction.probing
    draws = min(max(probing.draws // count, _FEWEST_PROBES), probing.draws)
    return replace(
        split,
        correction=replace(split.correction, probing=replace(probing, draws=draws, seed=probing.seed * count + number)),
    )


def pooled(each: list[Decomposed], notes: tuple[str, ...]) -> Decomposed:
    first, count = each[0], len(each)

    def mean(frames: list[pd.DataFrame | None]) -> pd.DataFrame | None:
        return None if frames[0] is None else sum(frames) / count  # type: ignore[arg-type]

    error = None
    if errors := [parts.sampling_error for parts in each if parts.sampling_error]:
        between = between_imputations(np.array([as_figures(parts.cov.to_numpy()) for parts in each]))
        error = SamplingError(
            linear=np.mean([within.linear for within in errors], axis=0) + between,
            quadratic=np.mean([within.quadratic for within in errors], axis=0),
        )
    return replace(
        first,
        cov=mean([parts.cov for parts in each]),
        plug_in=mean([parts.plug_in for parts in each]),
        moments=mean([parts.moments for parts in each]),
        estimates=tuple(parts.cov for parts in each),
        sampling_error=error,
        by_group={value: pooled([parts.by_group[value] for parts in each], notes) for value in first.by_group},
        notes=(*first.notes, *notes),
    )
