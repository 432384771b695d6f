"""Bracket- and quote-aware scanning of formula text."""

import re
from collections.abc import Iterator

from hdfe_models.errors import FormulaError

QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
NAME = r"[^\W\d]\w*(?:\.\w+)*"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def pointing(message: str, text: str, position: int) -> FormulaError:
    return FormulaError(f"{message}\n    {text}\n    {' ' * position}^")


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
    opened: list[int] = []
    names: tuple[str, ...] = ()
    for position, character in enumerate(blanked):
        if character in ")]}":
            if not opened or _CLOSERS[blanked[opened.pop()]] != character:
                raise pointing(f"This {character} closes nothing.", text, position)
            names = names[:-1]
        yield position, character, names
        if character in _CLOSERS:
            called = re.search(rf"({NAME})\s*$", blanked[:position]) if character == "(" else None
            opened.append(position)
            names += (called[1] if called else character,)
    if opened:
        raise pointing(f"This {blanked[opened[-1]]} is never closed.", text, opened[-1])


def is_python(enclosure: tuple[str, ...]) -> bool:
    """Whether text so enclosed is Python code rather than formula operators."""
    return any(name not in ("(", "[") for name in enclosure)


def split(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside all brackets and quotes."""
    cuts = [at for at, character, inside in enclosures(text) if character in separators and not inside]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def closing(text: str, opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    depths = [len(inside) for _, _, inside in enclosures(text)]
    return depths.index(depths[opening], opening + 1)


def call_arguments(text: str, function: str) -> list[str] | None:
    """The arguments, if the whole text is one call of this function."""
    start = re.match(rf"{function}\s*\(", text)
    if start is None or closing(text, start.end() - 1) != len(text) - 1:
        return None
    return split(text[start.end() : -1], ",")


def column_name(text: str) -> str | None:
    """The name, if the text is a single name, with or without backticks."""
    if re.fullmatch(r"`[^`]+`", text):
        return text[1:-1]
    return text if re.fullmatch(NAME, text) else None
