"""The driver's side: sum what the partitions give, solve, and send the solution back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import RESIDUAL, Members, assign
from hdfe_models.core.linalg import gram
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.basis import Basis, Moments, conditioning, factorize, rotated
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
_NULL_TOL, _MOVED = 1e-10, 1e-4


class PartitionedFit:
    def __init__(self, sample: PartitionedSample, precision: Precision) -> None:
        self.sample, self.precision, self.iterations, self.accuracy = sample, precision, 0, 0.0
        parts, self.names = sample.parts, [column.name for column in sample.columns]
        self.exogenous = parts.count("regressors")
        basis = self._project(self.names.index(INTERCEPT) if INTERCEPT in self.names else None)
        self.regression, self.stages = two_stage(basis, self.exogenous, parts.count("instruments"))

    def _project(self, intercept: int | None) -> Basis:
        sample = self.sample
        has_constant = bool(sample.active) or intercept is not None
        shift = sample.shift * has_constant * (np.arange(len(sample.shift)) != intercept)
        self.projector = blocks.Projector(sample.active, shift)
        system = self.reduced_system() if len(sample.active) > 1 else None
        products, sums, squares, weight = self._solve(system)
        moments = Moments(shift=shift, sums=sums, squares=squares, weight=float(weight), centered=has_constant)
        basis = factorize(products, moments, intercept, bool(sample.active), bases_of(sample.columns))
        rotation = conditioning(basis, products, self.precision.tol)
        if rotation is None:
            return basis
        self.projector = replace(self.bare, rotation=rotation)
        return rotated(basis, self._solve(system)[0])

    def _solve(self, system: ReducedSystem | None) -> tuple[Floats, ...]:
        """Bring the projector within tolerance. Returns the projected columns' cross-products, and their moments."""
        sample, precision, spent = self.sample, self.precision, 0
        lanes, parts = lane_plan(len(self.names))
        for attempt in range(_REFINEMENTS + 1):
            products, rhs, remaining, sums, squares, weight = sample.runner.fold(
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
            if attempt == _REFINEMENTS or spent >= precision.maxiter:
                raise precision.failure(self.accuracy, spent)
            solves = [partial(system.solve_projection, own[0], own[1], own[2], precision, spent) for own in inputs]
            steps = in_parallel(lambda solve: solve(), solves)
            step = np.vstack(
                [solution.T[: part.stop - part.start] for (solution, _), part in zip(steps, parts, strict=True)]
            )
            spent += max(used for _, used in steps)
            earlier = self.projector.solution
            self.projector = replace(self.projector, solution=step if earlier is None else earlier + step)
        self.iterations = max(self.iterations, spent)
        return products, sums, squares, weight

    def meats(self, regression: Regression) -> dict[tuple[str, ...], Floats]:
        tasks = self.sample.map(
            blocks.scores,
            plan=self.sample.plan,
            projector=self.projector,
            combination=regression.residual_combination @ regression.basis.restore,
            instruments=regression.instruments,
        )
        whole, shared = self.sample.runner.fold(tasks, blocks.add_scores)
        return whole | {subset: gram(sums) for subset, (_, sums) in shared.items()}

    def reduced_system(self) -> ReducedSystem:
        """Assembled anew each time, as it is the largest thing that the driver holds."""
        return ReducedSystem(self.sample.runner.fold(self.sample.map(blocks.schur, projector=self.bare)))

    @property
    def bare(self) -> blocks.Projector:
        """For tasks that need the effects but not the solution."""
        return replace(self.projector, solution=None)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each shared effect stands among the unknowns."""
        shared = list(self.sample.active.items())[1:]
        cuts = accumulate((self.sample.sizes[factors] for _, factors in shared), initial=0)
        return {name: slice(*span) for (name, _), span in zip(shared, pairwise(cuts), strict=True)}

    def center(self, unknowns: Floats) -> None:
        """Normalise each row of shared effects in place, as users see them."""
        sample = self.sample
        primary = {name: np.empty((len(unknowns), 0)) for name in list(sample.active)[:1]}
        totals = {name: sample.totals[sample.active[name]] for name in self.spans}
        center_effects(primary | {name: unknowns[:, at] for name, at in self.spans.items()}, totals, sample.components)

    def recovery(self, combination: Floats, unknowns: Floats | None = None) -> blocks.Recovery:
        """The effects of a combination of the columns; the shared ones are those of the fit unless they are given."""
        if unknowns is None:
            solution = self.projector.solution
            unknowns = np.empty(0) if solution is None else combination @ self.regression.basis.restore @ solution
        self.center(unknowns[None])
        shared = {name: unknowns[span] for name, span in self.spans.items()}
        return blocks.Recovery(effects=self.sample.active, combination=combination, shared=shared)

    @cached_property
    def _recovery(self) -> blocks.Recovery:
        sample, regression = self.sample, self.regression
        if sample.spanned:
            raise unsupported("Splitting nested effects", f"Leave {', '.join(sample.spanned)} out of the formula.")
        combination = regression.residual_combination.copy()
        combination[regression.kept] = -regression.params
        return self.recovery(combination)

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

    def parts(self, groups: Mapping[str, str | Sequence[str]] | None) -> dict[str, Members]:
        sample = self.sample
        columns = {at: sample.columns[at] for at in self.regression.kept if self.names[at] != INTERCEPT}
        return assign(
            groups, columns, sample.plan.effects, (name for own in sample.columns for name in (own.name, own.term))
        )

    def covariances(self, recoveries: Sequence[blocks.Recovery], parts: Mapping[str, Members]) -> Floats:
        """Of the parts and the residual, for each recovery."""
        moments = self.sample.runner.fold(self.sample.map(blocks.part_moments, recoveries=recoveries, parts=parts))
        weights, means, products = (np.array(own) for own in zip(*moments, strict=True))
        between = means - np.average(means, axis=0, weights=weights)
        return (products.sum(axis=0) + np.einsum("p,pra,prb->rab", weights, between, between)) / weights.sum()

    def plug_in(self, parts: Mapping[str, Members]) -> pd.DataFrame:
        names = [*parts, RESIDUAL]
        covariances = pd.DataFrame(self.covariances([self._recovery], parts)[0], names, names)
        if (count := self.sample.mobility_groups(len(self.sample.active))) > 1:
            warn(unconnected_message("The variance decomposition", count))
        elif len(self.sample.active) > 2 and (share := self._undetermined_share):
            warn(
                f"The variance decomposition uses effects that the data does not separate in {100 * share:.3g}% of "
                "the rows. Fit with keep='connected' and all the large effects in network=, or drop a redundant effect."
            )
        return covariances

    @cached_property
    def _undetermined_share(self) -> float:
        """The share of rows that move when the effects move at random, but so that no fitted value does."""
        sample, system = self.sample, self.reduced_system()
        drawn, moved = np.random.default_rng(0).normal(size=(system.size, 1)), np.empty((system.size, 1))
        system.multiply(drawn, moved)
        null = drawn - system.solve_checked(moved, replace(self.precision, tol=_NULL_TOL))
        recovery = self.recovery(np.zeros(len(self.names)), null[:, 0])
        rows, medians = zip(*sample.runner.fold(sample.map(blocks.median_effects, recovery=recovery)), strict=True)
        usual = np.quantile(medians, 0.5, axis=0, weights=rows, method="inverted_cdf")
        apart = sample.runner.fold(sample.map(blocks.rows_apart, recovery=recovery, usual=usual, tol=_MOVED))
        return float(apart.max() / sample.rows)
