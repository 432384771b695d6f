"""The package's errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import SupportsFloat


class HDFEError(Exception):
    """Root of every error that this package raises."""


class FormulaError(HDFEError, ValueError):
    """The formula cannot be read, or does not suit the model."""


class DataError(HDFEError, ValueError):
    """The data cannot support the model."""


class OptionError(HDFEError, ValueError):
    """An argument has a value that is not allowed."""


class InputTypeError(HDFEError, TypeError):
    """An argument has the wrong type, or is not known."""


class ConvergenceError(HDFEError, RuntimeError):
    """An iteration stopped short of its tolerance."""


class UnsupportedError(HDFEError, NotImplementedError, ValueError):
    """The request is well formed, but this model or kind of data does not offer it."""


class UnavailableError(HDFEError, AttributeError):
    """These results do not hold the member that was asked for."""


class UnknownNameError(HDFEError, KeyError):
    """A lookup by name failed."""

    def __str__(self) -> str:
        return str(self.args[0])


class FileFormatError(HDFEError, ValueError):
    """A saved file is damaged, foreign or too new."""


class MissingDependencyError(HDFEError, ImportError):
    """An optional package is not installed."""


class HDFEWarning(UserWarning):
    """Root of every warning that this package gives."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("hdfe_models.", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HDFEWarning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that names the near matches of `name`, or else some of the choices."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(by_lower[item]) for item in near)}?"
    more = ", ..." if len(names) > 12 else ""
    return f"The choices are: {', '.join(names[:12]) or 'none'}{more}."


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    allowed = list(choices)
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in allowed):
        raise OptionError(f"{option}={value!r} is not known. Use one of: {', '.join(map(repr, allowed))}.")


def check_count(option: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def counted(number: SupportsFloat, noun: str) -> str:
    """'1 row' or '2,500 rows'."""
    return f"{float(number):,.0f} {noun}{'' if float(number) == 1 else 's'}"
