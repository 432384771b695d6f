import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hdfe_models as hm
from tests.dense import Regression, dummies

FIXEST = json.loads((Path(__file__).parent / "reference" / "baseball_more.json").read_text())
EVENT = "y ~ i(rel, treat, ref=-1) | worker + year"


def staggered(workers=120, seed=0):
    """The effect is 0.1 in the year of the event, and grows by 0.1 a year."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"worker": np.repeat(range(workers), 8), "year": np.tile(range(2000, 2008), workers)})
    df["treat"] = (df.worker % 3 > 0).astype(int)
    df["rel"] = df.year - rng.integers(2003, 2005, workers)[df.worker]
    df["x"], df["group"] = rng.normal(size=len(df)), rng.choice(["a", "b"], len(df))
    effect = df.treat * 0.1 * (df.rel + 1).clip(lower=0)
    df["y"] = effect + rng.normal(size=workers)[df.worker] + 0.05 * df.year + 0.1 * rng.normal(size=len(df))
    return df.sample(frac=0.9, random_state=seed)


DF = staggered()


def fit(formula, df=DF, **keywords):
    return hm.model(formula, df, **keywords).fit()


def drawn(results, *arguments):
    """The estimates and the references of each model, as {period: value}."""
    ax = hm.plot_event_study(results, *arguments, ax=Figure().subplots())
    hollow = [line for line in ax.lines if line.get_markerfacecolor() == "white"]
    return [dict(bars[0].get_xydata()) for bars in ax.containers], [dict(line.get_xydata()) for line in hollow], ax


@pytest.mark.parametrize("case", ["event", "lead"])
def test_equals_fixest(baseball, case):
    known = FIXEST[case]
    res = hm.model(known["formula"], baseball, panel=("player", "year")).fit(cluster="team")
    assert res.nobs == known["nobs"]
    assert_allclose(res.params, known["params"], atol=1e-7)
    assert_allclose(res.bse, known["bse"]["team"], rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.integers(-3, 3), min_size=1, max_size=3), st.sampled_from(["formulaic", "patsy"]))
def test_equals_dummies_for_any_references(references, engine):
    res = fit(f"y ~ i(rel, treat, ref={sorted(references)}) + x | worker + year", engine=engine)
    periods = sorted(set(DF.rel) - references)
    design = np.column_stack([*((DF.rel == at) * DF.treat for at in periods), DF.x])
    assert list(res.params.index) == [*(f"rel::{at}:treat" for at in periods), "x"]
    assert_allclose(res.params, Regression(DF.y, design, dummies(DF, "worker", "year")).params, atol=1e-7)


def test_recovers_the_path():
    res = hm.model(EVENT, staggered(3000)).fit(cluster="worker")
    truth = [0.1 * max(at + 1, 0) for at in range(-4, 5) if at != -1]
    assert (abs(res.params - truth) < 3.5 * res.bse).all()
    assert res.bse.max() < 0.01


@pytest.mark.parametrize(
    ("term", "same", "first"),
    [
        ("i(rel)", "C(rel)", "rel::-3"),
        ("i(rel, ref=0)", "C(rel, Treatment(0))", "rel::-4"),
        ("i(rel * 1.0, ref=0)", "C(rel, Treatment(0))", "rel * 1.0::-4"),
        ("i(rel, x)", "C(rel):x", "rel::-4:x"),
        ("i(rel):x", "C(rel):x", "rel::-4:x"),
        ("i(rel, treat)", "C(rel):treat", "rel::-3:treat"),
        ("i(rel, treat == 1, -1)", "C(rel, Treatment(-1)):treat", "rel::-4:treat == 1"),
        ("i(rel, bin={-2: range(-9, -1), 2: c(2, 3, 4)}, ref=-1)", "C(rel.clip(-2, 2), Treatment(-1))", "rel::-2"),
        ("i(rel, bin=2)", "C(rel // 2)", "rel::-2"),
        ("i(rel, bin='bin::2')", "C(rel // 2)", "rel::-2"),
        ("i(rel, bin={'pre': [-4, -3, -2, -1]}, ref='pre')", "C(rel.clip(lower=-1))", "rel::0"),
        ("i(rel, group, ref2='a')", "C(rel):I(1 * (group == 'b'))", "rel::-4:group::b"),
    ],
)
def test_spellings(term, same, first):
    res = fit(f"y ~ {term} | worker")
    assert res.params.index[0] == first
    assert_allclose(res.params, fit(f"y ~ {same} | worker").params, atol=1e-8)


def test_two_categories_and_a_constant():
    means = DF.groupby(["rel", "treat"]).y.mean().to_numpy()
    assert_allclose(fit("y ~ 0 + i(rel, C(treat))").params, means)
    assert_allclose(fit("y ~ i(rel, C(treat))").params, [means[0], *(means[1:] - means[0])], atol=1e-9)


def test_dates_and_the_callers_reference():
    df, start = DF.assign(day=pd.to_datetime(DF.year.astype(str))), "2002-01-01"  # noqa: F841
    res = hm.model("y ~ i(day, treat, ref=start) | worker + year", df).fit()
    assert res.params.index[0] == "day::2000-01-01:treat"
    assert_allclose(res.params, fit("y ~ i(year, treat, ref=2002) | worker + year").params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("i(rel, ref=9)", "reference 9 is no level"),
        ("i(rel, bin={0: [0, 1]}, ref=1)", "after binning"),
        ("i(rel, bin={0: [0, 1], 2: [1, 2]})", "in two bins"),
        ("i(rel, bin={0: [70]})", "holds no level"),
        ("i(group, bin=2)", "needs numbers"),
        ("i(rel, -1)", "goes in ref="),
        ("i(rel, base=1)", "Write i"),
        ("i(rel):group", "crossed with numbers"),
        ("i(rel, x, ref2=1)", "ref2= needs"),
        ("i(treat, ref=[0, 1])", "no level in the sample but"),
        ("log(i(rel))", "a term of its own"),
    ],
)
def test_errors(term, message):
    with pytest.raises(hm.HDFEError, match=message):
        fit(f"y ~ {term} | worker")


def test_tests_tables_and_predictions_know_the_names():
    res = fit(EVENT)
    assert res.t_test("rel::-3:treat - treat:rel::-2 = 0").effect[0] == pytest.approx(
        res.params["rel::-3:treat"] - res.params["rel::-2:treat"]
    )
    assert "Reference: rel::-1:treat." in str(res.summary())
    for pattern in ("i(rel, treat, ref=-1)", "rel:treat", "rel::*"):
        assert "rel::4" in str(hm.table([res], keep=pattern))
    late = DF[DF.rel > 1]
    assert_allclose(res.predict(late), res.fittedvalues[late.index], atol=1e-6)


def test_missing_values_leave_the_sample():
    df = DF.assign(rel=DF.rel.mask(DF.x > 1), treat=DF.treat.mask(DF.x < -1))
    res, same = fit(EVENT, df, singletons="keep"), fit(EVENT, df.dropna(), singletons="keep")
    assert res.nobs == len(df.dropna())
    pd.testing.assert_series_equal(res.params, same.params)


def test_dask_and_instruments():
    res = fit(EVENT, dd.from_pandas(DF.sort_values("rel").reset_index(drop=True), npartitions=4))
    pd.testing.assert_series_equal(res.params, fit(EVENT).params, atol=1e-6)
    assert drawn(res)[1] == [{-1: 0}]
    ours, theirs = (fit(f"y ~ i(group) + [treat ~ {z}(rel)] | year") for z in "iC")
    assert_allclose(ours.params, theirs.params)


def test_ranges_of_lags_and_leads():
    res = fit("y ~ L(x, 0:2) + F(x, 1:2):treat | worker", panel=("worker", "year"))
    same = fit("y ~ x + L(x) + L(x, 2) + F(x):treat + L(x, -2):treat | worker", panel=("worker", "year"))
    assert list(res.params.index) == ["L(x, 0)", "L(x, 1)", "L(x, 2)", "F(x, 1):treat", "F(x, 2):treat"]
    assert_allclose(res.params, same.params)


@pytest.mark.parametrize("term", ["i(rel, treat, ref=-1)", "C(rel, Treatment(-1)):treat", "C(rel, Treatment(-1))"])
def test_the_plot_marks_the_reference_after_saving_too(term, tmp_path):
    res = fit(f"y ~ {term} | worker")
    res.save(tmp_path / "event.zip")
    for own in (res, hm.load(tmp_path / "event.zip")):
        (estimates,), references, ax = drawn(own)
        assert (references, ax.get_xlabel()) == ([{-1: 0}], "rel")
        assert estimates == dict(zip([-4, -3, -2, 0, 1, 2, 3, 4], res.params, strict=True))


def test_the_plot_leaves_out_a_period_without_treated_rows():
    with pytest.warns(hm.HDFEWarning, match="rel::4:treat"):
        res = fit(EVENT, DF[(DF.rel < 4) | (DF.treat == 0)])
    (estimates,), references, _ = drawn(res)
    assert (max(estimates), references) == (3, [{-1: 0}])


@pytest.mark.parametrize("outcome", ["y", "poisson(pay)"])
def test_the_plot_leaves_out_an_empty_period_without_effects_too(outcome):
    is_kept = (DF.rel != 2) | (DF.treat == 0)
    df = DF.assign(y=DF.y.where(is_kept), pay=np.exp(DF.y) * is_kept)
    with pytest.warns(hm.HDFEWarning, match="rel::2:treat"):
        res = fit(f"{outcome} ~ i(rel, treat, ref=-1)", df)
    (estimates,), references, _ = drawn(res)
    assert (list(estimates), references) == ([-4, -3, -2, 0, 1, 3, 4], [{-1: 0}])


def test_the_plot_leaves_out_a_separated_period():
    df = DF.assign(pay=np.exp(DF.y) * ((DF.rel != 2) | (DF.treat == 0)))
    with pytest.warns(hm.HDFEWarning, match="rel::2:treat.*separation"):
        res = fit("poisson(pay) ~ i(rel, treat, ref=-1) | worker + year", df)
    (estimates,), references, _ = drawn(res)
    assert (list(estimates), references) == ([-4, -3, -2, 0, 1, 3, 4], [{-1: 0}])
    with pytest.warns(hm.HDFEWarning, match="rel::4:treat: collinear.*separation"):
        res = fit("poisson(pay) ~ i(rel, treat, ref=2) | worker + year", df)
    assert drawn(res)[1][0][4] == 0


@pytest.mark.parametrize(("refs", "shown"), [([-1, -1000], [-1]), ([-4, -1, -1000], [-4, -1]), ([-1000], [-1000])])
def test_the_plot_leaves_out_the_period_of_the_never_treated(refs, shown):
    res = fit(f"y ~ i(rel, ref={refs}) | year", DF.assign(rel=DF.rel.where(DF.treat == 1, -1000)))
    (estimates,), (references,), _ = drawn(res)
    assert (list(estimates.values()), list(references)) == (list(res.params), shown)


def test_the_plot_of_several_models_and_terms():
    both = fit("y ~ i(rel, treat, ref=-1) + i(rel, ref=0) | worker")
    with pytest.raises(hm.HDFEError, match="Several terms"):
        both.plot_event_study()
    with pytest.raises(hm.HDFEError, match="no term with periods"):
        fit("y ~ x").plot_event_study()
    assert drawn(both, "rel")[1] == [{0: 0}]
    binned = fit("y ~ i(rel, treat, bin={'pre': range(-9, 0)}, ref='pre') | worker + year")
    estimates, _, ax = drawn({"All": both, "Binned": binned}, "rel:treat")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["All", "Binned"]
    assert [label.get_text() for label in ax.get_xticklabels()][4:7] == ["pre", "0", "1"]
    assert list(estimates[1].values()) == list(binned.params)


def test_plot_coefficients_joins_spellings():
    fits = [fit(f"y ~ {term} | worker") for term in ("x:treat", "treat:x")]
    ax = hm.plot_coefficients(fits, ax=Figure().subplots())
    assert [bars[0].get_xdata()[0] for bars in ax.containers] == [res.params.iloc[0] for res in fits]
