"""What a study reports from one simulated panel."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

# The keywords of `registers.errors`.
ERRORS: dict[str, dict[str, Any]] = {
    "equal": {},
    "unequal": {"unequal": True},
    "persistent": {"unequal": True, "persistence": 0.6},
}
ALWAYS, IF_INDEPENDENT, IF_EQUAL, NEVER = tuple(ERRORS), ("equal", "unequal"), ("equal",), ()


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`valid` lists the errors under which the method's stated assumptions hold, and so its targets apply."""

    error: float  # the estimate less the truth
    covers: bool | None = None
    valid: tuple[str, ...] = ALWAYS
    most_bias: float = np.inf
    least_coverage: float = 0.92

    @classmethod
    def of(cls, results: Any, name: str, truth: float, **targets: Any) -> "Estimate":
        low, high = results.conf_int().loc[name]
        return cls(error=results.params[name] - truth, covers=bool(low <= truth <= high), **targets)


@dataclass(frozen=True, kw_only=True)
class Test:
    """A test of a null that is true wherever it is `valid`."""

    pvalue: float
    valid: tuple[str, ...] = ALWAYS


# From a generator and the keywords of `registers.errors`, to the rows of the table.
Study = Callable[[np.random.Generator, dict[str, Any]], dict[str, Estimate | Test]]


def replicate(topic: str, errors: str, seed: int) -> dict[str, Estimate | Test]:
    """Here, because a worker process cannot import a package's `__main__`."""
    warnings.simplefilter("ignore")
    return import_module(f"benchmarks.calibration.{topic}").study(np.random.default_rng(seed), ERRORS[errors])
