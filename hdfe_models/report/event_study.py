"""The coefficients of one term as a path over periods, with the periods that are normalised to zero."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdfe_models.errors import OptionError, suggest
from hdfe_models.formula.names import identity, pieces, term_identity, variable_identity
from hdfe_models.report.record import INDICATORS, Record

_NAMED_BASE = re.compile(r"""[tT]reatment\((?:\w+\s*=\s*)?['"]?([^'"()]+)['"]?\)""")
_FARTHEST_REFERENCE = 3  # from the estimates, in multiples of their span


def event_path(record: Record, term: str | None, alpha: float) -> pd.DataFrame:
    """By period: estimate, low, high, and whether the period is a reference."""
    paths = _paths(record)
    chosen = list(paths) if term is None else [name for name in paths if _spells(term, name)]
    if term is None and INDICATORS in record.frames:
        chosen = [name for name in chosen if any("::" in member for member in paths[name].values())]
    exact = [name for name in chosen if term is not None and _variables(term) == _variables(name)]
    chosen = exact or chosen
    if not paths:
        raise OptionError("The model has no term with periods. Add one, as in i(year, treat, ref=2000).")
    if not chosen:
        raise OptionError(f"No term with periods matches {term!r}. {suggest(term, list(paths))}")
    if len(chosen) > 1:
        raise OptionError(f"Several terms have periods: {', '.join(chosen)}. Choose one with term=.")
    members = paths[chosen[0]]
    table = record.coefficients(alpha).reindex(list(members.values()))[["estimate", "low", "high"]]
    is_empty = [_was_not_estimated(record.dropped.get(name, "")) for name in table.index]
    table["reference"] = ~table.index.isin(record.names)
    table.loc[table["reference"], "estimate"] = 0.0
    table.index = pd.Index(list(members), name=variable_identity(chosen[0].split(":")[0]))
    table = _without_distant_references(table[[not empty for empty in is_empty]])
    periods = pd.to_numeric(table.index, errors="coerce")
    return table if periods.hasnans else table.set_axis(periods).sort_index()


def periods_of(paths: Sequence[pd.DataFrame]) -> list[str] | None:
    """A common order of the periods, unless all are numbers, which place themselves."""
    if all(path.index.dtype.kind in "iuf" for path in paths):
        return None
    order: list[str] = []
    for path in paths:
        position = len(order)
        for period in reversed(path.index.map(str)):
            if period not in order:
                order.insert(position, period)
            position = order.index(period)
    return order


def _paths(record: Record) -> dict[str, dict[str, str]]:
    """For each term, its coefficients' names by period. The first category of a term gives the periods."""
    listed = record.frames[INDICATORS].index if INDICATORS in record.frames else []
    paths: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys([*listed, *record.dropped, *record.names]):
        parts = list(pieces(name))
        timed = next((part for part in parts if part[1] is not None), None)
        if timed is None or not (name in listed or timed[0].startswith(("C(", "factor(")) or "T." in str(timed[1])):
            continue
        factor, level = timed[0], str(timed[1])
        others = [own if at is None else f"{own}::{at.removeprefix('T.')}" for own, at in parts if (own, at) != timed]
        path = paths.setdefault(":".join([factor, *others]), {})
        if level.startswith("T.") and not path:
            base = _NAMED_BASE.search(factor)
            path[base[1] if base else "base"] = ""
        path[level.removeprefix("T.") if name not in listed else level] = name
    return paths


def _was_not_estimated(reason: str) -> bool:
    """A period without variation of its own, or with no finite estimate. Any other that is missing was set to zero."""
    is_separated = reason.endswith("(separation)") and not reason.startswith("collinear")
    return is_separated or reason.startswith("absorbed") or reason.endswith("does not vary")


def _without_distant_references(table: pd.DataFrame) -> pd.DataFrame:
    """The never treated get a period such as -1000, which is no point in time and would squeeze the axis."""
    periods, is_reference = pd.to_numeric(table.index, errors="coerce").to_numpy(float), table["reference"].to_numpy()
    estimated = np.unique(periods[~is_reference & np.isfinite(periods)])
    if not len(estimated):
        return table
    distance = np.maximum(estimated[0] - periods, periods - estimated[-1])
    nearest = np.nan_to_num(distance[is_reference]).min(initial=np.inf)  # a named period counts as near
    reach = _FARTHEST_REFERENCE * max(np.ptp(estimated), nearest)
    return table[~(is_reference & (distance > reach))]


def _variables(term: str) -> set[tuple[str, str | None]]:
    if term.startswith("i("):
        return {(factor, None) for factor in term_identity(term)}
    return {(variable_identity(factor), level) for factor, level in identity(term)}


def _spells(term: str, name: str) -> bool:
    return _variables(term) <= _variables(name) | {(factor, None) for factor, _ in _variables(name)}
