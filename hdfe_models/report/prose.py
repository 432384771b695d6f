"""Coefficients and effects in the words of the user's labels: Age², Log wage (t − 1), Female × Tenure."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from hdfe_models.errors import FormulaError, InputTypeError
from hdfe_models.formula.factor import called, read_factor, read_lag
from hdfe_models.formula.names import identity, pieces
from hdfe_models.report.escape import SUBSCRIPTS, SUPERSCRIPTS
from hdfe_models.report.markup import Latex, join

Labeller = Callable[[str], str]
TIMES = " × "
_OPERATORS: dict[type, str] = {
    ast.Add: " + ",
    ast.Sub: " − ",
    ast.Mult: TIMES,
    ast.Div: " / ",
    ast.BitAnd: " and ",
    ast.BitOr: " or ",
    ast.And: " and ",
    ast.Or: " or ",
    ast.Eq: " = ",
    ast.NotEq: " ≠ ",
    ast.Lt: " < ",
    ast.LtE: " ≤ ",
    ast.Gt: " > ",
    ast.GtE: " ≥ ",
}
_SILENT = ("I", "C", "factor", "censored", "ordered", "poisson", "re")  # these read as their first argument
_PREFIXES = {"log": "Log ", "ln": "Log ", "mean": "Mean of ", "control": "Control function for ", "missing": "Missing "}


def labeller(labels: Mapping[str, Any]) -> Labeller:
    """A name with no labelled part stays code. Blank labels count as none, as in a Stata file."""
    return _Prose(labels).name


class _Prose:
    def __init__(self, labels: Mapping[str, Any]) -> None:
        if not hasattr(labels, "items"):
            raise InputTypeError(f"labels must be a dict from names to labels, not {type(labels).__name__}.")
        self._exact = {str(name): str(label) for name, label in labels.items() if not _is_blank(label)}
        self._by_identity = {identity(name): label for name, label in self._exact.items()}

    def _given(self, name: str) -> str | None:
        return self._exact.get(name, self._by_identity.get(identity(name)))

    def name(self, name: str) -> str:
        if isinstance(name, Latex):
            return name
        if (label := self._given(name)) is not None:
            return label
        factors = list(pieces(name))
        if self._exact and any(self._piece(factor, level) is not None for factor, level in factors):
            return join(TIMES, (str(self._piece(factor, level, always=True)) for factor, level in factors))
        for _, level in factors:
            if level is not None:
                name = name.replace(f"[{level}]", f"[{_whole(level)}]").replace(f"::{level}", f"::{_whole(level)}")
        return name

    def _piece(self, factor: str, level: str | None, always: bool = False) -> str | None:
        """None if nothing in it has a label, unless `always`."""
        if level is not None:
            bare = level.removeprefix("T.")
            for spelling in (level, bare, f"T.{bare}"):
                if (label := self._given(f"{factor}[{spelling}]")) is not None:
                    return label
        variable = self._factor(factor, always)
        if level is None:
            return variable
        # In job[tenure], an effect's slope, the brackets hold a variable.
        if level in self._exact and not factor.endswith(")"):
            return join(TIMES, [variable or factor, self._exact[level]])
        if variable is None or level == "T.True":
            return variable
        value = _whole(level).removeprefix("T.")
        return variable + " = " + ("−" + value[1:] if value[:1] == "-" and value[1:2].isdigit() else value)

    def _factor(self, text: str, always: bool) -> str | None:
        if (label := self._given(text)) is not None:
            return label
        tree = self._tree(text)
        if tree is None:
            return text if always else None
        is_labelled = any(self._label_of_node(node) is not None for node in _operands(tree))
        return self._words(tree) if is_labelled or always else None

    def _tree(self, text: str) -> ast.expr | None:
        """A coefficient's name has lost the backticks around odd column names, which the labels can restore."""
        odd = [name for name in self._exact if name in text and not name.isidentifier() and "(" not in name]
        for spelling in (text, *(text.replace(name, f"`{name}`") for name in odd)):
            try:
                return read_factor(spelling).tree
            except FormulaError:
                continue
        return None

    def _label_of_node(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Name):
            return self._exact.get(node.id)
        return None if isinstance(node, ast.Constant) else self._given(ast.unparse(node))

    def _words(self, node: ast.expr) -> str:
        if (label := self._label_of_node(node)) is not None:
            return label
        match node:
            case ast.Call(args=[_, *_]):
                return self._call(node)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() | float() as power)) if power % 1 == 0:
                return self._operand(node.left, node) + str(int(power)).translate(SUPERSCRIPTS)
            case ast.BinOp(op=ast.Pow()):
                return self._operand(node.left, node) + "^" + self._operand(node.right, node)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                sides = [self._operand(node.left, node), self._operand(node.right, node, is_right=True)]
                return join(_OPERATORS[type(node.op)], sides)
            case ast.BoolOp():
                return join(_OPERATORS[type(node.op)], (self._operand(value, node) for value in node.values))
            case ast.Compare() if all(type(operator) in _OPERATORS for operator in node.ops):
                words = self._operand(node.left, node)
                for operator, other in zip(node.ops, node.comparators, strict=True):
                    words = words + _OPERATORS[type(operator)] + self._operand(other, node)
                return words
            case ast.UnaryOp(op=ast.USub()):
                return "−" + self._operand(node.operand, node)
            case ast.Subscript():
                return self._words(node.value) + " = " + ast.unparse(node.slice)
            case ast.Constant():
                return str(node.value)
        return ast.unparse(node)

    def _call(self, call: ast.Call) -> str:
        function, first = ast.unparse(call.func).removeprefix("np.").removeprefix("numpy."), call.args[0]
        is_simple = len(call.args) == 1 and not call.keywords
        if function in _SILENT:
            return self._words(first)
        if function == "Q" and isinstance(first, ast.Constant):
            return self._exact.get(str(first.value), str(first.value))
        if function in ("L", "F", "D"):
            try:
                return self._lag(call)
            except FormulaError:  # another package's function of that name
                pass
        if function in _PREFIXES and is_simple:
            return _PREFIXES[function] + _continuing(self._operand(first, call))
        keywords = [ast.unparse(keyword) for keyword in call.keywords]
        arguments = join(", ", [*map(self._words, call.args), *keywords])
        return ("√" if function == "sqrt" else function) + "(" + arguments + ")"

    def _lag(self, call: ast.Call) -> str:
        inner, periods = read_lag(call)
        if called(call) == "D":
            return "Δ" + (str(periods).translate(SUBSCRIPTS) if periods != 1 else "") + " " + self._operand(inner, call)
        while called(inner) in ("L", "F") and self._label_of_node(inner) is None:
            inner, further = read_lag(inner)
            periods += further
        shift = f" {'−' if periods > 0 else '+'} {abs(periods)}" if periods else ""
        return self._operand(inner, call) + f" (t{shift})"

    def _operand(self, node: ast.expr, parent: ast.expr, is_right: bool = False) -> str:
        """In parentheses wherever the words would otherwise read as another formula."""
        while called(node) == "I" and isinstance(node, ast.Call) and self._label_of_node(node) is None:
            node = node.args[0]
        words, outer = self._words(node), _binding(parent)
        is_power = isinstance(parent, ast.BinOp) and isinstance(parent.op, ast.Pow)
        if isinstance(node, ast.Name | ast.Constant):
            needs_them = is_power and any(sign in words for sign in (" − ", " + ", TIMES, "/"))
        elif isinstance(node, ast.Call):
            needs_them = is_power
        elif isinstance(parent, ast.Call):
            needs_them = not isinstance(node, ast.Subscript) and self._label_of_node(node) is None
        else:
            needs_them = _binding(node) < outer or (_binding(node) == outer and (is_right or is_power))
        return "(" + words + ")" if needs_them else words


def _binding(node: ast.expr) -> int:
    """How tightly an operation binds, as it reads."""
    if isinstance(node, ast.BinOp):
        return {ast.Pow: 6, ast.Mult: 4, ast.Div: 4, ast.Add: 3, ast.Sub: 3}.get(type(node.op), 1)
    return {ast.UnaryOp: 5, ast.Compare: 2, ast.BoolOp: 1}.get(type(node), 7)


def _operands(node: ast.AST) -> list[ast.expr]:
    """Every part that a label can name. A function that shares a column's name is none."""
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [*([node] if isinstance(node, ast.expr) else []), *(part for child in children for part in _operands(child))]


def _continuing(label: str) -> str:
    """In lower case to continue a phrase, unless it starts with an acronym or a symbol."""
    word = label.split(" ")[0]
    is_ordinary = not isinstance(label, Latex) and len(word) > 1 and word.isalpha() and word[1:].islower()
    return label[0].lower() + label[1:] if is_ordinary else label


def _whole(level: str) -> str:
    """A code that was stored as a float loses its `.0`."""
    whole = level.removesuffix(".0")
    return whole if whole.removeprefix("T.").removeprefix("-").isdigit() else level


def _is_blank(label: Any) -> bool:
    if isinstance(label, str):
        return not isinstance(label, Latex) and not label.strip()
    return pd.isna(label) is True
