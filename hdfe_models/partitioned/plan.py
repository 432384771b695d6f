"""What a Dask frame can be asked for, and its shuffle by the largest effect."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from hdfe_models.errors import DataError, InputTypeError, UnsupportedError, suggest
from hdfe_models.formula.factor import LAGS, called, read_factor
from hdfe_models.formula.spec import Formula
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.sizes import estimate_sizes
from hdfe_models.sample.code import across_rows
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.sample.sample import factors_of


def unsupported(what: str, remedy: str) -> UnsupportedError:
    return UnsupportedError(f"{what} is not available on a Dask frame. {remedy}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    formula: Formula
    options: Options  # for one partition, which cannot tell singletons by itself
    namespace: Namespace
    variables: tuple[str, ...]  # the columns that the designs read
    filters: tuple[str, ...]  # and those that only the weights and the subset do
    effects: dict[str, tuple[str, ...]]
    clusters: dict[str, tuple[str, ...]]
    primary: tuple[str, ...] = ()

    @classmethod
    def read(cls, formula: Formula, data: Any, options: Options, namespace: Namespace) -> "Plan":
        if not hasattr(data, "to_delayed") or not hasattr(data, "columns"):
            raise InputTypeError(f"The data must be a Dask DataFrame, not {type(data).__name__}.")
        if options.keep != "all":
            raise unsupported(f"keep={options.keep!r}", "Restrict the data beforehand, or fit in memory.")
        if any(effect.slope for effect in formula.effects):
            raise unsupported("A slope per level", "Fit in memory.")
        given = [options.weights, options.freq_weights, options.subset]
        if not all(own is None or isinstance(own, str) for own in given):
            raise unsupported("An array for weights or subset", "Make it a column, and pass its name.")
        scope = Scope(Frame(data._meta), namespace, None)
        trees = [factor.tree for terms in formula.terms.values() for factor in terms.factors]
        variables = [name for tree in trees for name in _row_wise_columns(tree, scope)]
        subset = (
            _row_wise_columns(read_factor(options.subset, condition=True).tree, scope, True) if options.subset else []
        )
        plan = cls(
            formula=formula,
            options=replace(options, singletons="keep", panel=None, network=None),
            namespace=namespace,
            variables=tuple(dict.fromkeys(variables)),
            filters=(*filter(None, given[:2]), *subset),
            effects={effect.name: effect.factors for effect in formula.effects},
            clusters={},
        )
        plan.select(data)
        return plan

    def clustered(self, names: Sequence[Any], data: Any) -> "Plan":
        if not all(isinstance(name, str) for name in names):
            raise unsupported("An array of clusters", "Pass the column's name.")
        return replace(self, clusters={name: factors_of(name, Frame(data._meta)) for name in names})

    @property
    def groupings(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys([*self.effects.values(), *self.clusters.values()]))

    def select(self, data: Any) -> Any:
        """The columns that the model needs, and no others."""
        names = list(dict.fromkeys([*self.variables, *self.filters, *(name for own in self.groupings for name in own)]))
        if data.index.name in names and data.index.name not in data.columns:
            data = data.reset_index()
        for name in names:
            if name not in data.columns:
                raise DataError(f"The data has no column {name!r}. {suggest(name, data.columns)}")
        return data[names]

    def shuffled(self, data: Any, runner: Runner) -> tuple["Plan", list[Any]]:
        """Partitions that each hold whole levels of the largest effect."""
        data, effects = self.select(data), [self.effects[name] for name in sorted(self.effects)]
        if not effects:
            return self, data.to_delayed()
        sizes = estimate_sizes(data, effects, runner) if effects[1:] else [0.0]
        # An interaction is at least as fine as its parts, which an estimate of the sizes could miss.
        finest = [
            (size, own)
            for size, own in zip(sizes, effects, strict=True)
            if not any(set(own) < set(other) for other in effects)
        ]
        primary = max(finest)[1]
        if data.npartitions > 1:
            data = data.shuffle(on=list(primary), ignore_index=True)
        return replace(self, primary=primary), data.to_delayed()


def _row_wise_columns(tree: ast.expr, scope: Scope, condition: bool = False) -> list[str]:
    """A partition sees only its own rows, so a mean, a spline or a lag would differ between partitions."""
    culprit = next((f"{called(node)}()" for node in ast.walk(tree) if called(node) in LAGS), None)
    if culprit is None:
        bound = scope.bind(tree, condition)
        inner = bound.args[0] if isinstance(bound, ast.Call) and called(bound) == "C" and bound.args else bound
        if inner is not bound and not isinstance(inner, ast.Name):
            raise unsupported("C() around an expression", "Make the expression a column first.")
        node = across_rows(inner, scope.functions)
        culprit = None if node is None else scope.label(node)
    if culprit is not None:
        raise unsupported(f"{culprit}, which may need other rows,", "Compute it as a column first.")
    return scope.columns_in(tree, condition)
