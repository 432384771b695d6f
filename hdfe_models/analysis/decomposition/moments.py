"""Means and covariances of the parts of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import OptionError
from hdfe_models.fits.base import Fit


def covariance(
    values: Mapping[str, Floats],
    weights: Floats | None,
    units: Groups | None,
    unit_weights: bool,
) -> Floats:
    """Across rows, or across the units' means: each unit once, or with `unit_weights` by its total weight."""
    columns = np.array(list(values.values()))
    if units is not None:
        totals = units.totals(weights)
        columns, weights = units.means(columns, weights), totals if unit_weights else None
    columns -= np.array([np.average(column, weights=weights) for column in columns])[:, None]
    matrix = gram(columns, weights) / (columns.shape[1] if weights is None else weights.sum())
    absent = matrix.diagonal() < 1e-14 * matrix.trace()  # such as the residual's means by worker
    matrix[absent] = matrix[:, absent] = 0
    return matrix


def implied_by_variances(matrix: Floats, fit: Fit, parts: Mapping[str, Members]) -> Floats:
    """BLUPs are shrunk, so their spread understates the effects'. The variance components replace it."""
    matrix, sample, of_effects = matrix.copy(), fit.sample, fit.variances_of_effects()
    variances: dict[int, float] = {
        len(parts): fit.estimate.statistics["scale"] * sample.nobs / or_ones(sample.weights, sample.size).sum()
    }
    for position, (title, members) in enumerate(parts.items()):
        if random := [name for name in members.effects if name in of_effects]:
            if members.columns or random != members.effects:
                raise OptionError(f"The group {title!r} mixes random effects with other terms. Keep them apart.")
            variances[position] = sum(of_effects[name] for name in random)
    for position, variance in variances.items():
        matrix[position] = matrix[:, position] = 0
        matrix[position, position] = variance
    return matrix


def describe(
    values: Mapping[str, Floats],
    weights: Floats | None,
    by: Groups | None,
    titles: Sequence[object],
) -> pd.DataFrame:
    """Means and standard deviations within each subgroup, and over all rows."""
    everyone = Groups(np.zeros(len(next(iter(values.values()))), np.int32), 1)
    frames = []
    for groups, names in [*([] if by is None else [(by, titles)]), (everyone, ["All"])]:
        rows = {}
        for title, column in values.items():
            means = groups.means(column, weights)
            variances = groups.means((column - means[groups.codes]) ** 2, weights)
            rows[title] = np.column_stack([means, np.sqrt(variances)]).ravel()
        columns = pd.MultiIndex.from_tuples([(name, statistic) for name in names for statistic in ("mean", "sd")])
        frames.append(pd.DataFrame(list(rows.values()), index=list(rows), columns=columns))
    return pd.concat(frames, axis=1)
