"""What a Dask frame can be asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import Any

from hdfe_models.errors import InputTypeError
from hdfe_models.formula.factor import read_factor
from hdfe_models.formula.spec import Formula
from hdfe_models.partitioned.row_wise import row_wise_columns, unsupported
from hdfe_models.partitioned.scope import PartitionFrame, PlanScope
from hdfe_models.sample.build import check_outcome_is_apart
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.sample.panel import PanelNames
from hdfe_models.sample.sample import factors_of

Factors = tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    formula: Formula
    options: Options
    namespace: Namespace
    variables: tuple[str, ...]  # the columns that the designs read
    filters: tuple[str, ...]  # and those that only the weights and the subset do
    index_names: tuple[str, ...]  # what the subset calls the index
    panel: PanelNames | None
    lags: tuple[str, ...]  # their keys, which name the columns that will hold them
    lagged: tuple[str, ...]  # the columns that they read, with the time
    effects: dict[str, tuple[str, ...]]
    clusters: dict[str, tuple[str, ...]]
    network: tuple[Factors, ...]  # empty until the default is chosen
    primary: Factors = ()
    split_by: Factors = ()  # some of the primary effect's columns, whose levels each lie in one partition

    @classmethod
    def read(cls, formula: Formula, data: Any, options: Options, namespace: Namespace) -> "Plan":
        if not hasattr(data, "to_delayed") or not hasattr(data, "columns"):
            raise InputTypeError(f"The data must be a Dask DataFrame, not {type(data).__name__}.")
        if options.keep == "leave_out":
            raise unsupported("keep='leave_out'", "Use keep='connected', or fit in memory.")
        if any(effect.slope for effect in formula.effects):
            raise unsupported("A slope per level", "Fit in memory.")
        given = [options.weights, options.freq_weights, options.subset]
        if not all(own is None or isinstance(own, str) for own in given):
            raise unsupported("An array for weights or subset", "Make it a column, and pass its name.")
        panel = None if options.panel is None else PanelNames.read(options.panel)
        scope = PlanScope(data._meta, namespace, panel)
        trees = [factor.tree for terms in formula.terms.values() for factor in terms.factors]
        variables = [name for tree in trees for name in row_wise_columns(tree, scope)]
        subset = (
            row_wise_columns(read_factor(options.subset, condition=True).tree, scope, True) if options.subset else []
        )
        lags = dict(scope.lagged)
        lagged = [name for tree in lags.values() for name in row_wise_columns(tree, scope)]
        variables, subset, lagged = (
            [name for name in names if name not in lags] for names in (variables, subset, lagged)
        )
        index_names = tuple(name for name in subset if name not in scope.frame)
        if index_names and not data.known_divisions:
            raise unsupported(
                "A subset by an index that may start again in each partition", "Make it a column, or call set_index."
            )
        plan = cls(
            formula=formula,
            options=replace(options, panel=None),
            namespace=namespace,
            variables=tuple(dict.fromkeys(variables)),
            filters=(*filter(None, given[:2]), *subset),
            index_names=index_names,
            panel=panel,
            lags=tuple(lags),
            lagged=(*lagged, panel.time) if lags and panel else (),
            effects={effect.name: effect.factors for effect in formula.effects},
            clusters={},
            network=tuple(factors_of(name, scope.frame) for name in options.network or ()),
        )
        plan.select(data)
        check_outcome_is_apart(formula)
        return plan

    def clustered(self, names: Sequence[Any], data: Any) -> "Plan":
        if not all(isinstance(name, str) for name in names):
            raise unsupported("An array of clusters", "Pass the column's name.")
        return replace(self, clusters={name: factors_of(name, Frame(data._meta)) for name in names})

    @property
    def groupings(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys([*self.effects.values(), *self.clusters.values()]))

    @property
    def drops_singletons(self) -> bool:
        return self.options.singletons == "drop" and bool(self.effects)

    @property
    def connects(self) -> bool:
        return self.options.keep == "connected"

    @property
    def links(self) -> list[Factors]:
        """For each effect of the network, the columns of all the others."""
        others = combinations(self.network, len(self.network) - 1) if self.connects else ()
        return list(dict.fromkeys(tuple(dict.fromkeys(chain(*effects))) for effects in others))

    @property
    def shared_links(self) -> list[Factors]:
        """Those with levels that may lie in several partitions."""
        return [link for link in self.links if not (self.split_by and set(self.split_by) <= set(link))]

    @property
    def shared(self) -> list[Factors]:
        """The groupings whose levels the driver numbers."""
        return [factors for factors in dict.fromkeys([*self.groupings, *self.shared_links]) if factors != self.primary]

    @property
    def counted(self) -> list[Factors]:
        """The groupings whose sizes decide the primary effect, the network and the split."""
        effects = list(self.effects.values())
        if not self.connects:
            return effects if len(effects) > 1 else []
        return list(dict.fromkeys([*effects, *self.network, *((name,) for name in chain(*effects))]))

    @property
    def ids(self) -> list[str]:
        return list(
            dict.fromkeys([*(name for factors in [*self.groupings, *self.network] for name in factors), *self.unit])
        )

    @property
    def unit(self) -> Factors:
        """The panel's unit, if there are lags."""
        return (self.panel.unit,) if self.lags and self.panel else ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.variables, *self.filters, *self.lagged, *self.ids]))

    def select(self, data: Any, names: Sequence[str] = ()) -> Any:
        """These columns, or all that the model needs. The index comes with them."""
        frame = PartitionFrame(data._meta)
        labels = [frame.label_of(name) for name in names or self.columns if name not in self.index_names]
        return data[[label for label in dict.fromkeys(labels) if label in data.columns]]
