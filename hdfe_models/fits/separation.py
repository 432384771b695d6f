"""A censored sample without the rows that its regressors predict perfectly.

As a separating slope runs to infinity, those rows' likelihood tends to one. What is left to maximise is the likelihood
of the other rows, in which that regressor has no slope of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.types import Floats, Ints
from hdfe_models.estimators.problem import take_terms
from hdfe_models.estimators.separation import estimable, regressors_may_separate, separated_rows
from hdfe_models.fits.base import terms_of
from hdfe_models.sample.build import build_sample, subset_mask
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import SEPARATED

SEPARATES = "predicts the censoring perfectly, alone or with other terms (separation)"


@dataclass(frozen=True, eq=False, kw_only=True)
class Unseparated:
    sample: Sample
    estimable_before: tuple[str, ...] = ()  # the columns that seemed to have a slope, if any rows went

    def dropped(self, estimated: list[str]) -> dict[str, str]:
        return {name: SEPARATES for name in self.estimable_before if name not in estimated}


def without_separation(sample: Sample) -> Unseparated:
    assert sample.limits is not None
    columns, terms = sample.stack(sample.explanatory), terms_of(sample)
    side = sample.limits.side(sample.outcome.array(sample.size))
    rows, informative = np.arange(sample.size), columns
    if sample.identified is not None and not sample.identified.all():
        rows = np.flatnonzero(sample.identified)
        informative, terms, side = np.take(columns, rows, axis=1), take_terms(terms, rows), side[rows]
    if not regressors_may_separate(informative, terms, side, sample.intercept):
        return Unseparated(sample=sample)
    separated = separated_rows(informative, terms, side, sample.intercept)
    if not separated.any():
        return Unseparated(sample=sample)
    before = estimable(informative, terms, np.arange(len(rows)), sample.intercept)
    leaving = np.union1d(rows[separated], _rows_beyond_reach(columns[before], rows[~separated]))
    return Unseparated(
        sample=rebuilt_without(sample, sample.rows[leaving]),
        estimable_before=tuple(sample.explanatory[position].name for position in before),
    )


def _rows_beyond_reach(columns: Floats, remaining: Ints) -> Ints:
    """Under a prior, a separating dummy also marks rows of levels that are censored throughout."""
    vanished = ~np.take(columns, remaining, axis=1).any(axis=1)
    return np.flatnonzero(columns[vanished].any(axis=0))


def rebuilt_without(sample: Sample, frame_rows: Ints) -> Sample:
    """They leave through `subset`, so that every other rule applies again, as in a fit of the other rows."""
    given = sample.options.subset
    subset = np.ones(sample.frame.size, bool) if given is None else subset_mask(given, sample.scope).copy()
    subset[frame_rows] = False
    rebuilt = build_sample(sample.formula, sample.scope, replace(sample.options, subset=subset), sample.required)
    rebuilt.selection.recount(len(frame_rows), "subset", SEPARATED)
    return rebuilt
