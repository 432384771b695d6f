import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm
from tests import dense
from tests.dense import dummies

PANEL = ("worker", "year")
METHODS = ["jackknife", "hk", "bootstrap", "moment"]


def with_lags(df):
    for periods in (1, 2):
        earlier = df[["worker", "year", "lnw"]].assign(year=df.year + periods).rename(columns={"lnw": f"lag{periods}"})
        df = df.merge(earlier, how="left")
    return df


@pytest.fixture
def dynamic():
    df = hm.simulate(70, 6, 9, persistence=0.5, move=0.2, error_sd=0.5, seed=1)
    return with_lags(df.assign(w=1 + df.worker % 3 + df.year % 2))


def fit(df, regressors="L(lnw) + x", effects="worker + firm", **keywords):
    return hm.model(f"lnw ~ {regressors} | {effects}", df, panel=PANEL, **keywords).fit()


def dense_fit(df, names, effects=("worker", "firm")):
    return dense.Regression(df.lnw, df[names], dummies(df, *effects), df.w)


def test_jackknife_halves_each_history_both_ways(dynamic):
    res = fit(dynamic, "L(lnw) + L(lnw, 2) + x", weights="w")
    df = dynamic[res.sample.mask]
    step, length = df.groupby("worker").cumcount(), df.groupby("worker").year.transform("size")
    splits = [step < length // 2, step >= length // 2, step < (length + 1) // 2, step >= (length + 1) // 2]
    halves = np.mean([dense_fit(df[rows], ["lag1", "lag2", "x"]).params for rows in splits], axis=0)
    corrected = res.bias_correct("jackknife")
    np.testing.assert_allclose(corrected.params, 2 * res.params - halves, rtol=1e-7)
    assert corrected.cov_type == "cluster"


def test_jackknife_with_dummies_that_a_half_lacks():
    df = hm.simulate(300, 10, 9, persistence=0.5, gaps=0)
    absorbed, explicit = (
        fit(df, *parts).bias_correct("jackknife")
        for parts in (("L(lnw)", "worker + year"), ("L(lnw) + C(year)", "worker"))
    )
    assert explicit.params["L(lnw)"] == pytest.approx(absorbed.params["L(lnw)"])
    np.testing.assert_allclose(
        explicit.params[1:], (absorbed.effects["year"] - absorbed.effects["year"].iloc[0]).iloc[1:], atol=1e-8
    )


def test_hahn_kuersteiner(dynamic):
    res = fit(dynamic, weights="w")
    corrected, rho = res.bias_correct("hk"), res.params["L(lnw)"]
    assert corrected.params["L(lnw)"] == pytest.approx(rho + (1 + rho) / 9)
    assert corrected.bse["L(lnw)"] == pytest.approx(res.bse["L(lnw)"] * 10 / 9)
    assert res.bias_correct("hk", periods=17).params["L(lnw)"] == pytest.approx(rho + (1 + rho) / 17)
    df = dynamic[res.sample.mask]
    held = dense_fit(df.assign(lnw=df.lnw - corrected.params["L(lnw)"] * df.lag1), ["x"])
    assert corrected.params["x"] == pytest.approx(held.params[0])
    np.testing.assert_allclose(corrected.resid, held.resid, atol=1e-8)
    np.testing.assert_allclose(
        corrected.predict(dynamic[dynamic.worker.isin(df.worker)])[df.index], corrected.fittedvalues, atol=1e-8
    )


@pytest.mark.parametrize("start", ["observed", "stationary"])
def test_bootstrap_equals_a_plain_loop(dynamic, start):
    from hdfe_models.core.draws import signs

    res = fit(dynamic, "L(lnw) + L(lnw, 2) + x", weights="w")
    df, sample, rho = dynamic[res.sample.mask], res._source.fit.sample, res.params.to_numpy()[:2]
    drift = res.fittedvalues - df[["lag1", "lag2"]] @ rho
    estimates = []
    for flips in signs(sample.keys, 0, 0)[:, sample.frame_order]:
        drawn, rows = {}, []
        for row, level, shock in zip(df.itertuples(), drift, res.resid * flips, strict=True):
            initial = (row.lag1, row.lag2) if start == "observed" else [level / (1 - rho.sum())] * 2
            lags = [drawn.get((row.worker, row.year - back), initial[back - 1]) for back in (1, 2)]
            drawn[row.worker, row.year] = level + rho @ lags + shock
            rows.append([drawn[row.worker, row.year], *lags])
        simulated = df.assign(**dict(zip(["lnw", "lag1", "lag2"], np.transpose(rows), strict=True)))
        estimates.append(dense_fit(simulated, ["lag1", "lag2", "x"]).params)
    corrected = res.bias_correct("bootstrap", draws=8, start=start)
    np.testing.assert_allclose(corrected.params, 2 * res.params - np.mean(estimates, axis=0), rtol=1e-7)


@pytest.fixture(scope="module")
def large():
    return hm.simulate(5000, 100, 10, persistence=0.5, error_sd=0.5, job_sd=0, seed=3)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("jackknife", 0.04), ("hk", 0.08), ("bootstrap", 0.08), ("moment", 0.015)]
)
def test_corrections_approach_the_truth(large, method, tolerance):
    res = fit(large, "L(lnw) + x + tenure", "worker + firm + year")
    corrected = res.bias_correct(method, draws=24)
    assert res.params["L(lnw)"] < 0.4
    assert corrected.params["L(lnw)"] == pytest.approx(0.5, abs=tolerance)
    assert 1 < corrected.bse["L(lnw)"] / res.bse["L(lnw)"] < 2
    assert "bias_correct" in res.summary().as_text()
    assert "bias_correct" not in corrected.summary().as_text()


def test_moment_handles_match_effects(large):
    corrected = fit(large, "L(lnw) + x + tenure", "worker:firm").bias_correct("moment")
    assert corrected.params["L(lnw)"] == pytest.approx(0.5, abs=3 * corrected.bse["L(lnw)"])
    assert corrected.params["x"] == pytest.approx(0.05, abs=3 * corrected.bse["x"])


@pytest.mark.parametrize("effects", ["worker + firm + year", "worker:firm + year"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:.*Much bias remains")
def test_gelbach_with_a_correction_adds_up(method, effects):
    res = fit(hm.simulate(500, 10, 10, persistence=0.5, error_sd=0.5), effects=effects)
    parts, corrected = (
        res.gelbach("lnw ~ L(lnw) + x | year", correction=method, draws=16),
        res.bias_correct(method, draws=16),
    )
    pd.testing.assert_series_equal(parts.full_params, corrected.params, check_index_type=False)
    np.testing.assert_allclose(parts.contributions.sum(axis=1), parts.change, atol=1e-8)
    assert (parts.bse > 0).all(axis=None)
    assert "Bias correction" in hm.table([res.gelbach("lnw ~ L(lnw) + x | year"), parts]).as_text()


def test_corrected_gelbach_recovers_the_true_parts(large):
    df = with_lags(large)
    res = fit(df, "L(lnw) + x + tenure", "worker + firm + year")
    used = df[res.sample.mask]
    truth = [hm.model(f"true_{name} ~ lag1 | year", used).fit().params["lag1"] for name in ("worker", "firm")]
    parts = res.gelbach("lnw ~ L(lnw) | year", correction="moment").contributions
    np.testing.assert_allclose(parts.loc["L(lnw)", ["worker", "firm"]], truth, atol=0.02)


def test_clear_errors(dynamic):
    cases = {
        "Add L": lambda: fit(dynamic, "x").bias_correct("hk"),
        "panel=": lambda: hm.model("lnw ~ lag1 | worker", dynamic).fit().bias_correct("hk"),
        "too short": lambda: fit(dynamic[dynamic.year < 2005]).bias_correct("jackknife"),
        "first lag alone": lambda: fit(dynamic, "L(lnw) + L(lnw, 2)").bias_correct("hk"),
        "depends on the outcome": lambda: fit(dynamic, "L(lnw) + L(lnw):x").bias_correct("bootstrap"),
        "Absorb worker": lambda: fit(dynamic, effects="firm").bias_correct("hk"),
        "uncorrected": lambda: fit(dynamic).bias_correct("hk").bias_correct("hk"),
    }
    for message, attempt in cases.items():
        with pytest.raises(hm.HDFEError, match=message):
            attempt()


@pytest.mark.filterwarnings("ignore:.*Much bias remains")
def test_unit_roots():
    with pytest.warns(hm.HDFEWarning, match="at or above 1"):
        fit(hm.simulate(300, persistence=1)).bias_correct("hk")
    rng = np.random.default_rng(0)
    df = hm.simulate(300, years=3, gaps=0)  # two usable periods cannot reveal the growing variance
    df["lnw"] = pd.Series(rng.normal(size=len(df)) * 4.0 ** (df.year - 2001)).groupby(df.worker).cumsum()
    with pytest.raises(hm.ConvergenceError, match="no root"):
        fit(df, "L(lnw)", "worker").bias_correct("moment")
