"""Descriptive statistics on a fit's own sample."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.weightstats import DescrStatsW

import hdfe_models as hm
from hdfe_models.errors import UnavailableError
from tests.fits import every_kind


def test_figures_are_pandas_on_the_rows_that_the_fit_kept(small):
    df = small.assign(x=small.x.mask(small.index % 7 == 0))
    res = hm.model("lnw ~ x | worker + firm", df, keep="leave_out").fit()
    described, used = res.describe("age + C(educ) + x", by="female"), df[res.sample.mask]
    assert len(used) < len(df)
    assert list(described.moments.index) == ["lnw", "x", "age", *(f"C(educ)[{level}]" for level in range(3))]
    for title, rows in {
        "female = 0": used[used.female == 0],
        "female = 1": used[used.female == 1],
        "All": used,
    }.items():
        values = rows[["lnw", "x", "age"]].join(pd.get_dummies(rows.educ, dtype=float))
        np.testing.assert_allclose(described.moments[title], values.agg(["mean", "std", "count"]).T, atol=1e-12)
        assert list(described.counts[title]) == [len(rows), rows.worker.nunique(), rows.firm.nunique()]


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_category_among_the_regressors_shows_its_base_level_too(small, engine):
    res = hm.model("lnw ~ C(educ, Treatment(1)) + I(age**2) + x:tenure | firm", small, engine=engine).fit()
    means, used = res.describe().moments["All", "mean"], small[res.sample.mask]
    np.testing.assert_allclose(means.filter(like="educ"), used.educ.value_counts(normalize=True).sort_index())
    assert means["x:tenure"] == pytest.approx((used.x * used.tenure).mean())


def test_weights_are_statsmodels_and_do_not_depend_on_their_scale(small):
    res = hm.model("lnw ~ x", small.assign(w=1000 * small.w), weights="w").fit()
    reference = DescrStatsW(small[["lnw", "x"]], small.w / small.w.mean(), ddof=1)
    np.testing.assert_allclose(res.describe().moments["All"][["mean", "sd"]].T, [reference.mean, reference.std])
    assert "Weighted by Hours." in res.describe().summary(labels={"w": "Hours"}).as_text()


@given(st.integers(0, 1000), st.sampled_from([None, "worker"]))
def test_frequency_weights_are_repeated_rows_in_any_order(seed, level):
    df, rng = hm.simulate(workers=30, firms=4, years=3, seed=1), np.random.default_rng(seed)
    df = df.assign(n=rng.integers(1, 4, len(df)), w=rng.uniform(1, 2, len(df)), gappy=df.age.mask(df.x > 1))
    repeated = df.loc[df.index.repeat(df.n)].sample(frac=1, random_state=seed)
    counted, plain = (
        hm.model("lnw ~ x | firm", frame, weights="w", **options).fit().describe("gappy", by="female", level=level)
        for frame, options in [(df, {"freq_weights": "n"}), (repeated, {})]
    )
    pd.testing.assert_frame_equal(counted.moments, plain.moments)
    pd.testing.assert_frame_equal(counted.counts, plain.counts)


def test_each_level_counts_once_in_each_group_that_it_is_in(small):
    described = hm.model("lnw ~ x", small).fit().describe(by="female", level="firm")
    means = small[small.female == 1].groupby("firm")[["lnw", "x"]].mean()
    np.testing.assert_allclose(described.moments["female = 1"], means.agg(["mean", "std", "count"]).T)
    assert described.counts.loc["firm", "All"] == small.firm.nunique()


def test_a_covariate_with_gaps_costs_the_others_no_rows_and_is_noted(small):
    df = small.assign(gappy=small.age.mask(small.index % 5 == 0), empty=np.nan)
    described = hm.model("lnw ~ x", df, panel=("worker", "year")).fit().describe("gappy + school + L(x) + empty")
    overall = described.moments["All"]
    assert list(overall.loc[["gappy", "school", "empty"], "count"]) == [df.gappy.count(), len(df), 0]
    assert overall.loc["gappy", "mean"] == pytest.approx(df.gappy.mean())
    lagged = df.merge(df.assign(year=df.year + 1), on=["worker", "year"]).x_y
    assert overall.loc["L(x)", "mean"] == pytest.approx(lagged.mean())
    assert f"gappy is missing in {df.gappy.isna().sum()} observations" in described.summary().as_text()


def test_a_censored_outcome_is_described_as_recorded(small):
    res = hm.model("censored(lnw, upper=cap) ~ x | job", small).fit("tobit")
    means = res.describe().moments["All", "mean"]
    assert means["lnw"] == pytest.approx(np.minimum(small.lnw, small.cap).mean())
    assert means["Right-censored"] == pytest.approx(res.censored_share)


@pytest.mark.parametrize("kind", ["fixed", "instrumented", "corrected", "cmd", "fils", "tobit", "random"])
def test_every_family_describes_its_rows(kind):
    res = every_kind()[kind]
    described = res.describe(by="female")
    assert described.counts.loc["Observations", "All"] == res.nobs
    assert "x" in described.moments.index
    assert ("father" in described.moments.index) == (kind in ("instrumented", "random"))


def test_a_polars_frame_gives_the_same(small):
    ours, theirs = (hm.model("lnw ~ x | firm", df).fit() for df in (small, pl.from_pandas(small)))
    assert str(ours.describe("C(educ)", by="female:educ")) == str(theirs.describe("C(educ)", by="female:educ"))


def test_samples_stand_side_by_side_with_labels(small):
    df = small.astype({"female": float})
    fits = {"Everyone": hm.model("lnw ~ x | firm", df), "Young": hm.model("lnw ~ x | firm", df, subset="age < 40")}
    described = {name: model.fit().describe(by="female") for name, model in fits.items()}
    labels = {"lnw": "Log wage", "female = 0": "Men", "female": "Female", "Levels of firm": "Firms"}
    frame = hm.table(described, labels=labels).as_frame()
    assert frame.loc["Log wage", ("Young", "Men", "SD")] == f"{described['Young'].moments.iloc[0, 1]:.3f}"
    assert frame.loc["Firms", ("Young", "Female = 1", "Mean")] == str(described["Young"].counts.iloc[1, 1])
    assert hm.table(described, errors=None).as_frame().shape[1] == 6


def test_bad_requests_name_their_cause(small, tmp_path):
    res = hm.model("lnw ~ x", small.assign(gappy=small.educ.mask(small.index == 3))).fit()
    for keywords, message in [
        ({"by": "x"}, "too many"),
        ({"by": "gappy"}, "missing in 1 row"),
        ({"by": ["female"]}, "must name a column"),
        ({"covariates": ["age"]}, "must be text"),
        ({"covariates": "age | firm"}, "plain terms"),
        ({"covariates": "agee"}, "agee"),
    ]:
        with pytest.raises(hm.HDFEError, match=message):
            res.describe(**keywords)
    res.save(tmp_path / "fit.hdfe")
    with pytest.raises(UnavailableError, match="describe needs the rows"):
        hm.load(tmp_path / "fit.hdfe").describe()
