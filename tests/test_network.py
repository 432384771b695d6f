"""The default network is the workers and the firms, wherever time stands among the effects."""

import pandas as pd
import pytest

import hdfe_models as hm


@pytest.fixture(scope="module")
def df():
    df = hm.simulate(workers=1500, firms=300, years=4, move=0.03)
    return df.assign(ano=df.year, when=pd.to_datetime(df.year.astype(str)), region=df.firm % 3)


@pytest.mark.parametrize("keep", ["connected", "leave_out"])
@pytest.mark.parametrize(
    "effects", ["worker + year + firm", "ano + firm + worker", "worker + when + firm", "region:year + worker + firm"]
)
def test_time_effects_are_passed_over(df, keep, effects):
    res = hm.model(f"lnw ~ x | {effects}", df, keep=keep).fit()
    assert res.nobs == hm.model(f"lnw ~ x | {effects}", df, keep=keep, network=("worker", "firm")).fit().nobs
    assert res.nobs < 0.9 * len(df)
    assert res._source.fit.sample.network == ("worker", "firm")


def test_a_firm_effect_by_year_is_the_firms(df):
    assert hm.model("lnw ~ x | worker + firm:year + job", df)._sample.network == ("worker", "firm:year")


def test_keep_warns_when_the_large_effects_stay_apart(df):
    with pytest.warns(hm.HDFEWarning, match=r"network=\('worker', 'firm'\)"):
        hm.model("lnw ~ x | worker + job + firm", df, keep="connected")


def test_the_movers_plot_names_the_step(df):
    res = hm.model("lnw ~ x | worker + firm", df.assign(year=2 * df.year), panel=("worker", "year"), keep="connected")
    with pytest.raises(hm.DataError, match="step"):
        res.fit().plot_movers(window=1)
