"""The saved-results format: a zip of one JSON manifest and plain .npy arrays, with no pickle."""

import os
import secrets
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_models.errors import FileFormatError, HDFEError
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.report.record import Convergence, EffectInfo, Record
from hdfe_models.report.table import FilePath
from hdfe_models.results.saved import ids
from hdfe_models.results.saved.archive import ArchiveReader, ArchiveWriter
from hdfe_models.results.saved.checks import check_effects, check_record, expect

FORMAT, VERSION = "hdfe_models results", 1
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
                writer.manifest(manifest)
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
                return _Reader(archive, os.fstat(file.fileno()).st_size).results(name)
        except (HDFEError, MemoryError):  # sizes are checked first, so a lack of memory is the machine's
            raise
        except Exception as error:  # zipfile, json, numpy and pandas each have their own ways to refuse
            raise damaged(path, f"{type(error).__name__}: {error!s:.200}") from error


def damaged(path: FilePath, fault: str) -> FileFormatError:
    return FileFormatError(
        f"{os.fspath(path)!r} is damaged, or was not written by Results.save ({fault}). "
        "Restore it from a copy, or fit and save again."
    )


class _Writer(ArchiveWriter):
    def index(self, index: pd.Index) -> dict[str, Any]:
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self.index(level) for level in index.levels], "codes": self.array(index.codes)}
        entry: dict[str, Any] = {"name": index.name}
        if isinstance(index, pd.PeriodIndex):
            return entry | {"array": self.array(index.asi8), "period": index.freqstr}
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return entry | {"array": self.array(index.tz_convert(None)), "zone": ids.zone_name(index.tz)}
        if index.dtype.kind in "biufmM" and (values := index.to_numpy()).dtype != object:
            return entry | {"array": self.array(values)}
        return entry | {"values": [ids.tag(value) for value in index.tolist()]}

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


class _Reader(ArchiveReader):
    def results(self, name: str) -> tuple[str, Record, dict[str, pd.Series] | None]:
        manifest = self.manifest()
        if manifest["format"] != FORMAT or expect(manifest["version"], int, "the version") < 1:
            raise ValueError("another format")
        if manifest["version"] > VERSION:
            raise FileFormatError(
                f"{name!r} has format version {manifest['version']}, newer than the {VERSION} that this "
                "release reads. Upgrade hdfe_models."
            )
        kind, record = expect(manifest["class"], str, "the class"), self.record(manifest["record"])
        check_record(record)
        if manifest["effects"] is None:
            return kind, record, None
        effects = {key: self.series(entry).rename(key) for key, entry in manifest["effects"].items()}
        check_effects(record, effects)
        return kind, record, effects

    def index(self, entry: dict[str, Any]) -> pd.Index:
        if "levels" in entry:
            levels = [self.index(level) for level in expect(entry["levels"], list, "the levels")]
            codes = self.array(entry["codes"], "i", (len(levels), None))
            return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
        name = expect(entry["name"], str | None, "an index's name")
        if "values" in entry:
            return pd.Index(ids.untag_all(entry["values"]), name=name, tupleize_cols=False)
        if "period" in entry:
            ordinals, period = self.array(entry["array"], "i", (None,)), expect(entry["period"], str, "the period")
            return pd.PeriodIndex.from_ordinals(ordinals, freq=period, name=name)
        if "zone" in entry:
            instants = pd.DatetimeIndex(self.array(entry["array"], "M", (None,)), name=name)
            return ids.in_zone(instants, expect(entry["zone"], str, "the time zone"))
        return pd.Index(self.array(entry["array"], "biufmM", (None,)), name=name)

    def series(self, entry: dict[str, Any]) -> pd.Series:
        index = self.index(entry["index"])
        return pd.Series(self.array(entry["values"], "f", (len(index),)), index)

    def frame(self, entry: dict[str, Any]) -> pd.DataFrame:
        index, columns = self.index(entry["index"]), expect(entry["columns"], list[str], "the columns")
        return pd.DataFrame(self.array(entry["values"], "biuf", (len(index), len(columns))), index, columns)

    def record(self, entry: dict[str, Any]) -> Record:
        names, notes, effects = (expect(entry[key], list, key) for key in ("names", "notes", "effects"))
        matrix = self.array(entry["covariance"]["matrix"], "f", (len(names), len(names)))
        return Record(
            **{name: entry[name] for name in _PLAIN},
            names=tuple(names),
            params=self.array(entry["params"], "f", (len(names),)),
            covariance=Covariance(**(entry["covariance"] | {"matrix": matrix})),
            convergence=Convergence(**entry["convergence"]),
            effects=tuple(EffectInfo(**effect) for effect in effects),
            tests={key: HypothesisTest(**test) for key, test in entry["tests"].items()},
            notes=tuple(notes),
            frames={key: self.frame(frame) for key, frame in entry["frames"].items()},
            stages={key: self.record(stage) for key, stage in entry["stages"].items()},
        )
