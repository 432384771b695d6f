"""A settled sample: its rows, columns and terms, in the order that the solver wants."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.draws import row_keys
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools, Floats, Ints, Keys
from hdfe_models.errors import DataError, UnsupportedError, counted
from hdfe_models.formula.parser import parse_grouping
from hdfe_models.formula.spec import Effect, Formula
from hdfe_models.formula.terms import Term
from hdfe_models.sample.columns import Column, stack
from hdfe_models.sample.design import Design, Encoding
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids, cross, labels, sorted_if_possible
from hdfe_models.sample.limits import Limits
from hdfe_models.sample.options import Options
from hdfe_models.sample.selection import Selection


@dataclass(eq=False)
class Part:
    """A design, its columns on the sample's rows, and what it learnt there."""

    design: Design
    columns: list[Column]
    encoding: Encoding

    def expanded_variables(self) -> Iterator[tuple[pd.Series, bool]]:
        """The variables behind dummies and splines, in order of label, and whether each is a category."""
        design = self.design
        terms = [Term.of(*column.factors) for column in self.columns if "[" in column.name or column.siblings]
        for key, variable in sorted(design.variables(terms).items(), key=lambda item: item[1].label):
            is_category = key in design.categorical
            yield (design.scope.categories if is_category else design.scope.series)(variable.name), is_category

    def __getstate__(self) -> dict[str, Any]:
        # patsy's state cannot be pickled; `Sample.encoding` learns it again.
        return self.__dict__ | {"encoding": Encoding(self.encoding.levels)}


@dataclass(eq=False, kw_only=True)
class Sample:
    """Every array has one entry per sample row; `rows` gives their positions in the frame."""

    formula: Formula
    options: Options
    scope: Scope
    selection: Selection
    rows: Ints
    parts: dict[str, Part]  # "outcome", "regressors", and with instruments "endogenous" and "instruments"
    slopes: dict[str, Floats]  # the variables of per-level slopes, by their text
    weights: Floats | None  # analytic times frequency weights
    frequency: Floats | None
    limits: Limits | None
    network: tuple[str, ...]  # the worker first
    groupings: dict[tuple[str, ...], Groups] = field(default_factory=dict)
    required: Mapping[str, Bools] = field(default_factory=dict)  # the missing rows of further variables
    identified: Bools | None = None  # with censored_levels="prior": the rows of levels with a finite effect

    @property
    def frame(self) -> Frame:
        return self.scope.frame

    @property
    def size(self) -> int:
        return len(self.rows)

    @cached_property
    def nobs(self) -> int:
        return self.size if self.frequency is None else round(self.frequency.sum())

    @property
    def outcome(self) -> Column:
        return self.parts["outcome"].columns[0]

    def columns(self, *parts: str) -> list[Column]:
        return [column for part in parts if part in self.parts for column in self.parts[part].columns]

    @property
    def explanatory(self) -> list[Column]:
        """Every column that gets a coefficient."""
        return self.columns("regressors", "endogenous")

    @property
    def intercept(self) -> int | None:
        return next((at for at, column in enumerate(self.explanatory) if column.name == INTERCEPT), None)

    def stack(self, columns: Sequence[Column]) -> Floats:
        return stack(columns, self.size)

    def with_outcome(self, values: Floats) -> "Sample":
        """The same rows and regressors, with an outcome that nothing hides."""
        column = replace(self.outcome, values=values, source=None, target=None)
        return replace(
            self, parts=self.parts | {"outcome": replace(self.parts["outcome"], columns=[column])}, limits=None
        )

    def expanded(self) -> "Sample":
        """A row for each copy that the frequency weights stand for."""
        if self.frequency is None or self.weights is None:
            return self
        copies = np.repeat(np.arange(self.size, dtype=np.int32), self.frequency.astype(np.int64))
        parts = {
            name: replace(
                part,
                columns=[
                    replace(column, values=column.array(self.size), source=copies, target=None)
                    for column in part.columns
                ],
            )
            for name, part in self.parts.items()
        }
        return replace(
            self,
            rows=self.rows[copies],
            parts=parts,
            slopes={text: values[copies] for text, values in self.slopes.items()},
            weights=None if self.options.weights is None else (self.weights / self.frequency)[copies],
            frequency=None,
            limits=None if self.limits is None else self.limits.take(copies),
            groupings={factors: groups.take(copies) for factors, groups in self.groupings.items()},
            identified=None if self.identified is None else self.identified[copies],
        )

    def ranked_groups(self, name: str) -> tuple[Groups, pd.Index]:
        """As `groups`, numbered in the order of their labels, which come second."""
        groups = self.groups(name)
        order = sorted_if_possible(pd.Series(np.arange(groups.size), self.levels(self.factors(name))))
        return Groups(np.argsort(order.to_numpy()).astype(np.int32)[groups.codes], groups.size), order.index

    def encoding(self, part: str) -> Encoding:
        own = self.parts[part]
        if own.encoding.state is None:
            own.design.build(self.rows, own.encoding)
        return own.encoding

    def factors(self, name: str) -> tuple[str, ...]:
        return factors_of(name, self.frame)

    def groups(self, name: str | tuple[str, ...]) -> Groups:
        """The sample's rows grouped by a column, or by several as in 'worker:firm'."""
        factors = self.factors(name) if isinstance(name, str) else name
        if factors not in self.groupings:
            coded = cross([code_ids(self.frame.column(factor)) for factor in factors])
            self.groupings[factors] = self.restrict(coded, ":".join(factors))
        return self.groupings[factors]

    def restrict(self, coded: Groups, name: str) -> Groups:
        if coded.codes.min() < 0 and (missing := np.count_nonzero(coded.codes[self.rows] < 0)):
            raise DataError(
                f"{name} is missing in {counted(missing, 'row')} of the fitted sample. "
                "Fill it in, or fit again without those rows."
            )
        return coded.take(self.rows)

    def levels(self, factors: tuple[str, ...]) -> pd.Index:
        """The label of each code."""
        return labels(self.frame, factors, self.rows[self.groups(factors).first_rows()])

    def effect_inputs(self) -> Iterator[tuple[Effect, Groups, Floats | None]]:
        for effect in self.formula.effects:
            yield effect, self.groups(effect.factors), self.slopes[effect.slope] if effect.slope else None

    def workers_and_firms(self, purpose: str) -> tuple[Groups, Groups]:
        if len(self.network) < 2:
            raise UnsupportedError(
                f"{purpose} needs workers and firms. Absorb both, as in '| worker + firm', "
                "or pass network=('worker', 'firm') to the model."
            )
        return self.groups(self.network[0]), self.groups(self.network[1])

    @cached_property
    def keys(self) -> Keys:
        """What ties random draws to rows."""
        outcome = self.outcome.array(self.size)
        if self.limits is not None:
            outcome = np.clip(outcome, self.limits.lower, self.limits.upper)
        named = sorted((column for column in self.explanatory if "[" not in column.name), key=lambda item: item.name)
        # Dummies and splines enter through their variables, which do not depend on labels or a base level.
        numbers, categories = [], []
        for series, is_category in chain.from_iterable(part.expanded_variables() for part in self.parts.values()):
            if is_category or (own := as_numbers(series)) is None:
                categories.append(Groups(pd.factorize(series)[0].astype(np.int32) + 1, len(series) + 1))
            else:
                numbers.append(own)
        values = chain([outcome], (column.array(self.size) for column in named), (own[self.rows] for own in numbers))
        groupings = [groups for _, groups, _ in self.effect_inputs()] + [own.take(self.rows) for own in categories]
        return row_keys(values, groupings, self.size, self.frequency)

    @cached_property
    def frame_order(self) -> Ints:
        """The sample's rows in the order in which the caller has them."""
        position = np.full(self.frame.size, -1, np.int32)
        position[self.rows] = np.arange(self.size, dtype=np.int32)
        return position[position >= 0]

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.selection.alive]

    def series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values[self.frame_order], self.index, name=name)


def factors_of(name: str, frame: Frame) -> tuple[str, ...]:
    """A column's own name, or the columns in 'a:b'."""
    return (name,) if name in frame or "'" in name else parse_grouping(name) or (name,)
