"""Predictions keep the fit's state, and are NaN where the fit does not identify them."""

import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm


@pytest.fixture
def df(small):
    return small.reset_index(drop=True).assign(g=lambda d: np.array(list("abc"))[d.job % 3], h=lambda d: d.z > 0)


@pytest.mark.parametrize("terms", ["g*C(h)", "C(g, Treatment('c'))*C(h)", "g:C(h)"])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_empty_cell_is_not_predicted(df, terms):
    empty = (df.g == "c") & df.h
    res = hm.model(f"lnw ~ {terms} | year", df[~empty]).fit()
    with pytest.warns(hm.HDFEWarning, match="dropped"):
        predicted = res.predict(df)
    np.testing.assert_array_equal(predicted.isna(), empty)
    np.testing.assert_allclose(predicted[~empty], res.fittedvalues)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_change_in_an_absorbed_regressor_is_not_predicted(df):
    res = hm.model("lnw ~ x + female + age | worker + year", df).fit()
    np.testing.assert_allclose(res.predict(df.assign(x=df.x + 1)), res.fittedvalues + res.params["x"])
    for changed in (df.assign(female=1 - df.female), df.assign(age=df.age + 1)):
        with pytest.warns(hm.HDFEWarning, match="female, age"):
            assert res.predict(changed).isna().all()


def halved(values):
    return values / 2


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "term",
    [
        "pd.qcut(x, 4, labels=False)",
        "pd.qcut(x, 4)",
        "C(pd.cut(x, 3))",
        "I(x - x.mean())",
        "I((x - np.mean(x)) / x.std())",
        "I(x > x.median())",
        "np.digitize(x, np.quantile(x, [0.3, 0.6]))",
        "I(center(x) / x.std())",
        "halved(x)",
    ],
)
def test_some_fitting_rows_get_their_fitted_values(df, engine, term):
    res, rows = hm.model(f"lnw ~ {term} | year", df, engine=engine).fit(), df[df.x > 0]
    np.testing.assert_allclose(res.predict(rows), res.fittedvalues[rows.index])


def standardised(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize("term", ["x.rank()", "standardised(x)", "x.groupby(firm).transform('mean')"])
def test_code_whose_state_cannot_be_kept_warns(df, term):
    res = hm.model(f"lnw ~ {term} | year", df).fit()
    np.testing.assert_allclose(res.predict(df), res.fittedvalues)
    with pytest.warns(hm.HDFEWarning, match="computed again"):
        res.predict(df[df.x > 0])


def test_the_time_step_is_the_fits(df):
    df["date"] = pd.date_range("2001-01-01", periods=6, freq="MS")[df.year - 2001]
    res = hm.model("lnw ~ L(x) | job", df, panel=("worker", "date")).fit()
    assert res.predict(df[df.date.dt.month % 3 == 0]).isna().all()
