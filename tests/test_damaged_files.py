import datetime
import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import hdfe_models as hm
from hdfe_models.report.labels import METHODS
from hdfe_models.results.saved import archive
from tests.fits import FIXTURES


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def saved(name):
    return members_of(FIXTURES / "version1" / f"{name}.hdfe")


def zipped(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def changed(path, members, place, value):
    manifest = holder = json.loads(members["manifest.json"])
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    return zipped(path, members | {"manifest.json": json.dumps(manifest)})


def assert_refused_in_little_memory(path, match):
    tracemalloc.start()
    try:
        with pytest.raises(hm.FileFormatError, match=match):
            hm.load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("member", ["0.npy", "2.npy"], ids=["params", "ids"])
@pytest.mark.parametrize(
    ("dtype", "shape"),
    [("<f8", (10**9,)), ("<f8", (10**30,)), ("<f8", (-1,)), ("<f8", (0, 10**15)), ("|V0", (10**15,)), ("|O", (1,))],
)
def test_an_array_that_is_not_as_declared(tmp_path, member, dtype, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
    path = zipped(tmp_path / "fit", saved("corrected") | {member: header.getvalue() + bytes(8)})
    assert_refused_in_little_memory(path, member)


@pytest.mark.parametrize("member", ["0.npy", "manifest.json"])
def test_a_member_that_inflates_hugely(tmp_path, member):
    members = saved("corrected")
    path = zipped(tmp_path / "fit", members | {member: members[member] + b" " * 50_000_000}, zipfile.ZIP_DEFLATED)
    assert_refused_in_little_memory(path, "would unpack to")
    content = path.read_bytes()  # the same, with a directory that understates the size
    path.write_bytes(content.replace(struct.pack("<I", len(members[member]) + 50_000_000), struct.pack("<I", 100)))
    assert_refused_in_little_memory(path, "CRC")


def test_a_manifest_of_millions_of_empty_lists(tmp_path):
    path = zipped(tmp_path / "fit", {"manifest.json": b"[" + b"[]," * 2_000_000 + b"[]]"}, zipfile.ZIP_DEFLATED)
    assert_refused_in_little_memory(path, "far more values")


def test_deep_nesting_and_other_compressions(tmp_path):
    assert_refused_in_little_memory(zipped(tmp_path / "deep", {"manifest.json": b"[" * 200_000}), "damaged")
    assert_refused_in_little_memory(zipped(tmp_path / "bz", saved("cmd"), zipfile.ZIP_BZIP2), "compression")
    assert hm.load(zipped(tmp_path / "deflated", saved("cmd"), zipfile.ZIP_DEFLATED)).method == "cmd"


def test_whatever_is_saved_is_within_the_limits(small, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_FREE_BYTES", 0)
    res = hm.model("lnw ~ x | firm", small.assign(firm="long" * 10_000 + small.firm.astype(str))).fit()
    res.save(tmp_path / "fit")
    pd.testing.assert_series_equal(hm.load(tmp_path / "fit").effects["firm"], res.effects["firm"])


def places(node, place=()):
    parts = node.items() if isinstance(node, dict) else enumerate(node[:1]) if isinstance(node, list) else ()
    for key, part in parts:
        yield (*place, key), part
        yield from places(part, (*place, key))


@pytest.mark.parametrize("name", ["fixed", "random", "fils"])
def test_a_wrong_type_anywhere_in_the_manifest(tmp_path, name):
    members, accepted = saved(name), []
    may_be_null = {"df", "df_denom", "name", "effects"}
    for place, original in places(json.loads(members["manifest.json"])):
        is_id = place[-2:-1] == ("values",)
        for value in (None, "zz", 1.5, True, [[1]], {"zz": [1]}, 10**400):
            is_number = isinstance(value, float) and isinstance(original, int | float | None)
            is_text = isinstance(value, str) and original is None
            if type(value) is type(original) and isinstance(value, str | bool | None):
                continue
            if is_number or is_text or (value is None and place[-1] in may_be_null) or (is_id and np.isscalar(value)):
                continue
            try:
                hm.load(changed(tmp_path / "fit", members, place, value))
                accepted.append((place, value))
            except hm.FileFormatError:
                pass
    assert not accepted


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("version", 0),
        ("class", "zz"),
        ("record method", "zz"),
        ("record correction", "zz"),
        ("record nobs", -1),
        ("record nobs", 0),
        ("record nobs", 1.5),
        ("record rows_dropped", {"missing": 10**6}),
        ("record names", ["x"]),
        ("record params", "1.npy"),
        ("record covariance kind", "zz"),
        ("record covariance df", -3),
        ("record tests overidentification pvalue", 7.0),
        ("record frames", {}),
        ("record frames variance_components columns", ["a", "b", "c"]),
        ("record stages school method", "zz"),
        ("effects", {}),
        ("effects firm index values", ["one"]),
        ("effects firm index values", [{"decimal": "zz"}] * 24),
        ("effects firm index values", [{"datetime": 5}] * 24),
    ],
)
def test_a_wrong_value_in_the_manifest(tmp_path, place, value):
    with pytest.raises(hm.FileFormatError):
        hm.load(changed(tmp_path / "fit", saved("random"), place.split(), value))


def test_every_labelled_method_and_any_statistic_loads(tmp_path):
    for method in METHODS:
        assert hm.load(changed(tmp_path / "fit", saved("cmd"), ["record", "method"], method)).method == method
    assert hm.load(changed(tmp_path / "fit", saved("cmd"), ["record", "statistics", "new"], 1.0)).nobs == 758


def saved_in_zone(df, zone, path):
    days = pd.to_datetime(df.year.astype(str)) + pd.to_timedelta(df.year % 2 * 180, "D")  # winters and summers
    res = hm.model("lnw ~ x | day", df.assign(day=days.dt.tz_localize(zone))).fit()
    res.save(path)
    return [day.isoformat() for day in res.effects["day"].index]


@pytest.mark.parametrize(
    "zone",
    [
        "Europe/Lisbon",
        "Etc/GMT+3",
        "UTC",
        "dateutil/Europe/Berlin",
        "dateutil/America/Argentina/Buenos_Aires",
        tz.tzutc(),
        tz.tzlocal(),
        tz.tzoffset("BRT", -10800),
        tz.tzoffset(None, 19800),
        datetime.timezone(datetime.timedelta(hours=-3, minutes=-30)),
        datetime.timezone(datetime.timedelta(seconds=3601)),
    ],
    ids=str,
)
def test_ids_keep_their_zone(small, tmp_path, zone):
    days = saved_in_zone(small, zone, tmp_path / "new")
    printed = str(pd.Timestamp(0, tz=zone).tz)  # what earlier releases wrote
    changed(tmp_path / "old", members_of(tmp_path / "new"), ["effects", "day", "index", "zone"], printed)
    for name in ("new", "old"):
        assert [day.isoformat() for day in hm.load(tmp_path / name).effects["day"].index] == days


@pytest.mark.parametrize("name", ["CET", "plant time"])
def test_a_fixed_offset_is_not_taken_for_the_zone_of_its_name(small, tmp_path, name):
    days = saved_in_zone(small, datetime.timezone(datetime.timedelta(hours=1), name), tmp_path / "fit")
    assert [day.isoformat() for day in hm.load(tmp_path / "fit").effects["day"].index] == days


@pytest.mark.parametrize("zone", ["zz", "dateutil/Europe/Nowhere", "dateutil/../zone", "UTC+99:00", "", 3600])
def test_an_unknown_zone(small, tmp_path, zone):
    saved_in_zone(small, "UTC", tmp_path / "fit")
    with pytest.raises(hm.FileFormatError):
        hm.load(changed(tmp_path / "bad", members_of(tmp_path / "fit"), ["effects", "day", "index", "zone"], zone))
