"""Any spelling of a coefficient, a term or an effect finds it."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise

from hdfe_models.errors import FormulaError
from hdfe_models.formula.factor import read_factor

Identity = frozenset[tuple[str, str | None]]
_INDICATOR_LEVEL = re.compile(r"(?<!\[)::((?:[^:]|(?<=\d):(?=\d\d))+)")  # year::2001, or a time of day
_CODED = re.compile(r"^(?:C|factor)\(\s*([^(),]+),.*\)$")


def pieces(name: str) -> Iterator[tuple[str, str | None]]:
    """The factors of a coefficient's name, each with its level: `C(g)[T.b]:x` has ("C(g)", "T.b") and ("x", None).

    Levels and column names are the user's text, so brackets may not balance, and nothing here fails.
    """
    name = _INDICATOR_LEVEL.sub(r"[\1]", name)
    depth, start, level_start = 0, 0, None
    for position, character in enumerate(name + ":"):
        is_end = position == len(name)
        in_level = level_start is not None and name[position - 1] != "]"
        if is_end or (character == ":" and not depth and not in_level):
            if level_start is not None and name[position - 1] == "]":
                yield name[start:level_start].strip(), name[level_start + 1 : position - 1]
            else:
                yield name[start:position].strip(), None
            start, level_start = position + 1, None
        elif character == "[" and not depth and level_start is None:
            level_start = position
        elif level_start is None:
            depth = max(depth + (character in "({") - (character in ")}"), 0)


@lru_cache(maxsize=2**16)
def identity(name: str) -> Identity:
    """Equal for names that differ only in spacing, quotes, the order of factors or a synonym."""
    spaced = re.sub(r"\]\s+(?=:|$)", "]", name)
    return frozenset((factor_identity(factor), _level(level)) for factor, level in pieces(spaced))


def term_identity(name: str) -> frozenset[str]:
    """The identity of the term that a coefficient belongs to, or that a call to i() gives."""
    with suppress(FormulaError):
        if name.startswith("i(") and isinstance(call := read_factor(name).tree, ast.Call):
            return frozenset(factor_identity(ast.unparse(node)) for node in call.args[:2])
    return frozenset(factor for factor, _ in identity(name))


def factor_identity(text: str) -> str:
    try:
        factor = read_factor(text)
    except FormulaError:  # a name that has lost its backticks
        return re.sub(r"[\s`]", "", text)
    key = re.sub(r"^(?:C|factor)\(([^(),]*)\)$", r"\1", factor.key)
    if not isinstance(factor.tree, ast.Name):
        key = re.sub(r"(?<![\w.])ln\(", "log(", re.sub(r"(?<![\w.])(?:np|numpy)\.", "", key))
    return re.sub(r"\s", "", key)


def variable_identity(factor: str) -> str:
    """The same for a category under any coding, as for `C(year)` and `C(year, Treatment(2000))`."""
    return factor_identity(_CODED.sub(r"\1", factor))


def _level(level: str | None) -> str | None:
    return None if level is None else re.sub(r"^((?:T\.)?-?\d+)\.0$", r"\1", level)


def find(name: str, known: Iterable[str]) -> str | None:
    """The one known name that this spells."""
    names = list(known)
    if name in names:
        return name
    matches = {other for other in names if identity(other) == identity(name)} if isinstance(name, str) else set()
    return matches.pop() if len(matches) == 1 else None


def respelt(restrictions: str, known: Iterable[str]) -> str:
    """Linear restrictions such as "I(age**2) = 0, x:g[T.b] = z", with each name spelt as the known ones are."""
    names, depth, cuts = list(known), 0, [-1]
    for position, character in enumerate(restrictions):
        depth += (character in "([{") - (character in ")]}")
        if character in "+-*/=," and not depth and not restrictions.endswith("::", 0, position):
            cuts.append(position)
    spelt = []
    for start, stop in pairwise([*cuts, len(restrictions)]):
        operand = restrictions[start + 1 : stop]
        bare = operand.strip()
        if (name := find(bare, names)) is None and bare[:1] + bare[-1:] == "()":
            name = f"({respelt(bare[1:-1], names)})"
        spelt += [operand if name is None else operand.replace(bare, name), restrictions[stop : stop + 1]]
    return "".join(spelt)
