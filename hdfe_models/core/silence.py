"""Hiding warnings on one thread.

`warnings.catch_warnings` swaps the process's whole list of filters, so two threads that overlap restore
each other's and leave one behind.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from hdfe_models.errors import HDFEWarning


def silenced(opening: str) -> AbstractContextManager[None]:
    """Ignore this thread's warnings that open with these words."""
    return _ignoring(Warning, lambda message: message.startswith(opening))


def each_warning_once() -> AbstractContextManager[None]:
    """Ignore those of our warnings that this thread has already given."""
    said: set[str] = set()

    def is_repeat(message: str) -> bool:
        was_said = message in said
        said.add(message)
        return was_said

    return _ignoring(HDFEWarning, is_repeat)


class _OnThisThread:
    """Takes the place of a filter's compiled pattern."""

    pattern = ""

    def __init__(self, is_hidden: Callable[[str], bool]) -> None:
        self._is_hidden = is_hidden
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and self._is_hidden(message)


@contextmanager
def _ignoring(category: type[Warning], is_hidden: Callable[[str], bool]) -> Iterator[None]:
    matcher = _OnThisThread(is_hidden)
    entry = ("ignore", matcher, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # a copy of the list that another thread holds stays harmless
        holders: list[Any] = [filters, warnings.filters]
        for holder in holders:
            with suppress(ValueError):
                holder.remove(entry)
