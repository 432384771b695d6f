"""Dummies that need no engine: the columns of i(), the matching of levels, and the limit on their number."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from hdfe_models.core.types import Ints
from hdfe_models.errors import DataError, FormulaError
from hdfe_models.formula.terms import Term
from hdfe_models.sample.columns import Column
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.factors import Reading
from hdfe_models.sample.ids import comparable

MOST_DUMMIES = 1000
_MANY_DUMMIES, _MANY_DUMMIES_CELLS = 300, 5e8


def indicator_columns(
    term: Term,
    readings: Sequence[Reading],
    scope: Scope,
    levels: Mapping[str, pd.Index],
    rows: Ints,
    has_constant: bool,
) -> list[Column]:
    """A term of i() and numeric factors. Without numbers or references, the constant takes the first level's place."""
    label = ":".join(reading.label for reading in readings)
    cells, values = np.zeros(len(rows), np.int64), np.ones(len(rows))
    names: list[list[str]] = []  # for each piece of a coefficient's name, its alternatives
    is_reference, is_scaled = np.zeros(1, bool), False
    for reading in readings:
        if reading.numbers is None and not reading.codings:
            raise FormulaError(
                f"In {label}, i() can only be crossed with numbers. Write i(year, group) for two categories."
            )
        for key, variable in reading.variables.items():
            if key in reading.codings:
                groups, own, references = reading.codings[key].apply(levels[key])
                check_dummies(label, variable.label, len(is_reference) * len(own), len(rows))
                codes = recoded(scope.categories(variable.name).array, levels[key]).codes[rows]
                cells = cells * len(own) + groups[codes]
                is_reference = np.logical_or.outer(is_reference, np.isin(range(len(own)), [*references])).ravel()
            else:
                own, is_scaled = [variable.label if reading.codings else reading.label], True
                with np.errstate(all="ignore"):
                    values *= np.asarray(reading.multiplier if reading.codings else reading.numbers)[rows]
            names.append(own)
    siblings, is_chosen = tuple(":".join(parts) for parts in product(*names)), is_reference.any()
    is_reference[0] |= has_constant and not is_scaled and not is_chosen
    if is_reference.all():
        raise DataError(f"{label} has no level in the sample but its reference. Remove the term.")
    active = np.flatnonzero(values != 0)
    active = active[np.argsort(cells[active].astype(np.int16), kind="stable")]
    ends = np.r_[0, np.bincount(cells[active], minlength=len(siblings)).cumsum()]
    # Where no reference was named and the effects span the margin, the first level goes.
    first = (
        0 if is_reference.any() else len(siblings) // len(next(own for own in names if len(own) > 1 or "::" in own[0]))
    )
    return [
        Column(
            name=siblings[cell],
            term=label,
            factors=term.factors,
            values=values[active[ends[cell] : ends[cell + 1]]],
            target=active[ends[cell] : ends[cell + 1]],
            bases=int(cell < first),
            siblings=siblings,
        )
        for cell in np.flatnonzero(~is_reference)
    ]


def as_objects(levels: pd.Index) -> pd.Index:
    return pd.Index(levels.tolist(), dtype=object, tupleize_cols=False)


def recoded(values: pd.Categorical, levels: pd.Index) -> pd.Categorical:
    """Matched by value, so that 3.0 finds 3."""
    plain = as_objects(levels)
    return pd.Categorical.from_codes(
        np.r_[comparable(levels).get_indexer(comparable(values.categories)), -1][values.codes], plain
    )


def check_dummies(term: str, effect: str, count: int, rows: int) -> None:
    if count > MOST_DUMMIES or (count > _MANY_DUMMIES and count * rows > _MANY_DUMMIES_CELLS):
        raise DataError(
            f"{term} has {count:,} levels, too many for dummies. Absorb it instead by moving it behind the bar: "
            f"'y ~ x | {effect}'."
        )
