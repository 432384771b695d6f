import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import fsolve

import hdfe_models as hm
from benchmarks import registers
from benchmarks.calibration.dynamics import MATCH, RHO, TWO_WAY, fit, with_wages
from hdfe_models.analysis.dynamics import pairs
from hdfe_models.analysis.dynamics.conditions import Conditions
from hdfe_models.analysis.dynamics.model import DynamicModel
from tests import dense


def draw(workers, rows=(3, 6), second=0.0, seed=0, firms=20, **errors):
    rng = np.random.default_rng(seed)
    panel = registers.register(rng, workers, firms, rows)
    shocks = registers.errors(rng, panel, **errors) * 2 ** (panel.year.to_numpy() / 9)
    return with_wages(panel, shocks, second).assign(w=rng.uniform(1, 3, len(panel)))


@pytest.mark.parametrize("effects", [("worker", "firm"), ("worker:firm", "year")])
def test_moment_solves_the_dense_equations(effects, monkeypatch):
    df = draw(90, (7, 10), second=0.2, firms=6).drop(index=range(5, 600, 23))
    for back in (1, 2):
        df = df.merge(df[["worker", "year", "y"]].assign(year=df.year + back).rename(columns={"y": back}), how="left")
    res = fit(df, " + ".join(effects), "L(y) + L(y, 2)", weights="w")
    df = df[res.sample.mask]
    y, w, lags = df.y.to_numpy(), df.w.to_numpy(), df[[1, 2]].to_numpy()
    m, one_way = (
        np.eye(len(df)) - dense.Regression(df.y, df[names], dense.dummies(df, *terms), df.w).hat
        for names, terms in ((["x"], effects), ([], effects[:1]))
    )
    units, periods = (pd.get_dummies(df[name]).to_numpy(float) for name in ("worker", "year"))
    apart = (np.subtract.outer(df.year.to_numpy(), df.year.to_numpy()) * (units @ units.T)).astype(int)
    traits = np.c_[periods, np.log(w) - np.log(df.w).groupby(df.worker).transform("mean")]
    ridge = w @ res.resid**2 / len(df)

    def equations(point):
        shape, errors, response = np.exp(traits @ point[2:]), m @ (y - lags @ point[:2]), [0, 1]
        for _ in range(10):
            response.append(point[0] * response[-1] + point[1] * response[-2])
        expected = w * (one_way**2 @ shape) * m.diagonal() / one_way.diagonal().clip(1e-9)
        scale = units @ ((w * errors**2) @ units / (expected @ units).clip(1e-12))
        maps = [np.array(response)[(apart - back + 1).clip(0)] for back in (1, 2)]
        bias = [(m * shocks.T).sum(axis=1) @ (w * scale * shape) for shocks in maps]
        return np.r_[(w * errors) @ lags - bias, (w * errors**2 - scale * expected) @ traits - ridge * point[2:]]

    root = fsolve(equations, np.r_[res.params.iloc[:2], np.zeros(traits.shape[1])], xtol=1e-11)[:2]
    np.testing.assert_allclose(res.bias_correct().params.iloc[:2], root, atol=1e-7)
    monkeypatch.setattr(pairs, "_EXACT_ROWS", 0)
    np.testing.assert_allclose(res.bias_correct().params.iloc[:2], root, atol=3e-3)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([TWO_WAY, MATCH]))
def test_derivatives_equal_differences(seed, effects):
    res = fit(draw(100, (4, 8), seed=seed), effects, "L(y) + L(y, 2)", weights="w")
    conditions = Conditions(DynamicModel.of(res._source.fit, "moment"), 0)
    point = np.random.default_rng(seed).normal(0, 0.3, conditions.unknowns)
    steps = 1e-6 * np.eye(len(point))
    differences = [(conditions.at(point + step).totals - conditions.at(point - step).totals) / 2e-6 for step in steps]
    np.testing.assert_allclose(conditions.at(point).jacobian, np.transpose(differences), atol=1e-6)


@pytest.mark.parametrize("cause", ["variance", "weights", "precisions"])
def test_moment_when_short_histories_differ(cause):
    rng = np.random.default_rng(0)
    panel = registers.register(rng, 20_000, rows=(3, 6))
    is_short = panel.length.to_numpy() == 3
    weights = {"variance": 1.0, "weights": 1.0 + 2 * is_short, "precisions": 1.0 + panel.step.to_numpy()}[cause]
    scale = {"variance": 1 + is_short, "weights": 1, "precisions": weights**-0.5}[cause]
    df = with_wages(panel, registers.errors(rng, panel) * scale).assign(w=weights)
    res = fit(df, MATCH, weights="w").bias_correct()
    assert abs(res.params["L(y)"] - RHO) < 3 * res.bse["L(y)"] < 0.03


def test_two_lags_under_a_trending_variance():
    res = fit(draw(15_000, (4, 7), second=0.2, unequal=True), TWO_WAY, "L(y) + L(y, 2)").bias_correct()
    assert (abs(res.params - [RHO, 0.2, 0.1]) < 3 * res.bse).all()
    assert res.serial_correlation_test().pvalue > 0.01
    assert "No serial correlation" in res.summary().as_text()


@pytest.mark.parametrize(("noise", "persistence"), [(0.2, 0), (0, 0.5)])
def test_serial_correlation_is_detected(noise, persistence):
    df = draw(30_000, persistence=persistence)
    df["y"] += np.random.default_rng(1).normal(0, noise, len(df))
    res = fit(df, MATCH).bias_correct()
    assert res.serial_correlation_test().pvalue < 0.01
    assert "appear serially correlated" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("length", [3, 4])
def test_histories_too_short_for_the_serial_test(length):
    rng = np.random.default_rng(0)
    panel = registers.register(rng, 10_000, rows=(length, length), move=0, years=length)
    res = fit(with_wages(panel, registers.errors(rng, panel)), "worker")
    with pytest.raises(hm.DataError, match="too few histories"):
        res.bias_correct().serial_correlation_test()
    with pytest.raises(hm.HDFEError, match="bias_correct"):
        res.serial_correlation_test()


@pytest.mark.parametrize("method", ["jackknife", "hk", "bootstrap"])
def test_other_corrections_warn_of_remaining_bias(method):
    res = fit(draw(5000), MATCH)
    with pytest.warns(hm.HDFEWarning, match="Much bias remains"):
        corrected = res.bias_correct(method, draws=8)
    assert "Much bias remains" in " ".join(corrected.summary().as_text().split())
    assert corrected.serial_correlation_test().statistic == res.bias_correct().serial_correlation_test().statistic


def test_threads_share_the_units_without_changing_the_estimate(medium, monkeypatch):
    res = hm.model(
        "lnw ~ L(lnw) + x | worker + firm", medium.iloc[np.arange(len(medium)) % 7 > 0], panel=("worker", "year")
    ).fit()
    alone = res.bias_correct("moment")
    monkeypatch.setattr("hdfe_models.analysis.dynamics.pairs.thread_count", lambda rows: 3)
    shared = res.bias_correct("moment")
    np.testing.assert_allclose([shared.params, shared.bse], [alone.params, alone.bse], rtol=1e-8)
