"""The saved-results format: a zip of one JSON manifest and plain .npy arrays, with no pickle."""

import datetime
import io
import json
import os
import secrets
import zipfile
import zlib
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from hdfe_models.errors import FileFormatError, HDFEError, UnsupportedError
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.record import Convergence, EffectInfo, Record
from hdfe_models.report.table import FilePath

FORMAT, VERSION = "hdfe_models results", 1
_MANIFEST = "manifest.json"
_PLAIN = (
    "method",
    "formula",
    "outcome",
    "nobs",
    "df_resid",
    "statistics",
    "rows_in_data",
    "rows_dropped",
    "dropped",
    "correction",
)
# Ids that JSON has no type for: their class, and how to write and read them.
_TAGGED: dict[str, tuple[type, Any, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.isoformat, pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (UUID, str, UUID),
    "tuple": (tuple, lambda value: [_tag(part) for part in value], lambda parts: tuple(map(_untag, parts))),
    "interval": (
        pd.Interval,
        lambda value: [_tag(value.left), _tag(value.right), value.closed],
        lambda parts: pd.Interval(_untag(parts[0]), _untag(parts[1]), parts[2]),
    ),
}


def write(path: FilePath, kind: str, record: Record, effects: dict[str, pd.Series] | None) -> None:
    """A reader sees the old file or the whole new one, never a part."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(path)!r}: its folder does not exist.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                writer = _Writer(archive)
                manifest = {"format": FORMAT, "version": VERSION, "class": kind, "record": writer.record(record)}
                manifest["effects"] = (
                    None if effects is None else {name: writer.series(own) for name, own in effects.items()}
                )
                archive.writestr(
                    _MANIFEST, json.dumps(manifest, default=lambda value: value.item()), zipfile.ZIP_DEFLATED
                )
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: FilePath) -> tuple[str, Record, dict[str, pd.Series] | None]:
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise ValueError("another format")
                if manifest["version"] > VERSION:
                    raise FileFormatError(
                        f"{name!r} has format version {manifest['version']}, newer than the {VERSION} that this "
                        "release reads. Upgrade hdfe_models."
                    )
                reader, effects = _Reader(archive), manifest["effects"]
                series = (
                    None if effects is None else {key: reader.series(own).rename(key) for key, own in effects.items()}
                )
                return manifest["class"], reader.record(manifest["record"]), series
        except HDFEError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
        ) as error:
            raise FileFormatError(
                f"{name!r} is damaged, or was not written by Results.save ({type(error).__name__}: {error}). "
                "Restore it from a copy, or fit and save again."
            ) from error


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def array(self, values: Any) -> str:
        name = f"{len(self._archive.filelist)}.npy"
        with self._archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
        return name

    def index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self.index(level) for level in index.levels], "codes": self.array(index.codes)}
        entry: dict[str, Any] = {"name": index.name}
        if isinstance(index, pd.PeriodIndex):
            return entry | {"array": self.array(index.asi8), "period": index.freqstr}
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return entry | {"array": self.array(index.tz_convert(None)), "zone": str(index.tz)}
        if index.dtype.kind in "biufmM" and (values := index.to_numpy()).dtype != object:
            return entry | {"array": self.array(values)}
        return entry | {"values": [_tag(value) for value in index.tolist()]}

    def series(self, series: pd.Series) -> dict[str, Any]:
        return {"index": self.index(series.index), "values": self.array(series)}

    def record(self, record: Record) -> dict[str, Any]:
        covariance = record.covariance
        return {name: getattr(record, name) for name in _PLAIN} | {
            "names": record.names,
            "params": self.array(record.params),
            "covariance": vars(covariance) | {"matrix": self.array(covariance.matrix)},
            "convergence": asdict(record.convergence),
            "effects": [asdict(effect) for effect in record.effects],
            "tests": {key: asdict(test) for key, test in record.tests.items()},
            "notes": record.notes,
            "frames": {
                key: {"index": self.index(frame.index), "columns": list(frame.columns), "values": self.array(frame)}
                for key, frame in record.frames.items()
            },
            "stages": {key: self.record(stage) for key, stage in record.stages.items()},
        }


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def array(self, name: str) -> np.ndarray:
        # Reading the member whole makes zipfile verify its checksum before numpy parses it.
        return np.lib.format.read_array(io.BytesIO(self._archive.read(name)), allow_pickle=False)

    def index(self, entry: dict[str, Any]) -> pd.Index:
        if "levels" in entry:
            levels = [self.index(level) for level in entry["levels"]]
            return pd.MultiIndex(levels, self.array(entry["codes"]), names=[level.name for level in levels])
        if "values" in entry:
            return pd.Index([_untag(value) for value in entry["values"]], name=entry["name"], tupleize_cols=False)
        values = self.array(entry["array"])
        if "period" in entry:
            return pd.PeriodIndex.from_ordinals(values, freq=entry["period"], name=entry["name"])
        index = pd.Index(values, name=entry["name"])
        return index.tz_localize("UTC").tz_convert(entry["zone"]) if "zone" in entry else index

    def series(self, entry: dict[str, Any]) -> pd.Series:
        return pd.Series(self.array(entry["values"]), self.index(entry["index"]))

    def record(self, entry: dict[str, Any]) -> Record:
        names, params, matrix = entry["names"], self.array(entry["params"]), self.array(entry["covariance"]["matrix"])
        if params.shape != (len(names),) or matrix.shape != (len(names), len(names)):
            raise ValueError("the arrays do not match the names")
        return Record(
            **{name: entry[name] for name in _PLAIN},
            names=tuple(names),
            params=params,
            covariance=Covariance(**(entry["covariance"] | {"matrix": matrix})),
            convergence=Convergence(**entry["convergence"]),
            effects=tuple(EffectInfo(**effect) for effect in entry["effects"]),
            tests={key: HypothesisTest(**test) for key, test in entry["tests"].items()},
            notes=tuple(entry["notes"]),
            frames={
                key: pd.DataFrame(self.array(frame["values"]), self.index(frame["index"]), frame["columns"])
                for key, frame in entry["frames"].items()
            },
            stages={key: self.record(stage) for key, stage in entry["stages"].items()},
        )


def _tag(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, np.generic):
        return _tag(value.item())
    for tag, (kind, encode, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: encode(value)}
    raise UnsupportedError(
        f"Ids of type {type(value).__name__} cannot be saved. Convert them to strings, and fit again."
    )


def _untag(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, encoded),) = value.items()
    return _TAGGED[tag][2](encoded)
