"""The gap in firm premiums between two groups, split as by Card, Cardoso and Kline (2016).

With s_g group g's shares of employment by firm, and ψ_g its firm effects less their mean in the reference firms,

    gap = s_a'ψ_a - s_b'ψ_b = (s_a - s_b)'ψ_b + s_a'(ψ_a - ψ_b) = (s_a - s_b)'ψ_a + s_b'(ψ_a - ψ_b),

each time as sorting plus pay-setting. The errors are those of the effects, with the shares held fixed and the two
fits independent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.effects.noise import Noise
from hdfe_models.core.groups import components
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import DataError, InputTypeError, UnsupportedError, counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.sample.frames import as_numbers

PARTS = ("gap", "sorting_b", "pay_setting_a", "sorting_a", "pay_setting_b")
# Each part in terms of a group's mean premium over a's jobs and over b's jobs: for a's premiums, then for b's.
_LOADINGS = np.array([[[1, 0], [0, 0], [1, 0], [1, -1], [0, 1]], [[0, -1], [1, -1], [-1, 0], [0, 0], [0, -1]]], float)


@dataclass(frozen=True, eq=False, kw_only=True)
class GapParts:
    values: Floats
    covariance: Floats
    firms: int
    reference_firms: int
    rows_used: tuple[int, ...]
    rows_left_out: tuple[int, ...]
    notes: list[str]


class _Group:
    def __init__(self, fit: Fit, probing: Probing) -> None:
        self.fit, self.noise = fit, Noise(fit, "premium_gap", probing)
        sample = fit.sample
        self.workers, self.firms = sample.workers_and_firms("premium_gap")
        self.effect = sample.network[1]
        if self.effect not in fit.terms:
            raise UnsupportedError(f"premium_gap needs an effect for {self.effect}. Add it, as in '| worker + firm'.")
        self.worker_ids = sample.levels(sample.factors(sample.network[0]))
        self.ids, self.employment = sample.levels(sample.factors(self.effect)), self.firms.totals(sample.weights)
        group_of = components(self.workers, self.firms).of_right
        by_size = pd.Series(self.firms.totals(sample.frequency)).groupby(group_of).sum()
        # Among mobility groups of equal size, the first id decides, and not the order of the rows.
        candidates = np.flatnonzero(np.isin(group_of, by_size.index[by_size == by_size.max()]))
        self.connected = np.flatnonzero(group_of == group_of[min(candidates, key=lambda code: str(self.ids[code]))])
        if len(by_size) == 1:
            fit.warn_if_incomparable("The gap in premiums")

    def flagged(self, column: str) -> Bools:
        sample = self.fit.sample
        numbers = as_numbers(sample.frame.column(column))
        flags = None if numbers is None else numbers[sample.rows].astype(float)
        if flags is None or not np.isin(flags, (0, 1)).all() or not self.firms.is_constant(flags):
            raise DataError(
                f"The reference column {column!r} must be True or False, and the same in all of a firm's rows. "
                "Recode it, or pass the reference firms' ids."
            )
        return flags[self.firms.first_rows()] == 1


def split_gap(fit_a: Fit, fit_b: Fit, reference: Any, probing: Probing) -> GapParts:
    groups = a, b = _Group(fit_a, probing), _Group(fit_b, probing)
    position = b.ids[b.connected].get_indexer(a.ids[a.connected])
    shared = [a.connected[position >= 0], b.connected[position[position >= 0]]]
    if len(shared[0]) < 2:
        raise DataError(
            "Fewer than two firms are connected for both groups. Check that both fits use the same firm ids, "
            "or class the firms with hm.classify_firms."
        )
    is_reference = _reference_firms(reference, a, b, shared)
    employment = np.array([group.employment[codes] for group, codes in zip(groups, shared, strict=True)])
    # One set of weights for both groups, or equal premiums would show as a gap in pay-setting.
    in_reference = employment.sum(axis=0) * is_reference
    contrasts = employment / employment.sum(axis=1, keepdims=True) - in_reference / in_reference.sum()

    values, covariance, notes, used = np.zeros(len(PARTS)), np.zeros((len(PARTS), len(PARTS))), [], []
    for group, codes, loadings in zip(groups, shared, _LOADINGS, strict=True):
        weights = np.zeros((2, group.firms.size))
        weights[:, codes] = contrasts
        means = group.noise.unbiased(group.effect, weights)
        values += loadings @ weights @ group.fit.effects[group.effect]
        covariance += loadings @ means.covariance @ loadings.T
        notes += means.notes
        used.append(int(group.firms.counts()[codes].sum()))
    if matches := _common_matches(a, b):
        notes.append(
            f"The fits have {counted(matches, 'pair')} of worker and firm ids in common. If those are the same people, "
            "the fits are not independent, and the errors do not hold. Fit on different workers."
        )
        warn(notes[-1])
    return GapParts(
        values=values,
        covariance=covariance,
        firms=len(is_reference),
        reference_firms=int(is_reference.sum()),
        rows_used=tuple(used),
        rows_left_out=tuple(group.fit.sample.size - rows for group, rows in zip(groups, used, strict=True)),
        notes=list(dict.fromkeys(notes)),
    )


def _common_matches(a: _Group, b: _Group) -> int:
    """Errors are taken to be independent between matches, so only a match in both fits ties them together."""
    worker_in_b = b.worker_ids.get_indexer(a.worker_ids)
    if (worker_in_b < 0).all():
        return 0
    workers, firms = worker_in_b[a.workers.codes], b.ids.get_indexer(a.ids)[a.firms.codes]
    of_a = (workers * b.firms.size + firms)[(workers >= 0) & (firms >= 0)]
    return len(np.intersect1d(of_a, b.workers.codes.astype(np.int64) * b.firms.size + b.firms.codes))


def _reference_firms(reference: Any, a: _Group, b: _Group, shared: list[Ints]) -> Bools:
    if isinstance(reference, str):
        is_reference = a.flagged(reference)[shared[0]]
        if (is_reference != b.flagged(reference)[shared[1]]).any():
            raise DataError(f"{reference!r} marks other firms in one fit than in the other. Define it by firm.")
    elif not pd.api.types.is_list_like(reference):
        raise InputTypeError("reference must be a list of firm ids, or the name of a True/False column.")
    else:
        ids = list(reference)
        if ids and isinstance(ids[0], bool | np.bool_):
            raise InputTypeError("reference holds True and False. Pass the firms' ids, or that column's name.")
        if len(ids) > 2 and set(ids) == {0, 1}:
            raise InputTypeError("reference holds only 0 and 1. Pass each firm's id once, or that column's name.")
        if isinstance(reference, pd.Series) and reference.index.name == a.effect != reference.name:
            raise InputTypeError(f"reference is indexed by {a.effect}, so its values are no ids. Pass its .index.")
        is_reference = a.ids[shared[0]].isin(ids)
    if not is_reference.any():
        raise DataError("No reference firm is connected for both groups. Check the ids, or choose more firms.")
    return is_reference
