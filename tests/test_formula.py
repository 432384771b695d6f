import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hdfe_models as hm
from hdfe_models.formula.parser import parse
from hdfe_models.models import registry
from tests.dense import assert_same_fit

PANEL = ("worker", "year")


def test_effects_are_read():
    effects = parse("y ~ x | a + a^b + `c d`[s] + e[[s]] + re(f:g)").effects
    assert [effect.name for effect in effects] == ["a", "a:b", "c d", "c d[s]", "e[s]", "f:g"]
    assert [effect.random for effect in effects] == [False] * 5 + [True]


@pytest.mark.parametrize(
    "text", ["y ~ x + [d ~ z + q] | a", "y ~ [d ~ z + q] + x | a", "y ~ x | a | d ~ z + q", "y ~ x | d ~ z + q"]
)
def test_instruments_are_read(text):
    formula = parse(text)
    assert (formula.regressors, formula.endogenous, formula.instruments) == ("x", "d", "z + q")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lnw ~ x^2 | firm", r"I\(x\*\*2\)"),
        ("lnw ~ x**2", r"I\(x\*\*2\)"),
        ("lnw ~ I(age^3)", r"I\(age\*\*3\)"),
        ("lnw ~ np.log(age)^2", r"I\(np.log\(age\)\*\*2\)"),
        ("lnw ~ x + (1 | firm)", r"re\(firm\)"),
        ("lnw ~ x + re(firm)", "behind the bar"),
        ("lnw ~ tenur", "Did you mean 'tenure'"),
        ("lnw ~ np.log(agee)", "Did you mean 'age'"),
        ("lnw ~ x | frim", "Did you mean 'firm'"),
        ("lnw ~ x | C(firm)", "without C"),
        ("lnw ~ x | firm | year", "too many"),
        ("lnw | firm", "needs an outcome"),
        ("lnw + x ~ age", "one term"),
        ("lnw ~ (x", "never closed"),
        ("lnw ~ x +", "no term"),
        ("lnw ~ nothing(x)", "nothing"),
        ("lnw ~ L(x)", "panel="),
        ("lnw ~ x + [x ~ z]", "more than one"),
        ("censored(lnw) ~ x", "a limit"),
        ("lnw ~ x | re(firm[x])", "random slopes"),
        ("lnw ~ x | firm + re(firm)", "both fixed and random"),
    ],
)
def test_bad_formulas_name_the_remedy(small, text, message):
    with pytest.raises(hm.HDFEError, match=message) as caught:
        hm.model(text, small)
    assert isinstance(caught.value, ValueError)
    assert "\x1b" not in str(caught.value)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms",
    [
        "x + C(educ) + np.log(age)",
        "x * C(educ) + I(age**2)",
        "0 + C(educ) + x",
        "(x + age + z)**2",
        "x + C(educ, Treatment(1))",
    ],
)
def test_regressors_agree_with_statsmodels(small, engine, terms):
    ours, theirs = hm.model(f"lnw ~ {terms}", small, engine=engine).fit(), smf.ols(f"lnw ~ {terms}", small).fit()
    np.testing.assert_allclose(np.sort(ours.params), np.sort(theirs.params), rtol=1e-8)
    np.testing.assert_allclose(np.sort(ours.bse), np.sort(theirs.bse), rtol=1e-8)
    assert ours.llf == pytest.approx(theirs.llf)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_odd_names_and_local_functions(small, engine):
    def twice(values):
        return 2 * values

    df = small.rename(columns={"x": "años de estudio", "firm": "firm id", "age": "class", "tenure": "job.years"})
    text = "lnw ~ twice(`años de estudio`) + class + job.years | `firm id`"
    res, plain = (
        hm.model(text, df, engine=engine).fit(cluster="firm id"),
        hm.model("lnw ~ x + age + tenure | firm", small).fit(),
    )
    np.testing.assert_allclose(res.params[["twice(años de estudio)", "class", "job.years"]] * [2, 1, 1], plain.params)
    assert twice(1) == 2


def test_callers_arrays_and_constants(small):
    noise, power = small.z.to_numpy(), 2
    res = hm.model("lnw ~ noise + I(age**power) | firm", small).fit()
    assert_same_fit(res, hm.model("lnw ~ z + sq | firm", small.assign(sq=small.age**power, z=noise)).fit())


def test_code_sees_rows_in_the_callers_order(small):
    df = small.sample(frac=1, random_state=0)
    res = hm.model("lnw ~ I(x.cumsum()) | worker", df, singletons="keep").fit()
    assert_same_fit(res, hm.model("lnw ~ c | worker", df.assign(c=df.x.cumsum()), singletons="keep").fit())


def test_undefined_terms_are_missing_and_filled_ones_are_not(small):
    assert hm.model("lnw ~ np.sqrt(x)", small).fit().sample.dropped == {"missing": (small.x < 0).sum()}
    assert hm.model("lnw ~ I(x.fillna(0))", small.assign(x=small.x.mask(small.x < 0))).fit().nobs == len(small)


def lagged(df, column, periods):
    return df[["worker", "year"]].merge(df.assign(year=df.year + periods), how="left")[column].to_numpy()


def test_lags_go_by_time_value_before_any_filter(small):
    df = small.sample(frac=1, random_state=1)
    res = hm.model("lnw ~ L(lnw) + L(x,2) + D(z) + I(L(x)**2) | firm", df, panel=PANEL, subset="year >= 2004").fit()
    manual = df.assign(
        a=lagged(df, "lnw", 1), b=lagged(df, "x", 2), c=df.z - lagged(df, "z", 1), d=lagged(df, "x", 1) ** 2
    )
    assert_same_fit(res, hm.model("lnw ~ a + b + c + d | firm", manual[manual.year >= 2004]).fit())
    assert list(res.params.index) == ["L(lnw)", "L(x,2)", "D(z)", "I(L(x) ** 2)"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda year: pd.to_datetime(year.astype(str) + "-12-31"),
        lambda year: pd.to_datetime(year.astype(str)).dt.date,
        lambda year: pd.PeriodIndex.from_ordinals(year.to_numpy(), freq="Q"),
        lambda year: year.astype(float),
        lambda year: year.astype("category"),
    ],
)
def test_kinds_of_time(small, convert):
    expected = hm.model("lnw ~ L(x) | firm", small, panel=PANEL).fit()
    assert_same_fit(hm.model("lnw ~ L(x) | firm", small.assign(year=convert(small.year)), panel=PANEL).fit(), expected)


def test_time_without_a_plain_step(small):
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta((small.year - 2000) * 100, unit="D")
    with pytest.raises(hm.DataError, match="to_period"):
        hm.model("lnw ~ L(x)", small.assign(year=days), panel=PANEL)
    biennial = small.assign(year=2 * small.year)
    with pytest.raises(hm.DataError, match="give the step"):
        hm.model("lnw ~ L(x)", biennial, panel=PANEL)
    assert_same_fit(
        hm.model("lnw ~ L(x)", biennial, panel=(*PANEL, 2)).fit(), hm.model("lnw ~ L(x)", small, panel=PANEL).fit()
    )


def test_repeated_period_gives_an_example(small):
    row = small.iloc[[7]]
    with pytest.raises(hm.DataError, match=f"worker={row.worker.item()}, year={row.year.item()}"):
        hm.model("lnw ~ L(x)", pd.concat([small, row]), panel=PANEL)


def test_registry(small, monkeypatch):
    monkeypatch.setattr(registry, "_registered", list(registry._registered))
    kinds = [hm.model(text, small) for text in ("lnw ~ x", "censored(lnw, upper=cap) ~ x", "lnw ~ x | re(firm)")]
    assert [type(kind) for kind in kinds] == [hm.FixedEffects, hm.Censored, hm.RandomEffects]

    @hm.register_model
    class Pooled(hm.FixedEffects):
        @classmethod
        def handles(cls, formula):
            return not formula.effects

    assert type(hm.model("lnw ~ x", small)) is Pooled
    assert type(hm.model("lnw ~ x | firm", small)) is hm.FixedEffects
    with pytest.raises(hm.FormulaError, match=r"hm\.model"):
        hm.FixedEffects.from_formula("lnw ~ x | re(firm)", small)
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        hm.model("lnw ~ x", small, weight="w")


def test_poly_is_the_same_under_both_engines(small):
    one, two = (hm.model("lnw ~ poly(x, 2) | firm", small, engine=engine).fit() for engine in ("formulaic", "patsy"))
    assert_same_fit(one, two)
    np.testing.assert_allclose(two.predict(small.head()), one.predict(small.head()))


def test_lags_that_new_data_lacks_predict_nan(small):
    res = hm.model("lnw ~ L(x) | job", small, panel=PANEL).fit()
    assert res.predict(small[small.year == 2003]).isna().all()


def trim(values):
    return values.where((values - values.mean()).abs() < 1.5 * values.std())


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    ("template", "code"),
    [
        ("{} ~ x", "trim(lnw)"),
        ("lnw ~ z + {}", "x.shift(1)"),
        ("lnw ~ {}:z", "x.groupby(firm).transform('mean')"),
        ("lnw ~ I({} * z)", "np.log(age).diff()"),
        ("lnw ~ poly({}, 2)", "trim(x)"),
        ("lnw ~ I(center(z) * {})", "trim(x)"),
        ("lnw ~ C({})", "pd.qcut(x, 3)"),
        ("lnw ~ {}", "x.groupby(firm).rolling(2).mean()"),
    ],
)
def test_code_that_looks_across_rows_equals_a_column_made_beforehand(small, engine, template, code):
    df = small.reset_index(drop=True)
    made = eval(code, globals(), dict(df.items()))
    df["made"] = made.droplevel(0) if made.index.nlevels > 1 else made
    one, two = (
        hm.model(template.format(own) + " | worker", df, subset="z > -0.5", engine=engine).fit()
        for own in (code, "made")
    )
    assert_same_fit(one, two)
    assert [name.replace(code, "made") for name in one.params.index] == list(two.params.index)
    pd.testing.assert_series_equal(one.fittedvalues, two.fittedvalues)


def test_a_term_that_keeps_losing_rows_is_an_error(small):
    with pytest.raises(hm.DataError, match="Compute it as a column"):
        hm.model("lnw ~ np.sqrt(center(x))", small)


@pytest.mark.parametrize(
    "subset",
    [
        "age > 30 & woman",
        "tenure > 1 | woman",
        "age > 30 & female == 1",
        "(age > 30) & ~woman",
        "25 <= age < 40 and not woman or x > 1",
        "year in [2002, 2003] & educ not in (0,)",
        "label == 'a & b' | x > 0",
    ],
)
def test_subset_reads_as_query_does(small, subset):
    df = small.assign(woman=small.female == 1, label=np.where(small.z > 0, "a & b", "c"))
    pd.testing.assert_index_equal(hm.model("lnw ~ x", df, subset=subset).fit().resid.index, df.query(subset).index)


def test_ambiguous_conditions_are_errors(small):
    with pytest.raises(hm.FormulaError, match="true or false"):
        hm.model("lnw ~ x", small, subset="age & female")
    with pytest.raises(hm.FormulaError, match="in brackets"):
        hm.model("lnw ~ I(age > 30 & female)", small)
