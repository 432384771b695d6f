"""Numbers as a journal prints them."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Number(NamedTuple):
    """A cell that the package formatted, as opposed to a user's text."""

    text: str
    stars: str = ""


Cell = str | Number


def decimal(value: float, digits: int = 3) -> str:
    """`digits` decimals, and more where a small value would lose its significant digits."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    size = abs(value)
    if size and not 1e-6 <= size < 1e9:
        return f"{value:.{max(digits - 1, 1)}e}"
    if size:
        digits = max(digits, max(digits - 2, 1) - math.floor(math.log10(size)))
    return fixed(value, digits)


def fixed(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:z,.{digits}f}"


def number(value: float, digits: int = 3) -> Number:
    return Number(decimal(value, digits))


def count(value: float) -> Number:
    return Number(fixed(value, 0))


def stars(pvalue: float, levels: Sequence[float]) -> str:
    return "*" * sum(pvalue < level for level in levels)
