"""The part of an effect that covariates explain, as a linear map on the rows."""

from functools import cached_property

import numpy as np

from hdfe_models.analysis.effects.second_stage import second_stage
from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import products
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import FormulaError, counted, warn
from hdfe_models.fits.base import Fit, warn_of_dropped
from hdfe_models.fits.linear import fit_least_squares
from hdfe_models.formula.parser import parse
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.solver.reduced import Precision


class Explainer:
    """Least squares on the covariates, under the model's weights. Where they are missing, the mean fit stands in."""

    def __init__(self, fit: Fit, effect: str, covariates: str) -> None:
        stage = second_stage(fit, effect, covariates, by_level=False)
        formula, options = parse(stage.formula), Options.read(stage.keywords)
        if formula.has_random_effects or formula.ordered:
            raise FormulaError(f"The covariates of {effect} are fitted by least squares. Leave out re() and ordered().")
        panel = None if fit.sample.scope.panel is None else fit.sample.scope.panel.names
        sample = build_sample(formula, Scope(stage.data, Namespace.of_caller(stage.formula), panel), options)
        self._stage = fit_least_squares(sample, Precision())
        warn_of_dropped(self._stage.dropped())
        position = np.full(sample.frame.size, -1)
        position[sample.rows] = np.arange(sample.size)
        self._position, self._sample = position[fit.sample.rows], sample  # -1 where the covariates are missing
        position[fit.sample.rows] = np.arange(fit.sample.size)
        self._rows = position[sample.rows]
        if missing := np.count_nonzero(self._position < 0):
            warn(f"The covariates of {effect} are missing in {counted(missing, 'row')}; its mean stands in there.")

    def fitted(self) -> Floats:
        """Of the estimated effect itself."""
        return self._spread(self._stage.fitted()[None])[0]

    def explain(self, columns: Floats) -> Floats:
        return self._spread(self._projected(np.take(columns, self._rows, axis=1)))

    def transposed(self, columns: Floats) -> Floats:
        sample, is_missing = self._sample, self._position < 0
        weights, stage_rows = (
            or_ones(sample.weights, sample.size),
            Groups(self._position[~is_missing].astype(np.int32), sample.size),
        )
        pulled = (
            stage_rows.sums(columns[:, ~is_missing]) + columns[:, is_missing].sum(axis=1, keepdims=True) / sample.size
        )
        rows = np.zeros(columns.shape)
        rows[:, self._rows] = self._projected(pulled / weights) * weights
        return rows

    def _spread(self, fitted: Floats) -> Floats:
        return np.take(np.column_stack([fitted, fitted.mean(axis=1)]), self._position, axis=1)

    @cached_property
    def _basis(self) -> Floats:
        stage = self._stage.least_squares("A correction with observed=")
        return stage.regression.orthonormal(stage.stored)

    def _projected(self, columns: Floats) -> Floats:
        left = np.array(columns, order="C")
        self._stage.solver.project(left)
        return columns - left + products(columns, self._basis, self._sample.weights) @ self._basis
