"""Samples of several formulas on one frame, which share their rows and columns wherever those are the same."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from hdfe_models.core.types import Bools, Ints
from hdfe_models.formula.spec import Formula
from hdfe_models.sample.build import build_sample, check_outcome_is_apart, designs_of
from hdfe_models.sample.columns import Column
from hdfe_models.sample.design import Design
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.options import Options
from hdfe_models.sample.sample import Part, Sample
from hdfe_models.sample.selection import irregular_values


class SharedSamples:
    """Gives what `build_sample` gives. Rows are settled once for each set of effects and of missing rows."""

    def __init__(self, scope: Scope, options: Options) -> None:
        self.scope, self.options = scope, options
        self._settled: dict[Hashable, Sample] = {}
        self._irregular: dict[str, tuple[Bools | None, Bools | None]] = {}
        self._rows: list[Ints] = []
        self._columns: dict[tuple[int, str], list[Column]] = {}

    def build(self, formula: Formula, required: Mapping[str, Bools] | None = None) -> Sample:
        designs = designs_of(formula, self.scope, self.options.engine)
        key = self._what_settles_rows(formula, designs, required)
        sample = _on_rows_of(self._settled[key], formula, designs) if key in self._settled else None
        if sample is None:
            sample = build_sample(formula, self.scope, self.options, required)
            if key is not None and not _may_have_lost_undefined_rows(sample):
                self._settled[key] = sample
        elif required is None:
            check_outcome_is_apart(formula)
        self._share_arrays(sample)
        return sample

    def _what_settles_rows(
        self, formula: Formula, designs: Mapping[str, Design], required: Mapping[str, Bools] | None
    ) -> Hashable | None:
        """None if a variable is infinite somewhere, which only `build_sample` can judge."""
        missing = np.zeros(self.scope.frame.size, bool)
        for variable in (variable for design in designs.values() for variable in design.variables().values()):
            if variable.name not in self._irregular:
                self._irregular[variable.name] = irregular_values(self.scope.series(variable.name))
            absent, infinite = self._irregular[variable.name]
            if infinite is not None and infinite.any():
                return None
            if absent is not None:
                missing |= absent
        for design in designs.values():  # as categories, blank labels are missing too
            for key in design.categorical:
                missing |= self.scope.categories(design.variables()[key].name).array.codes < 0
        tie_breaker = None if self.options.keep == "all" else formula.outcome  # among connected sets of one size
        further = None if required is None else tuple(map(_digest, required.values()))
        return formula.effects, _digest(missing), tie_breaker, further

    def _share_arrays(self, sample: Sample) -> None:
        """Make equal rows one object, and equal columns on them, so that `is` finds them."""
        rows = next((rows for rows in self._rows if _equal(rows, sample.rows)), None)
        if rows is None:
            self._rows.append(sample.rows)
        else:
            sample.rows = rows
        for part in sample.parts.values():
            part.columns = [self._known(column, sample.rows) for column in part.columns]

    def _known(self, column: Column, rows: Ints) -> Column:
        namesakes = self._columns.setdefault((id(rows), column.name), [])
        for other in namesakes:
            if all(_equal(value, getattr(other, field)) for field, value in vars(column).items()):
                return other
        namesakes.append(column)
        return column


def _on_rows_of(settled: Sample, formula: Formula, designs: Mapping[str, Design]) -> Sample | None:
    """None if the formula has a fault on these rows, for `build_sample` to drop or report."""
    parts = {name: Part(design, *design.build(settled.rows)) for name, design in designs.items()}
    computed = [column for part in parts.values() for column in part.columns if column.source is None]
    if len(parts["outcome"].columns) != 1 or not all(np.isfinite(column.values).all() for column in computed):
        return None
    return replace(settled, formula=formula, parts=parts)


def _may_have_lost_undefined_rows(sample: Sample) -> bool:
    """As to a product of zero and infinity, or a spline outside its knots, which other formulas need not lose."""
    computed = {column.term for column in sample.columns(*sample.parts) if column.source is None}
    return not computed.isdisjoint(sample.selection.missing_in)


def _digest(mask: Bools) -> bytes:
    return hashlib.sha256(np.packbits(mask).tobytes()).digest()


def _equal(one: object, two: object) -> bool:
    if not isinstance(one, np.ndarray) or not isinstance(two, np.ndarray):
        return type(one) is type(two) and one == two
    return one.__array_interface__ == two.__array_interface__ or np.array_equal(one, two, equal_nan=True)
