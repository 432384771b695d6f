"""The functions of the slopes that two fits both estimate.

A fit that drops or absorbs a column moves that column's slope into its other coefficients. If the second fit's model
holds, with slopes β and fixed effects α, the first fit's coefficients have the mean

    loadings β + nuisance α

where `loadings` and `nuisance` write the second's columns in terms of the first's. So each combination c with
c' nuisance = 0 estimates c' loadings β, as the second fit does.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from hdfe_models.analysis.specification.pairs import Fitted, effect_probes, expand_in, fixed_effects
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import UnavailableError, warn
from hdfe_models.estimators.basis import ABSORBED
from hdfe_models.fits.base import Fit
from hdfe_models.report.record import ALIASES, Record
from hdfe_models.sample.engines import INTERCEPT

_DEPENDENT = 1e-6


class Contrasts(NamedTuple):
    """first @ one fit's params and second @ the other's estimate the same thing, row by row."""

    first: Floats
    second: Floats


def shared_functions(first: Fitted, second: Fitted, rows: Ints | None) -> Contrasts:
    """`rows` places the first fit's rows among the second's, where both are in memory."""
    if first.fit is None or second.fit is None or rows is None:
        loadings, nuisance = _from_records(first.record, second.record)
    else:
        loadings, nuisance = _from_rows(first.fit, second.fit, rows)
    # In standard errors, so that no regressor's unit counts.
    errors = [np.sqrt(side.record.covariance.matrix.diagonal()) for side in (first, second)]
    slopes = np.array([name != INTERCEPT for name in first.record.names], bool) & (errors[0] > 0)
    standardise = np.eye(len(slopes))[slopes] / errors[0][slopes, None]
    combinations = _annihilator(standardise @ nuisance) @ standardise
    # A slope that only the first fit has is compared with nothing.
    targets = combinations @ loadings * errors[1]
    targets[np.abs(targets) <= _DEPENDENT * (np.abs(combinations) @ np.abs(loadings) * errors[1])] = 0
    _, order, rank = _pivoted(_unit_columns(targets.T))
    combinations = combinations[np.sort(order[:rank])]
    return Contrasts(first=combinations, second=combinations @ loadings)


def _from_rows(first: Fit, second: Fit, rows: Ints) -> tuple[Floats, Floats]:
    positions = {column.name: position for position, column in enumerate(first.columns)}
    loadings, unmatched = np.zeros((len(positions), len(second.columns))), {}
    for position, column in enumerate(second.columns):
        values, namesake = column.array(second.sample.size)[rows], positions.get(column.name)
        if namesake is not None and np.array_equal(values, first.columns[namesake].array(len(rows))):
            loadings[namesake, position] = 1
        else:
            unmatched[position] = values
    lacking, nuisance = [], [np.empty((len(positions), 0))]
    if unmatched:
        expansion = expand_in(first, np.array(list(unmatched.values())))
        loadings[:, list(unmatched)] = expansion.loadings
        names = (second.columns[position].name for position in unmatched)
        lacking = [name for name, spanned in zip(names, expansion.spanned, strict=True) if not spanned]
    for name, probe in effect_probes(second, 1).items():
        expansion = expand_in(first, probe[:, rows])
        if not expansion.spanned.all():
            lacking.append(name)
        elif expansion.loadings.any():
            nuisance.append(expand_in(first, effect_probes(second, len(positions))[name][:, rows]).loadings)
    if lacking:
        warn(
            f"The consistent fit lacks {', '.join(lacking)}, so the Hausman test compares different models. "
            "Give both fits the same terms."
        )
    return loadings, np.hstack(nuisance)


def _from_records(first: Record, second: Record) -> tuple[Floats, Floats]:
    known = dict(zip(first.names, np.eye(len(first.names)), strict=True))
    if ALIASES in first.frames:
        known |= {name: column.to_numpy() for name, column in first.frames[ALIASES].items()}
    loadings, unknown = np.zeros((len(first.names), len(second.names))), []
    absorbed = fixed_effects(first)
    for position, name in enumerate(second.names):
        if name in known:
            loadings[:, position] = known[name]
        elif first.dropped.get(name, ABSORBED) != ABSORBED:
            raise UnavailableError(
                f"The consistent fit dropped {name}, and these results do not record which slopes took its place. "
                "Fit both models again on the same rows in memory, or leave that column out of both."
            )
        elif name not in (INTERCEPT, *first.dropped) and not any(_is_dummy(name, by) for by in absorbed.values()):
            unknown.append(name)
    for factors, effect in fixed_effects(second).items():
        if not any(factors <= finer for finer in absorbed) and not any(_is_dummy(name, effect) for name in known):
            unknown.append(effect)
    if unknown:
        warn(
            f"Only one fit has {', '.join(unknown)}. Without the same rows of both in memory, the Hausman test cannot "
            "check that their other slopes mean the same. Give both the same terms, or fit both again in memory."
        )
    is_absorbed = [second.dropped.get(name, ABSORBED) == ABSORBED and name not in second.names for name in known]
    return loadings, np.array(list(known.values())).reshape(len(known), len(first.names))[is_absorbed].T


def _is_dummy(name: str, effect: str) -> bool:
    return name.startswith((f"{effect}[", f"C({effect})[", f"C({effect},")) and "]:" not in name


def _unit_columns(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1)


def _pivoted(matrix: Floats) -> tuple[Floats, Ints, int]:
    """The triangle of a pivoted QR factorisation, its order of columns, and the rank."""
    if not matrix.size:
        return matrix, np.arange(matrix.shape[1]), 0
    upper, order = qr(matrix, mode="r", pivoting=True)
    return upper, order, int(np.count_nonzero(np.abs(upper.diagonal()) > _DEPENDENT))


def _annihilator(directions: Floats) -> Floats:
    """A basis of the rows c with c @ directions = 0, in which an untouched coefficient stays on its own."""
    upper, order, rank = _pivoted(_unit_columns(directions).T)
    basis = np.eye(len(directions))[order[rank:]]
    if rank and len(basis):
        weights = solve_triangular(upper[:rank, :rank], upper[:rank, rank:]).T
        basis[:, order[:rank]] = np.where(np.abs(weights) > _DEPENDENT, -weights, 0)
    return basis
