"""How wide text is in print, in ems of Computer Modern, which is wider than Times and Libertinus."""

import re
import unicodedata
from functools import lru_cache

from hdfe_models.report import escape
from hdfe_models.report.numbers import Cell, Number

_CLASSES = {
    0.28: "il.,:;[]'!|",
    0.34: " fj-",
    0.40: "rstI()⁰¹²³⁴⁵⁶⁷⁸⁹",
    0.45: "cez",
    0.50: "ago0123456789*/$_{}J",
    0.56: "bdhknpquvxyS",
    0.73: "wBCEFLPTZ",
    0.79: "ADGHKNOQRUVXY=+<>×−≤≥≠≈±&@",
    0.84: "m%#Δ√",
    1.03: "MW∞—…\u2003",
}
_WIDTHS = {character: width for width, characters in _CLASSES.items() for character in characters}
_STAR = 0.43
_AFTER_HYPHEN = re.compile(r"(?<=[^\W\d]-)(?=[^\W\d])")
_PIECE = re.compile(r"[^_:,(\[/]{1,7}[_:,(\[/]?|.")


@lru_cache(maxsize=2**14)  # every attempt at a layout asks again
def width(cell: Cell) -> float:
    if isinstance(cell, Number):
        return width(escape.typeset(cell.text)) + _STAR * len(cell.stars)
    return sum(map(_character_width, unicodedata.normalize("NFD", cell)))


def _character_width(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    if unicodedata.combining(character):
        return 0.0
    return 1.0 if unicodedata.east_asian_width(character) in "WF" else 0.8 if character.isupper() else 0.62


@lru_cache(maxsize=2**14)
def longest_word(text: str) -> float:
    return max(width(part) for word in text.split(" ") for part in _AFTER_HYPHEN.split(word))


def pieces(word: str, room: float) -> list[str]:
    """A word cut where it may break: after hyphens, and, if no line holds it, almost anywhere."""
    parts = _AFTER_HYPHEN.split(unicodedata.normalize("NFC", word))
    return [piece for part in parts for piece in ([part] if width(part) <= room + 1e-9 else _PIECE.findall(part))]


def lines(text: str, room: float) -> list[str]:
    """The text as it wraps."""
    wrapped, used = [""], 0.0
    for word in escape.one_line(text).split(" "):
        for position, piece in enumerate(pieces(word, room)):
            joined = " " + piece if wrapped[-1] and not position else piece
            if wrapped[-1] and used + width(joined) > room + 1e-9:
                wrapped.append(piece)
                used = width(piece)
            else:
                wrapped[-1] += joined
                used += width(joined)
    return wrapped
