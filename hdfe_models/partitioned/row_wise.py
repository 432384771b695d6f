"""Refuses code whose value in a row could depend on which rows share its partition."""

import ast
from collections.abc import Iterator

import pandas as pd

from hdfe_models.errors import UnsupportedError
from hdfe_models.formula.factor import called, expressions_in
from hdfe_models.sample import code, indicators
from hdfe_models.sample.expressions import Scope

_TAKE_TABLES = {"isin", "map", "replace", "digitize"}
_TAKE_LISTS = {"select", "startswith", "endswith"}


def unsupported(what: str, remedy: str) -> UnsupportedError:
    return UnsupportedError(f"{what} is not available on a Dask frame. {remedy}")


def row_wise_columns(tree: ast.expr, scope: Scope, condition: bool = False) -> list[str]:
    """The columns and lags that the code reads. A mean or a spline would differ between partitions."""
    if (arguments := indicators.arguments(tree, scope)) is not None:
        if not isinstance(scope.bind(arguments[0]), ast.Name):
            raise unsupported("i() around an expression", "Make the expression a column first.")
        return list(dict.fromkeys(name for node in arguments for name in row_wise_columns(node, scope)))
    if isinstance(tree, ast.Name) and tree.id not in scope.frame and _has_rows(scope.namespace.get(tree.id)):
        raise _outside_the_frame(tree.id)
    bound = scope.bind(tree, condition)
    if isinstance(bound, ast.Call) and called(bound) == "C" and bound.args:
        if not isinstance(bound.args[0], ast.Name):
            raise unsupported("C() around an expression", "Make the expression a column first.")
        if any(map(code.placeholders, [*bound.args[1:], *bound.keywords])):
            raise unsupported("C() with levels computed from a column", "Write the levels out.")
        bound = bound.args[0]
    if (node := code.across_rows(bound, scope.functions)) is not None:
        raise _needs_other_rows(scope.label(node))
    for node, may_be_list in _constants(bound):
        try:
            value = eval(ast.unparse(node), code.HELPERS | dict(scope.functions))
        except Exception:  # evaluating the whole factor will explain it
            continue
        if _has_rows(value) and not (may_be_list and isinstance(value, list | tuple | set)):
            raise _outside_the_frame(scope.label(node))
    return scope.columns_in(tree, condition)


def _constants(bound: ast.expr) -> Iterator[tuple[ast.expr, bool]]:
    """The largest pieces that read no column and are no look-up table, and whether a list there means "any of"."""
    if not code.placeholders(bound):
        yield bound, False
    for node in filter(code.placeholders, expressions_in(bound)):
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        may_be_list = False
        if isinstance(node, ast.Compare):
            pairs = zip(node.ops, node.comparators, strict=True)
            operands = [node.left, *(right for how, right in pairs if not isinstance(how, ast.In | ast.NotIn))]
            may_be_list = all(isinstance(how, ast.Eq | ast.NotEq) for how in node.ops)
        elif isinstance(node, ast.Call):
            if code.function_name(node) in _TAKE_TABLES:
                continue
            operands = [*node.args, *(item.value for item in node.keywords)]
            may_be_list = code.function_name(node) in _TAKE_LISTS
        yield from ((operand, may_be_list) for operand in operands if not code.placeholders(operand))


def _has_rows(value: object) -> bool:
    return pd.api.types.is_list_like(value)


def _needs_other_rows(culprit: str) -> UnsupportedError:
    return unsupported(f"{culprit}, which may need other rows,", "Compute it as a column first.")


def _outside_the_frame(name: str) -> UnsupportedError:
    return unsupported(f"{name}, which holds values for rows outside the frame,", "Make it a column first.")
