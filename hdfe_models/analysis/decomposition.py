"""The variance of the outcome, split among regressors, effects and the residual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdfe_models.analysis.fit import Fit
from hdfe_models.analysis.limited_mobility import Correction, limited_mobility_bias
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import OptionError, suggest
from hdfe_models.sample.columns import Column, linear_index
from hdfe_models.sample.engines import INTERCEPT

RESIDUAL, REGRESSORS = "residual", "regressors"


@dataclass
class Members:
    """What one named part consists of."""

    columns: list[int] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)


def assign(
    groups: Mapping[str, str | Sequence[str]] | None,
    columns: Mapping[int, Column],
    effects: Iterable[str],
    ignorable: Iterable[str] = (),
    by_term: bool = False,
) -> dict[str, Members]:
    """The user's groups, then what they leave: each effect alone, and the regressors together or by term."""
    parts: dict[str, Members] = {}
    effects, ignorable = list(effects), set(ignorable)
    taken: set[int | str] = set()
    for title, names in (groups or {}).items():
        members = parts[title] = Members()
        for name in [names] if isinstance(names, str) else names:
            found = [position for position, column in columns.items() if name in (column.name, column.term)]
            if not found and name not in effects and name not in ignorable:
                known = dict.fromkeys([*(column.term for column in columns.values()), *effects])
                raise OptionError(
                    f"groups names {name!r}, which is not among the terms to split. {suggest(name, known)}"
                )
            items: list[int | str] = [*found] or ([name] if name in effects else [])
            if taken.intersection(items):
                raise OptionError(f"{name!r} is in two groups. Put it in one.")
            taken.update(items)
            members.columns += found
            members.effects += [name] if items and not found else []
    rest: dict[str, Members] = {}
    for position, column in columns.items():
        if position not in taken:
            title = column.term if by_term else f"other {REGRESSORS}" if groups else REGRESSORS
            rest.setdefault(title, Members()).columns.append(position)
    for name in effects:
        if name not in taken:
            rest.setdefault(name, Members()).effects.append(name)
    if clash := parts.keys() & {*rest, RESIDUAL} or rest.keys() & {RESIDUAL}:
        raise OptionError(f"The name {clash.pop()!r} is taken by another part. Choose another name in groups=.")
    return parts | rest


def parts_of(fit: Fit, groups: Mapping[str, str | Sequence[str]] | None) -> dict[str, Members]:
    columns = {position: column for position, column in enumerate(fit.columns) if column.name != INTERCEPT}
    return assign(
        groups, columns, fit.terms, (name for column in fit.explanatory for name in (column.name, column.term))
    )


def row_values(fit: Fit, parts: Mapping[str, Members]) -> tuple[dict[str, Floats], Floats | None]:
    """Each part by row, and the variance of each row's error that censoring hides."""
    values, columns = {}, fit.columns
    for title, members in parts.items():
        own = [columns[position] for position in members.columns]
        values[title] = linear_index(own, fit.estimate.params[members.columns], fit.sample.size)
        for name in members.effects:
            values[title] += fit.terms[name].expand(fit.effects[name])
    values[RESIDUAL], hidden = fit.latent_errors()
    return values, hidden


def covariance(
    values: Mapping[str, Floats],
    hidden: Floats | None,
    weights: Floats | None,
    units: Groups | None,
    unit_weights: bool,
) -> Floats:
    """Across rows, or across the units' means: each unit once, or with `unit_weights` by its total weight."""
    columns = np.array(list(values.values()))
    if units is not None:
        totals = units.totals(weights)
        if hidden is not None:
            hidden = units.sums(hidden, or_ones(weights, len(hidden)) ** 2) / totals**2
        columns, weights = units.means(columns, weights), totals if unit_weights else None
    columns -= np.array([np.average(column, weights=weights) for column in columns])[:, None]
    matrix = gram(columns, weights) / (columns.shape[1] if weights is None else weights.sum())
    if hidden is not None:
        matrix[-1, -1] += np.average(hidden, weights=weights)
    absent = matrix.diagonal() < 1e-14 * matrix.trace()  # such as the residual's means by worker
    matrix[absent] = matrix[:, absent] = 0
    return matrix


def implied_by_variances(matrix: Floats, fit: Fit, parts: Mapping[str, Members]) -> Floats:
    """BLUPs are shrunk, so their spread understates the effects'. The variance components replace it."""
    matrix, sample = matrix.copy(), fit.sample
    variances = {len(parts): fit.variances[RESIDUAL] * sample.nobs / or_ones(sample.weights, sample.size).sum()}
    for position, (title, members) in enumerate(parts.items()):
        if random := [name for name in members.effects if name in fit.blups]:
            if members.columns or random != members.effects:
                raise OptionError(f"The group {title!r} mixes random effects with other terms. Keep them apart.")
            variances[position] = sum(fit.variances[name] for name in random)
    for position, variance in variances.items():
        matrix[position] = matrix[:, position] = 0
        matrix[position, position] = variance
    return matrix


def correct(
    matrix: Floats, fit: Fit, parts: Mapping[str, Members], correction: Correction
) -> tuple[Floats, Floats, int]:
    """The corrected covariance, its simulation error, and the number of draws."""
    with_columns = [title for title, members in parts.items() if members.columns]
    bias = limited_mobility_bias(fit, correction, [parts[title].columns for title in with_columns])
    membership = np.array(
        [
            [name in members.effects for name in bias.names] + [title == other for other in with_columns]
            for title, members in parts.items()
        ],
        float,
    )
    replicates = np.zeros((len(bias.replicates), *matrix.shape))
    replicates[:, :-1, :-1] = membership @ bias.replicates @ membership.T
    # The noise in the fitted parts is what the residual lost.
    replicates[:, -1, -1] = -replicates.sum(axis=(1, 2))
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)) if bias.draws else np.zeros(matrix.shape)
    return matrix - replicates.mean(axis=0), error, bias.draws


def describe(
    values: Mapping[str, Floats],
    hidden: Mapping[str, Floats],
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
            variances = groups.means((column - means[groups.codes]) ** 2 + hidden.get(title, 0), weights)
            rows[title] = np.column_stack([means, np.sqrt(variances)]).ravel()
        columns = pd.MultiIndex.from_tuples([(name, statistic) for name in names for statistic in ("mean", "sd")])
        frames.append(pd.DataFrame(list(rows.values()), index=list(rows), columns=columns))
    return pd.concat(frames, axis=1)
