"""Newey-West and Driscoll-Kraay errors."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from hdfe_models.inference.autocorrelation import Histories, bartlett_meat
from tests import baseball

FIXEST = json.loads((Path(__file__).parent / "reference" / "baseball_more.json").read_text())["two_lags_of_errors"]
KINDS, PANEL = ["hac-panel", "hac-groupsum"], ("i", "t")


@pytest.fixture(scope="module")
def df():
    """Shuffled, with gaps in the histories and a period that no unit has."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"i": np.repeat(np.arange(20), 25), "t": np.tile(np.arange(25), 20)})
    frame = frame[frame.t != 7].sample(frac=0.8, random_state=2)
    frame[["x", "z", "z2", "e"]] = rng.normal(size=(len(frame), 4))
    frame["d"] = frame.z + frame.z2 + frame.e + rng.normal(size=len(frame))
    return frame.assign(y=frame.x + frame.d + frame.e, w=rng.uniform(0.5, 2, len(frame)), n=1 + frame.i % 3)


def dense(df, kind, lags, outcome, regressors, instruments):
    """With unit dummies and weights."""
    dummies, w, t, i = pd.get_dummies(df.i).to_numpy(float), df.w.to_numpy(), df.t.to_numpy(), df.i.to_numpy()
    x, z = np.c_[df[regressors], dummies], np.c_[df[instruments], dummies]
    fitted = z @ np.linalg.solve(z.T * w @ z, z.T * w @ x)
    influence = np.linalg.solve(fitted.T * w @ x, fitted.T * w)
    scores = influence * (df[outcome].to_numpy() - x @ influence @ df[outcome].to_numpy())
    kernel = np.maximum(1 - abs(t[:, None] - t) / (lags + 1), 0) * ((i[:, None] == i) | (kind == "hac-groupsum"))
    parameters = len(regressors) + dummies.shape[1]
    factor = (len(df) - 1) / (len(df) - parameters) * df.t.nunique() / (df.t.nunique() - 1)
    return factor * (scores @ kernel @ scores.T)[: len(regressors), : len(regressors)]


def test_fixest_agrees():
    model = hm.model(FIXEST["formula"], baseball.panel(), panel=("player", "year"))
    for kind, name in zip(KINDS, ["newey_west", "driscoll_kraay"], strict=True):
        res = model.fit(cov_type=kind, cov_kwds={"maxlags": 2})
        np.testing.assert_allclose(res.bse, FIXEST["bse"][name], rtol=1e-7)
        assert res.df_resid_inference == 31
        np.testing.assert_allclose(model.fit(cov_type=kind).bse, res.bse)  # ⌊32^¼⌋ = 2


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(lags=st.integers(0, 24))
def test_dense_algebra_agrees(df, kind, lags):
    plain, iv = (
        hm.model(text, df, panel=PANEL, weights="w").fit().get_robustcov_results(kind, maxlags=lags)
        for text in ("y ~ x + d | i", "y ~ x + [d ~ z + z2] | i")
    )
    exogenous = ["x", "z", "z2"]
    np.testing.assert_allclose(plain.cov_params(), dense(df, kind, lags, "y", ["x", "d"], ["x", "d"]), rtol=1e-6)
    np.testing.assert_allclose(iv.cov_params(), dense(df, kind, lags, "y", ["x", "d"], exogenous), rtol=1e-6)
    stage, expected = iv.first_stage["d"], dense(df, kind, lags, "d", exogenous, exogenous)
    np.testing.assert_allclose(stage.cov_params(), expected, rtol=1e-6)
    excluded = stage.params.to_numpy()[1:]
    assert iv.first_stage_f["d"] == pytest.approx(excluded @ np.linalg.solve(expected[1:, 1:], excluded) / 2)


def test_a_history_may_cross_chunks():
    rows = np.arange(150_000)
    histories = Histories(rows=rows, units=rows // 50_000, periods=rows % 50_000)
    meat = bartlett_meat(np.ones((2, len(rows))), np.ones(len(rows)), histories, 2)
    np.testing.assert_allclose(meat, 3 * (50_000 + 2 * (49_999 * 2 / 3 + 49_998 / 3)))


def test_errors_recover_a_known_long_run_variance():
    """The mean of a common MA(1) shock, whose variance is four times the innovation's over T."""
    periods = 20_000
    shocks = np.convolve(np.random.default_rng(0).normal(size=periods + 1), [1, 1], "valid")
    df = pd.DataFrame({"i": np.repeat([0, 1], periods), "t": np.tile(np.arange(periods), 2), "y": np.tile(shocks, 2)})
    res = hm.model("y ~ 1", df, panel=PANEL).fit()
    for kind, independent in zip(KINDS, [2, 1], strict=True):
        error = res.get_robustcov_results(kind, maxlags=30).bse.iloc[0]
        assert error == pytest.approx(2 / np.sqrt(independent * periods), rel=0.07)


@pytest.mark.parametrize("kind", KINDS)
def test_dates_steps_and_missing_periods(df, kind):
    expected = hm.model("y ~ x | i", df, panel=PANEL).fit(cov_type=kind).bse
    dated = df.assign(t=pd.to_datetime({"year": 1990 + df.t, "month": 6, "day": 30}))
    lacking = pd.concat([df, df.head(3).assign(t=np.nan)], ignore_index=True)
    for frame, panel in [(dated, PANEL), (df.assign(t=5 * df.t), (*PANEL, 5)), (lacking, PANEL)]:
        res = hm.model("y ~ x | i", frame, panel=panel).fit(cov_type=kind)
        np.testing.assert_allclose(res.bse, expected)
    assert res.sample.dropped == {"missing": 3}
    np.testing.assert_allclose(hm.fit_many("y ~ sw(z, x) | i", lacking, panel=PANEL, cov_type=kind)["x"].bse, expected)


def test_frequency_weights_are_copies(df):
    weighted = hm.model("y ~ x | i", df, panel=PANEL, freq_weights="n")
    copied = hm.model("y ~ x | i", df.loc[df.index.repeat(df.n)], panel=PANEL)
    np.testing.assert_allclose(weighted.fit(cov_type="hac-groupsum").bse, copied.fit(cov_type="hac-groupsum").bse)
    for model in (weighted, copied):
        with pytest.raises(hm.HDFEError, match="one row per"):
            model.fit(cov_type="hac-panel")


@pytest.mark.parametrize("kind", KINDS)
def test_a_tobit_without_censoring_has_the_linear_errors(df, kind):
    linear = hm.model("y ~ x | i", df, panel=PANEL).fit(cov_type=kind)
    tobit = hm.model(f"censored(y, upper={df.y.max() - 1e-9}) ~ x | i", df, panel=PANEL).fit("tobit", cov_type=kind)
    np.testing.assert_allclose(tobit.bse, linear.bse, rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "label"), [("hac-panel", "Newey-West (3 lags)"), ("hac-groupsum", "Driscoll-Kraay (3")]
)
def test_they_print_and_save(df, kind, label, tmp_path):
    res = hm.model("y ~ x + [d ~ z + z2] | i", df, panel=PANEL).fit(cov_type=kind, cov_kwds={"maxlags": np.int64(3)})
    res.save(tmp_path / "fit")
    loaded = hm.load(tmp_path / "fit")
    for text in (res.summary(), loaded.summary(), loaded.first_stage["d"].summary(), hm.table([loaded])):
        assert label in text.as_text()
    pd.testing.assert_frame_equal(loaded.conf_int(), res.conf_int())
    res.get_robustcov_results("HC1").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert not any(b'"lags"' in archive.read(name) for name in archive.namelist())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("text", "of_model", "of_fit", "message"),
    [
        ("y ~ x | i", {"panel": None}, {}, "Pass panel="),
        ("y ~ x | i", {}, {"cluster": "i"}, "takes no clusters"),
        ("y ~ x | i", {}, {"cov_kwds": {"maxlags": -1}}, "whole number"),
        ("y ~ x | i", {}, {"cov_kwds": {"lags": 1}}, "maxlags"),
        ("y ~ x | re(i)", {}, {}, "does not apply"),
        ("y ~ x | i:late", {}, {"method": "feiv"}, "does not apply"),
        ("y ~ x", {"subset": "t == 1"}, {}, "several periods"),
        ("y ~ x", {"panel": ("i", "even")}, {}, "give the step"),
    ],
)
def test_refusals(df, kind, text, of_model, of_fit, message):
    frame = df.assign(even=2 * df.t, late=df.t > 12)
    with pytest.raises(hm.HDFEError, match=message):
        hm.model(text, frame, **({"panel": PANEL} | of_model)).fit(cov_type=kind, **of_fit)


def test_driscoll_kraay_needs_many_periods(df):
    model = hm.model("y ~ x | i", df, panel=PANEL, subset="t < 6")
    with pytest.warns(hm.HDFEWarning, match="only 6 periods"):
        model.fit(cov_type="hac-groupsum")
    with pytest.raises(ValueError, match="beyond the sample"):
        model.fit(cov_type="hac-groupsum", cov_kwds={"maxlags": 6})


def test_dask_refuses(df):
    model = hm.model("y ~ x | i", pytest.importorskip("dask.dataframe").from_pandas(df, 2))
    for ask in (lambda: model.fit(cov_type="hac-panel"), lambda: model.fit().get_robustcov_results("hac-groupsum")):
        with pytest.raises(NotImplementedError, match="hac-"):
            ask()


def test_poisson_matches_dense_algebra(df):
    counts = df.assign(y=np.random.default_rng(0).poisson(np.exp(1 + df.x / 2)))
    res = hm.model("poisson(y) ~ x | i", counts, panel=PANEL).fit(cov_type="hac-panel", cov_kwds={"maxlags": 3})
    mean = res.fittedvalues
    working = counts.assign(y=np.log(mean) + counts.y / mean - 1, w=mean)
    np.testing.assert_allclose(res.cov_params(), dense(working, "hac-panel", 3, "y", ["x"], ["x"]), rtol=1e-6)
