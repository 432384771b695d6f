"""Blanks and near-equal values among the levels of a column.

Python looks at a few hundred levels at most. Where there are more, a compiled pass over their bytes picks those.
"""

import re
import string
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.hashing import repeated
from hdfe_models.core.types import Ints
from hdfe_models.errors import warn
from hdfe_models.sample.blanks import is_blank, visible_text
from hdfe_models.sample.strings import (
    HAS_DIGIT,
    HAS_SPACE_OR_ACCENT,
    MAY_BE_BLANK,
    Outlines,
    Packed,
    outline,
    pack,
)

_FEW_LEVELS = 1000
_EXAMINED = 200
_PADDED_NUMBER = re.compile(r"0*(\d+?)(?:\.0)?")
_CODE = re.compile(r"[A-Za-z0-9+/=_-]+")
_MISSING_WORD = re.compile(r"#?n/?a|<na>|nan|nat|none|null|\\n|\.[a-z]|-+|\?", re.IGNORECASE)
_FEWEST_NUMBERED = 10


@dataclass(frozen=True, eq=False)
class Levels:
    """The distinct values of a column, which stand in these rows of `source`."""

    source: pd.Series
    rows: Ints
    packed: Packed | None = None  # the bytes of `source`, where they are at hand

    def _values(self, positions: Any) -> list[Any]:
        if len(self.rows) <= _FEW_LEVELS:
            return [self._all_values[position] for position in np.arange(len(self.rows))[positions]]
        rows = self.rows[positions]
        return list(self.source.array.take(rows).tolist()) if len(rows) else []

    @cached_property
    def _all_values(self) -> list[Any]:
        return list(self.source.array.take(self.rows).tolist())

    @cached_property
    def _outlines(self) -> Outlines | None:
        if len(self.rows) <= _FEW_LEVELS:
            return None
        packed = self.packed or pack(self.source) or pack(self._as_text())
        return None if packed is None else outline(packed, self.rows)

    def _as_text(self) -> pd.Series:
        """Bytes and mixed types, spelt so that their outlines find the same blanks and twins."""
        return pd.Series([_spelt(value).replace("\0", "") for value in self.source.tolist()], dtype=object)

    def blanks(self) -> Ints:
        """The positions of the blank levels."""
        outlines = self._outlines
        suspects = np.arange(len(self.rows)) if outlines is None else np.flatnonzero(outlines.marks & MAY_BE_BLANK)
        return suspects[np.array([is_blank(value) for value in self._values(suspects)], bool)]

    def warn_if_misspelt(self, name: object) -> None:
        if twins := self._twins():
            _warn_of_twins(name, *twins[0][:2])
        if (word := self._missing_word()) is not None:
            warn(
                f"{word!r} counts as a level of {name!r}, whose other values all hold digits. If it marks a missing "
                "value, replace it with None, or read the file with na_values=."
            )

    def _twins(self) -> list[list[Any]]:
        """Groups of levels that look like one value."""
        suspects = slice(None) if self._outlines is None else _sharing_an_outline(self._outlines)
        by_look = defaultdict(list)
        for value in self._values(suspects):
            if not is_blank(value):
                by_look[_tidied(value)].append(value)
        if twins := [values for values in by_look.values() if len(values) > 1 and any(map(_is_text, values))]:
            return twins
        by_letters = defaultdict(list)
        for look, values in by_look.items():
            if _is_text(values[0]):
                by_letters[look.lower()].append(values[0])
        twins = [values for values in by_letters.values() if len(values) > 1]
        if not twins:
            return []
        some = self._values(slice(None, None, len(self.rows) // _FEW_LEVELS + 1))
        spellings = [[_spelt(value) for value in values] for values in twins]
        return [] if _case_tells_apart(spellings, [_spelt(value) for value in some if not is_blank(value)]) else twins

    def _missing_word(self) -> Any:
        """A word such as 'nan' or 'NULL' among numbered ids. Among names, 'NA' may be Namibia."""
        if self._outlines is None:
            words = [value for value in self._values(slice(None)) if not re.search(r"\d", _spelt(value))]
        else:
            words = self._values(np.flatnonzero((self._outlines.marks & HAS_DIGIT) == 0)[:_EXAMINED])
        if len(self.rows) - len(words) < _FEWEST_NUMBERED:
            return None
        words = [word for word in words if not is_blank(word)]
        return words[0] if words and all(_MISSING_WORD.fullmatch(_spelt(word)) for word in words) else None


def _is_text(value: Any) -> bool:
    return isinstance(value, str | bytes)


def _spelt(value: Any) -> str:
    if _is_text(value):
        return visible_text(value)
    return "" if is_blank(value) else str(value)


def _tidied(value: Any) -> str:
    text = unicodedata.normalize("NFC", _spelt(value))
    number = _PADDED_NUMBER.fullmatch(text)
    return number[1] if number else text


def _sharing_an_outline(outlines: Outlines) -> Ints:
    """Some of the levels whose outline is not theirs alone."""
    shared = repeated(outlines.hashes)
    if len(shared) > _EXAMINED:
        # Ids that differ in case by design must not crowd out one with a stray space.
        untidy = outlines.hashes[(outlines.marks & HAS_SPACE_OR_ACCENT) > 0][: 50 * _EXAMINED]
        untidy = untidy[shared[np.searchsorted(shared, untidy) % len(shared)] == untidy]
        shared = np.r_[shared[:_EXAMINED], untidy[:_EXAMINED]]
    if not len(shared):
        return np.empty(0, np.int64)
    return np.flatnonzero(pd.Series(outlines.hashes, copy=False).isin(shared))[: 10 * _EXAMINED]


def _case_tells_apart(twins: list[list[str]], levels: list[str]) -> bool:
    """Whether these are codes such as base64, in which 'a' and 'A' are different digits."""

    def is_mixed(text: str) -> bool:
        return text not in (text.lower(), text.upper())

    alphabet = set("".join(levels).lower())
    if not all(map(_CODE.fullmatch, levels)) or alphabet.isdisjoint(string.digits):
        return False
    # A change of case leaves one spelling all upper or all lower.
    if np.mean([sum(map(is_mixed, group)) > 1 for group in twins]) >= 0.05:
        return True
    if len(alphabet.intersection(string.ascii_lowercase)) < 16:
        return False
    # In random codes a few twins arise by chance, and capitals stand anywhere.
    if np.mean([is_mixed(level[1:]) for level in levels]) > 0.6:
        return True
    # A counter in base 62 that has not got far.
    counts_in_last_place = any(level[-1].isdigit() for level in levels)
    return counts_in_last_place and all(len({text[:-1] for text in group}) == 1 for group in twins)


def _warn_of_twins(name: object, one: Any, other: Any) -> None:
    if _is_text(one) != _is_text(other):
        warn(
            f"The values of {name!r} mix numbers and text, so {one!r} and {other!r} are two different levels. "
            "If they are one, convert the column with pandas.to_numeric or astype(str)."
        )
        return
    looks = _spelt(one), _spelt(other)
    shown = f"{one!r} and {other!r}"
    if type(one) is not type(other) and bytes in (type(one), type(other)):
        difference, remedy = "being bytes or text", "decode the bytes"
    elif looks[0] == looks[1]:
        difference, remedy = "spaces", "trim them, as with .str.strip()"
    elif _tidied(one) != _tidied(other):
        is_padded = any(isinstance(value, str) and value != value.strip() for value in (one, other))
        difference, remedy = "case", f"use {'.str.strip()' * is_padded}.str.upper()"
    elif looks[0].isascii():
        difference, remedy = "zeros", "use pandas.to_numeric"
    else:
        difference, remedy, shown = "how accents are encoded", "use .str.normalize('NFC')", f"{one!a} and {other!a}"
    warn(
        f"{name!r} has values that differ only in {difference}, such as {shown}. They count as different levels. "
        f"If they are one, {remedy}."
    )
