"""Formulas mean what their authors mean: base levels, instruments, code, other dialects and limits."""

import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm
from tests.dense import Regression, assert_same_fit, dummies

PANEL = ("worker", "year")
ENGINES = ["formulaic", "patsy"]


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"worker": np.repeat(np.arange(100), 6), "year": np.tile(np.arange(6), 100)})
    df = df.assign(firm=rng.integers(8, size=600), treat=df.worker % 2, g=rng.choice(list("abc"), 600))
    df = df.assign(rel=df.year - 3, post=1 * (df.year >= 3), **{name: rng.normal(size=600) for name in "xzsu"})
    df["d"] = df.z + 0.5 * df.u + rng.normal(size=600)
    df["y"] = 3 + df.x + 2 * df.treat * df.post + rng.normal(size=100)[df.worker] + df.u
    return df.assign(offer=np.where(df.z > 0, "yes", "no"), took=1 * (df.d > 0))


def two_sls(y, regressors, instruments):
    return np.linalg.lstsq(instruments @ np.linalg.lstsq(instruments, regressors)[0], np.asarray(y))[0]


# Base levels beside absorbed effects


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("term", "base"),
    [
        ("C(rel, Treatment(-1)):treat", -1),
        ("treat:C(rel, Treatment(reference=0))", 0),
        ("C(rel):treat", -3),
        ("C(rel, levels=[1, -3, -2, -1, 0, 2]):treat", 1),
    ],
)
def test_an_event_study_keeps_its_base_period(df, engine, term, base):
    periods = [period for period in range(-3, 3) if period != base]
    right = Regression(
        df.y, np.column_stack([(df.rel == k) * df.treat for k in periods]), dummies(df, "worker", "year")
    )
    res = hm.model(f"y ~ {term} | worker + year", df, engine=engine).fit()
    np.testing.assert_allclose(res.params, right.params, atol=1e-7)
    np.testing.assert_allclose(res.bse, right.bse(), atol=1e-7)
    assert [(f"[{base}]" in name, why) for name, why in res.dropped.items()] == [(True, "the base level")]
    assert "the base level" in res.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ {} | worker + firm + year", "cmd"),
        ("y ~ {} | worker + year", "feiv"),
        ("censored(y, upper=7) ~ {} | worker + year", "tobit"),
        ("y ~ {} | worker + year + re(firm)", "reml"),
        ("y ~ {} + [d ~ z] | worker + year", "ols"),
    ],
)
@pytest.mark.filterwarnings("ignore:The variance of re")
def test_every_estimator_keeps_the_base_period(df, formula, method):
    df["firm"] = df.firm.where(df.worker < 50, df.worker % 8)
    made = {f"p{k + 3}": 1.0 * (df.rel == k) * df.treat for k in (-3, -2, 0, 1, 2)}
    term = "C(rel, Treatment(-1)):treat" if method != "feiv" else "treat + C(rel, Treatment(-1)):treat"
    plain = ("" if method != "feiv" else "treat + ") + " + ".join(made)
    one, two = (hm.model(formula.format(text), df.assign(**made)).fit(method) for text in (term, plain))
    assert_same_fit(one, two, rtol=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.filterwarnings("ignore:Dropped .* absorbed")
def test_two_crossed_categories_keep_the_sign(df, engine):
    res = hm.model("y ~ C(post):C(treat) | worker + year", df, engine=engine).fit()
    np.testing.assert_allclose(res.params, hm.model("y ~ post:treat | worker + year", df).fit().params)


def test_all_levels_stay_where_nothing_spans_the_margin(df):
    assert list(hm.model("y ~ g:x | worker", df).fit().params.index) == ["g[a]:x", "g[b]:x", "g[c]:x"]
    assert list(hm.model("y ~ g:x | worker[x]", df).fit().params.index) == ["g[b]:x", "g[c]:x"]


# Instruments


@pytest.mark.parametrize("engine", ENGINES)
def test_instruments_are_coded_with_the_regressors(df, engine):
    def params(formula):
        return hm.model(formula, df, engine=engine).fit().params

    offer, firms, ones = dummies(df, "offer"), dummies(df, "firm"), np.ones(len(df))
    np.testing.assert_allclose(params("y ~ 0 + x + [d ~ offer]"), two_sls(df.y, np.c_[df.x, df.d], np.c_[df.x, offer]))
    np.testing.assert_allclose(
        params("y ~ 0 + x + [d ~ 1 + z]"), two_sls(df.y, np.c_[df.x, df.d], np.c_[df.x, df.z, ones])
    )
    right = two_sls(
        df.y, np.c_[df.x, df.took, df.took * df.x, firms], np.c_[offer[:, 1], offer * df[["x"]].values, firms]
    )
    np.testing.assert_allclose(params("y ~ x + [C(took) + C(took):x ~ offer + offer:x] | firm"), right[:3])
    np.testing.assert_allclose(params("y ~ x + [took*x ~ offer*x] | firm"), right[:3])
    controls = dummies(df, "g", "firm")
    right = two_sls(df.y, np.c_[df.d, controls], np.c_[dummies(df, "g:offer"), controls])
    assert params("y ~ g + [d ~ offer:g] | firm")["d"] == pytest.approx(right[0])


@pytest.mark.parametrize("term", ["x:d", "d:x", "x*d"])
def test_a_term_has_one_role_in_any_order(df, term):
    with pytest.raises(hm.FormulaError, match="more than one"):
        hm.model(f"y ~ x + {term} + [d + d:x ~ z + z:x] | firm", df)


# Code


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "term",
    [
        "s.fillna(0):I(gappy > 0)",
        "I(isnative > 0)",
        "I(s.fillna(0) + (gappy > 0))",
        "np.where(gappy > 0, 1, 0)",
        "C(gappy > 0)",
        "I(text == 'p')",
        "I(gappy.isin([1, 2]) * x + s)",
        "I(gappy.fillna(isnative) > 0)",
        "I(np.log(sign) > 0)",
        "gappy.fillna(isnative).gt(0)",
        "np.log(sign).between(0, 1)",
        "(gappy > 0).astype(int)",
        "np.select([gappy > 0], [x], s)",
        "x.where(gappy > 0, 0)",
        "gappy.apply(lambda v: 1.0 if v > 0 else 0.0)",
        "np.digitize(gappy, [0])",
    ],
)
def test_a_missing_value_is_not_read_as_false(df, engine, term):
    gone = df.index % 5 == 0
    df = df.assign(gappy=df.z.mask(gone), isnative=df.z.mask(gone), sign=np.where(gone, -1, np.exp(df.z)))
    df["text"] = np.where(gone, " ", np.where(df.z > 0, "p", "q"))
    np.testing.assert_array_equal(hm.model(f"y ~ {term} | firm", df, engine=engine).fit().sample.mask, ~gone)


@pytest.mark.parametrize(
    "term", ["np.where(gappy.isna(), 0, gappy > 0)", "I(gappy.fillna(0) > 0)", "I(text == '')", "I(1.0 * text.isna())"]
)
def test_code_that_handles_missing_values_keeps_their_rows(df, term):
    gone = df.index % 5 == 0
    df = df.assign(gappy=df.z.mask(gone), text=np.where(gone, "", "p"))
    made = gone if "text" in term else df.gappy > 0
    assert_same_fit(hm.model(f"y ~ {term}", df).fit(), hm.model("y ~ made", df.assign(made=made)).fit())


@pytest.mark.parametrize(
    "term",
    [
        "np.where(gappy.notna(), gappy, other)",
        "np.where(treat == 1, gappy, 0)",
        "I(x / gappy.std())",
        "gappy.replace(np.nan, 0)",
        "gappy.apply(lambda v: 0 if pd.isna(v) else v)",
        "gappy.groupby(firm).transform('mean')",
        "I(1 * text.str.contains('p', na=False))",
        "I(1 * (gappy.notna() & (gappy > 0)))",
        "I(x / s[flag].mean())",
        "x.where(flag, 0)",
        "x.mask(flag)",
        "I(1 * (firm.astype(str) == '1'))",
        "I(np.arange(8)[firm] ** 2)",
    ],
)
def test_code_equals_a_column_made_beforehand(df, term):
    df = df.assign(gappy=df.z.mask(df.index % 5 == 0), other=df.s.mask(df.index % 3 == 0), flag=df.u > 0)
    df["text"] = pd.Series(np.where(df.z > 0, "p", "q")).mask(df.gappy.isna())
    made = eval(term, {"np": np, "pd": pd, "I": lambda value: value}, dict(df.items()))
    assert_same_fit(hm.model(f"y ~ {term}", df).fit(), hm.model("y ~ made", df.assign(made=made)).fit())


@pytest.mark.parametrize("engine", ENGINES)
def test_a_base_period_without_rows_is_not_silently_replaced(df, engine):
    formula = "y ~ C(rel, Treatment(-1)):treat | worker + year"
    with pytest.raises(hm.DataError, match=r"base level -1 .* is not in the sample"):
        hm.model(formula, df, subset="rel != -1", engine=engine)
    with pytest.warns(hm.HDFEWarning) as caught:
        hm.model(formula, df, subset="rel != -1 or treat == 0", engine=engine).fit()
    assert any("[2]:treat: the base level in effect" in str(item.message) for item in caught)


def test_a_missing_value_is_not_false_in_a_lag_or_a_slope(df):
    df["gappy"] = df.z.mask(df.index % 5 == 0)
    assert hm.model("y ~ x | firm[I(gappy > 0)]", df).fit().nobs == df.gappy.count()
    lags = (hm.model(f"y ~ {term}", df, panel=PANEL).fit().nobs for term in ("L(gappy > 0)", "L(gappy)"))
    assert len(set(lags)) == 1


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64"])
def test_long_ids_stay_exact_in_code(df, dtype):
    df["long"] = (df.firm + 10**17).astype(dtype)
    assert hm.model("y ~ x", df, subset=f"long == {10**17 + 1}").fit().nobs == (df.firm == 1).sum()
    assert_same_fit(hm.model("y ~ I(long % 2)", df).fit(), hm.model("y ~ I(firm % 2)", df).fit())


def test_not_of_zeros_and_ones_is_logical(df):
    assert_same_fit(hm.model("y ~ I(~treat)", df).fit(), hm.model("y ~ I(1 - treat)", df).fit())


def test_a_lambda_may_reuse_a_columns_name(df):
    assert_same_fit(hm.model("y ~ x.apply(lambda x: x * x)", df).fit(), hm.model("y ~ I(x**2)", df).fit())


@pytest.mark.parametrize(
    "condition",
    ["x > @cut", "firm == [1, 2, 3]", "firm != @few", "index < 300", "g in @letters", "abs(x) < 1 & z > @df.s"],
)
def test_subset_reads_as_query_does(df, condition):
    cut, few, letters = 0.3, [1, 2], ["a", "b"]  # noqa: F841
    df.index = df.index[::-1]
    pd.testing.assert_index_equal(hm.model("y ~ x", df, subset=condition).fit().resid.index, df.query(condition).index)


@pytest.mark.parametrize("code", ["educ != 2", "educ == 2 | x > 1", "educ > 0", "educ in [0, 1]", "educ.isin([1])"])
def test_value_labels_are_not_compared_with_codes(df, code, tmp_path):
    labels = {"educ": {0: "low", 1: "mid", 2: "high"}}
    df.assign(educ=df.firm % 3).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.raises(hm.DataError, match=r"'educ' holds text.*convert_categoricals"):
        hm.model("y ~ x", pd.read_stata(tmp_path / "a.dta"), subset=code)


def test_ordered_takes_an_ordered_categorical():
    df = hm.simulate(400, 20)
    df["degree"] = pd.Categorical.from_codes(df.educ, ["low", "mid", "high"], ordered=True)
    one, two = (hm.model(f"lnw ~ [ordered({name}) ~ father] | re(worker)", df).fit() for name in ("degree", "educ"))
    assert_same_fit(one, two)
    with pytest.raises(hm.DataError, match="no order"):
        hm.model("lnw ~ [ordered(degree) ~ father] | re(worker)", df.assign(degree=df.degree.cat.as_unordered()))


# Other dialects


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x + x:x", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("g:x:x", r"I\(x\*\*2\)"),
        ("y.shift(1)", r"L\(y\)"),
        ("I(x.diff() > 0)", r"D\(x\)"),
    ],
)
def test_what_may_be_meant_otherwise_warns(df, term, message):
    with pytest.warns(hm.HDFEWarning, match=message):
        hm.model(f"y ~ {term} | worker", df, panel=PANEL)


def test_the_outcome_among_its_regressors_warns(df):
    with pytest.warns(hm.HDFEWarning, match="outcome y is also among the regressors"):
        hm.model("y ~ x + y | worker", df)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ firm[year] | worker", r"goes behind it"),
        ("y ~ Intercept + x | worker", "Rename it"),
        ("y ~ x + (1|firm/worker)", r"re\(firm\) \+ re\(firm:worker\)"),
        ("y ~ x | re(firm/worker)", r"re\(firm\) \+ re\(firm:worker\)"),
        ("y ~ x + (x|firm)", "no random slopes"),
        ("y + d ~ x", "several outcomes"),
        ("y ~ i.g", r"C\(g\)"),
        ("y ~ ib2.firm", r"C\(firm, Treatment\(2\)\)"),
        ("y ~ L2.x", r"L\(x, 2\)"),
        ("y ~ D2.x", r"D\(D\(x\)\)"),
        ("y ~ l(x)", r"L\(x\)"),
        ("y ~ lag(x)", r"L\(x\)"),
        ("y ~ x/100", r"I\(x / 100\)"),
        ("y ~ x z", "backticks"),
    ],
)
def test_habits_get_their_translation(df, formula, message):
    with pytest.raises(hm.HDFEError, match=message):
        hm.model(formula, df.assign(Intercept=df.z), panel=PANEL)


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ("factor(firm)", "C(firm)"),
        ("ln(w)", "np.log(w)"),
        ("sqrt(w)", "np.sqrt(w)"),
        ("C(class)", "C(firm)"),
        ("F(x)", "L(x, -1)"),
    ],
)
def test_habits_that_just_work(df, habit, ours):
    df = df.assign(w=np.exp(df.z), **{"class": df.firm})
    assert_same_fit(*(hm.model(f"y ~ {term}", df, panel=PANEL).fit() for term in (habit, ours)))


@pytest.mark.parametrize("formula", ["y ~ x", "censored(y, upper=5) ~ x", "y ~ x | re(worker)"])
def test_vcov_points_to_cov_type(df, formula):
    with pytest.raises(TypeError, match="cov_type"):
        hm.model(formula, df).fit(vcov="hetero")


# Names


def test_any_spelling_finds_a_term(df):
    res = hm.model("y ~ I(x**2) + z:g + L(s, 1) + np.exp(u) | worker:firm", df, panel=PANEL).fit()
    spellings = {"I(x**2)": "I(x ** 2)", "g[b]:z": "z:g[b]", "L(s)": "L(s, 1)", "exp( u )": "np.exp(u)"}
    for typed, name in spellings.items():
        assert res.t_test(f"2 * {typed} = 0").effect[0] == 2 * res.params[name]
        assert hm.table([res], keep=typed, rename={typed: "found"}).as_frame().index[0] == "found"
    assert res.effects["firm ^ worker"].name == "worker:firm"
    assert "square" in res.variance_decomposition(groups={"square": "I(x**2)"}).shares


@pytest.mark.parametrize(
    ("one", "two"),
    [("x:z | firm", "z:x | firm"), ("L(x,2)", "L(x, 2)"), ("x | worker:firm", "x | firm:worker"), ("g", "C(g)")],
)
def test_two_spellings_share_a_table_row(df, one, two):
    first, second = (hm.model(f"y ~ {right}", df, panel=PANEL).fit() for right in (one, two))
    assert hm.table([first, second]).as_text() == hm.table([first, first]).as_text()


# Limits


def wide(df, values):
    return df.join(pd.DataFrame(values).add_prefix("v"))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(f"v{i}" for i in range(25)), "over 10,000 terms"),
        (f"({' + '.join(f'v{i}' for i in range(25))})**25", "over 10,000 terms"),
        ("C(v0 + 0):C(v1 + 0)", "too many for dummies"),
        ("C(center(v0)):C(center(v1))", "too many for dummies"),
        (":".join(f"C(v{i} > 450)" for i in range(9)), "crosses over"),
        ("I(" + " + ".join(["x"] * 400) + ")", "over 250 operations"),
        ("I(" + " + ".join(["x"] * 40_000) + ")", "over 250 operations"),
        ("I(" * 400 + "x" + ")" * 400, "nest over"),
        ("x + " * 200_000 + "x", "characters"),
    ],
    ids=lambda text: text[:30],
)
def test_past_a_limit_is_refused(df, terms, message):
    with pytest.raises(hm.HDFEError, match=message):
        hm.model(f"y ~ {terms}", wide(df, np.random.default_rng(0).integers(0, 900, (len(df), 25))))


def test_large_formulas_below_the_limits_are_read(df):
    df = wide(df, np.random.default_rng(0).random((len(df), 3000)))
    assert len(hm.model("y ~ " + " + ".join(f"v{i}" for i in range(3000)), df).exog_names) == 3001
    total = hm.model("y ~ I(" + " + ".join(f"v{i}" for i in range(240)) + ")", df).fit()
    assert_same_fit(
        total, hm.model("y ~ total", df.assign(total=df.filter(regex="^v").iloc[:, :240].sum(axis=1))).fit()
    )
    assert hm.model("y ~ x", df, subset=" | ".join(f"(worker == {2 * i})" for i in range(500))).fit().nobs == 300
