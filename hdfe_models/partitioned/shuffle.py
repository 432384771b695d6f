"""Partitions of one set of types, each with whole levels of some ids."""

import numbers
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from hdfe_models.core.types import Keys
from hdfe_models.partitioned.column_types import conformed
from hdfe_models.partitioned.plan import Factors
from hdfe_models.sample.conversion import canonical
from hdfe_models.sample.frames import Frame

_KEY = "_hdfe_models_key"
_ODD = np.uint64(0x9E3779B97F4A7C15)


def shuffled(data: Any, by: Factors, types: Mapping[str, Any], index_names: Sequence[str] = ()) -> list[Any]:
    by = by if data.npartitions > 1 else ()
    prepare, meta = partial(_prepared, types=types, index_names=index_names, by=by), _empty(types)
    data = data.map_partitions(
        prepare, meta=meta.assign(**{_KEY: np.uint32(0)}) if by else meta, enforce_metadata=False
    )
    return list((data.shuffle(on=_KEY, ignore_index=True) if by else data).to_delayed())


def frame_of(partitions: list[Any], types: Mapping[str, Any]) -> Any:
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(partitions, meta=_empty(types), verify_meta=False)


def _empty(types: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series([], dtype=dtype) for name, dtype in types.items()})


def columns_of(partition: pd.DataFrame, names: Sequence[str], index_names: Sequence[str]) -> dict[str, pd.Series]:
    frame = Frame(partition)
    return {
        name: canonical(pd.Series(partition.index)) if name in index_names else frame.column(name) for name in names
    }


def _prepared(
    partition: pd.DataFrame, types: Mapping[str, Any], index_names: Sequence[str], by: Factors
) -> pd.DataFrame:
    columns = columns_of(partition, list(types), index_names)
    columns = {name: conformed(column, types[name]) for name, column in columns.items()}
    if by:
        columns[_KEY] = pd.Series(id_hashes([columns[name] for name in by]).astype(np.uint32))
    return pd.DataFrame(columns, copy=False)


def id_hashes(columns: Sequence[pd.Series]) -> Keys:
    """Equal for equal ids. Dask's own hash tells 0.0 from -0.0, and among objects 1 from 1.0."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = hashes * _ODD + _hashes(column)
    return hashes


def label_hashes(labels: Any) -> Keys:
    """One for each label of an index, which may have several levels."""
    parts = [_hashes(pd.Series(labels.get_level_values(level))) for level in range(labels.nlevels)]
    return reduce(mixed, parts)


def mixed(one: Keys, two: Keys) -> Keys:
    return pd.util.hash_array(one * _ODD + two)


def _hashes(column: pd.Series) -> Keys:
    if column.dtype.kind in "biu":
        return pd.util.hash_array(column.to_numpy(np.int64, na_value=0))
    if column.dtype.kind == "f":
        values = column.fillna(0).to_numpy(float)
        is_whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        return pd.util.hash_array(
            np.where(is_whole, np.where(is_whole, values, 0).astype(np.int64), values.view(np.int64))
        )
    codes, distinct = pd.factorize(column)
    texts = distinct.to_numpy(object)
    if not isinstance(column.dtype, pd.StringDtype):
        # Python hashes equal numbers of any type alike, and in every process.
        texts = np.array([str(hash(own) if isinstance(own, numbers.Number) else own) for own in texts], object)
    return np.append(pd.util.hash_array(texts, categorize=False), np.uint64(0))[codes]
