"""The disk cache of compiled kernels.

numba's own cache watches only a kernel's own file, and finds code through an index that a failed or
concurrent write can leave pointing at another signature. This one has no index. Each signature has one
file, sealed with a hash of its code and of all that the code was compiled from:

    file = sha256(sources, versions, processor, signature, code) + code

A file that is stale, damaged, half written or misplaced breaks the seal, and is compiled again.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize

_SEAL_BYTES = hashlib.sha256().digest_size


def _digest(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _file_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


@cache
def _core_digest() -> bytes:
    """A kernel may use its own file and this package, and nothing else of ours."""
    return _digest(*map(_file_digest, sorted(Path(__file__).parent.rglob("[!.]*.py"))))


class KernelCache:
    """Stands in for the cache of a numba dispatcher. Every failure, of whatever type, is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._source = function, Path(function.__code__.co_filename)
        # Read now: by the first call, an upgrade may have replaced the files that this process imported.
        self._origin = _digest(
            _file_digest(self._source),
            _core_digest(),
            function.__code__.co_code,
            (numba.__version__, llvmlite.__version__, np.__version__),
        )

    @cached_property
    def _codec(self) -> Any:
        """numba's choice of folder, and its way to store code. It probes the disk, so import does not ask for it."""
        return caching.CompileResultCacheImpl(self._function)

    @property
    def cache_path(self) -> str | None:
        with suppress(Exception):
            return self._codec.locator.get_cache_path()
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            path = self._path(signature, context.codegen())
            content = path.read_bytes()
            seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
            if seal == self._seal(path, code):
                stored_signature, compiled = pickle.loads(code)
                if stored_signature == signature:  # the path knows only how a signature prints
                    return self._codec.rebuild(context, compiled)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            path = self._path(signature, compiled.codegen)
            if self._codec.check_cachable(compiled):
                code = serialize.dumps((signature, self._codec.reduce(compiled)))
                _replace(path, self._seal(path, code) + code)

    def flush(self) -> None:
        with suppress(Exception):
            for path in Path(self._codec.locator.get_cache_path()).glob(f"{self._name}-*.nbc"):
                path.unlink()

    @property
    def _name(self) -> str:
        return f"{self._source.stem}.{self._function.__name__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The same for every release, so that an upgrade overwrites old code and the folder does not grow."""
        python = (sys.implementation.cache_tag, getattr(sys, "abiflags", ""))
        checks_bounds = getattr(config, "BOUNDSCHECK", None)
        variant = _digest(self._function.__qualname__, str(signature), codegen.magic_tuple(), python, checks_bounds)
        return Path(self._codec.locator.get_cache_path(), f"{self._name}-{variant.hex()[:16]}.nbc")

    def _seal(self, path: Path, code: bytes) -> bytes:
        return hashlib.sha256(self._origin + path.name.encode() + code).digest()


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{os.urandom(8).hex()}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
