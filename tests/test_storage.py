import copy
import datetime
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdfe_models as hm
from hdfe_models.results import storage
from tests.fits import FIXTURES, every_kind

NAMES = ["fixed", "instrumented", "corrected", "cmd", "fils", "tobit", "random", "first_stage"]


@pytest.mark.parametrize("name", NAMES)
def test_round_trip(name, tmp_path):
    res = every_kind()[name]
    res.save(tmp_path / "fit")
    hm.load(tmp_path / "fit").save(tmp_path / "fit")
    loaded = hm.load(tmp_path / "fit")
    assert type(loaded) is type(res)
    assert loaded.summary().as_latex() == res.summary().as_latex()
    assert hm.table([loaded]).as_text() == hm.table([res]).as_text()
    pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params())
    assert loaded.wald_test(np.eye(len(res.params))[:1]).pvalue == res.wald_test(np.eye(len(res.params))[:1]).pvalue
    for effect, values in res.effects.items():
        pd.testing.assert_series_equal(loaded.effects[effect], values)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    with pytest.raises(hm.HDFEError, match="needs the rows"):
        _ = loaded.resid


@pytest.mark.parametrize("name", NAMES)
def test_version_one_files_still_open(name):
    loaded, fresh = hm.load(FIXTURES / "version1" / f"{name}.hdfe"), every_kind()[name]
    assert (type(loaded), loaded.nobs, loaded.dropped) == (type(fresh), fresh.nobs, fresh.dropped)
    # FILS's draws may change between releases, and the saved moment correction assumed equal variances.
    tolerance = 0.1 if name in ("fils", "corrected") else 1e-4
    if name == "corrected":
        assert [*loaded.params, *loaded.bse] == pytest.approx([0.08789443, 0.04605615, 0.04832959, 0.008709518])
    np.testing.assert_allclose(loaded.params, fresh.params, atol=5 * tolerance * fresh.bse.min())
    np.testing.assert_allclose(loaded.bse, fresh.bse, rtol=tolerance)
    assert {key: len(own) for key, own in loaded.effects.items()} == {
        key: len(own) for key, own in fresh.effects.items()
    }
    assert loaded.first_stage.keys() == fresh.first_stage.keys()
    assert f"{fresh.nobs:,}" in loaded.summary().as_text()


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: ids.astype("uint64") + 2**63,
        lambda ids: pd.to_datetime(ids, unit="D").dt.tz_localize("Europe/Lisbon"),
        lambda ids: pd.to_datetime(ids, unit="D").dt.to_period("D"),
        lambda ids: ids.map(lambda value: datetime.date(2000, 1, 1 + value)),
        lambda ids: ids.map(lambda value: value if value % 2 else f"é\0{value}"),
        lambda ids: pd.cut(ids, 5),
        lambda ids: ids > 9,
    ],
)
def test_ids_keep_their_values(small, tmp_path, convert):
    res = hm.model("lnw ~ x | firm", small.assign(firm=convert(small.firm))).fit()
    res.save(tmp_path / "fit")
    assert hm.load(tmp_path / "fit").effects["firm"].to_dict() == res.effects["firm"].to_dict()


def test_no_rows_are_saved(medium, tmp_path):
    hm.model("lnw ~ x | job", medium).fit().save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 4000


@given(st.integers(0, 10**6), st.booleans())
def test_damage_is_an_error_or_harmless(tmp_path_factory, position, truncate):
    original, path = FIXTURES / "version1" / "tobit.hdfe", tmp_path_factory.mktemp("damaged") / "fit"
    content = bytearray(original.read_bytes())
    position %= len(content)
    content[position:] = b"" if truncate else bytes([content[position] ^ 0xFF]) + content[position + 1 :]
    path.write_bytes(content)
    try:
        assert repr(hm.load(path)) == repr(hm.load(original))
    except hm.FileFormatError as error:
        assert "damaged" in str(error)


def test_newer_and_foreign_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": storage.FORMAT, "version": 99}))
    with pytest.raises(hm.FileFormatError, match="Upgrade"):
        hm.load(tmp_path / "newer")
    (tmp_path / "pickled").write_bytes(pickle.dumps([1]))
    with pytest.raises(hm.FileFormatError, match=r"not written by Results\.save"):
        hm.load(tmp_path / "pickled")


def test_a_failed_save_leaves_the_old_file(small, tmp_path):
    (tmp_path / "fit").write_text("old")
    res = hm.model("lnw ~ x | firm", small.assign(firm=small.firm.map(lambda value: frozenset([value])))).fit()
    with pytest.raises(hm.HDFEError, match="Convert them to strings"):
        res.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", NAMES[:-1])
def test_results_pickle(name):
    res = every_kind()[name]
    for other in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert repr(other) == repr(res)
        pd.testing.assert_series_equal(other.predict(), res.predict())


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_pickled_results_still_predict(small, engine):
    res = hm.model("lnw ~ center(x) + np.log(age) + C(job) | firm", small, engine=engine).fit()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(small.head()), res.predict(small.head()))

    def local(values):
        return values**2

    res = hm.model("lnw ~ local(x) | firm", small, engine=engine).fit()
    assert pickle.loads(pickle.dumps(res)).params.equals(res.params)
    with pytest.raises(hm.FormulaError, match="top level"):
        pickle.loads(pickle.dumps(res)).predict(small.head())
    assert local(2) == 4
