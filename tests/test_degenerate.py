"""Singular covariances, hidden redundancies, exact fits and extreme variances."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm

ROUTES = pytest.mark.parametrize("route", [lambda df: df, lambda df: dd.from_pandas(df, 2)], ids=["memory", "dask"])


def panel(workers=100, periods=4, seed=0):
    rng = np.random.default_rng(seed)
    worker, t = np.divmod(np.arange(workers * periods), periods)
    df = pd.DataFrame({"worker": worker, "t": t, "age": rng.integers(20, 30, workers)[worker] + t})
    df[["x", "d", "y"]] = rng.normal(size=(len(df), 3))
    df["firm"] = rng.integers(30, size=len(df))
    return df.assign(group=worker // 5, shift=df.firm + t)


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


@ROUTES
@pytest.mark.parametrize("controls", ["x", "1"])
def test_instrument_tests_under_a_singular_covariance_are_nan(route, controls, tmp_path):
    with pytest.warns(hm.HDFEWarning, match="singular"):
        res = hm.model(f"y ~ {controls} + [d ~ C(firm)]", route(panel(workers=300))).fit(cluster="firm")
    res.save(tmp_path / "fit")
    again = hm.load(tmp_path / "fit")
    assert np.isnan([again.first_stage_f["d"], again.overidentification.statistic]).all()
    assert "singular" in again.summary().as_text()
    assert "nan" not in hm.table([again]).as_text()
    robust = res.get_robustcov_results("HC1")
    assert robust.first_stage_f["d"] < 3
    assert "singular" not in robust.summary().as_text()


@pytest.mark.parametrize("weights", [None, "age"])
@pytest.mark.parametrize(
    "effects", ["worker[age] + group:t", "worker + t + age", "firm + t + shift", "firm[age] + age"]
)
def test_hidden_redundancies_leave_the_dense_rank(effects, weights):
    df, blocks = panel(), []
    for effect in effects.split(" + "):
        factors, _, slope = effect.rstrip("]").partition("[")
        blocks.append(dummies(df.groupby(factors.split(":")).ngroup()))
        if slope:
            blocks.append(blocks[-1] * df[[slope]].to_numpy())
    res = hm.model(f"y ~ x | {effects}", df, weights=weights, singletons="keep").fit()
    assert res.df_resid == len(df) - 1 - np.linalg.matrix_rank(np.hstack(blocks))


def test_many_small_blocks_have_their_rank():
    df = panel(workers=5000, periods=3)
    assert hm.model("y ~ x | worker[age] + group:t", df).fit().df_resid == 5000 - 1000 - 1


@pytest.mark.parametrize("outcome", ["2 * x + worker + firm", "worker + firm", "x"])
@pytest.mark.parametrize("path", ["ols", "dask", "2sls"])
def test_an_exact_fit_warns(outcome, path):
    df = panel().eval(f"y = {outcome}").assign(z=lambda d: d.d + np.sin(d.index))
    right = "x + [d ~ z]" if path == "2sls" else "x + d"
    with pytest.warns(hm.HDFEWarning, match="fits y exactly"):
        res = hm.model(f"y ~ {right} | worker + firm", dd.from_pandas(df, 2) if path == "dask" else df).fit()
    assert "exactly" in res.summary().as_text()


@pytest.mark.parametrize("method", ["cmd", "feiv"])
@pytest.mark.filterwarnings("ignore:.*has only 7 clusters")
def test_an_exact_fit_warns_under_other_methods(method):
    df = panel().assign(firm=lambda d: (d.worker + d.t // 2 * (d.worker % 3 == 0)) % 7, y=lambda d: 0.3 * d.x + d.d / 7)
    with pytest.warns(hm.HDFEWarning, match="fits y exactly"):
        hm.model(f"y ~ x + d | worker{' + ' if method == 'cmd' else ':'}firm", df).fit(method)


def ten_rows(seed):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"c": np.r_[np.arange(7), rng.integers(7, size=3)], "b": rng.normal(size=10)})
    df["w"] = rng.uniform(0.2, 2, 10)
    return df.assign(a=df.b + rng.normal(size=10) + 0.7 * rng.normal(size=7)[df.c])


def dense_llf(df, ratios, restricted):
    """At each set of ratios, which maps effects to arrays."""
    covariance = np.diag(1 / df.w.to_numpy()) + sum(
        ratio[:, None, None] * (dummies(df[name]) @ dummies(df[name]).T) for name, ratio in ratios.items()
    )
    columns = np.c_[np.ones(len(df)), df.b, df.a]
    pivots = np.linalg.cholesky(columns.T @ np.linalg.inv(covariance) @ columns).diagonal(axis1=1, axis2=2) ** 2
    size = len(df) - 2 * restricted
    determinant = np.linalg.slogdet(covariance)[1] + restricted * np.log(pivots[:, :2]).sum(axis=1)
    return -(size * (np.log(2 * np.pi * pivots[:, 2] / size) + 1) + determinant) / 2


@pytest.mark.filterwarnings("ignore:The variance of")
@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("seed", [76, 80, 98])
def test_ten_weighted_rows_reach_the_global_maximum(seed, method):
    df = ten_rows(seed)
    best = dense_llf(df, {"c": np.r_[0, np.logspace(-3, 5, 2000)]}, method == "reml").max()
    assert hm.model("a ~ b | re(c)", df, weights="w").fit(method).llf == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("workers", [20, 100])
def test_a_variance_ratio_of_ten_billion(workers):
    df = panel(workers)
    effects = 1e3 * np.random.default_rng(1).normal(size=workers)
    df["y"] = df.x + effects[df.worker] + 0.01 * df.d
    res, within = (hm.model(f"y ~ x | {effect}", df).fit() for effect in ("re(worker)", "worker"))
    np.testing.assert_allclose(res.variance_components, [effects.var(ddof=1), within.scale], rtol=1e-3)
    with pytest.raises(hm.HDFEError, match="exactly"):
        hm.model("y ~ x | re(worker)", df.assign(y=df.x + effects[df.worker])).fit()
