"""What a loaded record must satisfy. Its types are read from the annotations, so a new field is checked too."""

import math
import sys
from collections.abc import Collection
from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import pandas as pd

from hdfe_models.inference.covariance import KINDS, LEAVE_OUT
from hdfe_models.report.labels import CORRECTION_LABELS, METHODS
from hdfe_models.report.record import Record

_annotations = cache(get_type_hints)


def expect(value: Any, annotation: Any, place: str) -> Any:
    """The value, if it and all its parts have the annotated types."""
    if annotation is str and isinstance(value, str):  # names come by the thousand
        return value
    origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
    if not _is_instance(value, annotation):
        raise ValueError(f"{place} cannot be {value!r:.40}")
    if origin is dict and arguments:
        for key, part in value.items():
            expect(part, arguments[1], f"{place}[{key!r:.40}]")
    elif origin in (list, tuple) and arguments:
        for part in value:
            expect(part, arguments[0], f"an item of {place}")
    elif is_dataclass(value):
        for name, field_type in _annotations(type(value)).items():  # type: ignore[arg-type]
            expect(getattr(value, name), field_type, f"{place}.{name}")
    return value


def _is_instance(value: Any, annotation: Any) -> bool:
    origin = get_origin(annotation) or annotation
    if origin in (Union, UnionType):
        return any(_is_instance(value, option) for option in get_args(annotation))
    if origin in (int, float) and isinstance(value, int):
        return not isinstance(value, bool) and abs(value) <= sys.maxsize
    return not isinstance(origin, type) or origin is Any or isinstance(value, origin)


def check_record(record: Record) -> None:
    _check_values(expect(record, Record, "record"))


def check_effects(record: Record, effects: dict[str, pd.Series]) -> None:
    for effect in record.effects:
        _require(effect.name in effects, f"the effect {effect.name!r:.40} has no estimates")


def _check_values(record: Record) -> None:
    covariance, convergence = record.covariance, record.convergence
    _require_known("method", record.method, METHODS)
    _require_known("covariance", covariance.kind, (*KINDS, LEAVE_OUT))
    if record.correction is not None:
        _require_known("correction", record.correction, CORRECTION_LABELS)
    counts = {
        "nobs": [record.nobs],
        "df_resid": [record.df_resid],
        "rows_in_data": [record.rows_in_data],
        "rows_dropped": record.rows_dropped.values(),
        "the clusters": covariance.clusters.values(),
        "the levels": [effect.levels for effect in record.effects],
        "the convergence": [convergence.iterations, convergence.accuracy, convergence.tol],
        "the degrees of freedom": [
            covariance.df or 0,
            *(df or 0 for test in record.tests.values() for df in (test.df, test.df_denom)),
        ],
    }
    for place, values in counts.items():
        _require(not any(value < 0 for value in values), f"{place} cannot be negative")
    _require(record.nobs > 0, "there are no observations")
    _require(sum(record.rows_dropped.values()) <= record.rows_in_data, "more rows were dropped than there were")
    _require(covariance.df is None or not math.isnan(covariance.df), "the degrees of freedom cannot be NaN")
    for test in record.tests.values():
        _require(math.isnan(test.pvalue) or 0 <= test.pvalue <= 1, f"a p-value cannot be {test.pvalue}")
    if (variances := record.frames.get("variance_components")) is not None:
        _require({"variance", "se", "simulation_error"} <= set(variances), "the variance components lack a column")
    for stage in record.stages.values():
        _check_values(stage)


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _require_known(what: str, name: str, known: Collection[str]) -> None:
    _require(name in known, f"the {what} {name!r:.40} is not known; if a newer release wrote it, upgrade hdfe_models")
