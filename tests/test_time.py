"""Calendars, lags and leads."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hdfe_models as hm
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.panel import Panel, PanelNames

PERIODS = 14


def panel_on(times, workers=6):
    """Shuffled rows with gaps. `t` numbers the periods, and `time` spells them."""
    rng = np.random.default_rng(0)
    t = np.tile(np.arange(len(times)), workers)
    df = pd.DataFrame({"worker": np.repeat(np.arange(workers), len(times)), "t": t, "time": pd.Index(times)[t]})
    df = df.assign(x=rng.normal(size=len(df)), y=rng.normal(size=len(df)))
    return df[(df.worker == 0) | (rng.random(len(df)) < 0.9)].sample(frac=1, random_state=0).reset_index(drop=True)


def dates(frequency, start="2001-09-01", **keywords):
    return pd.date_range(start, periods=PERIODS, freq=frequency, **keywords)


def codes(frequency, form):
    return dates(frequency).to_period("Q" if "q" in form else "D").strftime(form).astype(int)


def panel_of(df, step=1):
    return Panel(Frame(df), PanelNames("worker", "time", step))


def shifted(df, periods):
    return df.merge(df.assign(t=df.t + periods), on=["worker", "t"], how="left").x_y


CALENDARS = {
    **{own: (dates(own), 1) for own in ("BME", "BMS", "BQE", "BYE", "2YS", "5YE", "6MS", "2MS", "WOM-3FRI")},
    **{own: (dates(own), 1) for own in ("W", "2W", "4W", "D", "B")},
    "mid-month": (dates("MS") + pd.to_timedelta(14 + np.arange(PERIODS) % 2, unit="D"), 1),
    "summer time": (dates("D", "2001-03-20", tz="Europe/Berlin"), 1),
    "zoned months": (dates("MS", tz="Asia/Tokyo"), 1),
    "weeks with a holiday": (dates("W-FRI") - pd.to_timedelta(1 * (np.arange(PERIODS) == 3), unit="D"), 1),
    "Stata's weeks": (dates("7D", "2006-01-01").union(pd.date_range("2005-12-03", periods=4, freq="7D")), 1),
    "two years": (dates("2YS"), 2),
    "two quarters": (dates("6MS"), 2),
    "three months": (dates("QS"), 3),
    "seven days": (dates("W"), 7),
    "two weeks": (dates("2W"), 2),
    "ten days": (dates("10D"), 10),
    "yyyymm": (codes("MS", "%Y%m"), 1),
    "yyyymm as floats": (codes("MS", "%Y%m").astype(float), 1),
    "yyyymm by quarter": (codes("QE", "%Y%m"), 1),
    "yyyymm with a step": (codes("QE", "%Y%m"), 3),
    "yyyymm by year": (codes("YE", "%Y%m"), 1),
    "yyyymm 100 apart": (codes("YE", "%Y%m"), 100),
    "yyyyq": (codes("QS", "%Y%q"), 1),
    "yyyyq with a step": (codes("2QS", "%Y%q"), 2),
    "yyyymmdd": (codes("ME", "%Y%m%d"), 1),
    "Stata's days": (np.arange(PERIODS) + 20011, 1),
    "negative": (np.arange(PERIODS) - 5, 1),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_regular_calendars(name):
    times, step = CALENDARS[name]
    df = panel_on(times)
    expected = hm.model("y ~ lagged | worker", df.assign(lagged=shifted(df, 1))).fit()
    for data in (df, pl.from_pandas(df), pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype)):
        result = hm.model("y ~ L(x) | worker", data, panel=("worker", "time", step)).fit()
        assert result.nobs == expected.nobs
        np.testing.assert_allclose(result.params, expected.params)


@pytest.mark.parametrize("periods", [-3, -1, 0, 2])
def test_leads_and_lags(periods):
    df = panel_on(dates("BME"))
    np.testing.assert_array_equal(panel_of(df).lag(df.x, periods), shifted(df, periods))


def test_lags_of_long_ids_stay_exact():
    df = panel_on(range(3))
    lagged = panel_of(df).lag(df.t + 10**17, 1).dropna()
    assert lagged.tolist() == (df.t[lagged.index] + 10**17 - 1).tolist()


@pytest.mark.parametrize("periods", [PERIODS, 10**30, -(10**30)])
def test_a_lag_beyond_the_data_is_refused(periods):
    with pytest.raises(hm.DataError, match=f"spans {PERIODS} periods"):
        hm.model(f"y ~ L(x, {periods})", panel_on(range(PERIODS)), panel=("worker", "time"))


@pytest.mark.parametrize(
    ("times", "example"),
    [([1999, 2000, 2002, 2003], "2002"), ([200151, 200152, 200201], "200201"), ([20011, 20012, 20021], "20021")],
)
def test_a_period_without_lags_warns(times, example):
    with pytest.warns(hm.HDFEWarning, match=f"1 period of 'time', such as {example}") as caught:
        hm.model("y ~ L(x) + L(y)", panel_on(times), panel=("worker", "time"))
    assert len(caught) == 1


def test_ids_that_change_between_waves_warn():
    df = panel_on(range(4), workers=50)
    with pytest.warns(hm.HDFEWarning, match="such as 2, because no worker"):
        hm.model("y ~ L(x)", df.assign(worker=df.worker + 100 * (df.t >= 2)), panel=("worker", "time"))


def test_interview_dates_are_not_read_as_daily():
    df = panel_on(dates("YS"), workers=400)
    df["time"] += pd.to_timedelta(np.random.default_rng(0).integers(365, size=len(df)), unit="D")
    with pytest.raises(hm.DataError, match=r"no regular calendar.*to_period"):
        hm.model("y ~ L(x)", df, panel=("worker", "time"))


@pytest.mark.parametrize("times", [dates("h"), dates("SMS"), ["2001-01", "2001-02"], [0.5, 1.0], [0, 2**62]])
def test_other_times_are_refused_with_a_remedy(times):
    with pytest.raises(hm.DataError, match="to_period"):
        hm.model("y ~ L(x)", panel_on(times), panel=("worker", "time"))


@pytest.mark.parametrize("name", ["BME", "D", "B", "W", "yyyymm", "yyyyq", "two years", "negative"])
def test_new_data_keeps_the_calendar(name):
    times, step = CALENDARS[name]
    df = panel_on(times)
    fitted = panel_of(df, step)
    for rows in (df.t % 3 == 0, df.t > 11, df.t == 4, df.t < 0):
        new = df[rows]
        np.testing.assert_array_equal(fitted.for_new_data(Frame(new)).lag(new.x, 1), shifted(new, 1))


def test_new_data_in_another_notation_is_refused():
    df = panel_on(dates("MS"))
    with pytest.raises(hm.DataError, match="fitted with dates in 'time'"):
        panel_of(df).for_new_data(Frame(df.assign(time=df.t))).lag(df.x, 1)


def test_the_step_is_named_when_no_periods_are_consecutive():
    df = panel_on([2000, 2002, 2006])
    with pytest.raises(hm.DataError, match=r"The plot needs.*step: panel=\('worker', 'time', 2\)"):
        panel_of(df).check_step("The plot")
    panel_of(df, step=2).check_step("The plot")
