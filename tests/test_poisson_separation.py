"""Zeros that a Poisson model predicts perfectly, against a linear programme."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from benchmarks.registers import register
from hdfe_models.estimators import poisson as estimator
from tests import dense, dense_poisson

EFFECTS = ["", "a", "a + b", "a + b + c", "a[s]", "a[s] + b", "a[[s]]", "a:b + c"]


def design_of(df, regressors, effects):
    parts = [df[regressors].to_numpy(float), np.ones((len(df), int(effects in ("", "a[[s]]"))))]
    for effect in filter(None, effects.split(" + ")):
        levels = dense.dummies(df, effect.partition("[")[0])
        parts += [] if "[[" in effect else [levels]
        parts += [levels * df.s.to_numpy()[:, None]] if "[" in effect else []
    return np.hstack(parts)


def fit(df, regressors, effects, **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped|The model fits")
        return hm.model(f"poisson(y) ~ {' + '.join(regressors)} | {effects or 0}", df, **keywords).fit()


def sparse_counts(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(30, 120)
    df = pd.DataFrame({name: rng.integers(rng.integers(2, rows // 4), size=rows) for name in "abc"})
    df["y"] = rng.poisson(rng.choice([0.4, 0.8, 2]) * np.exp(rng.normal(size=rows) / 2))
    df["s"], df["x"] = rng.normal(size=(2, rows)).round(2)
    df["rare"] = (rng.random(rows) < 0.06) * rng.choice([1, 1, 30, -1], rows)
    hidden = (df.y == 0) * (rng.random(rows) < 0.15) * rng.choice([1, 5, 200, -1], rows, p=[0.4, 0.3, 0.2, 0.1])
    df["mixed"] = rng.choice([0, 1]) * df.x + rng.choice([0, 1]) * (df.a % 3) + hidden
    return df, [["x"], ["x", "rare"], ["x", "rare", "mixed"]][rng.integers(3)]


def check_against_the_programme(df, regressors, effects):
    design = design_of(df, regressors, effects)
    used = ~dense_poisson.separated(design, df.y)
    rank = np.linalg.matrix_rank(design[used])
    if used.sum() == rank:
        with pytest.raises(hm.DataError, match="no residual degrees"):
            fit(df, regressors, effects, singletons="keep")
        return
    res = fit(df, regressors, effects, singletons="keep")
    np.testing.assert_array_equal(res.sample.mask, used)
    assert res.sample.dropped.get("separated", 0) == (~used).sum()
    assert res.df_resid == used.sum() - rank
    np.testing.assert_allclose(res.resid @ design[used], 0, atol=1e-5)
    np.testing.assert_allclose(res.predict(df[used]), res.fittedvalues, rtol=1e-5, atol=1e-9)


@settings(max_examples=80)
@given(st.integers(0, 10_000), st.sampled_from(EFFECTS))
def test_exactly_the_separated_rows_go(seed, effects):
    check_against_the_programme(*sparse_counts(seed), effects)


# Data and answers from the separation benchmarks of ppmlhdfe, by Correia, Guimarães and Zylkin.
def test_difference_of_two_regressors():
    df = pd.DataFrame(
        {
            "y": [0, 0, 0, 0, 0, 2, 3, 5, 7, 10],
            "x1": [0, 0, 0, 0, 1, 21, 0, 0, 0, -18],
            "x2": [1, 0, 0, 0, 9, 21, 0, 0, 0, -18],
            "x3": [0, 0, 0, 0, 0, 21, 0, 0, 0, 0],
        }
    )
    with pytest.warns(hm.HDFEWarning, match=r"Dropped x2: .*\(separation\)"):
        res = hm.model("poisson(y) ~ x1 + x2 + x3", df).fit()
    assert list(np.flatnonzero(~res.sample.mask)) == [0, 4]
    assert res.params["x3"] == pytest.approx(0.066, abs=5e-4)


def test_case_in_which_others_converge_to_a_wrong_answer():
    df = pd.DataFrame(
        {
            "y": [0, 0, 0, 0, 0, 2, 2, 2, 2, 4, 6, 6],
            "x1": [0, 0, 0, 0, 1, 0, 0, 0, 0, 0, -3, 0],
            "x2": [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -3, 0],
            "x3": [2, 0, 0, 4, 0, 0, 0, -2, 0, -3, 0, 0],
            "x4": [10, -2, 6, 5, 3, 3, 4, 15, -7, 15, 4, 4],
        }
    )
    res = fit(df, ["x1", "x2", "x3", "x4"], "")
    assert list(np.flatnonzero(~res.sample.mask)) == [4]
    np.testing.assert_allclose(res.params[["Intercept", "x3", "x4"]], [0.59095, -0.47085, -0.03779], atol=1e-5)


def test_case_in_which_means_underflow():
    df = pd.DataFrame(
        {
            "y": [0, 0, 0, 0, 0, 0, 0, 0, 0, 9, 4, 2],
            "x1": [14, 0, 0, 0, 0, 0, 0, 0, 1, 0, 2, 1],
            "x2": [4, 35, 3, 0, 0, 25, 13, 15, 0, 0, 0, 0],
            "x3": [0, 34, 0, 0, -2, 0, 0, 0, 7, 0, 6, 0],
            "x4": [-12, 12, 17, 1, 7, 12, 60, 7, -24, 18, -1, -7],
        }
    )
    check_against_the_programme(df, ["x1", "x2", "x3", "x4"], "")


def counts_on_a_register(**shape):
    rng = np.random.default_rng(0)
    df = register(rng, **shape).rename(columns={"worker": "a", "firm": "b", "job": "c"})
    return df.assign(y=rng.poisson(np.exp(0.2 * df.x + df.theta + df.psi)))


def test_singletons_are_pruned_again():
    df = counts_on_a_register(workers=300, firms=8)
    df["closed"] = (df.y == 0) & (df.index % 4 == 0)
    res, expected = fit(df, ["x", "closed"], "a + b"), fit(df[~df.closed], ["x"], "a + b")
    dense.assert_same_fit(res, expected)
    assert df[res.sample.mask].groupby("a").size().min() == 2
    assert res.sample.dropped.keys() == {"separated", "singletons"}
    assert sum(res.sample.dropped.values()) == len(df) - res.nobs
    assert "separation" in res.dropped["closed"]
    assert f"Separated: {res.sample.dropped['separated']} rows" in res.summary().as_text()


def test_a_category_that_is_zero_throughout_has_no_prediction():
    df = counts_on_a_register(workers=300, firms=8)
    df.loc[df.year == 4, "y"] = 0
    res = fit(df, ["x", "C(year)"], "b")
    dense.assert_same_fit(res, fit(df[df.year != 4], ["x", "C(year)"], "b"))
    assert list(res.dropped) == ["C(year)[T.4]"]
    with pytest.warns(hm.HDFEWarning, match="unseen category"):
        assert res.predict(df[df.year == 4]).isna().all()


def test_a_large_panel_needs_no_full_search(monkeypatch):
    df = counts_on_a_register(workers=12_000, firms=900, move=0.3)
    df["both"] = df.x + df.lnsize + (df.y == 0) * (df.index % 500 == 0)
    expected = fit(df[np.isclose(df.both, df.x + df.lnsize)], ["x"], "a + b + c")
    monkeypatch.delattr(estimator, "separated_rows")
    dense.assert_same_fit(fit(df, ["x", "both"], "a + b + c"), expected, 1e-6)
    monkeypatch.delattr(estimator, "confirmed_zeros")
    assert fit(df, ["x"], "a + b").sample.dropped["separated"] > 1000


def test_a_zero_with_a_tiny_mean_is_not_separated():
    df = counts_on_a_register(workers=100, firms=3)
    outlier = df.iloc[:1].assign(y=0, x=-1e6)
    res, expected = fit(pd.concat([df, outlier]), ["x"], "b"), fit(df, ["x"], "b")
    assert res.nobs == expected.nobs + 1
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-6)
