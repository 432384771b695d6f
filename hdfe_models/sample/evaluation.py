"""Runs code on whole columns, so that a missing value is never read as false."""

import ast
import numbers
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial, reduce
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Bools
from hdfe_models.errors import DataError
from hdfe_models.formula.factor import expressions_in, rebuilt
from hdfe_models.sample import code
from hdfe_models.sample.categories import is_blank, without_blanks
from hdfe_models.sample.frames import as_numbers
from hdfe_models.sample.memory import Memory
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
_RUN_WHOLE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
_CHOICES = {"select", "where", "mask"}  # the fallback may stand in for a missing condition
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


@dataclass(frozen=True, eq=False)
class _Traced:
    value: Any
    hidden: Bools | bool = False  # the rows whose value looks present, but rests on a missing one
    missing: Bools | bool = False  # those, and the rows that are plainly missing


class Evaluation:
    """One run of a tree whose variables are placeholders, step by step, tracing what rests on a missing value.

    A `condition` reads as in DataFrame.query. `absent` holds each input's missing rows.
    """

    def __init__(
        self,
        *,
        inputs: Mapping[str, pd.Series],
        absent: Mapping[str, Bools | None],
        labels: Mapping[str, str],
        rows: int,
        namespace: Mapping[str, Any],
        memory: Memory,
        condition: bool,
    ) -> None:
        self._inputs, self._absent, self._labels, self._rows = inputs, absent, labels, rows
        self._namespace, self._memory, self._condition = namespace, memory, condition
        self._globals = code.HELPERS | dict(namespace) | dict(inputs)

    def run(self, tree: ast.expr, key: str) -> tuple[Any, Bools]:
        """The value, and the rows where it is undefined although it is not missing."""
        self._keys = (f"{key}#{number}" for number in count())
        with np.errstate(all="ignore"):
            result = self._visit(tree)
        return result.value, np.broadcast_to(result.hidden, self._rows)

    def _eval(self, node: ast.expr, names: Mapping[str, Any] | None = None) -> Any:
        return eval(compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval"), self._globals, names)

    def _visit(self, node: ast.expr) -> _Traced:
        if isinstance(node, ast.Name) and node.id in self._inputs:
            absent = self._absent.get(node.id)
            return _Traced(self._inputs[node.id], missing=False if absent is None else absent)
        variables = code.placeholders(node)
        if not variables:
            return _Traced(self._eval(node))
        has_star = any(isinstance(child, ast.Starred) for child in ast.iter_child_nodes(node))
        if has_star or isinstance(node, _RUN_WHOLE):
            missing = _union(self._visit(ast.Name(name)).missing for name in variables)
            return _Traced(self._eval(node), missing, missing)

        steps: dict[str, _Traced] = {}

        def evaluated(child: ast.expr) -> ast.expr:
            steps[name := f"_step{len(steps)}"] = self._visit(child)
            return ast.Name(name, ast.Load())

        shallow = rebuilt(node, evaluated)
        value = self._apply(node, shallow, {name: step.value for name, step in steps.items()})
        hidden, missing = (_union(getattr(step, name) for step in steps.values()) for name in ("hidden", "missing"))
        if not self._is_column(value):
            is_statistic = np.isscalar(value) or (
                isinstance(value, np.ndarray) and len(value.shape[:1]) and len(value) != self._rows
            )
            return _Traced(value) if is_statistic else _Traced(value, hidden, missing)
        if not self._condition and missing is not False:
            hidden = self._hidden(node, steps, value, hidden, missing)
        plain = None if self._condition else irregular_values(pd.Series(value, copy=False))[0]
        return _Traced(value, hidden, hidden if plain is None or not plain.any() else hidden | plain)

    def _is_column(self, value: Any) -> bool:
        if isinstance(value, pd.Series):
            return len(value) == self._rows and value.index.equals(pd.RangeIndex(self._rows))
        return isinstance(value, np.ndarray | pd.Categorical) and value.shape == (self._rows,)

    def _apply(self, node: ast.expr, shallow: ast.expr, values: dict[str, Any]) -> Any:
        """`shallow` is the node over the names of its children's `values`."""
        operands = list(values.values())
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            pairs = [
                _compare(
                    type(how).__name__,
                    operands[place],
                    operands[place + 1],
                    self._label(sides[place]) or self._label(sides[place + 1]),
                )
                for place, how in enumerate(node.ops)
            ]
            return pairs[0] if len(pairs) == 1 else reduce(np.logical_and, pairs)
        if self._condition and isinstance(node, ast.BoolOp):
            return reduce(
                np.logical_and if isinstance(node.op, ast.And) else np.logical_or,
                (_equals(side, 1) for side in operands),
            )
        if self._condition and isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return _equals(operands[0], 0)
        if isinstance(node, ast.Call) and isinstance(shallow, ast.Call):
            owner = node.func.value if isinstance(node.func, ast.Attribute) else None
            if owner is not None and (label := self._label(owner)) and len(operands) == 2:
                if (method := code.function_name(node)) == "isin":
                    return _isin(operands[0].__self__, operands[1], label)
                if method in _COMPARISONS.values():
                    _check_comparable(operands[0].__self__, operands[1:], label)
            if any(operands[0] is function for function in (pd.cut, pd.qcut)):
                values["_step0"] = partial(self._memory.binned, next(self._keys), operands[0])
        value = self._eval(shallow, values)
        return (
            self._memory.keep(next(self._keys), value, self._rows)
            if isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
            else value
        )

    def _hidden(
        self, node: ast.expr, steps: dict[str, _Traced], value: Any, hidden: Bools | bool, missing: Bools | bool
    ) -> Bools | bool:
        """`hidden` and `missing` are those of the node's operands, of which some are missing."""
        name, operands = code.function_name(node), list(steps.values())
        if _handles_missing(node):
            return False
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            # In z.notna() & (z > 0), the test settles the rows that lack z.
            for side, operand in zip((node.left, node.right), operands, strict=True):
                if any(map(_handles_missing, expressions_in(side))):
                    missing = missing & (np.asarray(operand.value, bool) == isinstance(node.op, ast.BitAnd))
            return missing
        if isinstance(node, ast.Call) and name in ("where", "mask") and not node.keywords and len(operands) > 1:
            is_method = code.operand(node) is not node.args[0]
            chosen, other = (operands[0], operands[2:]) if is_method else (operands[2], operands[3:])
            holds = np.asarray(operands[1].value, bool) != (name == "mask")
            return operands[1].missing | np.where(holds, chosen.missing, other[0].missing if other else False)
        is_opaque = isinstance(node, ast.Call) and (
            name in _CHOICES
            or not code.is_library(node, self._namespace)
            or any(callable(operand.value) for operand in operands[1:])
        )
        shows_missing = value.dtype.kind == "f" or isinstance(value.dtype, pd.CategoricalDtype | pd.StringDtype)
        return hidden if (shows_missing and not is_opaque) or name in code.FILLS_MISSING else missing

    def _label(self, node: ast.expr) -> str | None:
        return self._labels.get(node.id) if isinstance(node, ast.Name) else None


def _union(masks: Iterable[Bools | bool]) -> Bools | bool:
    return reduce(operator.or_, (mask for mask in masks if mask is not False), False)


def _handles_missing(node: ast.expr) -> bool:
    """Whether this step says itself what a missing value gives."""
    if isinstance(node, ast.Compare):
        return any(map(_is_blank_text, expressions_in(node))) and not any(map(code.function_name, ast.walk(node)))
    if not isinstance(node, ast.Call):
        return False
    lambdas = (inner for argument in node.args if isinstance(argument, ast.Lambda) for inner in ast.walk(argument))
    is_test = any(code.function_name(each) in code.TESTS_FOR_MISSING for each in (node, *lambdas))
    lists_blank = code.function_name(node) == "isin" and any(map(_is_blank_text, expressions_in(node)))
    return is_test or lists_blank or any(item.arg == "na" for item in node.keywords)


def _is_blank_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and is_blank(node.value)


def _compare(how: str, left: Any, right: Any, label: str | None) -> Any:
    if how in ("Eq", "NotEq", "In", "NotIn"):
        values, other = (left, right) if isinstance(left, pd.Series) or how.endswith("In") else (right, left)
        if isinstance(other, str) and is_blank(other) and isinstance(values, pd.Series):
            return values.isna() != how.startswith("Not")
        if how.endswith("In") or (isinstance(values, pd.Series) and isinstance(other, list | tuple | set)):
            return _isin(pd.Series(values), other, label) != how.startswith("Not")
    _check_comparable(left, [right], label)
    _check_comparable(right, [left], label)
    answer = getattr(operator, _COMPARISONS[how])(left, right)
    return answer.fillna(how == "NotEq").astype(bool) if isinstance(answer, pd.Series) else answer


def _isin(values: pd.Series, choices: Any, label: str | None) -> pd.Series:
    choices = choices if pd.api.types.is_list_like(choices) else [choices]
    if isinstance(choices, list | tuple | set):
        _check_comparable(values, list(choices)[:1000], label)
        if any(isinstance(choice, str) and is_blank(choice) for choice in choices):
            return (values.isin(choices) | values.isna()).astype(bool)
        if values.dtype.kind == "M":
            choices = [pd.Timestamp(choice) for choice in choices]
    return values.isin(choices).astype(bool)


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
