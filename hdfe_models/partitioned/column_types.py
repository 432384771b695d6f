"""One type for each column, whatever its partitions hold. Dask's own record of the types may be wrong or unknown."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hdfe_models.errors import DataError
from hdfe_models.sample.blanks import is_blank
from hdfe_models.sample.conversion import canonical
from hdfe_models.sample.ids import missing_rows

TEXT = canonical(pd.Series([], dtype="string[pyarrow]")).dtype
STRING_ADVICE = (
    "Dask turns columns of Python objects into text, unless the frame is made under "
    "dask.config.set({'dataframe.convert-string': False})."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Held:
    """What some partitions hold in one column."""

    types: tuple[Any, ...] = ()  # of the values, where there are any
    categories: tuple[pd.CategoricalDtype, ...] = ()
    has_plain: bool = False  # values outside a categorical
    has_missing: bool = False
    has_only_nan: bool = False  # a partition of floats, all missing

    @classmethod
    def of(cls, column: pd.Series, values: pd.Series) -> "Held":
        """`values` is the column as `plain` gives it."""
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        is_masked = values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype)
        missing = values.isna()
        is_void = missing.all() or (is_blank(values[missing.argmin()]) and missing_rows(values).all())
        return cls(
            types=() if is_void else (values.dtype.numpy_dtype if is_masked else values.dtype,),
            categories=(column.dtype,) if is_category and len(column.cat.categories) else (),
            has_plain=not is_void and not is_category,
            has_missing=bool(is_void or missing.any()),
            has_only_nan=bool(is_void) and column.dtype.kind == "f",
        )

    def __or__(self, other: "Held") -> "Held":
        new = [
            dtype
            for dtype in other.categories
            if not any(dtype.categories.identical(known.categories) for known in self.categories)
        ]
        return Held(
            types=tuple(dict.fromkeys([*self.types, *other.types])),
            categories=(*self.categories, *new),
            has_plain=self.has_plain or other.has_plain,
            has_missing=self.has_missing or other.has_missing,
            has_only_nan=self.has_only_nan or other.has_only_nan,
        )

    def common_type(self, name: str) -> Any:
        """The type of the values once the partitions are joined, as pandas.concat would."""
        if not self.types:
            return np.dtype(float)
        if all(dtype.kind in "biuf" for dtype in self.types):
            dtype = np.result_type(*self.types)
            if dtype.kind in "iu" and self.has_only_nan and self.has_plain:
                return np.dtype(float)
            return pd.array(np.empty(0, dtype)).dtype if self.has_missing and dtype.kind != "f" else dtype
        dtype = pd.concat([pd.Series([], dtype=dtype) for dtype in self.types]).dtype
        if len(self.types) > 1 and dtype == np.dtype(object) and dtype not in self.types:
            kinds = " and ".join(sorted("text" if dtype == TEXT else str(dtype) for dtype in self.types))
            raise DataError(
                f"Column {name!r} holds {kinds} in different partitions of the Dask frame, so equal values would not "
                f"match. Give it one type with astype. {STRING_ADVICE if TEXT in self.types else ''}".strip()
            )
        return dtype

    def category_type(self, name: str) -> pd.CategoricalDtype:
        """All partitions' categories, in an order that does not depend on how the frame was cut."""
        lists = [dtype.categories for dtype in self.categories]
        ordered = all(dtype.ordered for dtype in self.categories)
        levels = lists[0].append(lists[1:]).unique()
        if len(lists) > 1:
            # Sorted lists are what astype("category") leaves in each partition. An order of labels is never a guess.
            is_sorted = all(own.is_monotonic_increasing for own in lists)
            order = None
            if is_sorted and not (ordered and infer_dtype(levels) == "string"):
                with suppress(TypeError):
                    order = levels.argsort()
            if order is None:
                order = _only_order([levels.get_indexer(own) for own in lists])
            if order is None:
                raise DataError(
                    f"The partitions of the Dask frame do not agree on the order of the categories of {name!r}, which "
                    "decides the base level. List them with astype(pandas.CategoricalDtype([...]))."
                )
            levels = levels[order]
        return pd.CategoricalDtype(levels[[not is_blank(level) for level in levels]], ordered)


def _only_order(chains: Sequence[np.ndarray]) -> Any:
    """The order that agrees with every chain, if there is exactly one."""
    sorter: TopologicalSorter[int] = TopologicalSorter()
    for chain in chains:
        sorter.add(chain[0])
        for earlier, later in pairwise(chain):
            sorter.add(later, earlier)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    steps = {step for chain in chains for step in pairwise(chain)}
    return order if steps.issuperset(pairwise(order)) else None


def plain(column: pd.Series) -> pd.Series:
    """A categorical as its values, and text of any storage in one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = plain(canonical(pd.Series(column.cat.categories)))
        values = pd.array(levels.to_numpy()) if levels.dtype.kind in "biu" else levels.array
        return canonical(pd.Series(values.take(column.array.codes, allow_fill=True)))
    is_text = isinstance(column.dtype, pd.StringDtype) or (column.dtype == object and infer_dtype(column) == "string")
    return column.astype(TEXT) if is_text else column


def conformed(column: pd.Series, dtype: Any) -> pd.Series:
    """The column in the type that the whole frame has."""
    if isinstance(dtype, pd.CategoricalDtype):
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, distinct = column.array.codes, column.cat.categories
        else:
            codes, distinct = pd.factorize(column)
        # Unlike get_indexer, factorize builds nothing on the shared index, so threads may run it together.
        known = dtype.categories
        positions = known.astype(object).append(distinct.astype(object)).factorize()[0][len(known) :]
        positions = np.append(np.where(positions < len(known), positions, -1), -1)
        return pd.Series(pd.Categorical.from_codes(positions[codes], dtype=dtype))
    values = plain(column)
    if values.dtype == dtype:
        return values
    if missing_rows(values).all():
        return pd.Series(index=values.index, dtype=dtype)
    return values.astype(dtype)
