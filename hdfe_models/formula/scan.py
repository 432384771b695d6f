"""Bracket- and quote-aware scanning of formula text."""

import re
from collections.abc import Iterator

from hdfe_models.errors import FormulaError

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_LETTER = r"[\w\u0300-\u036f]"  # with accents that are typed apart from their letter
NAME = rf"[^\W\d]{_LETTER}*(?:\.{_LETTER}+)*"
MOST_CHARACTERS, MOST_BRACKETS = 500_000, 50
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def pointing(message: str, text: str, position: int) -> FormulaError:
    start = max(position - 100, 0)
    return FormulaError(f"{message}\n    {text[start : position + 100]}\n    {' ' * (position - start)}^")


def shortened(text: str) -> str:
    return text if len(text) <= 200 else text[:200] + "..."


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise FormulaError(
            f"{shortened(text)!r} has {len(text):,} characters, above the limit of {MOST_CHARACTERS:,}. "
            "Compute its parts as columns first."
        )


def blank_quotes(text: str) -> str:
    """The text with everything in quotes or backticks replaced by underscores."""
    blanked = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    if stray := re.search("[`'\"]", blanked):
        raise pointing(f"This {stray[0]} is never closed.", text, stray.start())
    return blanked


def enclosures(text: str) -> Iterator[tuple[int, str, tuple[str, ...]]]:
    """Each position, its character, and what encloses it from the outside in.

    An enclosure is the name of the called function, or the bracket itself where nothing is called.
    A bracket lies outside its own enclosure.
    """
    blanked = blank_quotes(text)
    called = {match.end() - 1: match[1] for match in re.finditer(rf"(?<!\w)({NAME})(\s*\()?", blanked) if match[2]}
    opened: list[int] = []
    names: tuple[str, ...] = ()
    for position, character in enumerate(blanked):
        if character in ")]}":
            if not opened or _CLOSERS[blanked[opened.pop()]] != character:
                raise pointing(f"This {character} closes nothing.", text, position)
            names = names[:-1]
        yield position, character, names
        if character in _CLOSERS:
            if len(opened) == MOST_BRACKETS:
                raise pointing(f"Brackets nest over {MOST_BRACKETS} deep here. Compute a column first.", text, position)
            opened.append(position)
            names += (called.get(position, character),)
    if opened:
        raise pointing(f"This {blanked[opened[-1]]} is never closed.", text, opened[-1])


def is_python(enclosure: tuple[str, ...]) -> bool:
    """Whether text so enclosed is Python code rather than formula operators."""
    return any(name not in ("(", "[") for name in enclosure)


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    cuts = [at for at, character, inside in enclosures(text) if character in separators and not inside]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def closers(text: str) -> dict[int, int]:
    """For each opening bracket's position, that of the bracket which closes it."""
    opened, pairs = [], {}
    for position, character, _ in enclosures(text):
        if character in _CLOSERS:
            opened.append(position)
        elif character in ")]}":
            pairs[opened.pop()] = position
    return pairs


def call_arguments(text: str, function: str) -> list[str] | None:
    """The arguments, if the whole text is one call of this function."""
    start = re.match(rf"{function}\s*\(", text)
    if start is None or closers(text)[start.end() - 1] != len(text) - 1:
        return None
    return split(text[start.end() : -1], ",")


def column_name(text: str) -> str | None:
    """The name, if the text is a single name, with or without backticks."""
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    return text if re.fullmatch(NAME, text) else None
