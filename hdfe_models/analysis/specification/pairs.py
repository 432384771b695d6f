"""What two fits share: their rows, their weights and the span of their fixed parts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_models.core.linalg import gram, products
from hdfe_models.core.types import Bools, Floats, Ints, or_ones
from hdfe_models.estimators.basis import project
from hdfe_models.fits.base import Fit
from hdfe_models.report.record import WEIGHT_TITLES, Record
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.solver import Solver

_SPANNED = 1e-12  # of a column's sum of squares


class Fitted(NamedTuple):
    record: Record
    fit: Fit | None  # where the rows are in memory


class Expansion(NamedTuple):
    """Columns written in terms of a fit's regressors, beyond its fixed effects and a constant."""

    loadings: Floats  # (coefficients, columns)
    spanned: Bools  # whether nothing of the column is left over


def matching_rows(part: Sample, whole: Sample) -> Ints | None:
    """Where each row of `part` lies in `whole`, if all can be found there with the same outcome."""
    wanted, offered = part.outcome.array(part.size), whole.outcome.array(whole.size)

    def keys() -> Iterator[tuple[pd.Index, pd.Index]]:
        yield pd.Index(part.rows), pd.Index(whole.rows)
        yield part.frame.index[part.rows], whole.frame.index[whole.rows]
        yield pd.Index(wanted), pd.Index(offered)

    for sought, among in keys():
        if among.is_unique and sought.is_unique and sought.nlevels == among.nlevels:
            rows = among.get_indexer(sought)
            if rows.min() >= 0 and np.allclose(offered[rows], wanted, rtol=1e-12, atol=0):
                return rows
    return None


def same_outcomes(one: Sample, two: Sample) -> bool:
    """In any order: all that can be said of rows that cannot be matched."""
    outcomes = [np.sort(sample.outcome.array(sample.size)) for sample in (one, two)]
    return one.size == two.size and np.allclose(outcomes[0], outcomes[1], rtol=1e-12, atol=0)


def same_weights(one: Fitted, two: Fitted, rows: Ints | None) -> bool:
    """Up to a factor, which changes no estimate. Without matched rows, only their names can be compared."""
    if one.fit is None or two.fit is None or rows is None:
        named = [[note for note in side.record.notes if note.startswith(WEIGHT_TITLES)] for side in (one, two)]
        return named[0] == named[1]
    part, whole = one.fit.sample, two.fit.sample
    ratios = or_ones(part.weights, part.size) / or_ones(whole.weights, whole.size)[rows]
    same_counts = np.array_equal(or_ones(part.frequency, part.size), or_ones(whole.frequency, whole.size)[rows])
    return same_counts and np.allclose(ratios, ratios[0], rtol=1e-9, atol=0)


def effect_probes(fit: Fit, count: int) -> dict[str, Floats]:
    """Random combinations of each fixed effect's columns. What spans them spans the effect."""
    rng = np.random.default_rng(0)
    return {
        name: term.expand(rng.normal(size=(min(count, term.size), term.size)))
        for name, term in fit.structure.terms.items()
    }


def expand_in(fit: Fit, columns: Floats) -> Expansion:
    """Regress columns, on the fit's rows, on its fixed part."""
    sample, count = fit.sample, len(fit.columns)
    solver = Solver(fit.structure.active, sample.weights)
    has_constant = bool(fit.structure.intercepts) or sample.intercept is not None
    stored = sample.stack(fit.columns)
    rest = np.array(columns, order="C")
    if has_constant:
        rest -= np.median(rest, axis=1, keepdims=True)
    size = gram(rest, sample.weights).diagonal()
    solver.project(rest)
    loadings = np.zeros((count, len(rest)))
    if count:
        # The basis takes its last column for an outcome.
        stored = np.vstack([stored, np.zeros(sample.size)])
        basis, _ = project(stored, solver, has_constant, sample.intercept)
        vectors = basis.to_basis[:count] @ stored
        coordinates = products(vectors, rest, sample.weights)
        rest -= coordinates.T @ vectors
        loadings = (basis.to_basis @ np.linalg.inv(basis.restore))[:count, :count].T @ coordinates
        lengths = np.linalg.norm(basis.coordinates[:, :count], axis=0)
        loadings[(loadings * lengths[:, None]) ** 2 <= _SPANNED * size] = 0
    return Expansion(loadings=loadings, spanned=gram(rest, sample.weights).diagonal() <= _SPANNED * size)


def fixed_effects(record: Record) -> dict[frozenset[str], str]:
    """Their names, by their factors in any order."""
    return {frozenset(effect.name.split(":")): effect.name for effect in record.effects if not effect.random}
