"""Numbers as a journal prints them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple


class Number(NamedTuple):
    """A cell that the package formatted, as opposed to a user's text."""

    text: str
    stars: str = ""
    centred: bool = False  # among estimates, a long count or likelihood would push the decimal points aside

    @property
    def is_interval(self) -> bool:
        return self.text.startswith("[") and ", " in self.text

    def parts(self) -> tuple[str, str, str]:
        """What precedes the decimal point, the point with its decimals, and what follows but for the stars."""
        match = re.fullmatch(r"(\D*[\d,]*\d|[^)\],]*)(\.\d+|)(.*)", self.text)
        assert match is not None
        return match[1], match[2], match[3]


Cell = str | Number


def decimal(value: float, digits: int = 3) -> str:
    """`digits` decimals, and more where a small value would lose its significant digits."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    size = abs(value)
    if size and not 1e-6 <= size < 1e9:
        return f"{value:.{max(digits - 1, 1)}e}"
    return fixed(value, _decimals(size, digits))


def _decimals(size: float, digits: int) -> int:
    return max(digits, max(digits - 2, 1) - math.floor(math.log10(size))) if size else digits


def alike(values: Sequence[float], error: float, digits: int = 3) -> list[str]:
    """An estimate, first, and its error or bounds, all with the decimals that the error calls for."""
    estimate = abs(values[0])
    if not all(map(math.isfinite, [*values, error])) or error <= 1e-6 * estimate or not error:
        return [decimal(value, digits) for value in values]
    size = max(estimate, error)
    if 1e-6 <= size < 1e9:
        return [fixed(value, _decimals(error, digits)) for value in values]
    exponent = math.floor(math.log10(size))
    decimals = _decimals(error / 10.0**exponent, max(digits - 1, 1))
    return [f"{value / 10.0**exponent:z.{decimals}f}e{exponent:+03d}" for value in values]


def fixed(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:z,.{digits}f}"


def number(value: float, digits: int = 3) -> Number:
    return Number(decimal(value, digits))


def count(value: float) -> Number:
    return Number(fixed(value, 0), centred=True)


def stars(pvalue: float, levels: Sequence[float]) -> str:
    return "*" * sum(pvalue < level for level in levels)
