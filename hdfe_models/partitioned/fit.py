"""The driver's side: sum what the partitions give, solve, and send the solution back."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import RESIDUAL, assign
from hdfe_models.core.linalg import gram
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.basis import Basis, Moments, factorize
from hdfe_models.estimators.linear import Regression, two_stage
from hdfe_models.fits.base import unconnected_message
from hdfe_models.partitioned import blocks
from hdfe_models.partitioned.row_wise import unsupported
from hdfe_models.partitioned.sample import PartitionedSample
from hdfe_models.sample.columns import bases_of
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.ids import sorted_if_possible
from hdfe_models.solver.elimination import lane_plan, to_block
from hdfe_models.solver.reduced import Precision, ReducedSystem
from hdfe_models.solver.structure import center_effects

_REFINEMENTS = 4


class PartitionedFit:
    def __init__(self, sample: PartitionedSample, precision: Precision) -> None:
        self.sample, self.iterations, self.accuracy = sample, 0, 0.0
        parts, self.names = sample.parts, [column.name for column in sample.columns]
        self.exogenous = parts.count("regressors")
        basis = self._project(precision, self.names.index(INTERCEPT) if INTERCEPT in self.names else None)
        self.regression, self.stages = two_stage(basis, self.exogenous, parts.count("instruments"))

    def _project(self, precision: Precision, intercept: int | None) -> Basis:
        sample, runner = self.sample, self.sample.runner
        has_constant = bool(sample.active) or intercept is not None
        shift = sample.shift * has_constant * (np.arange(len(sample.shift)) != intercept)
        self.projector = blocks.Projector(sample.active, shift)
        system = (
            ReducedSystem(runner.fold(sample.map(blocks.schur, projector=self.projector)))
            if len(sample.active) > 1
            else None
        )
        lanes, parts = lane_plan(len(shift))
        for attempt in range(_REFINEMENTS + 1):
            products, rhs, remaining, sums, squares, weight = runner.fold(
                sample.map(blocks.products, projector=self.projector)
            )
            if system is None:
                break
            inputs = [
                (to_block(rhs[part], lanes), *to_block(np.array([remaining, squares]).T[part], lanes)) for part in parts
            ]
            self.accuracy = max(float(precision.error(system.energy(block), *norms).max()) for block, *norms in inputs)
            if attempt and self.accuracy <= precision.tol:
                break
            if attempt == _REFINEMENTS or self.iterations >= precision.maxiter:
                raise precision.failure(self.accuracy, self.iterations)
            steps = in_parallel(
                lambda own: system.solve_projection(own[0], own[1], own[2], precision, self.iterations), inputs
            )
            step = np.vstack(
                [solution.T[: part.stop - part.start] for (solution, _), part in zip(steps, parts, strict=True)]
            )
            self.iterations += max(used for _, used in steps)
            earlier = self.projector.solution
            self.projector = blocks.Projector(sample.active, shift, step if earlier is None else earlier + step)
        return factorize(
            products,
            Moments(shift=shift, sums=sums, squares=squares, weight=float(weight), centered=has_constant),
            intercept,
            bool(sample.active),
            bases_of(sample.columns),
        )

    def meats(self, regression: Regression) -> dict[tuple[str, ...], Floats]:
        tasks = self.sample.map(
            blocks.scores,
            plan=self.sample.plan,
            projector=self.projector,
            combination=regression.residual_combination,
            instruments=regression.instruments,
        )
        whole, partial = self.sample.runner.fold(tasks, blocks.add_scores)
        return whole | {subset: gram(sums) for subset, (_, sums) in partial.items()}

    @cached_property
    def _recovery(self) -> blocks.Recovery:
        sample, regression = self.sample, self.regression
        if sample.spanned:
            raise unsupported("Splitting nested effects", f"Leave {', '.join(sample.spanned)} out of the formula.")
        combination = regression.residual_combination.copy()
        combination[regression.kept] = -regression.params
        primary, shared = list(sample.active)[:1], list(sample.active)[1:]
        named = {}
        if self.projector.solution is not None:
            cuts = np.cumsum([sample.sizes[sample.active[name]] for name in shared])[:-1]
            named = dict(zip(shared, np.split(combination[None] @ self.projector.solution, cuts, axis=1), strict=True))
            totals = {name: sample.totals[sample.active[name]] for name in shared}
            center_effects({primary[0]: np.empty((1, 0))} | named, totals, sample.components)
        return blocks.Recovery(
            effects=sample.active, combination=combination, shared={name: row[0] for name, row in named.items()}
        )

    def effect_series(self) -> dict[str, pd.Series]:
        return {name: series.copy() for name, series in self._effects.items()}

    @cached_property
    def _effects(self) -> dict[str, pd.Series]:
        """Kept once fetched, so that they outlive the cluster."""
        sample, recovery = self.sample, self._recovery
        series = {name: pd.Series(own, sample.labels[sample.active[name]]) for name, own in recovery.shared.items()}
        local = sample.runner.gather(sample.map(blocks.primary_effects, recovery=recovery))
        series[next(iter(sample.active))] = pd.concat([own for own in local if own is not None])
        return {name: sorted_if_possible(series[name]).rename(name) for name in sample.plan.effects}

    def variance_decomposition(self, groups: Mapping[str, str | Sequence[str]] | None) -> pd.DataFrame:
        """The plug-in covariances of the parts."""
        sample = self.sample
        columns = {at: sample.columns[at] for at in self.regression.kept if self.names[at] != INTERCEPT}
        parts = assign(
            groups, columns, sample.plan.effects, (name for own in sample.columns for name in (own.name, own.term))
        )
        found = sample.runner.fold(sample.map(blocks.part_moments, recovery=self._recovery, parts=parts))
        weights, means, products = (np.array(own) for own in zip(*found, strict=True))
        between = means - weights @ means / weights.sum()
        if (count := sample.mobility_groups(len(sample.active))) > 1:
            warn(unconnected_message("The variance decomposition", count))
        names = [*parts, RESIDUAL]
        return pd.DataFrame((products.sum(axis=0) + (between.T * weights) @ between) / weights.sum(), names, names)
