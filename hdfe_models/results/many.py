"""The results of `fit_many`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from hdfe_models.core.types import Bools
from hdfe_models.errors import UnknownNameError, suggest
from hdfe_models.fits.base import Fit
from hdfe_models.fits.shared import SharedProjection
from hdfe_models.results.sources import InMemory
from hdfe_models.sample.sample import Sample


class ManyResults(Mapping[str, Any]):
    """Results under short keys that say what sets each model apart. A position or a whole formula finds one too."""

    def __init__(self, results: Mapping[str, Any], formulas: Mapping[str, str]) -> None:
        self._results, self._formulas = dict(results), dict(formulas)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            bare = "".join(key.split())
            spelt = [name for name, formula in self._formulas.items() if "".join(formula.split()) == bare]
            if key in self._results or spelt:
                return self._results[key if key in self._results else spelt[0]]
        elif hasattr(key, "__index__") and -len(self) <= key < len(self):
            return list(self._results.values())[key]
        raise UnknownNameError(f"There is no model {key!r}. {suggest(key, map(str, self._results))}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        width = max(len(repr(key)) for key in self._results)
        return "\n".join(f"{key!r:<{width}}  {formula}" for key, formula in self._formulas.items())


class Shared(InMemory):
    """Rows in memory, whose projected columns are held once for several fits."""

    def __init__(self, projection: SharedProjection, sample: Sample, linear_model: Callable[..., Any]) -> None:
        vars(self).update(linear_model=linear_model)  # a frozen field
        self._projection, self._sample = projection, sample

    @property
    def fit(self) -> Fit:  # type: ignore[override]
        return self._projection.fit(self._sample)

    def in_memory(self, member: str) -> InMemory:
        return InMemory(self.fit, self.linear_model)

    def mask(self) -> Bools:
        return self._sample.selection.alive
