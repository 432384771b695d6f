"""What a syntax tree says about Python code, once placeholders stand for its variables."""

import ast
import builtins
import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from hdfe_models.formula.factor import expressions_in

HELPERS: dict[str, Any] = {
    "I": lambda x: x,
    "ln": np.log,
    "asinh": np.arcsinh,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "arcsinh", "floor", "ceil")},
}
PLACEHOLDER = re.compile(r"_hm[\dx]+_")
TESTS_FOR_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
FILLS_MISSING = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"}
SHIFTS = {"shift", "diff", "pct_change", "roll"}

_ROW_WISE_FUNCTIONS = (HELPERS["I"], abs, round, np.where, np.clip, np.round, np.nan_to_num, np.select)
_ROW_WISE_METHODS = {"between", "clip", "abs", "round", "where", "mask", "fillna", "to_numpy", *TESTS_FOR_MISSING}
_LOOK_UPS = {"isin", "map", "replace", "digitize"}  # row by row if the table is a constant


def dotted(node: ast.expr) -> str | None:
    """`np.log`, if the node is a name or a chain of attributes on one."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def function_name(node: ast.AST) -> str | None:
    """The last word of what a call calls."""
    if not isinstance(node, ast.Call):
        return None
    return node.func.attr if isinstance(node.func, ast.Attribute) else dotted(node.func)


def resolve(function: ast.expr, namespace: Mapping[str, Any]) -> Any:
    head, *rest = (dotted(function) or "").split(".")
    start = namespace[head] if head in namespace else HELPERS.get(head, getattr(builtins, head, None))
    return reduce(lambda owner, member: getattr(owner, member, None), rest, start)


def placeholders(node: ast.AST) -> list[str]:
    names = (item.id for item in ast.walk(node) if isinstance(item, ast.Name))
    return list(dict.fromkeys(filter(PLACEHOLDER.fullmatch, names)))


def operand(call: ast.Call) -> ast.expr | None:
    """What a call works on: a method's owner, or a function's first argument."""
    if isinstance(call.func, ast.Attribute) and placeholders(call.func.value):
        return call.func.value
    return call.args[0] if call.args else None


def calls_the_engine(tree: ast.expr, namespace: Mapping[str, Any]) -> bool:
    """Whether it calls such as C, center and bs, which must learn from the final sample and remember it."""
    local = local_names(tree)
    for node in ast.walk(tree):
        name = dotted(node.func) if isinstance(node, ast.Call) else None
        if not isinstance(node, ast.Call) or name is None or PLACEHOLDER.match(name) or name.split(".")[0] in local:
            continue
        function = resolve(node.func, namespace)
        package = str(getattr(function, "__module__", "")).partition(".")[0]
        marks = ("__patsy_stateful_transform__", "__is_stateful_transform__")
        if not callable(function) or package in ("patsy", "formulaic") or any(hasattr(function, m) for m in marks):
            return True
    return False


def local_names(tree: ast.expr) -> set[str]:
    """The arguments of lambdas, and the variables of comprehensions."""
    arguments = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    loops = (node.target for node in ast.walk(tree) if isinstance(node, ast.comprehension))
    return arguments | {node.id for target in loops for node in ast.walk(target) if isinstance(node, ast.Name)}


def across_rows(tree: ast.expr, namespace: Mapping[str, Any]) -> ast.expr | None:
    """The first piece of code that is not known to give each row a value from that row alone."""
    methods = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in expressions_in(tree):
        if isinstance(node, ast.Call):
            is_row_wise = _is_row_wise_call(node, namespace)
        elif isinstance(node, ast.Attribute):
            is_row_wise = id(node) in methods or node.attr in ("str", "dt", "values") or _is_accessor(node.value)
        elif isinstance(node, ast.Subscript):
            is_row_wise = _is_accessor(node.value)
        elif isinstance(node, ast.BinOp):
            is_row_wise = not isinstance(node.op, ast.MatMult)
        elif isinstance(node, ast.Compare):
            is_row_wise = not any(map(_looks_among_rows, node.ops, node.comparators))
        else:
            is_row_wise = not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.IfExp)
        if not is_row_wise and placeholders(node):
            return node
    return None


def _looks_among_rows(operator: ast.cmpop, right: ast.expr) -> bool:
    return isinstance(operator, ast.In | ast.NotIn) and bool(placeholders(right))


def _is_accessor(node: ast.expr) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in ("str", "dt")


def is_library(call: ast.Call, namespace: Mapping[str, Any]) -> bool:
    """Whether it calls a column's method, numpy, pandas or a helper of ours, as opposed to the user's own function."""
    function = resolve(call.func, namespace)
    is_method = isinstance(call.func, ast.Attribute) and operand(call) is call.func.value
    is_known = isinstance(function, np.ufunc) or any(function is known for known in _ROW_WISE_FUNCTIONS)
    return is_method or is_known or str(getattr(function, "__module__", "")).startswith(("numpy", "pandas"))


def _is_row_wise_call(call: ast.Call, namespace: Mapping[str, Any]) -> bool:
    name, function, subject = function_name(call), resolve(call.func, namespace), operand(call)
    is_method = isinstance(call.func, ast.Attribute) and subject is call.func.value
    is_elementwise = isinstance(function, np.ufunc) and function.signature is None
    if is_elementwise or any(function is known for known in _ROW_WISE_FUNCTIONS):
        return True
    if is_method and subject is not None and _is_accessor(subject):
        return name not in ("cat", "get_dummies")
    if name in _LOOK_UPS:
        return is_library(call, namespace) and not any(
            placeholders(item) for item in [*call.args, *call.keywords] if item is not subject
        )
    if name == "astype":
        return "categor" not in ast.unparse(call).lower()
    return (
        is_library(call, namespace)
        and name in _ROW_WISE_METHODS
        and not any(item.arg in ("method", "limit") for item in call.keywords)
    )
