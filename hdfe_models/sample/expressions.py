"""The variables of a formula: columns, lags, computed columns and the caller's own names."""

import ast
import builtins
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError, FormulaError, HDFEError, suggest, warn
from hdfe_models.formula.factor import LAGS, called, key_of, read_factor, read_lag, rebuilt
from hdfe_models.formula.scan import shortened
from hdfe_models.sample import code
from hdfe_models.sample.categories import as_categories
from hdfe_models.sample.dialects import translate_function, translate_prefix
from hdfe_models.sample.evaluation import Evaluation, Form, in_form
from hdfe_models.sample.frames import Frame, as_numbers, reject_numbers_as_text, require_numbers
from hdfe_models.sample.memory import Memory
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.panel import Panel, PanelNames
from hdfe_models.sample.selection import irregular_values

_ENGINE_NAMES = {"contr", "Treatment", "Sum", "Diff", "Helmert", "Poly"}
_TRIAL_ROWS = 500


@dataclass(frozen=True)
class Variable:
    """A column, a lag or a computed column, in the form in which code gets it."""

    name: str  # its key in the scope
    label: str  # as typed
    form: Form = Form.NUMBER


class Scope:
    """Looks up the names in a formula: first in the frame, then among the caller's.

    Code runs once, on the whole frame, before any row is dropped. It thus equals a column made beforehand.
    """

    is_whole = True  # False for one partition of a frame, which cannot judge a column

    def __init__(self, frame: Frame, namespace: Mapping[str, Any], panel: PanelNames | None) -> None:
        self.frame = frame
        # A notebook's matrix called I, or its number called C, must not hide the function.
        ours = {*code.HELPERS, "C"}
        self.namespace = Namespace(namespace)
        self.functions = Namespace(
            {name: value for name, value in namespace.items() if callable(value) or name not in ours}
        )
        self.panel = None if panel is None else Panel(frame, panel)
        self.variables: dict[str, Variable] = {}  # by placeholder
        self._placeholders: dict[Variable, str] = {}
        self._computed: dict[str, pd.Series] = {}
        self._categories: dict[str, pd.Series] = {}
        self._memory = Memory()
        self._fitted: Scope | None = None

    def for_new_data(self, frame: Frame) -> "Scope":
        """A scope that keeps this one's calendar, and the statistics that its code computed."""
        scope = Scope(frame, self.namespace, None)
        if self.panel is not None and self.panel.names.unit in frame and self.panel.names.time in frame:
            scope.panel = self.panel.for_new_data(frame)
        scope._memory, scope._fitted = Memory(self._memory.kept, recalls=True), self
        return scope

    def series(self, name: str) -> pd.Series:
        return self._computed[name] if name in self._computed else self.frame.column(name)

    def categories(self, name: str) -> pd.Series:
        if name not in self._categories:
            self._categories[name] = as_categories(self.series(name))
        return self._categories[name]

    def evaluate(self, text: str, condition: bool = False) -> pd.Series:
        """Python code over the columns, on all rows."""
        return self._column(self.bind(read_factor(text, condition).tree, condition), condition)

    def columns_in(self, tree: ast.expr, condition: bool = False) -> list[str]:
        """The columns and lags that code reads."""
        if isinstance(tree, ast.Call) and called(tree) == "i" and not callable(self.namespace.get("i")):
            tree = ast.Tuple(tree.args[:2], ast.Load())
        return list(dict.fromkeys(self.variables[key].name for key in code.placeholders(self.bind(tree, condition))))

    def bind(self, tree: ast.expr, condition: bool = False) -> ast.expr:
        """The tree with a placeholder for each variable."""

        def visit(node: ast.expr, form: Form, in_category: bool, local: set[str]) -> ast.expr:
            function = called(node)
            if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.SetComp | ast.DictComp):
                local = local | code.local_names(node)
            if isinstance(node, ast.Name):
                return self._bind_name(node, form, local, condition, is_bare=node is tree)
            if (
                isinstance(node, ast.Subscript)
                and isinstance(node.value, ast.Name)
                and isinstance(node.slice, ast.Constant)
            ):
                owner = node.value.id
                if owner not in self.frame and (
                    column := self._callers_column(owner.removeprefix("@"), node.slice.value)
                ):
                    return self._placeholder(column, form)
            is_users = function is not None and callable(self.namespace.get(function))
            if function in ("L", "D") or (function in LAGS and not is_users):
                return self._placeholder(self._lag(node), form)
            if isinstance(node, ast.Call) and function == "Q":
                name = key_of(node)
                self.frame.column(name)
                return self._placeholder(Variable(name, getattr(node, "typed", name)), form)
            is_category = function == "C" or (function == "factor" and not is_users)
            in_category = in_category or is_category
            inner = _form_under(node, form, in_category)
            exact = _exact_children(node)
            if not isinstance(node, ast.Call) or function is None:
                return rebuilt(
                    node, lambda child: visit(child, Form.EXACT if child in exact else inner, in_category, local)
                )
            bound = rebuilt(
                node,
                lambda child: (
                    child
                    if child is node.func
                    else visit(child, Form.EXACT if child in exact else inner, in_category, local)
                ),
            )
            assert isinstance(bound, ast.Call)
            bound.func = (
                ast.Name("C", ast.Load())
                if is_category
                else self._bind_function(node, Form.EXACT if node.func in exact else inner, local, condition)
            )
            return bound

        return visit(tree, Form.NUMBER, False, set())

    def _placeholder(self, variable: Variable, form: Form) -> ast.Name:
        variable = Variable(variable.name, variable.label, form)
        key = self._placeholders.setdefault(variable, f"_hm{len(self._placeholders)}_")
        self.variables[key] = variable
        return ast.Name(key, ast.Load())

    def _bind_function(self, call: ast.Call, form: Form, local: set[str], condition: bool) -> ast.expr:
        name = called(call) or ""
        owner, _, method = name.rpartition(".")
        if name.split(".")[0] not in self.namespace:
            argument = ast.unparse(call.args[0]) if call.args else "x"
            if (advice := translate_function(name, argument)) and owner not in self.frame:
                raise FormulaError(advice)
        if not owner:
            return ast.Name(name.removeprefix("@"), ast.Load())
        return ast.Attribute(self._bind_name(ast.Name(owner), form, local, condition), method, ast.Load())

    def _bind_name(
        self, node: ast.Name, form: Form, local: set[str], condition: bool, is_bare: bool = False
    ) -> ast.expr:
        word, is_callers = node.id.removeprefix("@"), node.id.startswith("@")
        if getattr(node, "is_quoted", False):
            self.frame.column(node.id)
            return self._placeholder(Variable(node.id, node.id), form)
        parts = word.split(".")
        head, value = parts[0], self.namespace.get(parts[0])

        def with_attributes(owner: ast.expr, attributes: list[str]) -> ast.expr:
            return reduce(lambda inner, attribute: ast.Attribute(inner, attribute, ast.Load()), attributes, owner)

        if head in local:
            return with_attributes(ast.Name(head, getattr(node, "ctx", ast.Load())), parts[1:])
        for length in range(0 if is_callers else len(parts), 0, -1):
            if (name := ".".join(parts[:length])) in self.frame:
                return with_attributes(self._placeholder(Variable(name, name), form), parts[length:])
        if condition and not is_callers and (level := re.fullmatch(r"index|ilevel_(\d+)", head)):
            index = self.frame.index if level[1] is None else self.frame.index.get_level_values(int(level[1]))
            self._computed[head] = pd.Series(index.to_flat_index(), name=head)
            return with_attributes(self._placeholder(Variable(head, head), form), parts[1:])
        if self.is_whole and isinstance(value, np.ndarray | pd.Series) and value.shape == (self.frame.size,):
            if is_callers:
                self._computed[f"@{head}"], head = self.frame.aligned(value, head), f"@{head}"
            else:
                self.frame.add(head, value)
            return with_attributes(self._placeholder(Variable(head, head), form), parts[1:])
        if len(parts) > 1 and (column := self._callers_column(head, parts[1])):
            return with_attributes(self._placeholder(column, form), parts[2:])
        advice = translate_prefix(word) if word.partition(".")[2] in self.frame else None
        is_known = head in self.namespace or head in _ENGINE_NAMES or hasattr(builtins, head)
        if is_known and not (is_bare and not condition) and not (advice and not hasattr(value, parts[1])):
            return with_attributes(ast.Name(head, ast.Load()), parts[1:])
        if is_callers:
            raise FormulaError(f"@{head} is not defined where the model was built. Define it, or write its value.")
        raise FormulaError(f"The data has no column {word!r}. {advice or suggest(word, self.frame.names)}")

    def _callers_column(self, owner: str, name: object) -> Variable | None:
        """df.x, matched by its index. Left as it is, it would meet our columns, which are indexed by position."""
        frame, label = self.namespace.get(owner), f"{owner}.{name}"
        if not isinstance(frame, pd.DataFrame) or name not in frame.columns or len(frame) != self.frame.size:
            return None
        try:
            self._computed[f"@{label}"] = self.frame.aligned(frame[name], label)
        except DataError:
            return None
        return Variable(f"@{label}", label)

    def _lag(self, call: ast.expr) -> Variable:
        key, label = key_of(call), getattr(call, "typed", None) or ast.unparse(call)
        if key not in self._computed:
            inner, periods = read_lag(call)
            if self.panel is None:
                raise FormulaError(f"{label} needs the panel structure. Pass panel=('worker', 'year') to the model.")
            series = self._column(self.bind(inner))
            lagged = self.panel.lag(series, periods)
            if called(call) == "D":
                lagged = require_numbers(series) - lagged
            self._computed[key] = lagged.rename(label)
        return Variable(key, label)

    def label(self, bound: ast.expr) -> str:
        return self.relabel(ast.unparse(bound))

    def relabel(self, text: str) -> str:
        return code.PLACEHOLDER.sub(lambda match: self.variables[match[0]].label, text)

    def _column(self, bound: ast.expr, condition: bool = False) -> pd.Series:
        variable = self.compute(bound, condition=condition, broadcast=True)
        if variable is None:
            raise FormulaError(
                f"{self.label(bound)} does not give one value for each row. Compute it as a column first."
            )
        return self.series(variable.name)

    def compute(
        self, bound: ast.expr, *, as_category: bool = False, condition: bool = False, broadcast: bool = False
    ) -> Variable | None:
        """Bound code as a variable of its own, or None if its value is not a column."""
        if isinstance(bound, ast.Name) and bound.id in self.variables:
            return self.variables[bound.id]
        label = self.label(bound)
        key = f"{'condition' if condition else 'category' if as_category else 'code'} {label}"
        if key not in self._computed:
            self._check_shifts(bound)
            inputs = self.inputs(bound)
            value, undefined = self._run(bound, inputs, key, self.frame.size, condition)
            if broadcast and np.ndim(value) == 0 and pd.api.types.is_scalar(value):
                value = np.full(self.frame.size, value)
            if not isinstance(value, np.ndarray | pd.Series | pd.Categorical) or value.shape != (self.frame.size,):
                return None
            column = self._aligned(value, label)
            self._computed[key] = column if condition else _without(column, undefined, as_category)
            if self._fitted is not None and code.across_rows(bound, self.functions):
                self._check_carries_over(bound, key, self._fitted)
        return Variable(key, label, Form.EXACT if self._computed[key].dtype.kind == "b" else Form.NUMBER)

    def inputs(self, bound: ast.expr) -> dict[str, pd.Series]:
        variables = {key: self.variables[key] for key in code.placeholders(bound)}
        return {key: in_form(self.series(variable.name), variable.form) for key, variable in variables.items()}

    def _run(
        self, bound: ast.expr, inputs: dict[str, pd.Series], key: str, rows: int, condition: bool = False
    ) -> tuple[Any, np.ndarray]:
        variables = {name: self.variables[name] for name in inputs}
        is_whole_frame = rows == self.frame.size and not condition
        evaluation = Evaluation(
            inputs=inputs,
            absent={
                name: irregular_values(self.series(item.name))[0] for name, item in variables.items() if is_whole_frame
            },
            labels={name: item.label for name, item in variables.items()},
            rows=rows,
            namespace=self.functions,
            memory=self._memory,
            condition=condition,
        )
        try:
            return evaluation.run(bound, key)
        except (HDFEError, MemoryError):
            raise
        except Exception as error:
            names = [self.variables[key].name for key in inputs]
            raise self.explain(self.label(bound), names, self.relabel(str(error))) from error

    def _aligned(self, value: Any, label: str) -> pd.Series:
        """Code gets Series indexed by position. One that comes back in another order is put back."""
        positions = pd.RangeIndex(self.frame.size)
        if isinstance(value, pd.Series) and not (value.index.equals(positions) or value.index.equals(self.frame.index)):
            value = value.droplevel(list(range(value.index.nlevels - 1))).sort_index()
            if not value.index.equals(positions):
                raise FormulaError(f"{label} does not give one value for each row. Compute it as a column first.")
        return self.frame.aligned(value.array if isinstance(value, pd.Series) else value, label)

    def _check_shifts(self, bound: ast.expr) -> None:
        for node in ast.walk(bound) if self.panel is not None and self._fitted is None else ():
            subject = (
                code.operand(node) if isinstance(node, ast.Call) and code.function_name(node) in code.SHIFTS else None
            )
            if subject is not None and not any(code.function_name(inner) == "groupby" for inner in ast.walk(subject)):
                assert self.panel is not None and isinstance(node, ast.Call)
                lagged = self.label(subject)
                warn(
                    f"{self.label(node)} goes by row, so it crosses from one {self.panel.names.unit} to the next and "
                    f"ignores gaps. Write L({lagged}) for a lag, or D({lagged}) for a difference."
                )

    def _check_carries_over(self, bound: ast.expr, key: str, fitted: "Scope") -> None:
        """Try the code on a lopsided few of the fitting rows. If their values change, new rows' do not compare."""
        variables = {name: self.variables[name] for name in code.placeholders(bound)}
        old = {name: in_form(fitted.series(variable.name), variable.form) for name, variable in variables.items()}
        if key not in fitted._computed or all(old[name].equals(new) for name, new in self.inputs(bound).items()):
            return
        known = fitted._computed[key]
        order = np.argsort(pd.factorize(known, sort=as_numbers(known) is not None)[0], kind="stable")
        rows = np.sort(order[len(order) // 2 :: 2][:_TRIAL_ROWS])
        few = {name: series.take(rows).reset_index(drop=True) for name, series in old.items()}
        try:
            again = pd.Series(self._run(bound, few, key, len(rows))[0]).reset_index(drop=True)
            pd.testing.assert_series_equal(
                again,
                known.take(rows).reset_index(drop=True),
                check_dtype=False,
                check_names=False,
                check_categorical=False,
            )
        except (AssertionError, ValueError, TypeError):
            warn(
                f"{self.label(bound)} looks across rows, and was computed again on the new data, where it may mean "
                "something else. Make it a column of both frames."
            )

    def explain(self, text: str, names: list[str], reason: str) -> HDFEError:
        """The error to raise when code fails, which most often means numbers stored as text."""
        for name in names:
            try:
                reject_numbers_as_text(self.series(name))
            except DataError as cause:
                return cause
        first_line = re.sub(r"\x1b\[[0-9;]*m", "", reason).strip().split("\n")[0]
        labelled = [name for name in names if isinstance(self.series(name).dtype, pd.CategoricalDtype)]
        advice = (
            f" {labelled[0]!r} is categorical, as Stata's value labels make it. Convert it to numbers."
            if labelled
            else ""
        )
        return FormulaError(f"Cannot evaluate {shortened(text)!r}: {first_line.rstrip('.')}.{advice}")


def _exact_children(node: ast.expr) -> list[ast.expr]:
    """Where a float would mean something else: an index, a mask, and a code that becomes text or a key."""
    if isinstance(node, ast.Subscript):
        return [node.slice]
    method = (code.function_name(node) or "").rpartition(".")[2]
    if not isinstance(node, ast.Call):
        return []
    if method in ("where", "mask") and called(node) not in ("np.where", "numpy.where"):
        return node.args[:1]
    return [node.func] if method in ("astype", "map", "apply") else []


def _form_under(node: ast.expr, form: Form, in_category: bool) -> Form:
    """The form that a node wants of the variables directly under it, given what was wanted of the node."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return Form.TRUTH
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return Form.TRUTH if form is Form.TRUTH else Form.EXACT
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        if in_category or form in (Form.TRUTH, Form.EXACT, Form.INTEGER):
            return Form.INTEGER
        return Form.FLOAT if isinstance(node.op, ast.Mult | ast.Pow) else Form.NUMBER
    return Form.EXACT if in_category or (form is Form.EXACT and isinstance(node, ast.Attribute)) else Form.NUMBER


def _without(column: pd.Series, undefined: np.ndarray, as_category: bool) -> pd.Series:
    """Missing in the undefined rows. Booleans and integers that are categories keep their type, and so their names."""
    if not undefined.any():
        return column
    if column.dtype.kind == "b" and not as_category:
        return column.astype("boolean").mask(undefined)
    return (column.astype("category") if as_category and column.dtype.kind in "biu" else column).mask(undefined)
