"""Inputs that users bring, tried on every model class."""

import io
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hdfe_models as hm
from tests import dense
from tests.dense import assert_same_fit

KINDS = {
    "ols": ("lnw ~ {x} | {effects}", "worker + firm"),
    "tobit": ("censored(lnw, upper=cap) ~ {x} | {effects}", "worker + firm"),
    "fils": ("censored(lnw, upper=cap) ~ {x} | {effects}", "worker + firm"),
    "ppml": ("poisson(np.exp(lnw) * (lnw < cap)) ~ {x} | {effects}", "worker + firm"),
    "reml": ("lnw ~ {x} | {effects} + re(job)", "worker + firm"),
    "ifgls": ("lnw ~ {x} | {effects}", "re(worker) + re(firm)"),
}
pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* censored throughout")


@pytest.fixture(params=KINDS)
def fit(request):
    template, default = KINDS[request.param]

    def run(df, x="x + tenure", effects=default, fit=None, **keywords):
        return hm.model(template.format(x=x, effects=effects), df, **keywords).fit(request.param, **(fit or {}))

    run.method, run.effects = request.param, default
    return run


def test_redundant_effects_change_nothing(small, fit):
    df = small.assign(industry=small.firm % 3)
    if fit.method == "ifgls":
        pairs = [("re(worker) + firm + industry", "re(worker) + firm")]
    else:
        pairs = [("worker + firm + industry", "worker + firm"), ("worker + firm + worker:firm", "worker:firm")]
    for redundant, lean in pairs:
        for keywords in ({}, {"cluster": "worker"}):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The variance of re")
                one, two = (fit(df, "x", effects, keywords) for effects in (redundant, lean))
            if fit.method == "fils":  # other effects give other draws
                assert one.df_resid == two.df_resid
                np.testing.assert_allclose(one.params, two.params, atol=0.7 * two.bse.max())
            else:
                assert_same_fit(one, two, 1e-5)


def test_nested_effects_still_add_up(small):
    res = hm.model("lnw ~ x | worker + firm + worker:firm", small).fit()
    used = small[res.sample.mask]
    np.testing.assert_allclose(res.predict(used), res.fittedvalues, atol=1e-8)
    quality = res.effects["firm^worker"][pd.MultiIndex.from_frame(used[["worker", "firm"]])].to_numpy()
    assert pd.Series(quality).groupby(used.firm.to_numpy()).mean().std() < 1e-8


def two_groups(df):
    return pd.concat([df, df.assign(worker=df.worker + 1000, firm=df.firm + 1000, x=-df.x)], ignore_index=True)


def test_each_mobility_group_frees_a_parameter(small, fit):
    df = two_groups(small)
    res = fit(df)
    used = df[res.sample.mask]
    absorbed = np.ones((len(used), 1)) if fit.method == "ifgls" else dense.dummies(used, "worker", "firm")
    assert res.df_resid == len(used) - 2 - np.linalg.matrix_rank(absorbed)


def test_wald_test_keeps_the_cluster_degrees_of_freedom(small, fit):
    res = fit(small, fit={"cluster": "worker"})
    test = res.wald_test("x = 0")
    assert test.df_denom == small.worker[res.sample.mask].nunique() - 1
    np.testing.assert_allclose([test.statistic, test.pvalue], [res.tvalues["x"] ** 2, res.pvalues["x"]])


def test_few_clusters_and_one(small, fit):
    with pytest.warns(hm.HDFEWarning) as caught:
        fit(small, fit={"cluster": "job"})
    assert any("only 5 clusters" in str(warning.message) for warning in caught)
    with pytest.raises(hm.DataError, match="one cluster"):
        fit(small.assign(all=1), fit={"cluster": "all"})


@pytest.mark.parametrize("regressors", ["0 + x", "x + z"])
def test_indefinite_multiway_covariance_is_repaired(regressors):
    a, b = np.indices((20, 20)).reshape(2, -1)
    df = pd.DataFrame(
        {"a": a, "b": b, "x": 1 + np.sin(a) / 100, "z": np.cos(a * b), "y": (-1.0) ** (a + b) + np.sin(b) / 1000}
    )
    with pytest.warns(hm.HDFEWarning, match="positive semi-definite"):
        res = hm.model(f"y ~ {regressors}", df).fit(cluster=["a", "b"])
    assert (res.bse > 0).all()
    assert np.linalg.eigvalsh(res.cov_params()).min() > -1e-12


def test_order_of_rows_and_effects(medium, fit):
    one = fit(medium, fit={"cluster": "firm"})
    two = fit(
        medium.sample(frac=1, random_state=0),
        effects=" + ".join(fit.effects.split(" + ")[::-1]),
        fit={"cluster": "firm"},
    )
    assert_same_fit(one, two, 1e-6)
    pd.testing.assert_series_equal(one.effects["firm"], two.effects["firm"], atol=1e-5)
    pd.testing.assert_series_equal(one.resid, two.resid.sort_index(), atol=1e-5)


def test_hash_seed_and_thread_count():
    script = """
import warnings, hdfe_models as hm
warnings.simplefilter("ignore")
df = hm.simulate(6000, 700, 6, move=0.3).astype({"worker": str})
linear, random = "lnw ~ x | worker + firm", "lnw ~ x | re(worker) + re(firm)"
counts = "poisson(np.floor(np.exp(lnw - 1))) ~ x | worker + firm"
for text in (linear, "censored(lnw, upper=cap) ~ x | worker + firm", random, counts):
    res = hm.model(text, df).fit(cluster="firm")
    print(res.params["x"], res.bse["x"])
"""
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", script],
            env=os.environ | {"PYTHONHASHSEED": count, "NUMBA_NUM_THREADS": count},
            text=True,
        )
        for count in ("1", "3")
    ]
    np.testing.assert_allclose(*(np.loadtxt(io.StringIO(text)) for text in outputs), rtol=1e-6)


def test_singletons_are_pruned_until_stable(small):
    chain = small.iloc[:5].assign(worker=[900, 900, 901, 901, 902], firm=[small.firm[0], 900, 900, 901, 901])
    df = pd.concat([small, chain], ignore_index=True)
    res = hm.model("lnw ~ x | worker + firm", df).fit()
    kept = dense.without_singletons(df, "worker", "firm")
    assert list(res.sample.rows) == list(kept.index)
    assert res.sample.dropped == {"singletons": len(df) - len(kept)}
    assert f"singletons: {len(df) - len(kept)}" in res.summary().as_text().replace("\n", " ")
    with pytest.raises(hm.DataError, match="singletons='keep'"):
        hm.model("lnw ~ x | worker + firm", chain)


def test_frequency_weights_equal_the_expanded_data(small, fit):
    df = pd.concat([small, small.iloc[:1].assign(worker=900, n=3, lnw=0.5)], ignore_index=True)
    expanded = df.loc[df.index.repeat(df.n)]
    for keywords in ({}, {"cov_type": "HC1"}, {"cluster": "worker"}, *[{"cov_type": "HC3"}] * (fit.method == "ols")):
        one, two = fit(df, freq_weights="n", weights="w", fit=keywords), fit(expanded, weights="w", fit=keywords)
        assert 900 in one.effects["worker"].index
        assert_same_fit(one, two, 1e-6)
    for name in ("scale", "rsquared", "rsquared_adj", "rsquared_within", "llf", "aic"):
        assert getattr(one, name, 0) == pytest.approx(getattr(two, name, 0), rel=1e-6)


def test_weights(small, fit):
    res = fit(small.assign(w=small.w.mask(small.index < 9, 0)), weights="w")
    assert res.sample.dropped["zero weight"] == 9
    assert_same_fit(res, fit(small.iloc[9:], weights=small.w.to_numpy()[9:]))
    for bad, word in ((-1, "negative"), (np.inf, "infinite")):
        with pytest.raises(hm.DataError, match=f"{word} in 2 rows"):
            fit(small.assign(w=small.w.mask(small.index < 2, bad)), weights="w")
    with pytest.raises(hm.DataError, match="whole numbers"):
        fit(small, freq_weights="w")


@pytest.mark.parametrize(
    "column",
    [
        lambda df: df.firm.astype(float),
        lambda df: df.firm.astype("Int64"),
        lambda df: df.firm.astype(str).astype(object),
        lambda df: df.firm.astype("category"),
        lambda df: pd.to_datetime(df.firm, unit="D"),
    ],
)
def test_missing_ids_are_dropped_and_counted(small, fit, column):
    res = fit(small.assign(firm=column(small).mask(small.index < 4)))
    assert res.sample.dropped["missing"] == 4
    assert_same_fit(res, fit(small.iloc[4:]), 1e-6)


def test_missing_cluster_weight_or_part_of_a_match(small, fit):
    holes = small.assign(c=small.worker.mask(small.index < 4), w=small.w.mask(small.index.isin([10, 11])))
    res = fit(holes, weights="w", fit={"cluster": "c"})
    assert res.sample.dropped["missing"] == 6
    assert_same_fit(res, fit(holes.dropna(), weights="w", fit={"cluster": "worker"}))
    assert hm.model("lnw ~ x | c:firm", holes).fit().sample.dropped["missing"] == 4
    with pytest.raises(hm.DataError, match="w is missing in 2 rows"):
        fit(holes, weights="w", missing="raise")


def test_infinities_name_the_term(small, fit):
    with pytest.raises(hm.DataError, match=rf"np.log\(tenure\) is infinite in {(small.tenure == 0).sum()} rows"):
        fit(small, "np.log(tenure)")
    with pytest.raises(hm.DataError, match="x is infinite in 3 rows"):
        fit(small.assign(x=small.x.mask(small.index < 3, -np.inf)))


def test_indexes(small, fit):
    expected = fit(small)
    for df in (small.set_axis(np.arange(len(small)) // 7), small.set_index(["worker", "year"])):
        res = fit(df)
        assert_same_fit(res, expected)
        assert res.resid.index.equals(df.index[expected.sample.mask])
        np.testing.assert_allclose(res.resid, expected.resid)


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: "id" + ids.astype(str),
        lambda ids: pd.Categorical(ids, categories=range(500, -1, -1)),
        lambda ids: pd.to_datetime(ids, unit="D"),
        lambda ids: ids / 4,
        lambda ids: ids + 2**62,
        lambda ids: ids.astype("uint64") * 10**9 + 2**63,
        lambda ids: ids.astype("int64[pyarrow]") + 2**60,
        lambda ids: (ids - 100).astype("int8"),
    ],
)
def test_kinds_of_id(small, fit, convert):
    res, expected = fit(small.assign(worker=convert(small.worker), firm=convert(small.firm))), fit(small)
    assert_same_fit(res, expected, 1e-6)
    np.testing.assert_allclose(np.sort(res.effects["firm"]), np.sort(expected.effects["firm"]), atol=1e-6)


@pytest.mark.parametrize("library", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_pyarrow(small, fit, library):
    df = small.assign(
        worker=(small.worker + 2**60).astype("Int64").mask(small.index < 2),
        firm="f" + small.firm.astype(str),
        x=small.x.mask(small.index == 20),
        tall=(small.z > 0).astype("boolean").mask(small.index == 30),
        kind=pd.Categorical(np.array(["a", "b", "c"])[small.year % 3]),
    )
    res, expected = (fit(data, "x + tall + kind", fit={"cluster": "worker"}) for data in (library(df), df))
    assert_same_fit(res, expected)
    assert list(res.params.index[-3:]) == ["tall", "kind[T.b]", "kind[T.c]"]
    assert res.sample.dropped["missing"] == 4


def test_kinds_of_number(small, fit, tmp_path):
    df = small.assign(x=(small.x * 8).round(), tall=small.z > 0)
    text = "x + tall + I(age**2)"
    expected = fit(df.astype({"tall": float, "age": float}), text)
    df.astype({"x": "int8", "age": "int8"}).to_stata(tmp_path / "panel.dta", write_index=False)
    for variant in (
        df.astype({"x": "int8", "age": "int8"}),
        df.astype({"x": "float32", "age": "float16"}),
        df.convert_dtypes(),
        df.convert_dtypes(dtype_backend="pyarrow"),
        df.astype({"x": object}),
        pd.read_stata(tmp_path / "panel.dta"),
    ):
        assert_same_fit(fit(variant, text), expected)


@pytest.mark.parametrize("bad", ["1,25", "."])
@pytest.mark.parametrize(("column", "term"), [("x", "x"), ("lnw", "x"), ("w", "np.log(w)")])
def test_numbers_stored_as_text(small, fit, column, term, bad):
    df = small.assign(**{column: small[column].astype(str).mask(small.index == 5, bad)})
    with pytest.raises(hm.DataError, match=f"'{column}' holds numbers stored as text, such as '{bad}'"):
        fit(df, term)


def test_huge_categorical_is_refused(medium, fit):
    for term, df in (
        ("C(worker)", medium),
        ("name", medium.assign(name="w" + medium.worker.astype(str))),
        ("C(job):C(firm)", medium),
    ):
        with pytest.raises(hm.DataError, match="behind the bar"):
            fit(df, term, "re(firm)" if fit.method == "ifgls" else "firm")


def test_absorbed_regressors_are_named(small, fit):
    effects = "worker + year + re(firm)" if fit.method == "ifgls" else "worker + year"
    with pytest.warns(hm.HDFEWarning) as caught:
        res = fit(small.assign(twice=2 * small.x, age=small.age / 7 + 1e6), "x + age + female + twice", effects)
    assert any("age, female: absorbed" in str(warning.message) for warning in caught)
    assert list(res.params.index) == res.model.exog_names == ["x"]
    assert res.dropped["twice"].startswith("collinear")


def test_scale_and_mean_do_not_matter(small, fit):
    df = small.assign(x=(small.x * 1024).round() / 1024)
    res, expected = fit(df.assign(x=df.x + 1e9, tenure=df.tenure * 1e-8)), fit(df)
    assert not res.dropped
    tolerance = 0.7 * expected.bse.max() if fit.method == "fils" else 1e-7
    np.testing.assert_allclose(
        res.params[["x", "tenure"]] * [1, 1e-8], expected.params[["x", "tenure"]], atol=tolerance
    )
    np.testing.assert_allclose(
        res.bse[["x", "tenure"]] * [1, 1e-8], expected.bse[["x", "tenure"]], rtol=0.05 if fit.method == "fils" else 1e-6
    )


@pytest.mark.parametrize("effects", ["", "| firm"])
def test_ill_conditioned_polynomial(medium, effects):
    df = medium.assign(born=medium.year - medium.age)
    raw = hm.model(f"lnw ~ born + I(born**2) + I(born**3) {effects}", df).fit(cov_type="HC1")
    centred = hm.model(f"lnw ~ born + I(born**2) + I(born**3) {effects}", df.assign(born=df.born - 1970)).fit(
        cov_type="HC1"
    )
    np.testing.assert_allclose(
        [raw.params.iloc[-1], raw.bse.iloc[-1]], [centred.params.iloc[-1], centred.bse.iloc[-1]], rtol=1e-6
    )


def test_predict_on_the_fitting_data(small, fit):
    res = fit(small, "poly(x, 2) + center(tenure) + C(year)", weights="w")
    used = small[res.sample.mask]
    np.testing.assert_allclose(res.predict(used), res.fittedvalues, atol=1e-7)
    as_floats = used.iloc[:3].astype({"worker": float, "firm": float, "year": float})
    pd.testing.assert_series_equal(res.predict(as_floats), res.fittedvalues.iloc[:3], check_names=False, atol=1e-7)


def test_predict_where_nothing_is_known(small, fit):
    df = two_groups(small)
    res = fit(df, "x + C(year)")
    row = df[res.sample.mask].iloc[:1]
    with pytest.warns(hm.HDFEWarning, match="unseen category"):
        assert res.predict(row.assign(year=1900)).isna().all()
    if fit.method == "ifgls":
        blup = res.effects["firm"][row.firm.item()]
        assert res.predict(row.assign(firm=-5)).item() == pytest.approx(res.predict(row).item() - blup)
        return
    for firm, message in ((-5, "unseen level"), (row.firm + 1000, "mobility groups")):
        with pytest.warns(hm.HDFEWarning, match=message):
            assert res.predict(row.assign(firm=firm)).isna().all()


def test_iteration_cap(medium, fit):
    with pytest.raises(hm.ConvergenceError, match=r"accuracy.*Raise maxiter") as caught:
        fit(medium, fit={"maxiter": 1})
    assert isinstance(caught.value, RuntimeError)


def test_data_and_results_never_change(small, fit):
    original, weights = small.copy(deep=True), small.w.to_numpy().copy()
    res, expected = fit(small, weights=weights), fit(original, weights="w")
    pd.testing.assert_frame_equal(small, original)
    small.loc[:, ["x", "lnw"]], small.loc[:, "firm"], weights[:] = 0.0, 0, 1
    pd.testing.assert_series_equal(res.effects["firm"], expected.effects["firm"])
    pd.testing.assert_series_equal(res.fittedvalues, expected.fittedvalues)


def test_ids_that_mix_numbers_and_text_warn(small):
    firm = small.firm.astype(object).where(small.year < 2003, small.firm.astype(str))
    with pytest.warns(hm.HDFEWarning, match="mix numbers and text"):
        hm.model("lnw ~ x | firm", small.assign(firm=firm))
