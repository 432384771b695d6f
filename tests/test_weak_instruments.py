"""The effective F, conditional F and Anderson-Rubin test, against dense algebra and linearmodels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm

ONE, TWO = "y ~ x + [d ~ z1 + z2 + z3] | firm", "y ~ x + [d + e ~ z1 + z2 + z3] | firm"
COVARIANCES = [{}, {"cov_type": "HC1"}, {"cluster": "firm"}, {"cluster": ["firm", "team"]}]


def sample(strength=0.5, seed=0, rows=1500):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(rows, 7)), columns=["x", "z1", "z2", "z3", "u", "v", "t"])
    df = df.assign(firm=np.arange(rows) % 60, team=rng.integers(50, size=rows), w=rng.uniform(0.5, 2, rows))
    df["u"] *= 1 + np.abs(df.z1)
    df["d"], df["e"] = strength * (df.z1 + df.z2) + df.x + df.u / 2 + df.v, 0.5 * (df.z2 + df.z3) + df.t
    return df.assign(y=2 * df.d + df.x + df.u)


def on_instruments(df, outcome, covariance):
    res = hm.model("r ~ x + z1 + z2 + z3 | firm", df.assign(r=outcome), weights="w").fit(**covariance)
    return res.f_test("z1 = 0, z2 = 0, z3 = 0")


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_anderson_rubin_is_the_reduced_forms_f(covariance):
    df = sample()
    iv = hm.model(ONE, df, weights="w").fit().get_robustcov_results(**(covariance or {"cov_type": "nonrobust"}))
    test, expected = iv.anderson_rubin(1.9), on_instruments(df, df.y - 1.9 * df.d, covariance)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.fvalue, expected.pvalue))
    [(low, high)] = test.conf_int(0.01)
    assert low < 2 < high
    assert [on_instruments(df, df.y - end * df.d, covariance).pvalue for end in (low, high)] == pytest.approx(
        [0.01] * 2
    )


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_several_endogenous_regressors(covariance):
    df = sample()
    iv = hm.model(TWO, df, weights="w").fit(**covariance)
    expected = on_instruments(df, df.y - 2 * df.d - 0.1 * df.e, covariance)
    assert iv.anderson_rubin({"e": 0.1, "d": 2}).statistic == pytest.approx(expected.fvalue)
    rest = hm.model("d ~ x + [e ~ z1 + z2 + z3] | firm", df, weights="w").fit().resid
    conditional = iv._record.tests["conditional_f:d"]
    assert (conditional.statistic, conditional.df) == (
        pytest.approx(on_instruments(df, rest, covariance).fvalue * 1.5),
        2,
    )
    assert "Conditional F (e)" in str(iv.summary())


def test_conditional_f_sees_what_first_stages_miss():
    iv = hm.model(TWO, sample().eval("e = d + t")).fit()
    assert iv.first_stage_f.min() > 50
    assert "Weak instruments: the conditional F" in str(iv.summary())


def test_effective_f_from_linearmodels_first_stage():
    reference = pytest.importorskip("linearmodels.iv").IV2SLS
    df, instruments = sample().eval("z2 = 3 * z2 + z1"), ["z1", "z2", "z3"]
    first = reference.from_formula("d ~ 1 + x + z1 + z2 + z3", df).fit(cov_type="robust", debiased=True)
    controls = np.c_[np.ones(len(df)), df.x]
    Z = df[instruments].to_numpy() - controls @ np.linalg.lstsq(controls, df[instruments])[0]
    fitted = Z @ first.params[instruments]
    expected = fitted @ fitted / np.trace(first.cov.loc[instruments, instruments] @ Z.T @ Z)
    assert hm.model("y ~ x + [d ~ z1 + z2 + z3]", df).fit(cov_type="HC1").effective_f == pytest.approx(expected)


def test_a_weak_instrument_is_named_and_leaves_an_unbounded_set():
    iv = hm.model("y ~ x + [d ~ z3] | firm", sample()).fit(cluster="firm")
    assert iv.effective_f == pytest.approx(iv.first_stage_f["d"])
    again = iv.get_robustcov_results("HC1")
    assert [note[:16] for note in again._record.notes] == ["Weak instruments"]
    assert "critical value of 23.1" in again._record.notes[0]
    assert "Effective F" in str(iv.summary())
    assert "unbounded" in str(iv.anderson_rubin())
    assert "Weak" not in str(hm.model(ONE, sample()).fit().summary())


def test_invalid_instruments_leave_an_empty_set():
    test = hm.model(ONE, sample().eval("y = y + z3")).fit().anderson_rubin()
    assert test.conf_int() == []
    assert "empty" in str(test)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([0, 0.05, 0.1]), st.sampled_from([1e-6, 1, 1e6]))
def test_the_set_holds_exactly_the_values_not_rejected(seed, strength, unit):
    df = sample(strength, seed, rows=600)
    iv = hm.model(ONE, df.assign(y=unit * df.y)).fit(cov_type="HC1")
    intervals = iv.anderson_rubin().conf_int()
    for value in unit * (2 + np.tan(np.linspace(-1.56, 1.56, 41))):
        assert (iv.anderson_rubin(value).pvalue > 0.05) == any(low <= value <= high for low, high in intervals)


def test_saved_results_and_dask_agree(tmp_path):
    df = sample()
    iv = hm.model(ONE, df).fit(cluster="firm")
    iv.save(tmp_path / "iv")
    frame = pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=2)
    for other in (hm.load(tmp_path / "iv"), hm.model(ONE, frame).fit(cluster="firm")):
        assert other.effective_f == pytest.approx(iv.effective_f)
        np.testing.assert_allclose(other.anderson_rubin().conf_int(), iv.anderson_rubin().conf_int())


def test_refusals():
    ols, iv = (hm.model(text, sample()).fit() for text in ("y ~ x", TWO))
    for call in (ols.anderson_rubin, lambda: ols.effective_f, lambda: iv.effective_f, iv.anderson_rubin().conf_int):
        with pytest.raises(hm.HDFEError, match=r"2SLS|one endogenous"):
            call()
    for value in ("d = 0", [1, 2, 3], {"d": 0}, np.nan):
        with pytest.raises(hm.HDFEError, match="one for each of: d, e"):
            iv.anderson_rubin(value)
