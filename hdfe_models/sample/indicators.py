"""i(year, treat, ref=2000): a dummy per level, named as in fixest, with chosen levels left out or merged."""

import ast
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, FormulaError
from hdfe_models.formula.factor import called
from hdfe_models.formula.scan import shortened
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.ids import comparable

_USAGE = "Write i(year), or i(year, treat, ref=2000), with ref=, bin= and ref2= as options."
_R_VECTOR = {"c": lambda *values: list(values)}


@dataclass(frozen=True, kw_only=True)
class Coding:
    """What i() does to one categorical variable."""

    label: str
    references: tuple[Any, ...] = ()
    bins: Mapping[Any, tuple[Any, ...]] | int | None = None

    def apply(self, levels: pd.Index) -> tuple[Ints, list[str], set[int]]:
        """Each level's group, the groups' names, and which of them are references."""
        merged = self._merged(levels)
        groups = list(dict.fromkeys(merged))
        if all(isinstance(group, numbers.Real) for group in groups) and levels.dtype.kind in "iuf":
            groups.sort()
        position = {group: index for index, group in enumerate(groups)}
        names = [f"{self.label}::{_printed(group)}" for group in groups]
        if len(set(names)) < len(names):
            raise DataError(f"Two levels of {self.label} print alike. Give the column one type, or rename the bins.")
        references = set()
        for reference, found in zip(self.references, _positions(groups, self.references), strict=True):
            if found < 0:
                known = shortened(", ".join(map(_printed, groups)))
                raise DataError(
                    f"The reference {reference!r} is no level of {self.label} in the sample"
                    f"{', after binning' if self.bins else ''}. Choose among {known}."
                )
            references.add(int(found))
        return np.array([position[level] for level in merged], np.int32), names, references

    def _merged(self, levels: pd.Index) -> list[Any]:
        plain = levels.tolist()
        if isinstance(self.bins, int):
            if not all(isinstance(level, numbers.Real) for level in plain):
                raise DataError(f"bin={self.bins} needs numbers in {self.label}. Name the bins: bin={{'a': [...]}}.")
            return [level // self.bins * self.bins for level in plain]
        merged, taken = list(plain), set[int]()
        for name, members in (self.bins or {}).items():
            found = {int(at) for at in _positions(plain, members) if at >= 0}
            if not found:
                raise DataError(f"The bin {name!r} holds no level of {self.label} in the sample. Correct or remove it.")
            if twice := found & taken:
                raise DataError(f"{plain[min(twice)]!r} is in two bins of {self.label}. Keep it in one.")
            taken |= found
            for at in found:
                merged[at] = name
        return merged


def arguments(tree: ast.expr, scope: Scope) -> list[ast.expr] | None:
    """The one or two variables of a call to i(), or None if the tree is no such call."""
    if called(tree) != "i" or callable(scope.namespace.get("i")):
        return None
    assert isinstance(tree, ast.Call)
    if not 1 <= len(tree.args) <= 3 or any(item.arg not in ("ref", "ref2", "bin") for item in tree.keywords):
        raise FormulaError(f"Cannot read {shortened(ast.unparse(tree))}. {_USAGE}")
    return tree.args[:2]


def options(call: ast.expr, scope: Scope) -> dict[str, Any]:
    """ref, ref2 and bin, which may use the caller's names but no column."""
    assert isinstance(call, ast.Call)
    given = {str(item.arg): item.value for item in call.keywords}
    if len(call.args) == 3 and given.setdefault("ref", call.args[2]) is not call.args[2]:
        raise FormulaError(f"{shortened(ast.unparse(call))} names the reference twice. {_USAGE}")
    values = {}
    for name, node in given.items():
        try:
            values[name] = eval(ast.unparse(node), _R_VECTOR | dict(scope.functions))
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {name}= in i(): {error}. Write its values out.") from error
    return {name: _bins(value) if name == "bin" else _several(value) for name, value in values.items()}


def _several(value: Any) -> tuple[Any, ...]:
    return () if value is None else tuple(value) if pd.api.types.is_list_like(value) else (value,)


def _bins(value: Any) -> Mapping[Any, tuple[Any, ...]] | int | None:
    if isinstance(value, str) and re.fullmatch(r"bin::\d+", value):
        value = int(value.removeprefix("bin::"))
    if isinstance(value, Mapping):
        return {name: _several(members) for name, members in value.items()}
    if value is None or (isinstance(value, numbers.Integral) and int(value) > 0):
        return None if value is None else int(value)
    raise FormulaError(f"Cannot use bin={value!r}. Give a width, as in bin=5, or names, as in bin={{5: range(5, 30)}}.")


def _positions(levels: list[Any], wanted: tuple[Any, ...]) -> list[int]:
    """By value, so that 3 finds 3.0; or else as printed, so that '2020-01-01' finds a date. -1 if absent."""
    known = comparable(pd.Index(levels, dtype=object, tupleize_cols=False))
    by_value = known.get_indexer(comparable(pd.Index(wanted, dtype=object, tupleize_cols=False)))
    by_name = {_printed(level): at for at, level in enumerate(levels)}
    return [at if at >= 0 else by_name.get(_printed(value), -1) for at, value in zip(by_value, wanted, strict=True)]


def _printed(level: Any) -> str:
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    return str(level.date() if isinstance(level, pd.Timestamp) and level == level.normalize() else level)
