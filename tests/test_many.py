"""fit_many: each result is its separate fit, and the work is shared."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from benchmarks.registers import errors, register
from hdfe_models.formula.stepwise import variants
from hdfe_models.solver.solver import Solver

pytestmark = pytest.mark.filterwarnings("ignore::hdfe_models.HDFEWarning")


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"i": np.repeat(np.arange(150), 5), "t": np.tile(np.arange(5), 150)})
    frame = frame.sample(frac=0.85, random_state=1)
    rows = len(frame)
    frame[["x", "a", "b", "z", "z2", "e"]] = rng.normal(size=(rows, 6))
    return frame.assign(
        j=rng.integers(0, 25, rows),
        female=frame.i % 2,
        g=rng.choice(list("pqr"), rows),
        w=rng.uniform(0.5, 2, rows),
        n=rng.integers(1, 4, rows),
        d=frame.z + frame.z2 + frame.e,
        y1=0.5 * frame.x - frame.a + frame.e + frame.i / 50,
        y2=np.where(rng.random(rows) < 0.2, np.nan, frame.b + rng.normal(size=rows)),
        holes=np.where(rng.random(rows) < 0.3, np.nan, rng.normal(size=rows)),
        label=rng.choice(["u", "v", " ", None], rows),
        region=np.where(rng.random(rows) < 0.1, np.nan, frame.i % 30),
        twice=2 * frame.x,
        nearly=frame.x + 1e-5 * rng.normal(size=rows),
    )


def assert_same(ours, alone):
    pd.testing.assert_series_equal(ours.params, alone.params, rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(ours.cov_params(), alone.cov_params(), rtol=1e-5, atol=1e-10)
    for name in ("nobs", "df_resid", "df_resid_inference", "dropped", "method", "cov_type"):
        assert getattr(ours, name) == getattr(alone, name)
    assert list(ours.sample.dropped.items()) == list(alone.sample.dropped.items())
    assert ours._record.notes == alone._record.notes
    assert ours._record.statistics == pytest.approx(alone._record.statistics, rel=1e-6, abs=1e-9)
    assert ours.model.exog_names == alone.model.exog_names
    pd.testing.assert_series_equal(ours.first_stage_f, alone.first_stage_f, rtol=1e-6)
    pd.testing.assert_series_equal(ours.resid, alone.resid, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y1 + y2 ~ x", ["y1 ~ x", "y2 ~ x"]),
        ("c(y1, y2) ~ x", ["y1 ~ x", "y2 ~ x"]),
        ("log(sw(y1, y2)) ~ x", ["log(y1) ~ x", "log(y2) ~ x"]),
        ("y ~ x + csw0(a, b + c) | i", ["y ~ x | i", "y ~ x + a | i", "y ~ x + a + b + c | i"]),
        ("y ~ sw0(a) | sw0(i)", ["y ~ 1", "y ~ 1 | i", "y ~ a", "y ~ a | i"]),
        ("y ~ sw0(a) + x | csw0(i) + j", ["y ~ x | j", "y ~ x | i + j", "y ~ a + x | j", "y ~ a + x | i + j"]),
        ("y ~ x:csw(a, b)", ["y ~ x:a", "y ~ x:(a + b)"]),
        ("y ~ I(2 * sw(a - b, c))", ["y ~ I(2 * (a - b))", "y ~ I(2 * c)"]),
        ("y ~ [d ~ csw(z, v)] | i", ["y ~ [d ~ z] | i", "y ~ [d ~ z + v] | i"]),
        ("y ~ x | sw0(i) | d ~ z", ["y ~ x | d ~ z", "y ~ x | i | d ~ z"]),
        ("y ~ `sw(a, b)` + sw(a, a)", ["y ~ `sw(a, b)` + a"]),
    ],
)
def test_steps_expand(text, expected):
    assert [variant.text for variant in variants(text)] == expected


@pytest.mark.parametrize(
    ("text", "keywords", "of_fit"),
    [
        ("y1 + y2 ~ x + csw(a, holes) | sw0(i, i + j)", {}, {"cluster": "j"}),
        ("y1 ~ x + sw(a, twice, female, nearly, b) | i + j", {"weights": "w"}, {"cov_type": "HC1"}),
        ("y1 ~ sw(x, C(g), C(g):x, g * a, label, log(a + 1), x:holes) | i + t", {"freq_weights": "n"}, {}),
        ("y1 ~ sw(0 + g, g, 0 + x, x, 1)", {"engine": "patsy"}, {}),
        ("y1 + y2 ~ sw0(x) + [d ~ csw(z, z2)] | i", {}, {"cluster": "region"}),
        ("y1 + a ~ sw(L(y1), L(x), x) | i + j", {"panel": ("i", "t"), "keep": "leave_out"}, {"cov_type": "HC2"}),
        ("y1 ~ sw(x, a) | sw(i[b], i:j)", {"subset": "t > 0", "singletons": "keep"}, {"cluster": ["i", "j"]}),
        ("y1 ~ sw(i(t, x, ref=1), i(t, x, ref=2), L(x, 1:2)) | sw0(i)", {"panel": ("i", "t")}, {}),
        ("y1 ~ sw(x, a) | sw(i, re(i))", {}, {}),
        ("y1 ~ sw(x, a) | i:g", {}, {"method": "feiv"}),
    ],
)
def test_each_result_is_its_separate_fit(df, text, keywords, of_fit):
    fits = hm.fit_many(text, df, **keywords, **of_fit)
    assert len(fits) == len(variants(text))
    for variant in variants(text):
        assert_same(fits[variant.text], hm.model(variant.text, df, **keywords).fit(**of_fit))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["x", "a", "twice", "holes", "g", "x:a", "female"]), min_size=2, max_size=4))
def test_any_sequence_of_terms(df, terms):
    for res in hm.fit_many(f"y2 ~ csw({', '.join(terms)}) | i", df).values():
        assert_same(res, hm.model(res.model.formula, df).fit())


def test_slopes_match_dense_least_squares_and_the_truth(df):
    fits = hm.fit_many("y1 ~ csw(x, a) | i", df, singletons="keep")
    dense = np.linalg.lstsq(np.c_[df.x, df.a, pd.get_dummies(df.i)].astype(float), df.y1)[0][:2]
    np.testing.assert_allclose(fits["+ a"].params, dense)
    for res in hm.fit_many("lnw ~ age + x + sw0(tenure) | worker + firm + job", hm.simulate()).values():
        assert res.params["x"] == pytest.approx(0.05, abs=0.01)


def test_a_thinly_connected_register():
    rng = np.random.default_rng(1)
    panel = register(rng, move=0.03)
    panel["y"] = 0.1 * panel.x + panel.theta + panel.psi + errors(rng, panel, unequal=True)
    for res in hm.fit_many("y ~ x + csw(tenure, lnsize, step) | worker + firm + sw(year, job)", panel).values():
        assert_same(res, hm.model(res.model.formula, panel).fit())
        assert res.params["x"] == pytest.approx(0.1, abs=0.015)


def test_hausman_sees_the_rows(df):
    fits = hm.fit_many("y1 ~ x + a | sw(i, re(i))", df, cluster="i", singletons="keep")
    alone = hm.model("y1 ~ x + a | i", df, singletons="keep").fit(cluster="i")
    assert hm.hausman(*fits.values()).statistic == pytest.approx(hm.hausman(alone, fits[1]).statistic)


def test_split_is_a_subset(df):
    fits = hm.fit_many("y1 + y2 ~ x + L(a) | i", df, split="female", subset="j > 2", panel=("i", "t"))
    assert list(fits) == ["y1, female=0", "y2, female=0", "y1, female=1", "y2, female=1"]
    alone = hm.model("y2 ~ x + L(a) | i", df, subset="j > 2 & female == 1", panel=("i", "t")).fit()
    assert_same(fits["y2, female=1"], alone)
    assert fits[-1] is fits["y2~x+L(a)|i, female=1"]
    assert "y2, female=1" in hm.table(fits).as_text()


def test_rows_without_a_value_of_split_are_reported(df):
    with pytest.warns(hm.HDFEWarning, match="label is missing in .* no model uses"):
        assert list(hm.fit_many("y1 ~ x", df, split="label")) == ["label=u", "label=v"]
    with pytest.raises(hm.DataError, match="label is missing"):
        hm.fit_many("y1 ~ x", df, split="label", missing="raise")


def test_other_frames(df):
    polars, dask = pytest.importorskip("polars"), pytest.importorskip("dask.dataframe")
    plain = df[["y1", "x", "a", "i", "g", "t"]].reset_index(drop=True)
    expected = hm.fit_many("y1 ~ x | i", plain, split="g", subset="t > 0 | a > 0")
    for frame in (polars.from_pandas(plain), dask.from_pandas(plain, 2)):
        fits = hm.fit_many("y1 ~ x | i", frame, split="g", subset="t > 0 | a > 0")
        assert list(fits) == list(expected)
        for key, res in fits.items():
            assert res.sample.dropped == expected[key].sample.dropped
            np.testing.assert_allclose(res.bse, expected[key].bse)


def test_results_answer_later_questions_in_any_order(df, tmp_path):
    fits = hm.fit_many("y1 ~ x + sw(I(a - a.mean()), C(g), b) | i + j", df)
    for res in [*fits.values(), *pickle.loads(pickle.dumps(fits)).values()]:
        alone = hm.model(res.model.formula, df).fit()
        assert_same(res.get_robustcov_results(cluster="j"), alone.get_robustcov_results(cluster="j"))
        pd.testing.assert_series_equal(res.predict(df.head(40)), alone.predict(df.head(40)), atol=1e-6)
        np.testing.assert_allclose(res.variance_decomposition().cov, alone.variance_decomposition().cov, atol=1e-6)
        np.testing.assert_allclose(
            res.gelbach("y1 ~ x").contributions, alone.gelbach("y1 ~ x").contributions, atol=1e-6
        )
        assert_same(res.model.fit(), alone)
        res.save(tmp_path / "fit")
        pd.testing.assert_series_equal(hm.load(tmp_path / "fit").effects["j"], alone.effects["j"], atol=1e-6)


def test_each_column_is_projected_once(df, monkeypatch):
    widths, project = [], Solver.project

    def counting(self, columns, **keywords):
        widths.append(len(columns))
        return project(self, columns, **keywords)

    monkeypatch.setattr(Solver, "project", counting)
    fits = hm.fit_many("y1 + e ~ csw(x, x:b, C(g)) + [d ~ sw(z, z2)] | i + j", df, cluster="region")
    assert (len(fits), widths) == (12, [9])


def test_a_warning_is_given_once(df):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        fits = hm.fit_many("y1 + y2 ~ female + csw(x, a) | i", df)
        assert warnings.filters == filters
    assert [(str(one.message), one.filename) for one in said] == [
        ("Dropped female: absorbed by the fixed effects.", __file__)
    ]
    assert all("female" in res.dropped for res in fits.values())


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("y1 ~ sw(x, csw(a, b))", {}, "inside another"),
        ("y1 ~ sw(x, )", {}, "empty choice"),
        ("y1 ~ log(csw(x, a))", {}, "use sw"),
        ("y1 ~ x:sw0(a, b)", {}, "term of its own"),
        ("y1 ~ " + " + ".join(["sw(x, a, b)"] * 30), {}, "above the limit"),
        ("y1 ~ sw(x, a)", {"split": "e"}, "above the limit"),
        ("y1 ~ sw(x, a)", {"split": "femal"}, "Did you mean 'female'"),
        ("y1 ~ sw(x, a)", {"split": ["female"]}, "one column"),
        ("y1 ~ sw(x, a)", {"vcov": "hetero"}, "cov_type"),
        ("y1 ~ sw(x, nothing)", {}, "the model 'nothing'"),
        ("y1 ~ sw(x, I(1 / t))", {}, "infinite"),
        ("y1 ~ sw(x, holes)", {"missing": "raise"}, "holes is missing"),
    ],
)
def test_bad_requests(df, text, keywords, message):
    with pytest.raises(hm.HDFEError, match=message):
        hm.fit_many(text, df, **keywords)


def test_one_model_points_to_fit_many(df):
    with pytest.raises(hm.FormulaError, match=r"Use hm\.fit_many"):
        hm.model("y1 ~ x + csw(a, b) | i", df)

    def sw(values):
        return 2 * values

    assert hm.model("y1 ~ sw(x) | i", df).exog_names == ["sw(x)"]


def test_a_familys_own_keywords_reach_it(df):
    fits = hm.fit_many("poisson(sw(n, t)) ~ x | j", df, split="female", exposure="w", cluster="j")
    assert_same(
        fits["poisson(t), female=1"],
        hm.model("poisson(t) ~ x | j", df, subset="female == 1", exposure="w").fit(cluster="j"),
    )
