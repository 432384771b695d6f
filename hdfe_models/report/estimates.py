"""What an analysis puts in a table: estimates with their errors, under titles whose names can be labelled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from scipy.special import ndtr, ndtri

from hdfe_models.report.markup import join
from hdfe_models.report.numbers import Number, decimal, fixed

Labeller = Callable[[str], str]
ERRORS = ("se", "t", "p", "ci", None)
_NOISE = 1e-10  # of the scale
_MOST_DECIMALS, _MOST_FOR_AN_ERROR = 12, 2


class Title:
    """Text with places for names, as in Title("Var({})", "firm")."""

    def __init__(self, template: str, *names: "str | Title") -> None:
        self._template, self._names = template, names

    def labelled(self, label_of: Labeller) -> str:
        whole = str(self)
        if self._template != "{}" and ":" not in whole and label_of(whole) != whole:  # a label for the whole title
            return label_of(whole)
        names = [name.labelled(label_of) if isinstance(name, Title) else label_of(name) for name in self._names]
        texts = self._template.split("{}")
        return join("", [piece for pair in zip(texts, [*names, ""], strict=True) for piece in pair])

    def about(self, name: str) -> "Title":
        """The same text with this name in every place."""
        return Title(self._template, *[name] * len(self._names))

    def __str__(self) -> str:
        return self._template.format(*self._names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Title) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> str:
        return self._template.format(*self._name_keys())

    def _name_keys(self) -> list[str]:
        return [name._key() if isinstance(name, Title) else str(name) for name in self._names]


class Symmetric(Title):
    """One row whatever the order of its names, as a covariance is."""

    def _name_keys(self) -> list[str]:
        return sorted(super()._name_keys())


class Verbatim(Title):
    """Text that no label touches."""

    def __init__(self, text: str) -> None:
        super().__init__("{}", text)
        self._text = text

    def labelled(self, label_of: Labeller) -> str:
        return self._text


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`scale` is the size of what the value is a part of. It sets the decimals, so that noise prints as zero."""

    value: float
    error: float = math.nan
    scale: float = 1.0
    is_share: bool = False

    @property
    def has_error(self) -> bool:
        return math.isfinite(self.value) and self.error > _NOISE * self.scale

    def decimals(self, digits: int) -> int:
        if self.is_share:
            return max(digits - 2, 1) if digits > 4 else 1
        if not 0 < self.scale < math.inf:
            return digits
        magnitude = math.floor(math.log10(self.scale))
        return max(digits - magnitude, 0) if magnitude >= 0 else digits - magnitude - 1

    def texts(self, decimals: int, errors: str | None = None, alpha: float = 0.05) -> tuple[str, str]:
        """The value, and what stands with it, with the same decimals. An error that would print as zero adds some."""
        unit, sign = (100, "%") if self.is_share else (1, "")
        if errors and self.has_error:
            decimals = min(max(decimals, -math.floor(math.log10(2 * unit * self.error))), decimals + _MOST_FOR_AN_ERROR)

        def text(value: float) -> str:
            if math.isnan(value):
                return ""
            if decimals > _MOST_DECIMALS:
                return decimal(value if abs(value) > _NOISE * self.scale else 0.0)
            return fixed(unit * value, decimals) + sign

        if not errors or not self.has_error:
            return text(self.value), ""
        ratio, margin = self.value / self.error, ndtri(1 - alpha / 2) * self.error
        companions = {
            "se": f"({text(self.error)})",
            "t": f"({fixed(ratio, 2)})",
            "p": f"({fixed(2 * ndtr(-abs(ratio)), 3)})",
            "ci": f"[{text(self.value - margin)}, {text(self.value + margin)}]",
        }
        return text(self.value), companions[errors]

    def cells(self, decimals: int, errors: str | None = None, alpha: float = 0.05) -> list[Number | str]:
        return [Number(text) if text else "" for text in self.texts(decimals, errors, alpha)]


def shared_decimals(estimates: Sequence[Estimate], digits: int) -> list[int]:
    """Neighbours of about one size get the same decimals."""
    decimals = [estimate.decimals(digits) for estimate in estimates]
    return [max(decimals)] * len(decimals) if decimals and max(decimals) - min(decimals) == 1 else decimals


def errors_note(errors: str, alpha: float) -> str:
    in_parentheses = {"se": "Standard errors", "t": "z statistics", "p": "p-values"}
    if errors == "ci":
        return f"{100 * (1 - alpha):g}% confidence intervals in brackets"
    return f"{in_parentheses[errors]} in parentheses"
