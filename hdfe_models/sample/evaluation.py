"""Runs code on whole columns, so that a missing value is never read as false, and the fit's own statistics are kept."""

import ast
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Bools
from hdfe_models.errors import DataError
from hdfe_models.formula.factor import rebuilt
from hdfe_models.sample import code
from hdfe_models.sample.categories import is_blank, without_blanks
from hdfe_models.sample.frames import as_numbers
from hdfe_models.sample.selection import irregular_values

_COMPARISONS = {
    "Eq": "eq",
    "NotEq": "ne",
    "Lt": "lt",
    "LtE": "le",
    "Gt": "gt",
    "GtE": "ge",
    "Is": "is_",
    "IsNot": "is_not",
}
_EXACT_IN_FLOATS = 2**53


class Form(Enum):
    """How code gets a numeric column."""

    NUMBER = "floats, so that small integers cannot overflow; but long ids stay integers"
    FLOAT = "floats always, as in a product"
    INTEGER = "integers stay so, as in the arithmetic inside C(), and booleans add up"
    EXACT = "integers and booleans stay so"
    TRUTH = "zero and one become booleans, as under ~"


def in_form(series: pd.Series, form: Form) -> pd.Series:
    values = as_numbers(series)
    if values is None:
        return without_blanks(series).copy()  # code may assign to it
    kind = series.dtype.kind
    if form is Form.TRUTH and np.isin(values[values == values], (0, 1)).all():
        return pd.Series(values == 1)
    is_long = kind in "iu" and np.fmax.reduce(np.abs(values, dtype=float), initial=0) >= _EXACT_IN_FLOATS
    if is_long and form is not Form.FLOAT:
        return series.copy()
    if form in (Form.INTEGER, Form.EXACT, Form.TRUTH) and kind in "biu" and not series.hasnans:
        return pd.Series(series.to_numpy(bool if kind == "b" and form is not Form.INTEGER else np.int64))
    return pd.Series(values.astype(float), copy=False)


@dataclass(eq=False)
class Memory:
    """Means, quantiles and bins that code computed on the fitting data. New data gets the same ones."""

    kept: dict[str, Any] = field(default_factory=dict)
    recalls: bool = False

    def helpers(self, rows: int) -> dict[str, Any]:
        def keep(key: str, value: Any) -> Any:
            if self.recalls:
                return self.kept.get(key, value)
            is_statistic = isinstance(value, np.ndarray) and value.shape[:1] != (rows,)
            if is_statistic or isinstance(value, numbers.Number | str | pd.Timestamp):
                self.kept[key] = value
            return value

        return {"_keep": keep, "_binned": self._binned}

    def _binned(self, key: str, function: Callable[..., Any], values: Any, *arguments: Any, **keywords: Any) -> Any:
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


class Evaluation:
    """One run of a tree whose variables are placeholders. `undefined` then marks the rows that lacked a value."""

    def __init__(self, tree: ast.expr, inputs: Mapping[str, pd.Series], labels: Mapping[str, str], rows: int) -> None:
        self._tree, self._inputs, self._labels, self._rows = tree, inputs, labels, rows
        self.undefined: Bools = np.zeros(rows, bool)
        self._tested, self._filled = self._handled(code.TESTS_FOR_MISSING), self._handled(code.FILLS_MISSING)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and any(map(_is_blank_text, [node.left, *node.comparators])):
                self._tested |= {labels[key] for key in code.placeholders(node)}

    def _handled(self, functions: set[str]) -> set[str]:
        calls = (node for node in ast.walk(self._tree) if code.function_name(node) in functions)
        return {self._labels[key] for call in calls for key in code.placeholders(call)}

    def run(self, namespace: Mapping[str, Any], memory: Memory, key: str, condition: bool) -> Any:
        self._excused = np.zeros(self._rows, bool)
        for placeholder, series in self._inputs.items():
            label, missing = self._labels[placeholder], None if condition else irregular_values(series)[0]
            if missing is not None and label in self._tested:
                self._excused |= missing
            elif missing is not None and label not in self._filled:
                self.undefined |= missing
        tree = remembering(self._tree, namespace, key) if code.across_rows(self._tree, namespace) else self._tree
        compiled = compile(
            ast.fix_missing_locations(ast.Expression(self._by_row(tree, condition))), "<formula>", "eval"
        )
        helpers = {"_compare": self._compare, "_isin": self._isin} | _LOGIC | memory.helpers(self._rows)
        with np.errstate(all="ignore"):
            return eval(compiled, code.HELPERS | helpers | dict(namespace) | dict(self._inputs))

    def _by_row(self, node: ast.expr, condition: bool) -> ast.expr:
        changed = rebuilt(node, lambda child: self._by_row(child, condition))
        if isinstance(changed, ast.Compare) and code.placeholders(node):
            sides = [changed.left, *changed.comparators]
            pairs = [
                _call("_compare", type(how).__name__, left, right, self._label(left) or self._label(right))
                for left, how, right in zip(sides, changed.ops, sides[1:], strict=False)
            ]
            return pairs[0] if len(pairs) == 1 else _call("_all", *pairs)
        if isinstance(changed, ast.Call) and isinstance(changed.func, ast.Attribute):
            owner = changed.func.value
            if changed.func.attr == "isin" and len(changed.args) == 1 and self._label(owner):
                return _call("_isin", owner, changed.args[0], self._label(owner))
        if condition and isinstance(changed, ast.BoolOp):
            return _call("_all" if isinstance(changed.op, ast.And) else "_any", *changed.values)
        if condition and isinstance(changed, ast.UnaryOp) and isinstance(changed.op, ast.Not | ast.Invert):
            return _call("_not", changed.operand)
        return changed

    def _label(self, node: ast.expr) -> str | None:
        return self._labels.get(node.id) if isinstance(node, ast.Name) else None

    def _compare(self, how: str, left: Any, right: Any, label: str | None) -> Any:
        for side in (left, right):
            if isinstance(side, pd.Series | np.ndarray) and side.shape == (self._rows,) and _keeps_order(side):
                self.undefined |= np.asarray(pd.isna(side)) & ~self._excused
        if how in ("Eq", "NotEq", "In", "NotIn"):
            values, other = (left, right) if isinstance(left, pd.Series) or how.endswith("In") else (right, left)
            if isinstance(other, str) and is_blank(other) and isinstance(values, pd.Series):
                return values.isna() != how.startswith("Not")
            is_list = isinstance(other, list | tuple | set)
            if isinstance(values, pd.Series) and (how.endswith("In") or is_list):
                return self._isin(values, other, label) != how.startswith("Not")
        if how.endswith("In"):
            return self._isin(pd.Series(left), right, label) != how.startswith("Not")
        _check_comparable(left, [right], label)
        _check_comparable(right, [left], label)
        answer = getattr(operator, _COMPARISONS[how])(left, right)
        return answer.fillna(how == "NotEq").astype(bool) if isinstance(answer, pd.Series) else answer

    def _isin(self, values: pd.Series, choices: Any, label: str | None) -> pd.Series:
        choices = choices if pd.api.types.is_list_like(choices) else [choices]
        if isinstance(choices, list | tuple | set):
            _check_comparable(values, list(choices)[:1000], label)
            if any(isinstance(choice, str) and is_blank(choice) for choice in choices):
                return (values.isin(choices) | values.isna()).astype(bool)
        return values.isin(choices).astype(bool)


def _keeps_order(values: pd.Series | np.ndarray) -> bool:
    return isinstance(values, np.ndarray) or values.index.equals(pd.RangeIndex(len(values)))


def _is_blank_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and is_blank(node.value)


def _check_comparable(values: Any, constants: list[Any], label: str | None) -> None:
    """Text never equals a number, so such a comparison would be silently false in every row."""
    if label is None or not isinstance(values, pd.Series) or not constants:
        return
    if values.dtype.kind in "biuf":
        if all(isinstance(constant, str) for constant in constants):
            raise DataError(
                f"{label!r} holds numbers, but is compared with the text {constants[0]!r}. Drop the quotes."
            )
        return
    codes = [constant for constant in constants if isinstance(constant, numbers.Real) and constant == constant]
    if not codes or values.dtype.kind not in "OU":
        return
    levels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.dropna().unique()
    text = next((level for level in levels if isinstance(level, str)), None)
    if text is not None and not set(codes) <= set(levels):
        raise DataError(
            f"{label!r} holds text such as {text!r}, but is compared with the number {codes[0]}. Compare it with "
            "a label in quotes, or get the codes: read_stata(..., convert_categoricals=False), or pandas.to_numeric."
        )


def _equals(values: Any, truth: int) -> Any:
    """A missing value is neither true nor false."""
    values = pd.Series(values).astype(float) if np.ndim(values) else np.float64(values)
    if not np.all((values == 0) | (values == 1) | np.isnan(values)):
        raise ValueError("each side of &, | and ~ must be true or false")
    return values == truth


_LOGIC: dict[str, Any] = {
    "_all": lambda *sides: reduce(np.logical_and, (_equals(side, 1) for side in sides)),
    "_any": lambda *sides: reduce(np.logical_or, (_equals(side, 1) for side in sides)),
    "_not": lambda side: _equals(side, 0),
}
