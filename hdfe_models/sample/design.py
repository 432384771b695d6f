"""Formula terms to numeric columns."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import DataError, FormulaError, HDFEError, counted, warn
from hdfe_models.formula.factor import Factor
from hdfe_models.formula.spec import Formula
from hdfe_models.formula.terms import Term
from hdfe_models.sample import code, factors
from hdfe_models.sample.columns import Column
from hdfe_models.sample.dummies import as_objects, check_dummies, indicator_columns, recoded
from hdfe_models.sample.engines import INTERCEPT, Codes, Encoded, encode
from hdfe_models.sample.evaluation import in_form
from hdfe_models.sample.expressions import Scope, Variable
from hdfe_models.sample.ids import cross, plain_index
from hdfe_models.sample.memory import Memory

MOST_COLUMNS, MOST_CATEGORICAL_FACTORS = 10_000, 7
_TRIAL_ROWS = 3000


@dataclass(eq=False)
class Encoding:
    """What was learnt from the fitting data, so that new data is coded the same way."""

    levels: dict[str, pd.Index] = field(default_factory=dict)  # by the variables' keys
    state: Any = None
    memory: Memory = field(default_factory=Memory)


class Design:
    """One part of a formula: the outcome, the regressors, the endogenous terms or the instruments.

    The last two are coded after the regressors, and so lose the levels that those span.
    """

    def __init__(self, formula: Formula, part: str, scope: Scope, engine: str, like: "Design | None" = None) -> None:
        self.scope, self.engine = scope, engine
        listed, regressors = formula.terms[part], formula.terms["regressors"]
        self._terms = self._ordered(listed.terms)
        earlier = self._ordered(regressors.terms) if part in ("endogenous", "instruments") else []
        has_constant = regressors.constant is not False
        has_column = (
            has_constant if part == "regressors" else part == "instruments" and listed.constant and not has_constant
        )
        self._intercept = bool(has_column) and not formula.absorbs_constant
        self._spans_constant = has_constant or bool(has_column)

        self._readings: dict[Factor, factors.Reading] = {}
        is_ordered = part == "endogenous" and formula.ordered
        self._read(listed.factors, "numbers" if part == "outcome" else "ranks" if is_ordered else None, like)
        coded = [term for term in self._terms if not self._is_numeric(term) and not self._is_indicator(term)]
        earlier = earlier if coded else []
        self._read([factor for term in earlier for factor in term.factors], None, like)
        for_engine = [term for term in [*earlier, *self._terms] if not self._is_indicator(term)]
        # A numeric term needs no engine, and a column no copy, unless it is a margin of a term that has dummies.
        margins = {self._numeric_part(term) for term in for_engine if not self._is_numeric(term)}
        self._coded = [term for term in for_engine if not self._is_numeric(term) or term.members in margins]
        self._coded = self._coded if coded else []
        for factor in listed.squared if like is None and scope.is_whole else ():
            if factor in self._readings and self._readings[factor].numbers is not None:
                label = self._readings[factor].label
                warn(f"{label} times itself is just {label} in a formula. For its square, write I({factor.text}**2).")

    def _ordered(self, terms: Sequence[Term]) -> list[Term]:
        return sorted(terms, key=lambda term: len(term.factors)) if self.engine == "formulaic" else list(terms)

    def _read(self, wanted: Sequence[Factor], numeric: factors.Numeric, like: "Design | None") -> None:
        for factor in wanted:
            if factor in self._readings:
                continue
            fitted = None if like is None else like._readings.get(factor)
            reading = factors.read(factor, len(self._readings), self.scope, self.engine, numeric, fitted)
            if fitted is not None and reading.code != fitted.code:
                raise FormulaError(
                    f"Cannot evaluate {factor.text!r} as the fit did. If the results were pickled, they lost "
                    "any function that is not defined at a module's top level. Define it there, and fit again."
                )
            self._readings[factor] = reading

    def _numeric_part(self, term: Term) -> frozenset[Factor]:
        return frozenset(factor for factor in term.factors if self._readings[factor].numbers is not None)

    def _is_numeric(self, term: Term) -> bool:
        return self._numeric_part(term) == term.members

    def _is_indicator(self, term: Term) -> bool:
        return any(self._readings[factor].codings for factor in term.factors)

    def _label(self, term: Term) -> str:
        return ":".join(self._readings[factor].label for factor in term.factors)

    def _codes(self, term: Term) -> Codes:
        return tuple(self._readings[factor].code for factor in term.factors)

    def variables(self, terms: Sequence[Term] | None = None) -> dict[str, Variable]:
        """By key; those of all terms by default."""
        wanted = self._readings if terms is None else dict.fromkeys(factor for term in terms for factor in term.factors)
        return {key: variable for factor in wanted for key, variable in self._readings[factor].variables.items()}

    @property
    def categorical(self) -> list[str]:
        """The keys of the variables that are categories."""
        return [key for reading in self._readings.values() for key in reading.variables if key in reading.categorical]

    def _series(self) -> dict[str, tuple[Variable, pd.Series]]:
        categorical = set(self.categorical)
        return {
            key: (variable, (self.scope.categories if key in categorical else self.scope.series)(variable.name))
            for key, variable in self.variables().items()
        }

    def required(self) -> dict[str, pd.Series]:
        """The variables that a row must have."""
        return {variable.label: series for variable, series in self._series().values()}

    def distinct(self, rows: Ints) -> dict[str, pd.Series]:
        """The values that each categorical variable takes."""
        series, distinct = self._series(), {}
        for key in self.categorical:
            values = series[key][1].array
            used = np.flatnonzero(np.bincount(values.codes[rows].astype(np.int64) + 1)[1:])
            distinct[key] = pd.Series(pd.Categorical.from_codes(used, dtype=values.dtype))
        return distinct

    def unseen(self, encoding: Encoding) -> Bools:
        """The rows with a category that the encoding lacks."""
        unseen, series = np.zeros(self.scope.frame.size, bool), self._series()
        for key, levels in encoding.levels.items():
            values = series[key][1].array
            unseen |= (recoded(values, levels).codes < 0) & (values.codes >= 0)
        return unseen

    def build(self, rows: Ints, encoding: Encoding | None = None) -> tuple[list[Column], Encoding]:
        """The columns on these rows of the frame, in this order."""
        encoding = encoding or Encoding({key: ordered_levels(values) for key, values in self.distinct(rows).items()})
        built = self._encode(rows, encoding) if self._coded else {}
        columns = [Column(name=INTERCEPT, term=INTERCEPT, values=np.ones(1))] if self._intercept else []
        for term in self._terms:
            if self._is_indicator(term):
                readings = [self._readings[factor] for factor in term.factors]
                built[term] = indicator_columns(term, readings, self.scope, encoding.levels, rows, self._spans_constant)
            for column in [self._product(term, rows)] if self._is_numeric(term) else built[term]:
                columns.append(column if term.scale == 1 else replace(column, values=term.scale * column.values))
        return columns, encoding

    def _product(self, term: Term, rows: Ints) -> Column:
        label = self._label(term)
        first, *rest = (np.asarray(self._readings[factor].numbers) for factor in term.factors)
        if not rest:
            return Column(name=label, term=label, factors=term.factors, values=first, source=rows)
        values = first[rows].astype(float, copy=False)
        with np.errstate(all="ignore"):
            for numbers in rest:
                values *= numbers[rows]
        return Column(name=label, term=label, factors=term.factors, values=values)

    def _encode(self, rows: Ints, encoding: Encoding) -> dict[Term, list[Column]]:
        # A function of several columns must see the rows in the caller's order.
        position = np.full(self.scope.frame.size, -1, np.int32)
        position[rows] = np.arange(len(rows), dtype=np.int32)
        in_order = np.flatnonzero(position >= 0)
        target, series = position[in_order], self._series()
        data = pd.DataFrame(
            {
                key: recoded(series[key][1].array.take(in_order), encoding.levels[key])
                if key in encoding.levels
                else in_form(series[key][1], variable.form).array.take(in_order)
                for key, variable in self.variables(self._coded).items()
            },
            index=pd.RangeIndex(len(rows)),
        )
        if encoding.state is None:
            self._check_width(data, encoding.levels)
        constant: list[Codes] = [()] if self._spans_constant else []
        cells = self._cells(data)
        distinct = data if cells is None else data.take(cells.first_rows()).reset_index(drop=True)
        encoded = self._run([*constant, *map(self._codes, self._coded)], distinct, encoding.state, encoding.memory)
        encoding.state, encoding.memory.recalls = encoded.state, True
        matrix = encoded.matrix if cells is None else sparse.csr_array(encoded.matrix)[cells.codes]
        matrix = sparse.csc_array(matrix) if sparse.issparse(matrix) else matrix
        label_of = {reading.code: reading.label for reading in self._readings.values()}
        codes = re.compile("|".join(map(re.escape, sorted(label_of, key=len, reverse=True))))
        bases = self._base_levels(encoding.levels)
        built: dict[Term, list[Column]] = {}
        for term, indices in zip(self._coded, encoded.positions[len(constant) :], strict=True):
            check_dummies(self._label(term), "a column that holds it", len(indices), len(rows))
            built[term] = []
            for index in indices:
                if sparse.issparse(matrix):
                    span = slice(*matrix.indptr[index : index + 2])
                    values, where = matrix.data[span], target[matrix.indices[span]]
                else:
                    values, where = matrix[:, index], target
                name = encoded.names[index]
                column = Column(
                    name=codes.sub(lambda match: label_of[match[0]], name),
                    term=self._label(term),
                    factors=term.factors,
                    values=values.astype(float, copy=False),
                    target=where,
                    bases=sum(f":{bases[factor]}:" in f":{name}:" for factor in term.factors if factor in bases),
                )
                built[term].append(column)
        return built

    def _cells(self, data: pd.DataFrame) -> Groups | None:
        """If the terms are of plain categories alone, the engine need see each combination of them only once."""
        readings = [self._readings[factor] for term in self._coded for factor in term.factors]
        if not len(data) or not all(reading.is_plain_category for reading in readings):
            return None
        categories = [data[key].array for key in data]
        cells = cross([Groups(own.codes.astype(np.int32) + 1, len(own.categories) + 1) for own in categories])
        return cells.take(np.arange(len(data), dtype=np.int32))

    def _run(self, terms: list[Codes], data: pd.DataFrame, state: Any = None, memory: Memory | None = None) -> Encoded:
        namespace = code.HELPERS | (memory or Memory()).helpers(len(data)) | self.scope.functions
        del namespace["I"]  # the engines have their own
        try:
            return encode(terms, data, namespace, self.engine, state)
        except (HDFEError, MemoryError):
            raise
        except Exception as error:
            variables, reason = self.variables(self._coded), str(error)
            for reading in sorted(self._readings.values(), key=lambda reading: -len(reading.code)):
                reason = reason.replace(reading.code, reading.label)
            reason = code.PLACEHOLDER.sub(lambda match: variables[match[0]].label, reason)
            names = [variable.name for key, variable in variables.items() if key not in self.categorical]
            raise self.scope.explain(" + ".join(term.text for term in self._coded), names, reason) from error

    def _base_levels(self, levels: Mapping[str, pd.Index]) -> dict[Factor, str]:
        """The engine's name for the dummy of each factor's base level, where a term may have that dummy."""
        bases: dict[Factor, str] = {}
        for term in self._coded:
            for factor in term.factors if len(term.factors) > 1 or not self._spans_constant else ():
                reading = self._readings[factor]
                if factor in bases or not reading.is_one_category:
                    continue
                (key,) = reading.variables
                data = pd.DataFrame({key: pd.Categorical.from_codes(range(len(levels[key])), as_objects(levels[key]))})
                reduced, full = (self._run([*constant, (reading.code,)], data) for constant in ([()], []))
                has_dummy = np.asarray(abs(reduced.matrix).sum(axis=1)).ravel() > 1
                dummies = sparse.csr_array(full.matrix)[[int(np.argmin(has_dummy))]].toarray()
                bases[factor] = full.names[int(np.argmax(dummies != 0))]
        return bases

    def _check_width(self, data: pd.DataFrame, levels: Mapping[str, pd.Index]) -> None:
        """Refuse, before anything is allocated, terms that would be thousands of dummies."""
        widths: dict[Factor, int] = {}
        total = len(self._terms)
        for term in self._coded:
            readings = [self._readings[factor] for factor in term.factors]
            for factor, reading in zip(term.factors, readings, strict=True):
                if factor not in widths and (len(readings) > 1 or reading.categorical or "C(" in reading.code):
                    widths[factor] = self._width(reading, data, levels)
            names = [reading.variables[key].label for reading in readings for key in reading.categorical]
            width = math.prod(widths.get(factor, 1) for factor in term.factors)
            check_dummies(self._label(term), ":".join(names) or "a column that holds it", width, len(data))
            if len(names) > MOST_CATEGORICAL_FACTORS:
                raise DataError(
                    f"{self._label(term)} crosses over {MOST_CATEGORICAL_FACTORS} categories. "
                    f"Absorb it instead: 'y ~ x | {':'.join(names)}'."
                )
            total += math.prod(max(widths.get(factor, 1) - 1, 1) for factor in term.factors) - 1
        if total > MOST_COLUMNS:
            raise DataError(
                f"The terms would give about {total:,} columns, above the limit of {MOST_COLUMNS:,}. "
                "Absorb the largest categories by moving them behind the bar."
            )

    def _width(self, reading: factors.Reading, data: pd.DataFrame, levels: Mapping[str, pd.Index]) -> int:
        for key, base in reading.named_bases.items():
            # patsy would read an absent whole number as a position, so that -1 became the last level.
            known = levels.get(key, pd.Index([]))
            if (
                known.dtype.kind in "iuf"
                and isinstance(base, int)
                and base not in known
                and known.min() - 1 <= base <= known.max()
            ):
                raise DataError(f"The base level {base} of {reading.label} is not in the sample. Name a level that is.")
        for key, listed in reading.listed_levels.items():
            if outside := [level for level in levels.get(key, ()) if level not in listed]:
                raise DataError(
                    f"{reading.label} meets {outside[0]!r}, a category outside its levels. List all of them."
                )
            return len(listed)
        if reading.numbers is not None or reading.categorical:
            return math.prod(len(levels[key]) for key in reading.categorical)
        with suppress(HDFEError):  # a transform may need more rows than the trial has
            return len(
                self._run(
                    [(reading.code,)], data.iloc[:: max(len(data) // _TRIAL_ROWS, 1)].reset_index(drop=True)
                ).names
            )
        return 1


def ordered_levels(distinct: pd.Series) -> pd.Index:
    try:
        return plain_index(distinct.sort_values())
    except TypeError:  # values of mixed types
        return plain_index(distinct.sort_values(key=lambda values: values.astype(str)))


def infinite_error(term: str, rows: int) -> DataError:
    return DataError(
        f"{term} is infinite in {counted(rows, 'row')}, as after the log of zero. "
        "Leave those rows out with subset=, or set them to NaN."
    )
