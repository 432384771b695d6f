"""The zip's members, read at a cost that the size of the file bounds, whatever it declares."""

import io
import json
import math
import zipfile
from typing import Any

import numpy as np

MANIFEST = "manifest.json"
# What a file may unpack to: an allowance, and so much more for each of its bytes. Arrays are stored as they
# are, 8 bytes for each id, so ids of a thousand characters stay inside.
_FREE_BYTES, _BYTES_PER_BYTE = 32 << 20, 128
# Parsed JSON takes up to 70 bytes for each value, however short its text.
_FREE_VALUES, _VALUES_PER_BYTE = 1 << 20, 4
_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def _byte_limit(file_size: int) -> int:
    return _FREE_BYTES + _BYTES_PER_BYTE * file_size


def _has_too_many_values(text: bytes, file_size: int) -> bool:
    return sum(map(text.count, (b",", b"[", b"{"))) > _FREE_VALUES + _VALUES_PER_BYTE * file_size


class ArchiveWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def array(self, values: Any) -> str:
        name = f"{len(self._archive.filelist)}.npy"
        with self._archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
        return name

    def manifest(self, manifest: dict[str, Any]) -> None:
        """Comes last. It is left uncompressed where it could pass the reader's limits, so every saved file opens."""
        text = json.dumps(manifest, default=lambda value: value.item()).encode()
        array_bytes = sum(member.file_size for member in self._archive.filelist)
        too_large = array_bytes + len(text) > _byte_limit(array_bytes) or _has_too_many_values(text, array_bytes)
        self._archive.writestr(MANIFEST, text, zipfile.ZIP_STORED if too_large else zipfile.ZIP_DEFLATED)


class ArchiveReader:
    def __init__(self, archive: zipfile.ZipFile, file_size: int) -> None:
        self._archive, self._file_size = archive, file_size
        self._unread = {member.filename: member for member in archive.infolist()}
        unpacked = sum(member.file_size for member in self._unread.values())
        if unpacked > _byte_limit(file_size):
            raise ValueError(f"its {file_size:,} bytes would unpack to {unpacked:,}")

    def manifest(self) -> Any:
        text = self._take(MANIFEST)
        if _has_too_many_values(text, self._file_size):
            raise ValueError("its manifest holds far more values than a file of this size can")
        return json.loads(text)

    def array(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """An array of one of these dtype kinds and of this shape, in which None stands for any length."""
        content = self._take(name)
        stream = io.BytesIO(content)
        try:
            declared, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
        except MemoryError:  # how Python's parser refuses deep nesting
            raise ValueError(f"{name} has no readable header") from None
        fits = len(declared) == len(shape) and all(
            want in (None, has) for want, has in zip(shape, declared, strict=True)
        )
        if dtype.kind not in kinds or not fits:
            raise ValueError(f"{name} has the wrong type or shape")
        if math.prod(declared) * dtype.itemsize != len(content) - stream.tell() or max(declared) > self._longest:
            raise ValueError(f"{name} does not hold the array that it declares")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)

    @property
    def _longest(self) -> int:
        """An array with one empty axis takes no room, however long the other claims to be."""
        return _byte_limit(self._file_size) // 8

    def _take(self, name: str) -> bytes:
        """Each member serves once, or a short manifest could ask for a large one many times."""
        if not isinstance(name, str) or name not in self._unread:
            raise ValueError(f"the member {name!r:.40} is missing, or is used twice")
        member = self._unread.pop(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has a compression whose output cannot be bounded")
        with self._archive.open(member) as stream:
            # Without a size, zipfile inflates all there is before it cuts. Reaching the end verifies the checksum.
            return stream.read(member.file_size + 1)
