"""Functions of the coefficients, by the delta method.

For a smooth function g with `gradient` ∂g/∂params, Var g(params) ≈ gradient' covariance gradient. The text is read
here, operand by operand, and each step carries its exact gradient. None of it is run as Python.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, suggest, warn
from hdfe_models.formula.names import find
from hdfe_models.formula.scan import MOST_BRACKETS, shortened
from hdfe_models.inference.tests import critical_value
from hdfe_models.report.record import Record

# Each function, and its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (np.exp, np.exp),
    "expm1": (np.expm1, np.exp),
    "log": (np.log, lambda value: 1 / value),
    "ln": (np.log, lambda value: 1 / value),
    "log1p": (np.log1p, lambda value: 1 / (1 + value)),
    "sqrt": (np.sqrt, lambda value: 0.5 / np.sqrt(value)),
    "abs": (np.abs, lambda value: value / np.abs(value)),
    "expit": (special.expit, lambda value: special.expit(value) * special.expit(-value)),
}
_END = r"(?=\s*(?:[-+*/^)]|$))"
_NUMBER = re.compile(rf"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?{_END}")
_CALL = re.compile(rf"(?:np\.|numpy\.|math\.)?({'|'.join(_FUNCTIONS)})\s*\(")
_QUOTED_NAME = re.compile(rf"`([^`]+)`{_END}")


@dataclass(frozen=True, eq=False)
class Linearized:
    value: float
    gradient: Floats

    def error(self, covariance: Floats) -> float:
        return float(np.sqrt(np.maximum(self.gradient @ covariance @ self.gradient, 0)))


def linearize(text: str, record: Record) -> Linearized:
    with np.errstate(all="ignore"):
        result = _Reader(text, record).whole()
    if not np.isfinite([result.value, *result.gradient]).all():
        raise OptionError(
            f"{shortened(text)!r} has no finite value or slope at the estimates. Check its divisions, logs and roots."
        )
    return result


class _Reader:
    """Recursive descent, with Python's precedence; ^ is a power too."""

    def __init__(self, text: str, record: Record) -> None:
        self.text, self.record = text, record
        self.rest, self.depth = text.strip(), 0

    def whole(self) -> Linearized:
        result = self._sum()
        if self.rest:
            raise self._fault(f"{shortened(self.rest)!r} is left over.")
        return result

    def _fault(self, reason: str) -> OptionError:
        return OptionError(
            f"Cannot read {shortened(self.text)!r}: {reason} Use coefficients, numbers, + - * / ** and "
            f"{', '.join(_FUNCTIONS)}, as in 'x / (1 - L(y))'."
        )

    def _skip(self, length: int) -> None:
        self.rest = self.rest[length:].lstrip()

    def _take(self, *symbols: str) -> str | None:
        symbol = next((symbol for symbol in symbols if self.rest.startswith(symbol)), None)
        self._skip(len(symbol or ""))
        return symbol

    def _sum(self) -> Linearized:
        left = self._product()
        while symbol := self._take("+", "-"):
            right, sign = self._product(), 1 if symbol == "+" else -1
            left = Linearized(left.value + sign * right.value, left.gradient + sign * right.gradient)
        return left

    def _product(self) -> Linearized:
        left = self._signed()
        while symbol := self._take("*", "/"):
            right = self._signed()
            if symbol == "/":
                self._check_divisor(right)
                right = Linearized(1 / right.value, -right.gradient / right.value / right.value)
            left = Linearized(left.value * right.value, left.gradient * right.value + left.value * right.gradient)
        return left

    def _signed(self) -> Linearized:
        self.depth += 1
        if self.depth > MOST_BRACKETS:
            raise self._fault(f"it nests over {MOST_BRACKETS} deep.")
        if symbol := self._take("+", "-"):
            inner, sign = self._signed(), 1 if symbol == "+" else -1
            result = Linearized(sign * inner.value, sign * inner.gradient)
        else:
            result = self._power()
        self.depth -= 1
        return result

    def _power(self) -> Linearized:
        base = self._operand()
        if not self._take("**", "^"):
            return base
        exponent = self._signed()
        if exponent.value < 0:
            self._check_divisor(base)
        value = base.value**exponent.value
        gradient = exponent.value * base.value ** (exponent.value - 1) * base.gradient
        if exponent.gradient.any():
            gradient = gradient + value * np.log(base.value) * exponent.gradient
        return Linearized(value, gradient)

    def _operand(self) -> Linearized:
        names = self.record.names
        if number := _NUMBER.match(self.rest):
            self._skip(number.end())
            return Linearized(np.float64(number[0]), np.zeros(len(names)))
        if self._take("("):
            return self._bracketed()
        quoted = _QUOTED_NAME.match(self.rest)
        typed = quoted[0] if quoted else _up_to_an_operator(self.rest)
        if not typed:
            raise self._fault("an operand is missing.")
        spelt = quoted[1] if quoted else typed
        if (name := find(spelt, names)) is None:
            if (dropped := find(spelt, self.record.dropped)) is not None:
                raise OptionError(f"{dropped} has no coefficient: it is {self.record.dropped[dropped]}. Leave it out.")
            if call := _CALL.match(self.rest):
                self._skip(call.end())
                inner, (function, derivative) = self._bracketed(), _FUNCTIONS[call[1]]
                return Linearized(function(inner.value), derivative(inner.value) * inner.gradient)
            # A level is the user's text, and may hold operators or unmatched brackets.
            literal = [name for name in names if re.match(re.escape(name) + _END, self.rest)]
            if not literal:
                raise self._fault(f"{shortened(spelt)!r} is not a coefficient. {suggest(spelt, names)}")
            name = typed = max(literal, key=len)
        self._skip(len(typed))
        position = names.index(name)
        return Linearized(self.record.params[position], np.eye(1, len(names), position)[0])

    def _bracketed(self) -> Linearized:
        inner = self._sum()
        if not self._take(")"):
            raise self._fault("a bracket is not closed.")
        return inner

    def _check_divisor(self, divisor: Linearized) -> None:
        covariance = self.record.covariance
        if abs(divisor.value) < critical_value(0.05, covariance.df) * divisor.error(covariance.matrix):
            warn(
                f"A divisor in {shortened(self.text)!r} does not differ from zero at the 5% level, so the data cannot "
                "bound the ratio, and its interval is too narrow. Test a value as a linear restriction, with t_test."
            )


def _up_to_an_operator(text: str) -> str:
    depth = 0
    for position, character in enumerate(text):
        is_negative_level = character == "-" and text.endswith("::", 0, position)
        if not depth and character in "+-*/^)" and not is_negative_level:
            return text[:position].rstrip()
        depth += (character in "([{") - (character in ")]}")
    return text
