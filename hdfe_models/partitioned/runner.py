"""The only module that schedules Dask tasks."""

import pickle
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask

from hdfe_models.core.silence import silenced
from hdfe_models.errors import UnsupportedError

_FAN_IN = 4


def _current_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def add(one: Any, two: Any) -> Any:
    """Sum nested tuples and dicts; None, from an empty partition, is zero."""
    if one is None or two is None:
        return two if one is None else one
    if isinstance(one, tuple):
        return tuple(map(add, one, two))
    if isinstance(one, dict):
        return {key: add(one.get(key), two.get(key)) for key in one | two}
    return one + two


class Runner:
    """Maps functions over partitions. Tasks never change their inputs, so Dask may rerun any of them."""

    def __init__(self, tick: Callable[[], None]) -> None:
        self.tick = tick
        self._client = _current_client()
        # The local scheduler would hold stored partitions in this process, so they go to disk.
        self._folder = None if self._client else tempfile.TemporaryDirectory(prefix="hdfe_models-")
        self._files = 0

    def map(self, function: Callable[..., Any], *partitions: Sequence[Any], **shared: Any) -> list[Any]:
        """A task per partition, which gives None where its first input is None."""
        keywords = dask.delayed(_Opaque(shared), traverse=False)
        return [dask.delayed(_apply)(function, keywords, *inputs) for inputs in zip(*partitions, strict=True)]

    def store(self, tasks: list[Any]) -> list[Any]:
        if self._folder is None:
            return list(self._run(dask.persist, *tasks))
        paths = [Path(self._folder.name, str(self._files + number)) for number in range(len(tasks))]
        self._files += len(tasks)
        self._run(dask.compute, *(dask.delayed(_dump)(task, path) for task, path in zip(tasks, paths, strict=True)))
        return [dask.delayed(_load)(path) for path in paths]

    def fold(self, tasks: list[Any], combine: Callable[[Any, Any], Any] = add) -> Any:
        """Only the total reaches the driver."""
        return self.gather([self.combined(tasks, combine)])[0]

    def combined(self, tasks: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
        """A task that combines the results in a tree."""
        while len(tasks) > 1:
            tasks = [dask.delayed(_fold)(combine, *tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
        return tasks[0]

    def gather(self, tasks: Sequence[Any]) -> list[Any]:
        return list(self._run(dask.compute, *tasks))

    def _run(self, action: Callable[..., Any], *tasks: Any) -> Any:
        if self._client is None:
            # A client that was opened since may not see this machine's files.
            found = action(*tasks, scheduler="threads" if _current_client() else None)
        elif self._client.status != "running":
            raise UnsupportedError(
                "The Dask client that held this fit's partitions is closed. Fit again, and save the results or "
                "read their effects before it closes. The coefficients and the summary are still there."
            )
        else:
            with silenced("Sending large graph"):
                # Scattered data would be lost with its worker; data in the graph can be sent again.
                found = action(*tasks, scheduler=None if _current_client() is self._client else self._client)
        self.tick()
        return found


class _Opaque:
    """Keeps Dask from searching the keywords for tasks."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        self.keywords = keywords


def _apply(function: Callable[..., Any], shared: _Opaque, first: Any, *rest: Any) -> Any:
    return None if first is None else function(first, *rest, **shared.keywords)


def _fold(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    total = None
    for value in values:
        if value is not None:
            total = value if total is None else combine(total, value)
    return total


def _dump(value: Any, path: Path) -> None:
    with path.open("wb") as file:
        pickle.dump(value, file, protocol=5)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
