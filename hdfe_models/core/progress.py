"""Progress bars for long work."""

import sys
import threading
import time
from typing import Any, Self

_QUIET_SECONDS = 2.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _watched() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A bar that is always shown (True), never shown (False), or shown once work proves long
    and someone is watching in a notebook or a terminal (None). Threads may share it."""

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self._label, self._total = label, total
        self._enabled = _watched() if show is None else show
        self._due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def advance(self, steps: int = 1) -> None:
        if not self._enabled:
            return
        with self._lock:
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif self._enabled and time.monotonic() >= self._due:
                # The text bar also draws in Jupyter, and needs no widget extension there.
                from tqdm import tqdm

                self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._enabled = False
            if self._bar is not None:
                self._bar.close()
