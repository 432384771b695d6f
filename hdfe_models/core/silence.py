"""Hiding one warning on one thread.

`warnings.catch_warnings` swaps the process's whole list of filters, so two threads that overlap restore
each other's and leave one behind.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _OnThisThread:
    """Takes the place of a filter's compiled pattern."""

    def __init__(self, opening: str) -> None:
        self.pattern = opening
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self.pattern)


@contextmanager
def silenced(opening: str) -> Iterator[None]:
    """Ignore this thread's warnings that open with these words."""
    matcher = _OnThisThread(opening)
    entry = ("ignore", matcher, Warning, None, 0)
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
