"""Further covariates on a sample that is already settled, so that none of its rows may go."""

import numpy as np

from hdfe_models.errors import FormulaError, counted, warn
from hdfe_models.formula.parser import parse
from hdfe_models.sample.columns import Column
from hdfe_models.sample.design import Design, infinite_error
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import irregular_values

_MOST_LEVELS = 100


def covariate_columns(sample: Sample, text: str, option: str | None = None) -> list[Column]:
    """The columns of a right-hand side. Where a value is missing they are zero, and one more column marks the row.

    An `option` takes regressors only. Otherwise instrumented terms count too, and small effects as dummies.
    """
    formula = parse(f"_ ~ {text.strip().removeprefix('~')}")
    if option and (formula.effects or formula.endogenous):
        raise FormulaError(f"{option}= takes plain terms, as in 'female + C(educ)', with no '|' and no instruments.")
    panel = sample.scope.panel
    scope = Scope(sample.frame, sample.scope.namespace | Namespace.of_caller(text), panel.names if panel else None)
    small = [
        ":".join(f"C(`{name}`)" for name in effect.factors)
        for effect in formula.effects
        if effect.slope is None and _count_levels(sample, effect.factors) <= _MOST_LEVELS
    ]
    terms = filter(None, [formula.regressors, formula.endogenous, formula.instruments, *small])
    design = Design(parse(f"_ ~ {' + '.join(terms)}"), "regressors", scope, sample.options.engine)
    missing = np.zeros(sample.size, bool)
    for name, series in design.required().items():
        absent, infinite = irregular_values(series)
        if infinite is not None and (count := np.count_nonzero(infinite[sample.rows])):
            raise infinite_error(name, int(count))
        missing |= False if absent is None else absent[sample.rows]
    rows, copies = np.unique(sample.rows[~missing], return_inverse=True)
    columns = []
    for column in design.build(rows.astype(np.int32))[0] if len(rows) else ():
        if column.name != INTERCEPT:
            values = np.zeros(sample.size)
            values[~missing] = np.nan_to_num(column.array(len(rows)))[copies]
            columns.append(Column(name=column.name, term=column.term, values=values))
    if missing.any():
        if option:
            warn(f"{option}= is missing in {counted(missing.sum(), 'row')}, which count as a group of their own.")
        columns.append(Column(name=f"missing({text})", term="whether those are missing", values=1.0 * missing))
    return columns


def _count_levels(sample: Sample, factors: tuple[str, ...]) -> int:
    return int(np.prod([float(sample.frame.column(name).nunique()) for name in factors]))
