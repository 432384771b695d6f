"""One factor of a term: a column's name or Python code, as a syntax tree.

In the tree a `Name` holds any name whole, dots and spaces included. Only the data can tell `job.years` from `x.size`.
"""

import ast
import copy
import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from hdfe_models.errors import FormulaError
from hdfe_models.formula.scan import NAME, QUOTED, check_length, column_name, shortened

MOST_DEPTH = 250
LAGS = ("L", "D", "F")
_TOKEN = re.compile(rf"{QUOTED}|[&|]|(?<![\w.])(?:\d[\w.]*|@?{NAME})")
_ALIAS = re.compile(r"_alias\d+_")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}


@dataclass(frozen=True)
class Factor:
    """Factors are equal if they say the same, however they are spelt."""

    key: str
    text: str = field(compare=False)  # as typed
    tree: ast.expr = field(compare=False, repr=False)
    masked: str = field(compare=False, repr=False)  # valid Python, with aliases for odd names and for lags
    aliases: dict[str, str] = field(compare=False, repr=False)

    @property
    def name(self) -> str | None:
        """The name, if the factor is nothing else."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    def label(self, tidy: Callable[[str], str] | None = None) -> str:
        """The code with its spaces evened out, by `tidy` or as Python prints it. Lags stay as they were typed."""
        if self.name is not None:
            return self.name
        tidied = tidy(self.masked) if tidy else ast.unparse(ast.parse(self.masked, mode="eval"))
        return _ALIAS.sub(lambda match: self.aliases[match[0]], tidied)

    def __reduce__(self) -> tuple[Callable[[str], "Factor"], tuple[str]]:
        return read_factor, (self.text,)  # deep trees would overflow pickle's stack


def read_factor(text: str, condition: bool = False) -> Factor:
    """A `condition` reads as in DataFrame.query, Stata and R, where & and | bind less tightly than comparisons."""
    check_length(text)
    text = text.strip()
    if (name := column_name(text)) is not None and text not in ("True", "False", "None"):
        return Factor(key=name, text=text, tree=_name(name, text[0] == "`"), masked="", aliases={})
    code = f"({text[1:-1]})" if text[:1] + text[-1:] == "{}" else text
    for keywords_are_columns in (False, True):
        source, typed = _with_aliases(code, condition, keywords_are_columns)
        try:
            tree = ast.parse(source, mode="eval").body
            break
        except SyntaxError as error:
            failure = FormulaError(f"Cannot read {shortened(text)!r}: {error.msg}. {_syntax_advice(text)}")
        except (RecursionError, MemoryError):
            raise _too_deep(text) from None
    else:
        raise failure
    if _depth(tree) > MOST_DEPTH + 4:  # a call around it, and the leaves, do not count
        raise _too_deep(text)
    if not condition:
        _check_operators(tree, text)
    aliases = {alias: word.replace("`", "") for alias, word in typed.items()}
    masked = _mask_lags(tree, source, aliases)
    _restore_names(tree, typed)
    return Factor(key=key_of(tree), text=text, tree=tree, masked=masked, aliases=aliases)


def key_of(tree: ast.expr) -> str:
    """One text for all spellings of the same code."""

    def canonical(node: ast.expr) -> ast.expr:
        node = rebuilt(node, canonical)
        if not isinstance(node, ast.Call) or node.keywords or not node.args:
            return node
        function, (first, *rest) = called(node), node.args
        if function == "Q" and isinstance(first, ast.Constant):
            return ast.Name(str(first.value))
        # I(x) stays apart from x, so that x:I(x) is a square.
        if function == "I" and not rest and not isinstance(first, ast.Name):
            return first
        if function in LAGS and [ast.unparse(periods) for periods in rest] == ["1"]:
            return ast.Call(node.func, [first], [])
        return node

    return ast.unparse(canonical(tree))


def called(node: ast.AST) -> str | None:
    """The function's name, if this is a call by name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def rebuilt(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """A copy of the node, with `change` applied to the expressions directly under it."""
    node = copy.copy(node)
    for name, value in ast.iter_fields(node):
        if isinstance(value, list | ast.expr):
            items = []
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, ast.expr):
                    item = change(item)
                elif isinstance(item, ast.keyword | ast.comprehension):
                    item = rebuilt(item, change)  # type: ignore[arg-type]
                items.append(item)
            setattr(node, name, items if isinstance(value, list) else items[0])
    return node


def read_lag(call: ast.expr) -> tuple[ast.expr, int]:
    """What is lagged in L(x), L(x, 2), D(x) or F(x), and by how many periods. A lead is a negative lag."""
    assert isinstance(call, ast.Call)
    function, text = called(call), shortened(ast.unparse(call))
    count = ast.unparse(call.args[1]) if len(call.args) > 1 else "1"
    if not 1 <= len(call.args) <= 2 or call.keywords or not re.fullmatch(r"[-+]?\d+", count):
        raise FormulaError(f"Cannot read {text}. Write {function}(x), or {function}(x, 2) with a whole number.")
    return call.args[0], -int(count) if function == "F" else int(count)


def expressions_in(tree: ast.AST) -> Iterator[ast.expr]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.expr))


def _name(name: str, is_quoted: bool = False) -> ast.Name:
    node = ast.Name(name, ast.Load())
    node.is_quoted = is_quoted  # type: ignore[attr-defined]
    return node


def _with_aliases(code: str, condition: bool, keywords_are_columns: bool) -> tuple[str, dict[str, str]]:
    """Python would reject names in backticks, split dotted ones, and fold letters such as º."""
    alias_of: dict[str, str] = {}

    def replace(token: re.Match[str]) -> str:
        word = token[0]
        if word in "&|":
            return {"&": " and ", "|": " or "}[word] if condition else word
        if word[0] in "'\"" or word[0].isdigit() or (word[0] == "@" and not condition):
            return word
        is_reserved = keywords_are_columns and keyword.iskeyword(word) and word not in _OPERATOR_WORDS
        if word.isidentifier() and word.isascii() and not is_reserved and not _ALIAS.search(word):
            return word
        return alias_of.setdefault(word, f"_alias{len(alias_of)}_")

    source = _TOKEN.sub(replace, " ".join(code.splitlines())).strip()
    return source, {alias: word for word, alias in alias_of.items()}


def _restore_names(tree: ast.expr, typed: dict[str, str]) -> None:
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in typed:
            word = typed[node.id]
            node.id, node.is_quoted = word.strip("`"), word[0] == "`"  # type: ignore[attr-defined]
        elif isinstance(node, ast.keyword | ast.arg) and node.arg in typed:
            node.arg = typed[node.arg]


def _mask_lags(tree: ast.expr, source: str, aliases: dict[str, str]) -> str:
    """Released names keep a lag, and Q(...), as typed. Gives each an alias, and its node that text as `typed`."""
    encoded, pieces, done = source.encode(), [], 0
    calls = (node for node in expressions_in(tree) if called(node) in ("L", "D", "Q"))
    for call in sorted(calls, key=lambda node: node.col_offset):
        assert call.end_col_offset is not None
        typed = _ALIAS.sub(lambda match: aliases[match[0]], encoded[call.col_offset : call.end_col_offset].decode())
        call.typed = typed  # type: ignore[attr-defined]
        if call.col_offset >= done:
            alias = f"_alias{len(aliases)}_"
            aliases[alias] = typed
            pieces += [encoded[done : call.col_offset].decode(), alias]
            done = call.end_col_offset
    return "".join(pieces) + encoded[done:].decode()


def _depth(tree: ast.AST) -> int:
    depth, layer = 0, [tree]
    while layer:
        depth, layer = depth + 1, [child for node in layer for child in ast.iter_child_nodes(node)]
    return depth


def _too_deep(text: str) -> FormulaError:
    return FormulaError(
        f"{shortened(text)!r} chains or nests over {MOST_DEPTH} operations. Compute it as a column first, "
        "as with df[columns].sum(axis=1)."
    )


def _syntax_advice(text: str) -> str:
    if "#" in text:
        return "Stata's a#b is a:b here, and a##b is a*b."
    return "Join terms with '+', and put a column name that has spaces or symbols in backticks."


def _check_operators(tree: ast.expr, text: str) -> None:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        for side in (node.left, node.comparators[-1]):
            is_bare = side.col_offset == node.col_offset or side.end_col_offset == node.end_col_offset
            if is_bare and isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise FormulaError(
                    f"In Python, & and | bind more tightly than a comparison, as in {shortened(text)}. "
                    "Put each comparison in brackets, as in I((age > 30) & (female == 1))."
                )
