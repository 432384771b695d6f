"""Giving each of our warnings once, on one thread. `silence` says why `warnings.catch_warnings` will not do."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hdfe_models.errors import HDFEWarning


class _SaidBefore:
    """Takes the place of a filter's compiled pattern."""

    pattern = ""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()
        self._said: set[str] = set()

    def match(self, message: str) -> bool:
        if threading.get_ident() != self.thread:
            return False
        is_repeat = message in self._said
        self._said.add(message)
        return is_repeat


@contextmanager
def each_warning_once() -> Iterator[None]:
    matcher = _SaidBefore()
    entry = ("ignore", matcher, HDFEWarning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None
        holders: list[Any] = [filters, warnings.filters]
        for holder in holders:
            with suppress(ValueError):
                holder.remove(entry)
