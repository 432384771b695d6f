"""Least-squares fits on the same rows and effects, from one solver and one projection of each distinct column.

Projection is linear and acts on each column alone, so a fit's projected columns and their cross-products are a
selection from those of all the fits together.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_models.core.linalg import gram
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats
from hdfe_models.estimators.basis import basis_of, center
from hdfe_models.fits.base import Fit
from hdfe_models.fits.linear import Tick, absorber, columns_of, fit_projected, has_constant
from hdfe_models.sample.columns import bases_of
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision


class SharedProjection:
    """A fit needs its columns side by side, so each is made on request and only the latest is held."""

    def __init__(self, samples: Sequence[Sample], precision: Precision, tick: Tick = None) -> None:
        """The samples come from one `SharedSamples`, and agree in rows, effects and `has_constant`."""
        first = samples[0]
        self._structure, self._solver = absorber(first, precision)
        distinct = list(dict.fromkeys(column for sample in samples for column in columns_of(sample)))
        self._positions = {column: position for position, column in enumerate(distinct)}
        self._projected = first.stack(distinct)
        intercept = None if first.intercept is None else self._positions[first.explanatory[first.intercept]]
        self._moments = center(self._projected, first.weights, has_constant(first), intercept)
        self._projection = self._solver.project(self._projected, tick=tick)
        self._products = gram(self._projected, first.weights)
        self._latest: Fit | None = None

    def fit(self, sample: Sample) -> Fit:
        latest = self._latest
        if latest is None or latest.sample is not sample:
            latest = self._latest = None  # frees its columns before the next are made
            latest = self._latest = self.fit_in(np.empty((len(columns_of(sample)), sample.size)), sample)
        return latest

    def fit_in(self, space: Floats, sample: Sample) -> Fit:
        """A fit that holds until `space` is written to again."""
        columns = columns_of(sample)
        chosen, stored = [self._positions[column] for column in columns], space[: len(columns)]
        in_parallel(lambda row: np.copyto(stored[row], self._projected[chosen[row]]), range(len(chosen)), sample.size)
        products, moments = self._products[np.ix_(chosen, chosen)], self._moments.take(chosen)
        basis = basis_of(stored, products, moments, self._solver, sample.intercept, bases=bases_of(columns))
        return fit_projected(
            sample, (self._structure, self._solver), stored, basis, replace(self._projection, reduced=None)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}
