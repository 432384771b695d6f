"""fvalue, wald_test_terms, get_prediction, tidy and delta_method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats._delta_method import NonlinearDeltaCov

import hdfe_models as hm


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"i": np.repeat(np.arange(40), 8), "t": np.tile(np.arange(8), 40)})
    frame = frame.assign(x=rng.uniform(1, 5, 320), w=rng.uniform(0.5, 2, 320), g=rng.choice(["a", "b-c", "d)"], 320))
    frame["y"] = 3 * frame.x - 0.5 * frame.x**2 + (frame.g == "a") + frame.t / 4 + rng.normal(0, 0.5, 320)
    return frame.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def res(df):
    return hm.model("y ~ L(y) + x + I(x**2) + np.log(w) + C(g) + x:w | i", df, panel=("i", "t")).fit(cluster="i")


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster"])
@pytest.mark.parametrize("text", ["y ~ x * C(g) + bs(t, df=3)", "y ~ 0 + x + t", "y ~ 0 + C(g) + x"])
def test_statsmodels_agrees(df, text, kind, tmp_path):
    keywords = {"cov_type": kind, "cov_kwds": {"groups": df.i} if kind == "cluster" else None}
    ours = hm.model(text, df, weights="w", engine="patsy").fit(**keywords)
    theirs = smf.wls(text, df, weights=df.w).fit(use_t=True, **keywords)
    ours.save(tmp_path / "fit")
    expected = theirs.wald_test_terms(scalar=True).table.astype(float)
    for held in (ours, hm.load(tmp_path / "fit")):
        np.testing.assert_allclose([held.fvalue, held.f_pvalue], [theirs.fvalue, theirs.f_pvalue], rtol=1e-6)
        pd.testing.assert_frame_equal(held.wald_test_terms().table.astype(float), expected, check_like=True)
    table = np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int(0.1)]
    np.testing.assert_allclose(ours.tidy(0.1).loc[theirs.params.index], table, rtol=1e-6)
    new = df.iloc[5:30].assign(x=2.5)
    for arguments, weights in [((), None), ((new,), None), ((new,), new.w.to_numpy())]:
        frames = [fit.get_prediction(*arguments, weights=weights) for fit in (ours, theirs)]
        np.testing.assert_allclose(frames[0].predicted_mean, frames[1].predicted_mean)
        np.testing.assert_allclose(frames[0].se_mean, frames[1].se_mean)
        np.testing.assert_allclose(frames[0].se_obs, frames[1].se_obs)
        if kind != "cluster":  # statsmodels' predictions forget the clusters' degrees of freedom
            np.testing.assert_allclose(frames[0].summary_frame(), frames[1].summary_frame())
    assert frames[0].summary_frame().index.equals(new.index)


def test_fvalue_leaves_the_effects_untested(df):
    ours, theirs = hm.model("y ~ x + t | i", df).fit(), smf.ols("y ~ x + t + C(i)", df).fit()
    expected = theirs.compare_f_test(smf.ols("y ~ C(i)", df).fit())
    np.testing.assert_allclose([ours.fvalue, ours.f_pvalue], expected[:2])
    assert np.isnan(hm.model("y ~ 1 | i", df).fit().fvalue)
    with pytest.warns(hm.HDFEWarning, match="clusters"):
        assert np.isnan(hm.model("y ~ x + C(t)", df).fit(cluster="g").f_pvalue)


def test_terms_under_normal_tests(df):
    mixed = hm.model("y ~ x * C(g) + t + C(t > 3) | re(i)", df).fit()
    tests = mixed.wald_test_terms(True, [("equal", "x = t")], ["g"])
    assert tests.table.df_constraint.to_dict() == {"C(g)": 2, "x:C(g)": 2, "g": 4, "equal": 1}
    assert tests.table.statistic["equal"] == pytest.approx(mixed.wald_test("x = t").statistic)
    assert "chi2" in str(tests)
    assert mixed.fvalue == pytest.approx(mixed.f_test(np.eye(len(mixed.params))[1:]).fvalue)
    with pytest.raises(ValueError, match="No term has"):
        mixed.wald_test_terms(combine_terms=["h"])


def test_indicators_are_terms_and_operands(df):
    event = hm.model("y ~ i(k, ref=-1) + i(k, x, ref=-1) + x | i", df.assign(k=df.t - 3)).fit()
    assert event.wald_test_terms().table.df_constraint.to_dict() == {"i(k)": 7, "i(k, x)": 7, "x": 1}
    expected = event.params["k::-2:x"] - event.params["k::1:x"] - event.params["k::-3"]
    assert event.delta_method("k::-2:x-x:k::1-k::-3").estimate.item() == pytest.approx(expected)


def test_predictions_that_are_not_defined(df, res):
    with pytest.raises(NotImplementedError, match="Use predict"):
        res.get_prediction()
    with pytest.raises(NotImplementedError, match="Use predict"):
        hm.model("censored(y, upper=6) ~ x", df).fit("tobit").get_prediction()
    with pytest.raises(NotImplementedError, match="Use predict"):
        hm.model("poisson(t) ~ x", df).fit().get_prediction()
    new = pd.DataFrame({"x": [1, np.nan, 2], "g": ["a", "a", "new"]})
    with pytest.warns(hm.HDFEWarning, match="unseen category"):
        frame = hm.model("y ~ g + [x ~ I(x**2)]", df).fit().get_prediction(new).summary_frame()
    assert frame.isna().sum(axis=1).tolist() == [0, 6, 6]


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("x / (1 - L(y))", lambda b: b["x"] / (1 - b["L(y)"])),
        ("x/(1-L(y, 1))", lambda b: b["x"] / (1 - b["L(y)"])),
        ("-x / (2 * I(x**2))", lambda b: -b["x"] / (2 * b["I(x ** 2)"])),
        ("-x**2 + 2^-x - 1e-1*w:x", lambda b: -(b["x"] ** 2) + 2 ** -b["x"] - 0.1 * b["x:w"]),
        ("log(w) + log(x) * sqrt(x)", lambda b: b["np.log(w)"] + np.log(b["x"]) * np.sqrt(b["x"])),
        ("np.exp(C(g)[T.b-c]) - `C(g)[T.d)]`", lambda b: np.exp(b["C(g)[T.b-c]"]) - b["C(g)[T.d)]"]),
        ("(C(g)[T.d)] - x) * 2", lambda b: (b["C(g)[T.d)]"] - b["x"]) * 2),
        (
            "expit(x) + log1p(x) + expm1(x)",
            lambda b: 1 / (1 + np.exp(-b["x"])) + np.log(1 + b["x"]) + np.exp(b["x"]) - 1,
        ),
    ],
)
def test_delta_method_matches_numerical_gradients(res, text, function):
    names = list(res.params.index)
    theirs = NonlinearDeltaCov(
        lambda values: np.array([function(dict(zip(names, values, strict=True)))]),
        res.params.to_numpy(),
        res.cov_params().to_numpy(),
    )
    ours = res.delta_method(text).loc[text]
    np.testing.assert_allclose([ours.estimate, ours.std_error], [theirs.predicted()[0], theirs.se_vectorized()[0]])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 9))
def test_a_linear_function_is_a_t_test(res, one, two):
    text = f"{one} * x - {two} * L(y)"
    np.testing.assert_allclose(res.delta_method([text]), res.t_test(text).summary_frame())


def test_a_turning_point_is_recovered(df):
    peak = hm.model("y ~ x + I(x**2) + g + t", df).fit().delta_method({"peak": "-x / 2 / I(x**2)"}, 0.001).loc["peak"]
    assert 2.8 < peak.conf_low < 3 < peak.conf_high < 3.2


def test_a_divisor_near_zero_warns(res):
    with pytest.warns(hm.HDFEWarning, match="cannot bound the ratio"):
        res.delta_method(f"1 / (x - {res.params['x'] + res.bse['x']})")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("xx + 1", "Did you mean 'x'"),
        ("print(x)", "not a coefficient"),
        ("x.real", "not a coefficient"),
        ("x = 0", "not a coefficient"),
        ("(x", "not closed"),
        ("x)", "left over"),
        ("x +", "operand is missing"),
        ("log(-x)", "no finite value"),
        ("9**9**9", "no finite value"),
        ("x / 0", "no finite value"),
        ("(" * 60 + "x" + ")" * 60, "nests"),
        (3, "takes text"),
    ],
)
def test_bad_expressions(res, text, message):
    with pytest.raises(hm.HDFEError, match=message):
        res.delta_method(text)
