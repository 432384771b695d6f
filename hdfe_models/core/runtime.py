"""Compiled kernels and the threads that run them.

Kernels release the GIL and run on a plain thread pool. Unlike numba's own parallel loops, that
compiles quickly, survives a fork, is safe inside Dask's threads and lets Ctrl-C through.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba

from hdfe_models.core.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many rows, handing work to a thread costs more than it saves.
_THREADED_ROWS = 30_000
MANY_ROWS = 100_000  # on fewer, a specialised kernel does not repay its compiling
_local = threading.local()


def kernel(function: Function, **extra: Any) -> Function:
    """Compile on first use, and cache on disk wherever a folder can be written.

    A kernel may use the kernels and constants of its own file and of `core`. The cache watches no others.
    """
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | extra
    compiled: Any = numba.njit(**options)(function)
    if function.__closure__ is None:  # captured values are compiled in, and no source file tells them
        with suppress(OSError):  # an install without sources has nothing to key a cache on
            compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def reducing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, fastmath={"reassoc", "contract"})


def thread_count(rows: int = _THREADED_ROWS) -> int:
    """Threads worth using on this many rows. Work that is already on the pool gets one."""
    if rows < _THREADED_ROWS or getattr(_local, "abandoned", None) is not None:
        return 1
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, because threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="hdfe_models")


def _offer(task: Callable[[], None]) -> None:
    """Run the task on another thread, if there is one to be had."""
    try:
        _pool(os.getpid()).submit(task)
    except RuntimeError:  # Python closes all pools when the main thread ends, though other threads go on
        with suppress(RuntimeError):
            threading.Thread(target=task, name="hdfe_models").start()


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item], rows: int = _THREADED_ROWS) -> list[Result]:
    """Map over the items on this thread and the pool; `rows` is the size of one item's work.

    The caller takes part. If it slept, the scheduler would often wake two helpers on its one core.
    """
    waiting = deque(enumerate(items))
    threads = min(len(waiting), thread_count(rows))
    if threads < 2:
        return [function(item) for _, item in waiting]
    results: list[Any] = [None] * len(waiting)
    abandoned, failures = threading.Event(), []

    def work() -> None:
        _local.abandoned = abandoned
        try:
            while not abandoned.is_set() and (task := _next(waiting)):
                results[task[0]] = function(task[1])
        except BaseException as error:
            failures.append(error)
            abandoned.set()
        finally:
            _local.abandoned = None

    def assist(busy: AbstractContextManager[Any]) -> None:
        with busy:
            work()

    helpers = [threading.Lock() for _ in range(threads - 1)]
    try:
        for busy in helpers:
            _offer(partial(assist, busy))
        work()
        for busy in helpers:
            if not failures:
                with busy:  # waits for a helper at work; one that starts later finds nothing left to do
                    pass
    finally:
        abandoned.set()
    if failures:
        raise failures[0]
    return results


def _next(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def stop_if_abandoned() -> None:
    """End a long loop on the pool once its caller has failed or been interrupted."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise KeyboardInterrupt


def spans(size: int, parts: int) -> list[tuple[int, int]]:
    """Cut range(size) into near-equal (start, stop) pairs."""
    parts = max(min(parts, size), 1)
    return list(pairwise(size * part // parts for part in range(parts + 1)))


def in_stretches(function: Callable[[slice], Result], size: int) -> list[Result]:
    """Give each thread one stretch of range(size)."""
    return in_parallel(function, [slice(*span) for span in spans(size, thread_count(size))])


def even_chunks(size: int, longest: int) -> list[slice]:
    return [slice(*span) for span in spans(size, -(-size // longest))] if size else []


def chunks(size: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
