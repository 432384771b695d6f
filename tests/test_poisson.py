"""Poisson pseudo-likelihood against dense algebra, statsmodels, fixest and a simulated truth."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import example, given
from hypothesis import strategies as st

import hdfe_models as hm
from benchmarks.registers import errors, register
from hdfe_models.models import registry
from tests import dense, dense_poisson
from tests.dense import assert_same_fit

FIXEST = json.loads((Path(__file__).parent / "reference" / "baseball_more.json").read_text())["poisson"]
TWO_WAY = "poisson(y) ~ x + tenure | worker + firm"


def counts_panel():
    rng = np.random.default_rng(1)
    df = register(rng, workers=120, firms=10, rows=(3, 7), move=0.4, jobs=5)
    df = df.assign(w=rng.uniform(0.3, 3, len(df)), hours=rng.uniform(0.5, 2, len(df)), z=rng.normal(size=len(df)))
    return df.assign(y=rng.poisson(2 * df.hours * np.exp(0.3 * df.x + df.theta + df.psi))).sample(
        frac=1, random_state=0
    )


@pytest.fixture
def df():
    return counts_panel()


@pytest.mark.parametrize(
    "effects", ["0", "firm", "worker + firm + job", "worker:firm + year", "job[z] + worker", "job[[z]]"]
)
def test_against_dense_reweighted_least_squares(df, effects):
    model = hm.model(f"poisson(y) ~ 0 + x + I(z**2) | {effects}", df, weights="w", exposure="hours")
    res = model.fit()
    used = df[res.sample.mask]
    intercepts = [] if effects in ("0", "job[[z]]") else effects.replace("[z]", "").split(" + ")
    slopes = [dense.dummies(used, "job") * used[["z"]].to_numpy()] if "[z]" in effects else []
    absorbed = np.hstack([dense.dummies(used, *intercepts), *slopes])
    expected = dense_poisson.Poisson(used.y, np.c_[used.x, used.z**2], absorbed, used.w, np.log(used.hours))
    assert (res.cov_type, res.use_t, res.df_resid) == ("HC1", False, len(used) - expected.rank)
    np.testing.assert_allclose(res.params, expected.params, atol=1e-8)
    for fitted in (res.fittedvalues, res.predict(), res.predict(used), used.y - res.resid):
        np.testing.assert_allclose(fitted, expected.mean, rtol=1e-6)
    for kind in ("nonrobust", "HC0", "HC1"):
        np.testing.assert_allclose(res.get_robustcov_results(kind).bse, expected.bse(kind), rtol=1e-6)


def test_against_statsmodels(df):
    df["n"] = df.worker % 3 + 1
    text = "~ x + C(job) + tenure"
    res = hm.model(f"poisson(y) {text}", df, offset="0.1 * z", exposure="hours", freq_weights="n").fit(
        cov_type="nonrobust"
    )
    keywords = {"family": sm.families.Poisson(), "offset": 0.1 * df.z, "exposure": df.hours, "freq_weights": df.n}
    expected, null = (smf.glm(f"y {side}", df, **keywords).fit(tol=1e-12) for side in (text, "~ 1"))
    names = expected.params.index
    for name in ("params", "bse", "pvalues"):
        np.testing.assert_allclose(getattr(res, name)[names], getattr(expected, name), rtol=1e-6, atol=1e-12)
    for name in ("llf", "deviance", "aic", "df_resid", "df_model"):
        assert getattr(res, name) == pytest.approx(getattr(expected, name), rel=1e-9)
    assert res.prsquared == pytest.approx(1 - expected.llf / null.llf)
    assert "variance equals the mean" in " ".join(res.summary().as_text().split())
    assert "Non-robust" not in res.get_robustcov_results().summary().as_text()


@pytest.mark.parametrize("case", FIXEST)
def test_against_fixest(baseball, case):
    expected, keywords = FIXEST[case], {"exposure": "roster"} if case == "exposure_roster" else {}
    res = hm.model(expected["formula"], baseball.assign(pay=np.exp(baseball.lnw) / 1e6), **keywords).fit()
    assert res.nobs == expected["nobs"]
    np.testing.assert_allclose(res.params, expected["params"], rtol=1e-6)
    np.testing.assert_allclose(res.bse, expected["bse"]["HC1"], rtol=1e-6)
    np.testing.assert_allclose(res.get_robustcov_results(cluster="team").bse, expected["bse"]["team"], rtol=1e-6)
    np.testing.assert_allclose([res.llf, res.deviance], [expected["llf"], expected["deviance"]], rtol=1e-9)


def test_recovers_the_truth_from_earnings_with_zeros():
    rng = np.random.default_rng(0)
    df = register(rng, workers=20_000, firms=700, move=0.3)
    shock = np.exp(errors(rng, df, unequal=True, persistence=0.6)) * (rng.random(len(df)) < 0.9)
    df["y"] = 3e4 * np.exp(0.1 * df.x + df.theta + df.psi + df.lam) * shock
    res = hm.model("poisson(y) ~ x | worker + firm + job", df, keep="connected").fit(cluster="worker")
    assert abs(res.params["x"] - 0.1) < 3 * res.bse["x"] < 0.01
    used = df[res.sample.mask]
    assert np.corrcoef(res.effects["job"][used.job], used.lam)[0, 1] > 0.95
    index = res.params["x"] * used.x + sum(res.effects[name][used[name]].to_numpy() for name in res.effects)
    np.testing.assert_allclose(res.predict(which="linear"), index, atol=1e-7)
    assert res.effects["firm"][used.firm].mean() == pytest.approx(0, abs=1e-6)


@given(
    st.integers(-40, 40), st.integers(-12, 12), st.sampled_from([-900, 0, 900]), st.sampled_from(["0", "worker + firm"])
)
def test_units_do_not_matter(outcome_power, weight_power, offset, effects):
    df, text = counts_panel(), f"poisson(y) ~ x + tenure | {effects}"
    scaled = df.assign(y=df.y * 10.0**outcome_power, w=df.w * 10.0**weight_power)
    res = hm.model(text, scaled, weights="w", offset=np.full(len(df), offset)).fit()
    expected = hm.model(text, df, weights="w").fit()
    np.testing.assert_allclose(res.params[-2:], expected.params[-2:], atol=1e-8)
    np.testing.assert_allclose(res.bse, expected.bse, rtol=1e-6)
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues * 10.0**outcome_power, rtol=1e-6)


@given(st.integers(0, 1000), st.sampled_from([1, 3]), st.sampled_from([0.1, 1]))
@example(462, 3, 3)  # outcomes over twenty orders of magnitude, which need damping
@example(2, 5, 3)  # rounding keeps some rows moving
def test_every_level_balances_however_unequal_the_outcomes(seed, spread, noise):
    rng = np.random.default_rng(seed)
    df = register(rng, workers=400, firms=30, move=0.3, jobs=6)
    index = spread * (df.theta / 0.3 + df.psi / 0.2) + df.x + noise * rng.normal(size=len(df))
    df["y"] = np.exp(index) * (rng.random(len(df)) < 0.8)
    res = hm.model("poisson(y) ~ x | worker + firm + job", df).fit()
    used = df[res.sample.mask]
    for name in ("worker", "firm", "job"):
        np.testing.assert_allclose(
            res.fittedvalues.groupby(used[name]).sum(), used.y.groupby(used[name]).sum(), rtol=1e-5
        )
    assert abs(res.resid @ used.x) < 1e-7 * used.y.sum()
    np.testing.assert_allclose(res.predict(used), res.fittedvalues, rtol=1e-5)


def test_no_regressors_and_arithmetic_in_the_outcome(df):
    res = hm.model("poisson(y / hours) ~ 1 | firm", df).fit()
    np.testing.assert_allclose(np.exp(res.effects["firm"]), (df.y / df.hours).groupby(df.firm).mean())
    rates, counts = (
        hm.model(TWO_WAY.replace("(y)", "(y / hours)"), df, weights="hours"),
        hm.model(TWO_WAY, df, exposure="hours"),
    )
    assert_same_fit(rates.fit(), counts.fit(), 1e-6)


def test_ways_to_give_an_offset(df):
    expected = hm.model(TWO_WAY, df, exposure="hours").fit()
    used = df[expected.sample.mask]
    for keywords in (
        {"offset": "np.log(hours)"},
        {"offset": np.log(df.hours).sort_index()},
        {"exposure": df.hours.to_numpy()},
    ):
        res = hm.model(TWO_WAY, df, **keywords).fit()
        assert_same_fit(res, expected)
    with pytest.raises(hm.HDFEError, match="Pass exposure= to predict"):
        res.predict(used)
    np.testing.assert_allclose(res.predict(used, exposure=2 * used.hours), 2 * expected.fittedvalues, rtol=1e-7)
    np.testing.assert_allclose(
        expected.predict(used.assign(hours=1), "linear"), np.log(res.predict() / used.hours), atol=1e-7
    )
    holes = df.assign(hours=df.hours.mask(df.index < 5))
    res = hm.model(TWO_WAY, holes, exposure="hours").fit()
    assert res.sample.dropped["missing"] == 5
    assert_same_fit(res, hm.model(TWO_WAY, holes.dropna(), exposure="hours").fit())
    assert "Exposure: hours." in res.summary().as_text()


def test_bad_outcomes_and_offsets(df):
    with pytest.raises(hm.DataError, match="negative in 2 rows"):
        hm.model(TWO_WAY, df.assign(y=df.y.mask(df.index < 2, -1)))
    assert hm.model(TWO_WAY, df.assign(y=df.y.mask(df.worker < 2, -1)), subset="worker >= 2").fit().nobs
    with pytest.raises(hm.DataError, match="zero in every row"):
        hm.model(TWO_WAY, df.assign(y=0))
    with pytest.raises(hm.DataError, match="y is infinite in 2 rows"):
        hm.model(TWO_WAY, df.assign(y=(1.0 * df.y).mask(df.index < 2, np.inf)))
    with pytest.raises(hm.DataError, match=r"exposure \(tenure\) is zero or negative"):
        hm.model(TWO_WAY, df, exposure="tenure")
    with pytest.raises(hm.DataError, match=r"offset .* is infinite"):
        hm.model(TWO_WAY, df, offset="np.log(tenure)")
    with pytest.warns(hm.HDFEWarning, match="fits y exactly"):
        assert hm.model(TWO_WAY, df.assign(y=np.exp(df.x + df.psi))).fit().params["x"] == pytest.approx(1)


def test_what_is_not_offered_is_refused(df):
    for text in ("poisson(y) ~ [x ~ z] | firm", "poisson(y) ~ x | re(firm)"):
        with pytest.raises(NotImplementedError, match=r"neither re\(\) nor instruments"):
            hm.model(text, df)
    for text in ("poisson(y, exposure=hours) ~ x", "poisson() ~ x"):
        with pytest.raises(hm.FormulaError, match="outcome alone"):
            hm.model(text, df)
    with pytest.raises(NotImplementedError, match="rows in memory"):
        hm.model(TWO_WAY, dd.from_pandas(df, 2))
    with pytest.raises(TypeError, match="'offset' is not a model keyword"):
        hm.model("y ~ x", df, offset="z")
    with pytest.raises(hm.FormulaError, match="poisson"):
        hm.Poisson("y ~ x", df)
    with pytest.raises(hm.FormulaError, match=r"hm\.model picks"):
        hm.FixedEffects(TWO_WAY, df)
    with pytest.raises(hm.HDFEError, match="cannot compare"):
        hm.hausman(hm.model(TWO_WAY, df).fit(), hm.model("y ~ x | re(worker)", df).fit())
    model = hm.Poisson.from_formula(TWO_WAY, df)
    with pytest.raises(TypeError, match=r"Give it to hm\.model"):
        model.fit(exposure="hours")
    res = model.fit()
    for ask in (
        lambda: model.fit(cov_type="HC2"),
        lambda: res.get_robustcov_results("HC3"),
        res.variance_decomposition,
    ):
        with pytest.raises(NotImplementedError, match="Poisson"):
            ask()
    for ask in (lambda: model.fit(cov_type="CR3", cluster="worker"), lambda: res.effects_bse["firm"]):
        with pytest.raises(NotImplementedError, match="Poisson"):
            ask()
    assert not any(hasattr(res, name) for name in ("rsquared", "scale", "gelbach", "bias_correct"))


def test_errors_over_time_and_lags(df):
    model = hm.model("poisson(y) ~ x + L(y) | worker", df, panel=("worker", "year"))
    res = model.fit(cov_type="hac-panel", cov_kwds={"maxlags": 1})
    used = df.assign(lag=df.sort_index().groupby("worker").y.shift())[res.sample.mask]
    influence = dense_poisson.Poisson(used.y, used[["x", "lag"]], dense.dummies(used, "worker")).influence
    worker, year = used.worker.to_numpy(), used.year.to_numpy()
    kernel = (worker[:, None] == worker) * np.maximum(1 - np.abs(year[:, None] - year) / 2, 0)
    expected = np.sqrt((influence @ kernel @ influence.T).diagonal())
    np.testing.assert_allclose(res.bse / res.bse["x"], expected / expected[0], rtol=1e-6)
    assert "Nickell" in res.summary().as_text()


def test_tables_files_and_pickles(df, tmp_path):
    res = hm.model(TWO_WAY, df, offset="np.log(hours)").fit(cluster="worker")
    res.save(tmp_path / "counts.hdfe")
    loaded, unpickled = hm.load(tmp_path / "counts.hdfe"), pickle.loads(pickle.dumps(res))
    for copy in (loaded, unpickled):
        assert (type(copy), copy.deviance, copy.llf) == (hm.PoissonResults, res.deviance, res.llf)
        assert copy.summary().as_text() == res.summary().as_text()
        pd.testing.assert_series_equal(copy.effects["firm"], res.effects["firm"])
    np.testing.assert_allclose(unpickled.predict(df[res.sample.mask]), res.fittedvalues, rtol=1e-7)
    text = hm.table([hm.model("y ~ x | worker + firm", df).fit(), loaded]).as_text()
    assert all(word in text for word in ("OLS", "Poisson", "Pseudo R²"))


def test_a_users_own_poisson_class_still_comes_first(df, monkeypatch):
    monkeypatch.setattr(registry, "_registered", list(registry._registered))

    @hm.register_model
    class Mine:
        handles = classmethod(lambda cls, formula: formula.outcome.startswith("poisson("))
        from_formula = classmethod(lambda cls, formula, data: cls())

    assert type(hm.model(TWO_WAY, df)) is type(hm.model("poisson(y, link='log') ~ x", df)) is Mine
