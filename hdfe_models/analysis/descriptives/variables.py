"""The variables that describe a sample, one at a time, so that only one is ever in memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import FormulaError, InputTypeError
from hdfe_models.formula.parser import parse
from hdfe_models.formula.terms import Term
from hdfe_models.sample.columns import Column
from hdfe_models.sample.design import Design, infinite_error
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import irregular_values


class Variable(NamedTuple):
    name: str
    term: str
    values: Floats  # by sample row, and NaN where missing


def recorded_outcome(sample: Sample) -> Variable:
    """A censored outcome stands at its limit."""
    values = sample.outcome.array(sample.size)
    if sample.limits is not None:
        values = np.clip(values, sample.limits.lower, sample.limits.upper)
    return Variable(sample.outcome.name, sample.outcome.name, values)


def model_variables(sample: Sample, parts: tuple[str, ...]) -> Iterator[Variable]:
    """A category shows all its levels. Every other term shows the columns that the fit used."""
    by_term: dict[Term, list[Column]] = {}
    for column in sample.columns(*parts):
        if column.factors:
            by_term.setdefault(Term.of(*column.factors), []).append(column)
    for term, columns in by_term.items():
        if len(term.factors) == 1 and any("[T." in column.name for column in columns):
            yield from _of_term(sample, term, sample.scope)
        else:
            yield from (Variable(column.name, column.term, column.array(sample.size)) for column in columns)


def further_variables(sample: Sample, covariates: str) -> Iterator[Variable]:
    """The terms of a right-hand side, each on the rows that have it."""
    if not isinstance(covariates, str):
        raise InputTypeError(f"covariates must be text, as in 'female + C(educ)', not {type(covariates).__name__}.")
    formula = parse(f"_ ~ {covariates.strip().removeprefix('~')}")
    if formula.effects or formula.endogenous:
        raise FormulaError("covariates= takes plain terms, as in 'female + C(educ)', with no '|' and no instruments.")
    panel = sample.scope.panel
    namespace = sample.scope.namespace | Namespace.of_caller(covariates)
    scope = Scope(sample.frame, namespace, panel.names if panel else None)
    for term in formula.terms["regressors"]:
        yield from _of_term(sample, term, scope)


def _of_term(sample: Sample, term: Term, scope: Scope) -> Iterator[Variable]:
    design = Design(parse(f"_ ~ 0 + {term.text}"), "regressors", scope, sample.options.engine)
    is_present = np.ones(sample.size, bool)
    for name, series in design.required().items():
        missing, infinite = irregular_values(series)
        if infinite is not None and (count := np.count_nonzero(infinite[sample.rows])):
            raise infinite_error(name, int(count))
        if missing is not None:
            is_present &= ~missing[sample.rows]
    rows = sample.rows[is_present]
    if not len(rows):
        yield Variable(term.text, term.text, np.full(sample.size, np.nan))
        return
    for column in design.build(rows)[0]:
        values = np.full(sample.size, np.nan)
        values[is_present] = column.array(len(rows))
        yield Variable(column.name, column.term, values)
