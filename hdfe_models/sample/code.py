"""The Python code in a formula or a subset, once placeholders stand for its variables."""

import ast
import builtins
import re
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import FormulaError
from hdfe_models.formula.scan import NAME, QUOTED, closing, enclosures, is_python

HELPERS: dict[str, Any] = {"I": lambda x: x, "log": np.log, "exp": np.exp}
_ROW_WISE = {*HELPERS, "C", "Q", "Treatment", "contr.treatment", "abs", "np.where", "np.clip"}
_ROW_WISE_METHODS = ("isin", "between", "clip", "abs", "isna", "notna")
PLACEHOLDER = r"_hm\d+_"


def _resolve(name: str, namespace: Mapping[str, Any]) -> Any:
    head, *rest = name.split(".")
    return reduce(lambda owner, member: getattr(owner, member, None), rest, namespace.get(head))


def is_row_wise(name: str, namespace: Mapping[str, Any]) -> bool:
    """Whether this function is known to give each row a value from that row alone."""
    known = name in _ROW_WISE or name.rpartition(".")[2] in _ROW_WISE_METHODS
    return known or isinstance(_resolve(name, namespace), np.ufunc)


def _is_the_engines(name: str, namespace: Mapping[str, Any]) -> bool:
    """Such as C, center and bs, which must learn from the final sample and remember it."""
    if not re.fullmatch(NAME, name) or re.match(PLACEHOLDER, name):
        return False
    function = _resolve(name, namespace)
    if not callable(function):
        return name not in HELPERS and not hasattr(builtins, name)
    marks = ("__patsy_stateful_transform__", "__is_stateful_transform__")
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return package in ("patsy", "formulaic") or any(hasattr(function, mark) for mark in marks)


def _code_spans(text: str) -> Iterator[tuple[int, int]]:
    """The outermost stretches of code among formula terms: calls with what is chained to them, and braces."""
    inside, done = [names for _, _, names in enclosures(text)], 0
    for match in re.finditer(rf"(?<![\w.]){NAME}\s*\(|{{", text):
        if match.start() < done or is_python(inside[match.start()]):
            continue
        done = closing(text, match.end() - 1) + 1
        if match[0] == "{":
            yield match.end(), done - 1
            continue
        while chained := re.match(rf"\.{NAME}|[(\[]", text[done:]):
            done = done + chained.end() if chained[0][0] == "." else closing(text, done) + 1
        yield match.start(), done


def hoist(text: str, namespace: Mapping[str, Any], compute: Callable[[str, str], str | None]) -> str:
    """Replace the code that may look across rows, so that it runs once, before any row is dropped.

    `compute` takes such code and its role, and gives a placeholder, or None if the result is not a column.
    """

    def visit(node: ast.expr, role: str) -> ast.expr:
        code = ast.unparse(node)
        calls = [ast.unparse(own.func) for own in ast.walk(node) if isinstance(own, ast.Call)]
        if all(is_row_wise(name, namespace) for name in calls) or not re.search(PLACEHOLDER, code):
            return node
        if not any(_is_the_engines(name, namespace) for name in calls):
            return ast.Name(name) if (name := compute(code, role)) else node
        if isinstance(node, ast.Call):
            inner = "category" if ast.unparse(node.func) == "C" else "code"
            node.args = [visit(argument, inner) for argument in node.args]
        elif isinstance(node, ast.BinOp):
            node.left, node.right = visit(node.left, "code"), visit(node.right, "code")
        return node

    pieces, done = [], 0
    for start, stop in _code_spans(text):
        try:
            tree = ast.parse(text[start:stop].strip(), mode="eval").body
        except SyntaxError:
            continue  # the engine reports it
        _check_precedence(tree)
        before = ast.unparse(tree)
        if (after := ast.unparse(visit(tree, "code" if text[start - 1 : start] == "{" else "term"))) != before:
            pieces += [text[done:start], after]
            done = stop
    return "".join(pieces) + text[done:]


def _check_precedence(tree: ast.expr) -> None:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        for side in (node.left, node.comparators[-1]):
            is_bare = side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset
            if is_bare and isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise FormulaError(
                    "In Python, & and | bind more tightly than a comparison. "
                    "Put each comparison in brackets, as in I((age > 30) & (female == 1))."
                )


def _equals(values: Any, truth: int) -> Any:
    """A missing value is neither true nor false."""
    values = pd.Series(values).astype(float) if np.ndim(values) else np.float64(values)
    if not np.all((values == 0) | (values == 1) | np.isnan(values)):
        raise ValueError("each side of &, | and ~ must be true or false")
    return values == truth


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call("_all" if isinstance(node.op, ast.And) else "_any", *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        negates = isinstance(node.op, ast.Not | ast.Invert)
        return _call("_not", self.visit(node.operand)) if negates else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, pairs = [self.visit(side) for side in (node.left, *node.comparators)], []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                pairs.append(_call("_in" if isinstance(operator, ast.In) else "_not_in", left, right))
            else:
                pairs.append(ast.Compare(left, [operator], [right]))
        return _call("_all", *pairs)


CONDITION_HELPERS: dict[str, Any] = {
    "_all": lambda *sides: reduce(np.logical_and, (_equals(side, 1) for side in sides)),
    "_any": lambda *sides: reduce(np.logical_or, (_equals(side, 1) for side in sides)),
    "_not": lambda side: _equals(side, 0),
    "_in": lambda values, choices: pd.Series(values).isin(choices),
    "_not_in": lambda values, choices: ~pd.Series(values).isin(choices),
}


def as_condition(code: str) -> str:
    """Code that reads as in DataFrame.query, Stata and R, where & and | bind less tightly than comparisons."""
    worded = re.sub(rf"{QUOTED}|[&|]", lambda match: {"&": " and ", "|": " or "}.get(match[0], match[0]), code)
    return ast.unparse(_Elementwise().visit(ast.parse(worded.strip(), mode="eval")))
