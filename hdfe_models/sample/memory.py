"""The statistics that code computed on the fitting data, kept for new data."""

import ast
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.formula.factor import rebuilt
from hdfe_models.sample import code


@dataclass(eq=False)
class Memory:
    """Means, quantiles and bins that code computed on the fitting data. New data gets the same ones."""

    kept: dict[str, Any] = field(default_factory=dict)
    recalls: bool = False

    def keep(self, key: str, value: Any, rows: int) -> Any:
        if self.recalls:
            return self.kept.get(key, value)
        is_statistic = isinstance(value, np.ndarray) and value.shape[:1] != (rows,)
        if is_statistic or isinstance(value, numbers.Number | str | pd.Timestamp):
            self.kept[key] = value
        return value

    def helpers(self, rows: int) -> dict[str, Any]:
        """What code that went through `remembering` calls."""
        return {"_keep": partial(self.keep, rows=rows), "_binned": self.binned}

    def binned(self, key: str, function: Callable[..., Any], values: Any, *arguments: Any, **keywords: Any) -> Any:
        """pandas.cut or qcut."""
        if self.recalls and key in self.kept:
            edges, categories = self.kept[key]
            lowest = function is pd.qcut or keywords.get("include_lowest", False)
            codes = pd.cut(values, edges, right=keywords.get("right", True), labels=False, include_lowest=lowest)
            if categories is None:
                return codes
            return pd.Series(pd.Categorical.from_codes(pd.Series(codes).fillna(-1).astype(int), dtype=categories))
        if keywords.get("retbins") or not keywords.get("ordered", True):
            return function(values, *arguments, **keywords)
        binned, edges = function(values, *arguments, **(keywords | {"retbins": True}))
        if isinstance(edges, np.ndarray):
            self.kept[key] = edges, binned.dtype if isinstance(binned.dtype, pd.CategoricalDtype) else None
        return binned


def _call(function: str, *arguments: Any) -> ast.Call:
    nodes = [item if isinstance(item, ast.expr) else ast.Constant(item) for item in arguments]
    return ast.Call(ast.Name(function, ast.Load()), nodes, [])


def remembering(node: ast.expr, namespace: Mapping[str, Any], prefix: str) -> ast.expr:
    """The code with each statistic that it may compute passed through a `Memory`."""
    count = 0

    def visit(node: ast.expr) -> ast.expr:
        nonlocal count
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):  # these run once per item
            return node
        changed = rebuilt(node, visit)
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript) or not code.placeholders(node):
            return changed
        count += 1
        if isinstance(changed, ast.Call) and any(code.resolve(changed.func, namespace) is f for f in (pd.cut, pd.qcut)):
            binned = _call("_binned", f"{prefix}#{count}", changed.func, *changed.args)
            binned.keywords = changed.keywords
            return binned
        return _call("_keep", f"{prefix}#{count}", changed)

    return visit(node)
