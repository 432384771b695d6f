"""Which coefficients a table or a plot shows, and in which rows."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from hdfe_models.errors import OptionError, suggest, warn
from hdfe_models.formula.names import Identity, find, identity, term_identity
from hdfe_models.report.record import Record

Pattern = str | re.Pattern[str]


def listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | re.Pattern) else list(value)


def matching(records: Sequence[Record], patterns: Any) -> list[str]:
    """The coefficients that the patterns name, in the patterns' order. Each must name one, estimated or not."""
    known, names = _estimated(records), []
    unestimated = [name for record in records for name in record.dropped]
    for pattern in listed(patterns):
        hits = [name for name in known + unestimated if _matches(pattern, name)]
        if not hits:
            raise OptionError(f"No coefficient matches {pattern!r}. {suggest(pattern, known)}")
        names += hits
    return list(dict.fromkeys(names))


def select(
    records: Sequence[Record], keep: Any, drop: Any, order: Any = None, rename: Mapping[str, str] | None = None
) -> dict[str, list[str]]:
    """Each row's name, and the coefficients that may fill it."""
    known, hidden, rename = _estimated(records), set(matching(records, drop)), rename or {}
    kept = known if keep is None else matching(records, keep)
    shown = dict.fromkeys(name for name in kept if name in known and name not in hidden)
    _warn_of_unused(rename, [*known, *(name for record in records for name in record.dropped)])
    rows: dict[str, list[str]] = {}
    spellings: dict[Identity, str] = {}
    for name in dict.fromkeys([name for name in matching(records, order) if name in shown]) | shown:
        spelling = spellings.setdefault(identity(name), name)
        if spelling != name and any({name, spelling} <= set(record.names) for record in records):
            spelling = name  # synonyms that one model tells apart
        typed = find(name, rename)
        rows.setdefault(spelling if typed is None else str(rename[typed]), []).append(name)
    return rows


def _estimated(records: Sequence[Record]) -> list[str]:
    names = dict.fromkeys(name for record in records for name in record.names)
    return sorted(names, key=lambda name: name in ("Intercept", "const"))


def _warn_of_unused(rename: Mapping[str, str], known: list[str]) -> None:
    used = {find(name, rename) for name in known}
    for name in rename:
        if name not in used:
            warn(
                f"rename has {name!r}, which is no coefficient of these models. {suggest(name, known)} "
                "To name a variable wherever it appears, use labels."
            )


def _matches(pattern: Pattern, name: str) -> bool:
    if isinstance(pattern, re.Pattern):
        return bool(pattern.search(name))
    if identity(pattern) in (identity(name), frozenset((factor, None) for factor in term_identity(name))):
        return True
    if pattern.startswith("i(") and "::" in name and term_identity(pattern) == term_identity(name):
        return True
    wildcard = re.escape(pattern).replace(r"\*", ".*") if "**" not in pattern else re.escape(pattern)
    return any(re.fullmatch(wildcard, text) for text in (name, re.sub(r"\[[^\]]*\]", "", name)))
