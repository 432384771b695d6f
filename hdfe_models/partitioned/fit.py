"""The driver's side: sum what the partitions give, solve, and send the solution back."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import RESIDUAL, assign
from hdfe_models.core.groups import Components, Groups, components
from hdfe_models.core.linalg import gram
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Bools, Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.basis import Basis, Moments, factorize
from hdfe_models.estimators.linear import Regression, two_stage
from hdfe_models.fits.base import unconnected_message
from hdfe_models.partitioned import blocks, pieces
from hdfe_models.partitioned.pieces import Factors
from hdfe_models.partitioned.plan import Plan, unsupported
from hdfe_models.partitioned.runner import Runner
from hdfe_models.sample.columns import Column
from hdfe_models.sample.design import ordered_levels
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.ids import sorted_if_possible
from hdfe_models.sample.selection import SINGLETONS, NoRowsError
from hdfe_models.solver.elimination import lane_plan, to_block
from hdfe_models.solver.reduced import Precision, ReducedSystem
from hdfe_models.solver.structure import center_effects, pairwise_rank

_REFINEMENTS = 4


class PartitionedSample:
    """The sample as stored blocks, and how its effects overlap."""

    def __init__(self, plan: Plan, data: Any, drop_singletons: bool, runner: Runner) -> None:
        self.runner = runner
        plan, partitions = plan.shuffled(data, runner)
        self.plan = plan
        read = runner.store(runner.map(pieces.read_piece, partitions, plan=plan))
        self.rows_in_data, self.dropped = runner.fold(runner.map(pieces.row_counts, read))
        labels = runner.fold(runner.map(pieces.shared_labels, read, plan=plan), pieces.unite_labels)
        if labels is None:
            raise NoRowsError(self.dropped, {})
        codes = runner.store(runner.map(pieces.recode, read, labels=labels))
        dead, used = self._prune(codes, labels, drop_singletons and bool(plan.effects))
        self.labels = {factors: own[used[factors]] for factors, own in labels.items()}
        distinct = runner.fold(
            runner.map(pieces.categories, codes, read, plan=plan, dead=dead), pieces.unite_categories
        )
        levels = {key: ordered_levels(own) for key, own in distinct.items()}
        self.blocks = runner.store(
            runner.map(blocks.build_block, codes, read, plan=plan, dead=dead, used=used, levels=levels)
        )
        del read, codes

        self.names, self.shift = runner.fold(self.map(blocks.header), lambda one, two: one)
        nobs, primary_size, self.log_weights, self.totals = runner.fold(self.map(blocks.totals, plan=plan))
        self.nobs = round(nobs)
        self.sizes = {factors: len(own) for factors, own in self.labels.items()} | {plan.primary: primary_size}
        self._link_effects()

    def map(self, function: Callable[..., Any], **shared: Any) -> list[Any]:
        return self.runner.map(function, self.blocks, **shared)

    def _prune(
        self, codes: list[Any], labels: Mapping[Factors, pd.Index], drop_singletons: bool
    ) -> tuple[dict[Factors, Bools] | None, dict[Factors, Bools]]:
        """Rounds of counting until no shared level has one row. Returns the dead levels and the used ones."""
        shared = [factors for factors in self.plan.effects.values() if factors in labels]
        dead = {factors: np.zeros(len(labels[factors]), bool) for factors in shared} if drop_singletons else None
        while True:
            rows, counts = self.runner.fold(self.runner.map(pieces.level_counts, codes, plan=self.plan, dead=dead))
            if dead is None or not any((counts[factors] == 1).any() for factors in shared):
                break
            dead = {factors: counts[factors] <= 1 for factors in shared}
        if lost := self.rows_in_data - sum(self.dropped.values()) - rows:
            self.dropped = self.dropped | {SINGLETONS: lost}
        if not rows:
            raise NoRowsError(self.dropped, {})
        return dead, {factors: own > 0 for factors, own in counts.items()}

    def _link_effects(self) -> None:
        plan = self.plan
        ranked = sorted(plan.effects.items(), key=lambda item: (item[1] != plan.primary, -self.sizes[item[1]], item[0]))
        effects, clusters = [factors for _, factors in ranked], plan.clusters.values()
        pairs = {
            *combinations(effects, 2),
            *((own, cluster) for own in effects for cluster in clusters if cluster not in (own, plan.primary)),
        }
        linked = self.runner.fold(self.map(blocks.links, plan=plan, pairs=sorted(pairs)), pieces.unite_pairs)
        self._components = {
            pair: components(Groups(left, int(left.max()) + 1), Groups(right, self.sizes[pair[1]]))
            for pair, (left, right) in linked.items()
        }
        self.active: dict[str, Factors] = {}
        self.spanned: dict[str, str] = {}
        for name, factors in ranked:
            if spanning := next((other for other, own in self.active.items() if self._within(own, factors)), None):
                self.spanned[name] = spanning
            else:
                self.active[name] = factors

    def _within(self, finer: Factors, coarser: Factors) -> bool:
        found = self._components.get((finer, coarser))
        return finer == coarser or (found is not None and found.count == self.sizes[coarser])

    def components(self, larger: str, smaller: str) -> Components:
        return self._components[self.active[larger], self.active[smaller]]

    def mobility_groups(self, effects: int = 2) -> int:
        return max((self.components(*pair).count for pair in combinations(list(self.active)[:effects], 2)), default=1)

    def rank(self, clusters: Sequence[Factors] = ()) -> int:
        """Without the effects that are nested in a cluster variable; the constant stays."""
        sizes = {
            name: self.sizes[own]
            for name, own in self.active.items()
            if not any(self._within(own, cluster) for cluster in clusters)
        }
        return pairwise_rank(sizes, lambda *pair: self.components(*pair).count) or bool(self.active)


class PartitionedFit:
    def __init__(self, sample: PartitionedSample, precision: Precision) -> None:
        self.sample, self.iterations, self.accuracy = sample, 0, 0.0
        parts, self.names = [own[0] for own in sample.names], [own[1] for own in sample.names]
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
        sample, recovery = self.sample, self._recovery
        series = {name: pd.Series(own, sample.labels[sample.active[name]]) for name, own in recovery.shared.items()}
        local = sample.runner.gather(sample.map(blocks.primary_effects, recovery=recovery))
        series[next(iter(sample.active))] = pd.concat([own for own in local if own is not None])
        return {name: sorted_if_possible(series[name]).rename(name) for name in sample.plan.effects}

    def variance_decomposition(self, groups: Mapping[str, str | Sequence[str]] | None) -> pd.DataFrame:
        """The plug-in covariances of the parts."""
        sample = self.sample
        columns = {
            at: Column(name=self.names[at], term=sample.names[at][2], values=np.empty(0))
            for at in self.regression.kept
            if self.names[at] != INTERCEPT
        }
        parts = assign(groups, columns, sample.plan.effects, (name for own in sample.names for name in own[1:]))
        found = sample.runner.fold(sample.map(blocks.part_moments, recovery=self._recovery, parts=parts))
        weights, means, products = (np.array(own) for own in zip(*found, strict=True))
        between = means - weights @ means / weights.sum()
        if (count := sample.mobility_groups(len(sample.active))) > 1:
            warn(unconnected_message("The variance decomposition", count))
        names = [*parts, RESIDUAL]
        return pd.DataFrame((products.sum(axis=0) + (between.T * weights) @ between) / weights.sum(), names, names)
