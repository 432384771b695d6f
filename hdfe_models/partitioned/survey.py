"""The first pass over a Dask frame: its columns' real types, their spelling, and the effect with most levels."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.types import Keys
from hdfe_models.errors import DataError, warn
from hdfe_models.partitioned.column_types import STRING_ADVICE, TEXT, Held, conformed, plain
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.scope import StoredLagScope
from hdfe_models.partitioned.shuffle import columns_of, id_hashes
from hdfe_models.partitioned.sizes import estimated_size, sketch, unite_sketches
from hdfe_models.sample.blanks import is_blank
from hdfe_models.sample.build import designs_of
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids, missing_rows
from hdfe_models.sample.selection import NoRowsError

_MOST_EXAMPLES = 5000


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    held: dict[str, Held]
    examples: dict[str, pd.Series]  # distinct values; all of them for ids that are text
    sketches: dict[Factors, Keys] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    types: dict[str, Any]
    examples: dict[str, pd.Series]  # of the formula's variables
    sketches: dict[Factors, Keys]

    def with_lags(self, findings: Findings) -> "Survey":
        types = {name: _type_of_lag(name, held) for name, held in findings.held.items()}
        return replace(self, types=self.types | types, examples=self.examples | findings.examples)

    def size(self, factors: Factors) -> float:
        return estimated_size(self.sketches[factors])

    def largest_effect(self, plan: Plan) -> Factors:
        effects = [plan.effects[name] for name in sorted(plan.effects)]
        if len(effects) < 2:
            return effects[0] if effects else ()
        # An interaction is at least as fine as its parts, which an estimate of the sizes could miss.
        finest = [factors for factors in effects if not any(set(factors) < set(other) for other in effects)]
        return max(finest, key=self.size)


def take_survey(data: Any, plan: Plan, runner: Runner) -> Survey:
    """Warns and refuses as a frame in memory would."""
    findings = runner.fold(runner.map(_look, data.to_delayed(), plan=plan), partial(unite, ids=plan.ids))
    if findings is None:
        raise NoRowsError({}, {})
    types = {name: _settled_type(name, held, plan) for name, held in findings.held.items()}
    for name in dict.fromkeys([*plan.variables, *plan.lagged]):
        _warn_if_made_text(data, name, findings.examples[name])
    for name in plan.ids:
        if len(examples := findings.examples[name]):
            code_ids(conformed(examples, findings.held[name].common_type(name)).rename(name))  # for its warnings
    examples = {name: findings.examples[name].iloc[:_MOST_EXAMPLES].copy() for name in plan.variables}
    return Survey(types=types, examples=examples, sketches=findings.sketches)


def _look(partition: pd.DataFrame, plan: Plan) -> Findings | None:
    if not len(partition):
        return None
    # The categories of a mere id mean nothing, and may be millions.
    mere_ids = set(plan.ids) - {*plan.variables, *plan.filters, *plan.lagged}
    columns = columns_of(partition, plan.columns, plan.index_names)
    findings = describe(columns, plan.ids, plan.counted)
    return replace(
        findings, held=findings.held | {name: replace(findings.held[name], categories=()) for name in mere_ids}
    )


def describe(columns: Mapping[str, pd.Series], ids: Collection[str], counted: Sequence[Factors] = ()) -> Findings:
    values = {name: plain(column) for name, column in columns.items()}
    return Findings(
        held={name: Held.of(columns[name], values[name]) for name in columns},
        examples={name: _examples(values[name], name, name in ids) for name in columns},
        sketches={factors: sketch(id_hashes([values[name] for name in factors])) for factors in counted},
    )


def _examples(values: pd.Series, name: str, is_id: bool) -> pd.Series:
    if values.dtype != TEXT and values.dtype != object:
        if values.dtype.kind in "iuf" and is_id and values.notna().any():  # the largest tells whether ids are rounded
            return values.take([values.abs().argmax()])
        return values.take([values.notna().argmax()]).dropna()
    try:
        distinct = values.drop_duplicates().dropna()
    except TypeError as error:
        raise DataError(
            f"Column {name!r} of the Dask frame cannot be read ({error}). Use numbers or strings."
        ) from error
    distinct = distinct[~missing_rows(distinct)]
    return distinct if is_id else distinct.iloc[:_MOST_EXAMPLES]


def unite(one: Findings, two: Findings, ids: Collection[str]) -> Findings:
    return Findings(
        held={name: held | two.held[name] for name, held in one.held.items()},
        examples={name: _unite_examples(own, two.examples[name], name in ids) for name, own in one.examples.items()},
        sketches={factors: unite_sketches(own, two.sketches[factors]) for factors, own in one.sketches.items()},
    )


def _unite_examples(one: pd.Series, two: pd.Series, is_id: bool) -> pd.Series:
    if not len(one) or not len(two):
        return one if len(one) else two
    distinct = pd.concat([one, two], ignore_index=True).drop_duplicates()
    return distinct if is_id else distinct.iloc[:_MOST_EXAMPLES]


def _type_of_lag(name: str, held: Held) -> Any:
    """Lagged integers are floats, except in a partition where they are too long for that."""
    if held.categories:
        return held.category_type(name)
    integers = [dtype for dtype in held.types if dtype.kind in "iu"]
    return pd.array(np.empty(0, integers[0])).dtype if integers else held.common_type(name)


def _settled_type(name: str, held: Held, plan: Plan) -> Any:
    dtype = held.common_type(name)
    if not held.categories:
        return dtype
    if not held.has_plain:
        return held.category_type(name)
    is_bare = any(factor.name == name for terms in plan.formula.terms.values() for factor in terms.factors)
    if is_bare and as_numbers(pd.Series([], dtype=dtype)) is not None:
        raise DataError(
            f"Column {name!r} holds categories in some partitions of the Dask frame and numbers in others. "
            f"Write C({name}) for dummies, or convert it with astype(float) for a slope."
        )
    return dtype


def _warn_if_made_text(data: Any, name: str, examples: pd.Series) -> None:
    """As text, 10 sorts before 9 and so becomes the base level, and True is no longer a number."""
    if examples.dtype != TEXT or not examples.str.fullmatch(r"True|False|-?\d+(?:\.\d+)?").all():
        return
    if pd.to_numeric(examples.sort_values().astype(object), errors="coerce").is_monotonic_increasing:
        return  # the order is that of the numbers
    for step in data.expr.walk():
        if type(step).__name__ not in ("FromPandas", "ArrowStringConversion"):
            continue
        # Dask has no public record of the types before it converted them. A pandas frame still has its rows.
        source = getattr(step.frame, "_data" if type(step).__name__ == "FromPandas" else "_meta", None)
        if not isinstance(source, pd.DataFrame) or name not in source.columns or source[name].dtype != object:
            continue
        if not any(isinstance(value, str) and not is_blank(value) for value in source[name].iloc[:_MOST_EXAMPLES]):
            warn(
                f"{name!r} held Python objects and now holds text such as {examples.iloc[0]!r}, which may change its "
                f"base level and its terms' names. {STRING_ADVICE} Or give the column a numeric type first."
            )
            return


def check_terms(plan: Plan, survey: Survey) -> None:
    """Read the formula on a small frame that has every column's examples, for the checks that a partition skips."""
    types, distinct = survey.types, {name: values.reset_index(drop=True) for name, values in survey.examples.items()}
    if not all(map(len, distinct.values())):
        return  # a column has no value at all, which the partitions will report
    rows = np.arange(max(map(len, distinct.values()), default=1))
    frame = pd.DataFrame(
        {name: conformed(values, types[name]).array.take(rows % len(values)) for name, values in distinct.items()}
    )
    # The caller's arrays are look-up tables here, so the frame must not have the length of one.
    lengths = {
        len(value) for value in plan.namespace.values() if isinstance(value, np.ndarray | pd.Series) and value.ndim
    }
    while len(frame) in lengths:
        frame = pd.concat([frame, frame.iloc[:1]], ignore_index=True)
    try:
        designs_of(plan.formula, StoredLagScope(Frame(frame), plan.namespace, None), plan.options.engine)
    except DataError as error:
        if "stored as text" not in str(error):
            raise
        raise DataError(f"{error} {STRING_ADVICE}") from error
