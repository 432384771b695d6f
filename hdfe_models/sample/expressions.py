"""The variables of formula text: columns, lags and the caller's own names."""

import builtins
import keyword
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError, FormulaError, HDFEError, suggest
from hdfe_models.formula.scan import NAME, QUOTED, call_arguments, closing, enclosures, is_python, split
from hdfe_models.sample.code import CONDITION_HELPERS, HELPERS, PLACEHOLDER, as_condition, hoist
from hdfe_models.sample.frames import Frame, as_numbers, reject_numbers_as_text, require_numbers
from hdfe_models.sample.panel import Panel, PanelNames

_TOKEN = re.compile(rf"{QUOTED}|(?<![\w.])(?:\d[\w.]*|{NAME})")
_ENGINE_NAMES = {"contr", "Treatment", "Sum", "Diff", "Helmert", "Poly"}
_HANDLES_MISSING = re.compile(r"fillna|isna|notna|isnull|notnull|nan_to_num")


class Namespace(dict[str, Any]):
    """The caller's names that a formula mentions. Pickles without those that cannot be pickled."""

    @classmethod
    def of_caller(cls, text: str) -> "Namespace":
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_globals.get("__name__", "").startswith("hdfe_models."):
            frame = frame.f_back
        visible = {"np": np, "pd": pd} | ({**frame.f_globals, **frame.f_locals} if frame else {})
        return cls({name: visible[name] for name in re.findall(r"\w+", text) if name in visible})

    def __reduce__(self) -> tuple[Any, ...]:
        import pickle

        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        values = {}
        for name in self.keys() - modules:
            try:
                pickle.dumps(self[name])
            except (pickle.PicklingError, AttributeError, TypeError):
                continue  # a local function; only predict on new data needs it, and says so
            values[name] = self[name]
        return _restore_namespace, (values, modules)


def _restore_namespace(values: dict[str, Any], modules: dict[str, str]) -> Namespace:
    return Namespace(values | {name: import_module(module) for name, module in modules.items()})


@dataclass(frozen=True)
class Variable:
    """A column, a lag or a computed column, as one place in a formula uses it."""

    name: str  # its key in the scope
    label: str  # as typed
    role: str  # "term" outside any call, "category" as the argument of C(), or "code" in other calls
    may_be_missing: bool = False
    keeps_type: bool = False  # integers inside C(), and booleans under & | ~


@dataclass(frozen=True)
class Expression:
    """Text whose variables are replaced by plain placeholders that any engine can read."""

    typed: str
    text: str
    variables: dict[str, Variable]

    def relabel(self, text: str) -> str:
        return re.sub(PLACEHOLDER, lambda match: self.variables[match[0]].label, text)


class Scope:
    """Looks up the names in a formula: first in the frame, then among the caller's."""

    def __init__(self, frame: Frame, namespace: Mapping[str, Any], panel: PanelNames | None) -> None:
        self.frame = frame
        self.namespace = Namespace(namespace)
        self.panel = None if panel is None else Panel(frame, panel)
        self._computed: dict[str, pd.Series] = {}

    def series(self, name: str) -> pd.Series:
        return self._computed[name] if name in self._computed else self.frame.column(name)

    def read(self, text: str, python: bool = False) -> Expression:
        """Find the variables. With `python`, the whole text is code rather than formula terms."""
        inside = [names for _, _, names in enclosures(text)]
        placeholders: dict[Variable, str] = {}
        pieces, done = [], 0
        for token in _TOKEN.finditer(text):
            start = token.start()
            if start < done:
                continue
            in_code = python or is_python(inside[start])
            found = self._variable_at(text, token, in_code)
            if found is None:
                continue
            name, label, stop = found
            calls = inside[start]
            alone = re.search(r"\(\s*$", text[:start]) and re.match(r"\s*[,)]", text[stop:])
            in_code = in_code or text.startswith(".", stop)
            role = "category" if calls and calls[-1] == "C" and alone else "code" if in_code else "term"
            term = split(text, "+")[len(split(_balanced(text[:start], calls), "+")) - 1]
            coded = role == "code"
            keeps_type = coded and ("C" in calls or bool(re.search(r"[&|~]", term)))
            variable = Variable(name, label, role, coded and bool(_HANDLES_MISSING.search(term)), keeps_type)
            pieces += [text[done:start], placeholders.setdefault(variable, f"_hm{len(placeholders)}_")]
            done = stop
        variables = {placeholder: variable for variable, placeholder in placeholders.items()}
        return Expression(text, "".join(pieces) + text[done:], variables)

    def read_terms(self, text: str) -> Expression:
        """As `read`, with code that may look across rows computed on the whole frame, as lags are."""
        read = self.read(text)
        variables = dict(read.variables)

        def compute(code: str, role: str) -> str | None:
            label = read.relabel(code)
            value = self._run(Expression(label, code, read.variables))
            if not isinstance(value, np.ndarray | pd.Series | pd.Categorical) or value.shape != (self.frame.size,):
                return None
            self._computed[label] = self._as_column(value, label)
            variable = Variable(label, label, role, keeps_type=value.dtype.kind == "b")
            key = next((key for key, own in variables.items() if own == variable), f"_hm{len(variables)}_")
            variables[key] = variable
            return key

        return Expression(text, hoist(read.text, self.namespace, compute), variables)

    def _variable_at(self, text: str, token: re.Match[str], in_code: bool) -> tuple[str, str, int] | None:
        word, rest = token[0], text[token.end() :].lstrip()
        if word[0] == "`":
            self.frame.column(word[1:-1])
            return word[1:-1], word[1:-1], token.end()
        if word[0] in "'\"" or word[0].isdigit() or re.match(r"=(?!=)", rest):
            return None
        called = rest.startswith("(")
        if called and word in ("L", "D", "Q"):
            stop = closing(text, text.index("(", token.start())) + 1
            call = text[token.start() : stop]
            if word == "Q":
                return str(self.frame.column(call[call.index("(") + 1 : -1].strip()[1:-1]).name), call, stop
            self._add_lag(call)
            return call, call.replace("`", ""), stop
        parts = word.split(".")
        for length in range(len(parts) - called, 0, -1):
            name = ".".join(parts[:length])
            if name in self.frame and not (in_code and keyword.iskeyword(name)):
                return name, name, token.start() + len(name)
        head = parts[0]
        value = self.namespace.get(head)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (self.frame.size,):
            self.frame.add(head, value)
            return head, head, token.start() + len(head)
        known = head in self.namespace or head in _ENGINE_NAMES or keyword.iskeyword(head) or hasattr(builtins, head)
        if called or (in_code and known):
            return None
        raise FormulaError(f"The data has no column {word!r}. {suggest(word, self.frame.names)}")

    def _add_lag(self, call: str) -> None:
        if call in self._computed:
            return
        if self.panel is None:
            raise FormulaError(f"{call} needs the panel structure. Pass panel=('worker', 'year') to the model.")
        inner, periods = read_lag(call)
        series = self.evaluate(inner)
        lagged = self.panel.lag(series, periods)
        if call[0] == "D":
            lagged = require_numbers(series) - lagged
        self._computed[call] = lagged.rename(call)

    def evaluate(self, text: str, condition: bool = False) -> pd.Series:
        """Python code over the columns, on all rows."""
        expression = self.read(text, python=True)
        if only := expression.variables.get(expression.text.strip()):
            return self.series(only.name)
        if text[:1] == "{":
            expression = replace(expression, text=expression.text.strip().replace("{", "(").replace("}", ")"))
        value = self._run(expression, condition)
        return self._as_column(np.full(self.frame.size, value) if np.ndim(value) == 0 else value, text)

    def _run(self, expression: Expression, condition: bool = False) -> Any:
        used = {key: item for key, item in expression.variables.items() if key in expression.text}
        inputs = {key: for_code(self.series(item.name), item) for key, item in used.items()}
        try:
            with np.errstate(all="ignore"):
                code = as_condition(expression.text) if condition else expression.text
                return eval(code, HELPERS | CONDITION_HELPERS | self.namespace | inputs)
        except Exception as error:
            raise self.explain(replace(expression, variables=used), error) from error

    def _as_column(self, value: Any, label: str) -> pd.Series:
        """Code gets Series indexed by position. One that comes back in another order is put back."""
        positions = pd.RangeIndex(self.frame.size)
        if isinstance(value, pd.Series) and not (value.index.equals(positions) or value.index.equals(self.frame.index)):
            value = value.droplevel(list(range(value.index.nlevels - 1))).sort_index()
            if not value.index.equals(positions):
                raise FormulaError(f"{label} does not give one value for each row. Compute it as a column first.")
        return self.frame.aligned(value.array if isinstance(value, pd.Series) else value, label)

    def explain(self, expression: Expression, error: Exception) -> HDFEError:
        """The error to raise when code fails, which most often means numbers stored as text."""
        for variable in expression.variables.values():
            if variable.role == "code":
                try:
                    reject_numbers_as_text(self.series(variable.name))
                except DataError as cause:
                    return cause
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
        return FormulaError(f"Cannot evaluate {expression.typed!r}: {expression.relabel(reason)}")


def _balanced(prefix: str, enclosure: tuple[str, ...]) -> str:
    return prefix + "".join({"[": "]", "{": "}"}.get(name, ")") for name in reversed(enclosure))


def read_lag(call: str) -> tuple[str, int]:
    """The lagged text and the number of periods in L(x), L(x, 2) or D(x)."""
    inner, *rest = call_arguments(call, call[0]) or [""]
    if not inner or len(rest) > 1 or (rest and not re.fullmatch(r"[-+]?\d+", rest[0])):
        raise FormulaError(f"Cannot read {call}. Write {call[0]}(x), or {call[0]}(x, 2) with a whole number.")
    return inner, int(rest[0]) if rest else 1


def for_code(series: pd.Series, variable: Variable) -> pd.Series:
    """Numbers as float64, so that small integers cannot overflow and booleans add up."""
    values = as_numbers(series)
    if values is None:
        return series
    if variable.keeps_type and series.dtype.kind in "biu" and not series.hasnans:
        return pd.Series(series.to_numpy(bool if series.dtype.kind == "b" else np.int64))
    return pd.Series(values.astype(float))
