"""What each factor of a formula is, given the data: numbers, categories, or a transform for the engine."""

import ast
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError, FormulaError
from hdfe_models.formula.factor import Factor, called, rebuilt
from hdfe_models.sample import code, indicators
from hdfe_models.sample.categories import check_regressor
from hdfe_models.sample.engines import INTERCEPT, patsy_spacing
from hdfe_models.sample.expressions import Scope, Variable
from hdfe_models.sample.frames import as_numbers, require_numbers
from hdfe_models.sample.memory import remembering

Numeric = Literal["numbers", "ranks"] | None  # what a part of the formula must be; None allows categories


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """A factor as an engine gets it: `code` over keys, each of which stands for a variable."""

    label: str
    code: str
    variables: dict[str, Variable]
    categorical: frozenset[str] = frozenset()  # the keys that are categories
    numbers: np.ndarray | None = None  # the values, if the factor is one numeric column
    listed_levels: dict[str, list[object]] = field(default_factory=dict)  # from C(g, levels=...)
    named_bases: dict[str, object] = field(default_factory=dict)  # from C(g, Treatment(...))
    codings: dict[str, indicators.Coding] = field(default_factory=dict)  # from i(), for each key that is a category
    multiplier: np.ndarray | None = None  # from i(), if its second variable is numeric

    @property
    def is_one_category(self) -> bool:
        return len(self.variables) == len(self.categorical) == 1

    @property
    def is_plain_category(self) -> bool:
        """With no code around it that could look at other rows, or choose contrasts."""
        return self.is_one_category and any(self.code in (key, f"C({key})") for key in self.variables)


def read(factor: Factor, position: int, scope: Scope, engine: str, numeric: Numeric, like: Reading | None) -> Reading:
    """`position` keeps the factors' keys apart. New data must use each variable `like` the fitting data did."""
    if (arguments := indicators.arguments(factor.tree, scope)) is not None:
        if numeric:
            raise FormulaError(f"{factor.text} gives several columns, where one numeric column is needed.")
        return _read_indicators(factor, arguments, position, scope, like)
    bound, categorical = scope.bind(factor.tree), set()
    variables: dict[str, Variable] = {}
    listed_levels, named_bases = {}, {}
    _check_not_indexed(bound, scope)

    def key_for(variable: Variable) -> ast.Name:
        key = f"_hm{position}x{len(variables)}_"
        variables[key] = variable
        return ast.Name(key, ast.Load())

    def visit(node: ast.expr, as_category: bool = False) -> ast.expr:
        if node is not bound and not code.placeholders(node):
            return node
        if not code.calls_the_engine(node, scope.functions):
            variable = scope.compute(node, as_category=as_category, broadcast=node is bound)
            if variable is not None:
                name = key_for(variable)
                categorical.update([name.id] if as_category else [])
                return name
        if not isinstance(node, ast.Call) or called(node) != "C" or not node.args:
            return rebuilt(
                node, lambda child: rebuilt(child, visit) if child is getattr(node, "func", None) else visit(child)
            )
        changed = rebuilt(node, lambda child: visit(child, child is node.args[0]))
        for contrast in (
            inner for inner in ast.walk(node) if isinstance(inner, ast.Call) and called(inner) == "Treatment"
        ):
            for base in (
                [*contrast.args, *(item.value for item in contrast.keywords)] if isinstance(changed, ast.Call) else ()
            ):
                named_bases[ast.unparse(changed.args[0])] = eval(ast.unparse(base), dict(scope.functions))  # type: ignore[attr-defined]
        for item in node.keywords:
            if item.arg == "levels" and not code.placeholders(item) and isinstance(changed, ast.Call):
                listed_levels[ast.unparse(changed.args[0])] = list(eval(ast.unparse(item.value), dict(scope.functions)))
        return changed

    tree = visit(bound)
    is_row_wise = code.across_rows(_without_engine_calls(bound, scope), scope.functions) is None
    label = factor.label(patsy_spacing if engine == "patsy" and is_row_wise else None)
    if not isinstance(tree, ast.Name):
        text = ast.unparse(_remembered(tree, scope, position))
        text = patsy_spacing(text) if engine == "patsy" else text
        return Reading(
            label=label,
            code=text,
            variables=variables,
            categorical=frozenset(categorical),
            listed_levels=listed_levels,
            named_bases=named_bases,
        )

    series, is_computed = scope.series(variables[tree.id].name), not isinstance(bound, ast.Name)
    # patsy gives a comparison two categories, and so the name I(x > 0)[T.True].
    is_patsy_flag = engine == "patsy" and is_computed and is_row_wise and series.dtype.kind == "b" and not numeric
    numbers: np.ndarray | None
    if numeric == "ranks" and isinstance(series.dtype, pd.CategoricalDtype):
        numbers = _ranks(scope.categories(variables[tree.id].name))
    elif like is not None:
        numbers = None if like.categorical else require_numbers(series)
    elif is_patsy_flag:
        numbers = None
    else:
        numbers = require_numbers(series) if numeric else as_numbers(series)
        if numbers is None and scope.is_whole and not (is_computed and is_row_wise):
            check_regressor(series)
    if label == INTERCEPT and like is None and (numbers is None or (numbers != 1).any()):
        raise DataError(f"The column {INTERCEPT!r} has the name of the model's constant. Rename it.")
    categories = frozenset(variables if numbers is None else ())
    return Reading(label=label, code=tree.id, variables=variables, categorical=categories, numbers=numbers)


def _read_indicators(
    factor: Factor, arguments: list[ast.expr], position: int, scope: Scope, like: Reading | None
) -> Reading:
    options = {} if like else indicators.options(factor.tree, scope)
    variables: dict[str, Variable] = {}
    codings, multiplier = {}, None
    for index, node in enumerate(arguments):
        key, bound = f"_hm{position}x{index}_", scope.bind(node)
        is_category = not index
        if isinstance(bound, ast.Call) and called(bound) == "C" and len(bound.args) == 1 and not bound.keywords:
            bound, is_category = bound.args[0], True
        variable = scope.compute(bound, as_category=is_category) if code.placeholders(bound) else None
        if variable is None:
            raise FormulaError(f"In {factor.text}, {ast.unparse(node)} is not a column. A reference goes in ref=.")
        variables[key], series = variable, scope.series(variable.name)
        if not is_category:
            is_category = key in like.codings if like else as_numbers(series) is None
            if is_category and scope.is_whole and not like:
                check_regressor(series)
        if not is_category:
            multiplier = require_numbers(series)
        elif like:
            codings[key] = like.codings[key]
        else:
            references, bins = options.pop("ref2" if index else "ref", ()), options.pop("bin", None)
            codings[key] = indicators.Coding(label=variable.label, references=references, bins=bins)
    if options:
        raise FormulaError(f"ref2= needs a second variable that is a category, as in i(year, C(group)): {factor.text}.")
    return Reading(
        label=factor.label(),
        code=" ".join(variables),
        variables=variables,
        categorical=frozenset(codings),
        codings=codings,
        multiplier=multiplier,
    )


def _ranks(categories: pd.Series) -> np.ndarray:
    """Numbers stand for themselves. Labels count from zero, if they have an order."""
    levels = as_numbers(pd.Series(categories.cat.categories))
    if levels is None and not categories.cat.ordered:
        raise DataError(
            f"The categories of {categories.name!r} have no order. Give them one, "
            "with pandas.Categorical(..., ordered=True)."
        )
    values = np.arange(len(categories.cat.categories)) if levels is None else levels
    return np.append(values.astype(float), np.nan)[categories.cat.codes]


def _without_engine_calls(bound: ast.expr, scope: Scope) -> ast.expr:
    node = rebuilt(bound, lambda child: _without_engine_calls(child, scope))
    if isinstance(node, ast.Call) and code.calls_the_engine(ast.Call(node.func, [], []), scope.functions):
        return ast.Tuple(node.args, ast.Load())
    return node


def _remembered(tree: ast.expr, scope: Scope, position: int) -> ast.expr:
    """Statistics beside an engine's transform, as in center(x) / x.std(), must be the fit's on new data too."""

    def visit(node: ast.expr) -> ast.expr:
        if code.calls_the_engine(node, scope.functions) or node is tree:
            return rebuilt(node, lambda child: child if child is getattr(node, "func", None) else visit(child))
        return remembering(node, scope.functions, f"{position} {ast.unparse(node)}".replace("_hm", ""))

    return visit(tree)


def _check_not_indexed(node: ast.expr, scope: Scope) -> None:
    if (
        isinstance(node, ast.Subscript)
        and code.PLACEHOLDER.fullmatch(ast.unparse(node.value))
        and code.placeholders(node.slice)
    ):
        text = scope.label(node)
        raise FormulaError(
            f"Before the bar, {text} would look up rows. A slope per level goes behind it: 'y ~ x | {text}'."
        )
