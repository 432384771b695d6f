"""Formula terms to numeric columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import DataError, FormulaError, HDFEError, counted
from hdfe_models.formula.scan import split
from hdfe_models.sample.columns import Column
from hdfe_models.sample.engines import INTERCEPT, encode, terms_of
from hdfe_models.sample.expressions import Expression, Scope, for_code
from hdfe_models.sample.frames import as_numbers, reject_numbers_as_text, require_numbers
from hdfe_models.sample.ids import plain_index

_MOST_DUMMIES = 1000
_MANY_DUMMIES, _MANY_DUMMIES_CELLS = 300, 5e8


@dataclass(eq=False)
class Encoding:
    """What was learnt from the fitting data, so that new data is coded the same way."""

    levels: dict[str, pd.Index] = field(default_factory=dict)  # by placeholder
    state: Any = None


class Design:
    """One list of terms: the outcome, the regressors, the endogenous terms or the instruments."""

    def __init__(self, text: str, scope: Scope, engine: str, intercept: bool, numeric: bool = False) -> None:
        self.scope, self.engine, self._intercept = scope, engine, intercept
        self.expression: Expression = scope.read_terms(text)
        variables = self.expression.variables
        self._numbers: dict[str, np.ndarray] = {}
        self.categorical: list[str] = []
        for key, variable in variables.items():
            series = scope.series(variable.name)
            values = require_numbers(series) if numeric and variable.role == "term" else as_numbers(series)
            if variable.role == "term" and values is not None:
                self._numbers[key] = values
            elif variable.role != "code":
                if variable.role == "term":
                    _check_is_category(series)
                self.categorical.append(key)

        pieces = split(self.expression.text, "+")
        if all(piece in self._numbers or piece == "1" for piece in pieces):
            self._terms = {INTERCEPT: ()} | {piece: (piece,) for piece in pieces if piece != "1"}
        else:
            self._terms = self._guarded(terms_of, self.expression.text, engine)
        uses = [factor for factors in self._terms.values() for factor in factors]
        # A numeric column that is in no interaction needs no engine, and so no copy.
        self._plain = {term for term in self._terms if term in self._numbers and uses.count(term) == 1}
        self._needs_engine = bool(self._terms.keys() - self._plain - {INTERCEPT})

    def _guarded(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (HDFEError, MemoryError):
            raise
        except Exception as error:
            raise self.scope.explain(self.expression, error) from error

    def required(self) -> dict[str, pd.Series]:
        """The variables that a row must have."""
        variables = self.expression.variables.values()
        return {item.label: self.scope.series(item.name) for item in variables if not item.may_be_missing}

    def distinct(self, rows: Ints) -> dict[str, pd.Series]:
        """The values that each categorical variable takes."""
        names = {key: self.expression.variables[key].name for key in self.categorical}
        return {key: self.scope.series(name).take(rows).drop_duplicates().dropna() for key, name in names.items()}

    def check_width(self, levels: Mapping[str, pd.Index], rows: int) -> None:
        """Refuse, before anything is allocated, a term that would be thousands of dummies."""
        for term, factors in self._terms.items():
            keys = [key for key in levels if any(key in factor for factor in factors)]
            names = ":".join(self.expression.variables[key].label for key in keys)
            _check_dummies(self.expression.relabel(term), names, math.prod(len(levels[key]) for key in keys), rows)

    def build(self, rows: Ints, encoding: Encoding | None = None) -> tuple[list[Column], Encoding]:
        """The columns on these rows of the frame, in this order."""
        encoding = encoding or Encoding({key: ordered_levels(own) for key, own in self.distinct(rows).items()})
        built: dict[str, list[Column]] = {INTERCEPT: [Column(INTERCEPT, INTERCEPT, np.ones(1))]}
        for key in self._plain:
            label = self.expression.relabel(key)
            built[key] = [Column(label, label, self._numbers[key], source=rows)]
        if self._needs_engine:
            self.check_width(encoding.levels, len(rows))
            built = self._encode(rows, encoding) | built
        terms = [term for term in self._terms if self._intercept or term != INTERCEPT]
        return [column for term in terms for column in built.get(term, [])], encoding

    def _encode(self, rows: Ints, encoding: Encoding) -> dict[str, list[Column]]:
        # Code such as x.cumsum() must see the rows in the caller's order.
        position = np.full(self.scope.frame.size, -1, np.int32)
        position[rows] = np.arange(len(rows), dtype=np.int32)
        in_order = np.flatnonzero(position >= 0)
        target = position[in_order]
        data = pd.DataFrame(index=pd.RangeIndex(len(rows)))
        for key, variable in self.expression.variables.items():
            if key not in self._plain:
                series = self.scope.series(variable.name).take(in_order).reset_index(drop=True)
                levels = encoding.levels.get(key)
                data[key] = for_code(series, variable) if levels is None else _categorical(series, levels)
        arguments = (self.expression.text, data, self.scope.namespace, self.engine, self._plain, encoding.state)
        encoded = self._guarded(encode, *arguments)
        encoding.state, matrix = encoded.state, encoded.matrix
        if sparse.issparse(matrix):
            matrix = sparse.csc_array(matrix)
        built: dict[str, list[Column]] = {}
        for key, indices in encoded.terms.items():
            term = self.expression.relabel(key)
            _check_dummies(term, "a column that holds it", len(indices), len(rows))
            for index in indices if key != INTERCEPT else ():
                if sparse.issparse(matrix):
                    span = slice(*matrix.indptr[index : index + 2])
                    values, where = matrix.data[span], target[matrix.indices[span]]
                else:
                    values, where = matrix[:, index], target
                name = self.expression.relabel(encoded.names[index])
                built.setdefault(key, []).append(Column(name, term, values.astype(float, copy=False), target=where))
        return built

    def check_like(self, fitted: "Design") -> None:
        """New data must use each variable as the fitting data did."""
        if self.expression.text != fitted.expression.text:
            raise FormulaError(
                f"Cannot evaluate {self.expression.typed!r} as the fit did. If the results were pickled, they lost "
                "any function that is not defined at a module's top level. Define it there, and fit again."
            )
        for key in self._numbers.keys() & fitted.categorical:
            del self._numbers[key]  # categories that arrive as plain numbers
            self._plain.discard(key)
            self._needs_engine = True
        for key in fitted._numbers.keys() - self._numbers.keys():
            require_numbers(self.scope.series(self.expression.variables[key].name))

    def unseen(self, encoding: Encoding) -> Bools:
        """The rows with a category that the encoding lacks."""
        unseen = np.zeros(self.scope.frame.size, bool)
        for key, levels in encoding.levels.items():
            series = self.scope.series(self.expression.variables[key].name)
            unseen |= (_categorical(series, levels).codes < 0) & series.notna().to_numpy()
        return unseen


def ordered_levels(distinct: pd.Series) -> pd.Index:
    try:
        return plain_index(distinct.sort_values())
    except TypeError:  # values of mixed types
        return plain_index(distinct.sort_values(key=lambda values: values.astype(str)))


def _categorical(series: pd.Series, levels: pd.Index) -> pd.Categorical:
    codes, values = pd.factorize(series)
    plain = pd.Index(levels.tolist(), dtype=object)
    return pd.Categorical.from_codes(np.r_[plain.get_indexer(pd.Index(values).astype(object)), -1][codes], plain)


def _check_is_category(series: pd.Series) -> None:
    reject_numbers_as_text(series)
    if series.dtype.kind in "mMc":
        raise DataError(
            f"{series.name!r} holds {series.dtype} values, which cannot be a regressor. Convert it to a number, "
            f"or write C({series.name}) for one dummy per value."
        )


def _check_dummies(term: str, effect: str, count: int, rows: int) -> None:
    if count > _MOST_DUMMIES or (count > _MANY_DUMMIES and count * rows > _MANY_DUMMIES_CELLS):
        raise DataError(
            f"{term} has {count:,} levels, too many for dummies. Absorb it instead by moving it behind the bar: "
            f"'y ~ x | {effect}'."
        )


def infinite_error(term: str, rows: int) -> DataError:
    return DataError(
        f"{term} is infinite in {counted(rows, 'row')}, as after the log of zero. "
        "Leave those rows out with subset=, or set them to NaN."
    )
