"""The driver's side of settling the sample: all that no single partition can tell."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from hdfe_models.core.groups import Components, Groups, components
from hdfe_models.core.types import Bools
from hdfe_models.errors import DataError, counted, warn
from hdfe_models.partitioned import blocks, dynamics, pieces
from hdfe_models.partitioned.lags import LaggedFrame
from hdfe_models.partitioned.network import with_network
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.pruning import Pruning
from hdfe_models.partitioned.row_wise import unsupported
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.shuffle import shuffled
from hdfe_models.partitioned.survey import Survey, check_terms, take_survey
from hdfe_models.sample.categories import as_categories
from hdfe_models.sample.design import infinite_error
from hdfe_models.sample.dummies import check_dummies
from hdfe_models.sample.ids import mark_reviewed
from hdfe_models.sample.selection import NoRowsError
from hdfe_models.solver.rank import refined_rank
from hdfe_models.solver.structure import pairwise_rank
from hdfe_models.solver.terms import Term

_MOST_ROWS_FOR_RANK = 5_000_000
_REASONS = ("subset", "missing", "zero weight")


class PartitionedSample:
    """The sample as stored blocks, and how its effects overlap."""

    def __init__(self, plan: Plan, data: Any, runner: Runner) -> None:
        self.runner = runner
        data = plan.select(data)
        survey = take_survey(data, plan, runner)
        partitions: Callable[[Factors], list[Any]] = partial(
            shuffled, data, types=survey.types, index_names=plan.index_names
        )
        if plan.lags:
            lagged = LaggedFrame(data, plan, survey, runner)
            survey, partitions = lagged.survey, lagged.partitions
            del lagged
        check_terms(plan, survey)
        plan = with_network(data, plan, survey, runner)
        primary = survey.largest_effect(plan)
        while True:
            self.plan = plan = replace(plan, primary=primary, split_by=_split_by(plan, survey, primary))
            if plan.connects and not plan.shared_links:
                raise unsupported(
                    f"keep='connected' with {':'.join(plan.split_by)} in several effects of the network",
                    "Pass network=('worker', 'firm').",
                )
            read = runner.store(runner.map(pieces.read_piece, partitions(plan.split_by), plan=plan))
            codes, dead, used = self._settle_rows(read)
            # The largest effect takes the constant. Dropped rows can make it another than the survey expected.
            ranked = sorted(plan.effects, key=lambda name: (-self.sizes[plan.effects[name]], name))
            if not ranked or plan.effects[ranked[0]] == primary:
                break
            primary = plan.effects[ranked[0]]
        del partitions
        levels = self._settle_columns(codes, read, dead)
        self._within_units: set[Factors] = set()
        if plan.lags and dynamics.outcome_lags(self.columns):
            ranges = runner.map(dynamics.unit_ranges, codes, read, plan=plan, dead=dead)
            self._within_units = dynamics.within_units(runner.fold(ranges, dynamics.unite_ranges))
        self.blocks = runner.store(
            runner.map(blocks.build_block, codes, read, plan=plan, dead=dead, used=used, levels=levels)
        )
        del read, codes

        self.shift = runner.fold(self.map(blocks.rough_centre), _first)
        nobs, self.log_weights, self.totals = runner.fold(self.map(blocks.totals, plan=plan))
        self.nobs = round(nobs)
        self._link_effects()
        self._warn_if_still_apart()

    def map(self, function: Callable[..., Any], **shared: Any) -> list[Any]:
        return self.runner.map(function, self.blocks, **shared)

    def _settle_rows(self, read: list[Any]) -> tuple[list[Any], dict[Factors, Bools], dict[Factors, Bools]]:
        """Returns the partitions' codes, the levels that pruning removed, and those in use."""
        plan, runner = self.plan, self.runner
        self.rows_in_data, dropped, missing_in, infinite = runner.fold(runner.map(pieces.row_counts, read))
        self.dropped = {reason: dropped[reason] for reason in sorted(dropped, key=_REASONS.index)}
        missing_in = {name: count for name, count in missing_in.items() if count}
        for name, count in missing_in.items() if plan.options.missing == "raise" else ():
            raise DataError(f"{name} is missing in {counted(count, 'row')}. Fill them in, or pass missing='drop'.")
        labels = runner.fold(runner.map(pieces.shared_labels, read, plan=plan), pieces.unite_labels)
        if labels is None:
            raise NoRowsError(self.dropped, missing_in)
        codes = runner.store(runner.map(pieces.recode, read, labels=labels))
        pruning = Pruning(plan, runner, read, codes, {factors: len(own) for factors, own in labels.items()})
        pruning.run(self.rows_in_data - sum(self.dropped.values()), self.dropped)
        self.rows, dead = pruning.rows, pruning.dead
        used = {factors: counts > 0 for factors, counts in pruning.counts.items()}
        self.labels = {factors: labels[factors][own] for factors, own in used.items()}
        self.sizes = {factors: len(own) for factors, own in self.labels.items()} | {plan.primary: pruning.primary_size}
        if any(infinite.values()):  # a computed term may be infinite in rows that go anyway
            left = runner.fold(runner.map(pieces.infinite_terms, codes, read, plan=plan, dead=dead))
            for name, count in infinite.items():
                if count and (name in plan.variables or left[name]):
                    raise infinite_error(name, count)
        return codes, dead, used

    def _settle_columns(self, codes: list[Any], read: list[Any], dead: dict[Factors, Bools]) -> blocks.Levels:
        """Name the columns, and refuse too many before any is built. Returns the categories' levels."""
        plan, runner = self.plan, self.runner
        distinct = runner.fold(
            runner.map(pieces.categories, codes, read, plan=plan, dead=dead), pieces.unite_categories
        )
        levels, reviewed = {}, set(plan.ids)
        for key, values in distinct.items():
            levels[key] = as_categories(mark_reviewed(values) if values.name in reviewed else values).cat.categories
            reviewed.add(values.name)
        row = runner.fold(runner.map(blocks.first_row, codes, read, plan=plan, dead=dead), _first)
        header = blocks.header(row, plan, levels)
        self.parts, self.columns = [part for part, _ in header], [column for _, column in header]
        for term, count in Counter(column.term for column in self.columns).items():
            check_dummies(term, "a column that holds it", count, self.rows)
        return levels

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

    def _warn_if_still_apart(self) -> None:
        """`keep=` connects the network, which need not be the two effects that matter most."""
        plan = self.plan
        if not plan.connects or len(plan.effects) < 2:
            return
        larger, smaller = sorted(plan.effects, key=lambda name: -self.sizes[plan.effects[name]])[:2]
        pair = plan.effects[larger], plan.effects[smaller]
        if set(pair) <= set(plan.network) or self._within(*pair) or self._within(*pair[::-1]):
            return
        if (count := self._components[pair if pair in self._components else pair[::-1]].count) > 1:
            warn(
                f"keep='connected' connected {' and '.join(map(':'.join, plan.network))}, but {larger} and "
                f"{smaller} still form {count:,} mobility groups. Pass network=({larger!r}, {smaller!r})."
            )

    def _within(self, finer: Factors, coarser: Factors) -> bool:
        found = self._components.get((finer, coarser))
        return finer == coarser or (found is not None and found.count == self.sizes[coarser])

    def has_dynamic_bias(self, kept: Sequence[int]) -> bool:
        if self.plan.formula.endogenous or self._within_units.isdisjoint(self.active.values()):
            return False
        return not dynamics.outcome_lags(self.columns).isdisjoint(kept)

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
        counted_rank = pairwise_rank(sizes, lambda *pair: self.components(*pair).count) or bool(self.active)
        if len(sizes) < 3 or self.rows > _MOST_ROWS_FOR_RANK:
            return counted_rank
        return refined_rank([Term(name, self._all_groups[name]) for name in sizes], counted_rank)

    @cached_property
    def _all_groups(self) -> dict[str, Groups]:
        """Each effect's codes over all rows. Counting pairs of effects can miss what three of them share."""
        gathered = self.runner.gather(self.map(blocks.effect_groups, effects=list(self.active.values())))
        by_effect = zip(*filter(None, gathered), strict=True)
        united = {}
        for (name, factors), parts in zip(self.active.items(), by_effect, strict=True):
            starts = np.cumsum([0, *(part.size for part in parts[:-1])]) * (factors == self.plan.primary)
            codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=True)])
            united[name] = Groups(codes.astype(np.int32), self.sizes[factors])
        return united


def _split_by(plan: Plan, survey: Survey, primary: Factors) -> Factors:
    """Any of the primary effect's columns keeps its levels whole. With a match effect, splitting by the workers keeps
    them off the driver as the network is searched, and saves a shuffle after lags."""
    workers = max(plan.network, key=survey.size) if plan.connects else ()
    for factors in (workers, plan.unit):
        if factors and (not primary or set(factors) <= set(primary)):
            return factors
    return primary


def _first(one: Any, _: Any) -> Any:
    return one
