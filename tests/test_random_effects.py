import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import hdfe_models as hm
from tests.baseball import REFERENCE
from tests.dense import assert_matches, dummies


@pytest.mark.parametrize("method", ["reml", "ifgls"])
@pytest.mark.parametrize("name", REFERENCE["random"])
def test_agrees_with_lme4_on_both_paths(baseball, name, method):
    case = REFERENCE["random"][name][method]
    model = hm.model(case["formula"], baseball)
    res = model.fit(method)
    assert_matches(res.params, case["params"], 1e-5)
    assert_matches(res.bse, case["bse"], 1e-4)
    assert_matches(
        res.variance_components.rename({"residual": "Residual", "player:team": "match"}), case["variances"], 1e-3
    )
    assert res.llf == pytest.approx(case["llf"], abs=1e-3)
    assert not res.simulation_error.any()
    iterative = model.fit(method, path="iterative", probes=64)
    np.testing.assert_allclose(iterative.variance_components, res.variance_components, rtol=5e-3)
    assert abs(iterative.llf - res.llf) <= 4 * iterative.simulation_error["llf"] + 1e-3


def dense_gls(df, x, random, variances, weights, restricted):
    zs = [dummies(df, name) for name in random]
    v = variances[-1] * np.diag(1 / weights) + sum(
        variance * z @ z.T for variance, z in zip(variances, zs, strict=False)
    )
    precision = np.linalg.inv(v)
    covariance = np.linalg.inv(x.T @ precision @ x)
    params = covariance @ x.T @ precision @ df.lnw.to_numpy()
    resid = df.lnw.to_numpy() - x @ params
    deviance = (
        np.linalg.slogdet(v)[1] + resid @ precision @ resid + (len(df) - restricted * x.shape[1]) * np.log(2 * np.pi)
    )
    llf = -(deviance - restricted * np.linalg.slogdet(covariance)[1]) / 2
    return llf, params, covariance, variances[0] * zs[0].T @ precision @ resid, precision, resid


@pytest.mark.parametrize("method", ["reml", "ifgls"])
@pytest.mark.parametrize(
    ("random", "fixed"),
    [(["worker"], []), (["worker", "firm", "job"], []), (["worker"], ["firm", "year"]), (["firm"], ["worker"])],
)
def test_maximises_the_dense_likelihood(small, random, fixed, method):
    res = hm.model(
        f"lnw ~ x + tenure | {' + '.join([*(f're({name})' for name in random), *fixed])}", small, weights="w"
    ).fit(method)
    x = np.hstack([small[["x", "tenure"]], np.ones((len(small), 1)), *(dummies(small, name)[:, 1:] for name in fixed)])

    def at(variances):
        return dense_gls(small, x, random, variances, small.w.to_numpy(), method == "reml")

    variances = res.variance_components.to_numpy()
    llf, params, covariance, blups = at(variances)[:4]
    assert res.llf == pytest.approx(llf, abs=1e-6)
    np.testing.assert_allclose(
        [res.params[["x", "tenure"]], res.bse[["x", "tenure"]] ** 2], [params[:2], covariance.diagonal()[:2]], rtol=1e-6
    )
    np.testing.assert_allclose(res.effects[random[0]], blups, atol=1e-7)
    for step in np.diag(variances * 0.002):
        assert max(at(variances + step)[0], at(variances - step)[0]) < llf
    assert res.aic == pytest.approx(2 * (x.shape[1] + len(variances) - llf))


def test_clustered_errors_are_the_papers_sandwich(small):
    res = hm.model("lnw ~ x + school | re(worker)", small).fit(cluster="worker")
    x = np.column_stack([np.ones(len(small)), small.x, small.school])
    _, _, covariance, _, precision, resid = dense_gls(
        small, x, ["worker"], res.variance_components.to_numpy(), np.ones(len(small)), True
    )
    sums = covariance @ x.T @ precision * resid @ dummies(small, "worker")
    factor = (len(small) - 1) / (len(small) - 3) * 90 / 89
    np.testing.assert_allclose(res.cov_params(), factor * sums @ sums.T, rtol=1e-6)


def test_clustering_allows_for_the_other_random_effect():
    df = hm.simulate(3000, 150, sorting=0)
    model = hm.model("lnw ~ big + school | re(worker) + re(firm)", df.assign(big=df.firm % 2))
    for keywords in ({"cluster": "worker"}, {"cluster": "firm"}, {"cov_type": "HC1"}):
        np.testing.assert_allclose(model.fit(**keywords).bse, model.fit().bse, rtol=0.25)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 6))
def test_balanced_one_way_reml_is_anova(seed, years):
    df = hm.simulate(40, 5, years, gaps=0, seed=seed)
    within, between = df.groupby("worker").lnw.var().mean(), df.groupby("worker").lnw.mean().var()
    res = hm.model("lnw ~ 1 | re(worker)", df).fit()
    np.testing.assert_allclose(res.variance_components, [between - within / years, within], rtol=1e-4)
    assert res.variance_components_bse["residual"] == pytest.approx(within * np.sqrt(2 / (40 * (years - 1))), rel=1e-3)


@pytest.mark.parametrize("path", ["exact", "iterative"])
def test_recovers_the_truth(path):
    df = hm.simulate(5000, 600, 6, move=0.3, sorting=0, match_sd=0.1, job_sd=0, seed=2)
    res = hm.model("lnw ~ school + female + age + tenure + x | re(worker) + re(firm) + re(worker:firm)", df).fit(
        path=path, probes=16
    )
    assert (
        np.abs(res.variance_components - [0.25**2, 0.2**2, 0.1**2, 0.15**2]) < 3.5 * res.variance_components_bse
    ).all()
    assert (
        np.abs(res.params - pd.Series(df.attrs["slopes"])).dropna() < 4 * res.bse.drop("Intercept").sort_index()
    ).all()
    parts = res.variance_decomposition()
    assert parts.cov.loc["worker:firm", "worker:firm"] == res.variance_components["worker:firm"]
    assert parts.variance == pytest.approx(df.lnw.var(), rel=0.06)
    assert ("Stochastic traces" in res.summary().as_text()) == (path == "iterative")


@pytest.mark.parametrize("path", ["exact", "iterative"])
def test_zero_variance_reaches_the_boundary(small, path):
    df = small.assign(lnw=small.lnw - small.groupby("year").lnw.transform("mean"))
    with pytest.warns(hm.HDFEWarning, match=r"re\(year\) is at the boundary"):
        res = hm.model("lnw ~ x | re(worker) + re(year)", df).fit(path=path)
    without = hm.model("lnw ~ x | re(worker)", df).fit()
    assert res.variance_components["year"] == 0
    assert not res.effects["year"].any()
    np.testing.assert_allclose([*res.params, res.llf], [*without.params, without.llf], rtol=1e-5)
    assert res.lr_test(without).pvalue >= 0.5


def test_likelihood_ratio_tests(small):
    def fit(text, method="ml"):
        return hm.model(text, small).fit(method)

    full, fewer = fit("lnw ~ x + z | re(worker)"), fit("lnw ~ x | re(worker)")
    assert full.lr_test(fewer).pvalue == pytest.approx(stats.chi2.sf(2 * (full.llf - fewer.llf), 1))
    assert full.lr_test().statistic == pytest.approx(2 * (full.llf - smf.ols("lnw ~ x + z", small).fit().llf))
    absorbed, explicit = (
        fit("lnw ~ x | re(worker) + year + job", "reml"),
        fit("lnw ~ x + C(year) + C(job) | re(worker)", "reml"),
    )
    assert absorbed.lr_test().statistic == pytest.approx(explicit.lr_test().statistic)
    with pytest.raises(hm.HDFEError, match="ifgls"):
        fit("lnw ~ x + z | re(worker)", "reml").lr_test(fit("lnw ~ x | re(worker)", "reml"))


@pytest.fixture(scope="module")
def selected():
    return hm.simulate(4000, 100, 4, selection=0.6, sorting=0, job_sd=0, seed=7)


@pytest.mark.parametrize("endogenous", ["school", "ordered(school)"])
def test_control_function_removes_the_bias(selected, endogenous):
    rest = "female + age + tenure + x | re(worker) + re(firm)"
    plain = hm.model(f"lnw ~ school + {rest}", selected).fit()
    res = hm.model(f"lnw ~ [{endogenous} ~ father + mother] + {rest}", selected).fit()
    assert plain.params["school"] > 0.06 + 10 * plain.bse["school"]
    assert res.params["school"] == pytest.approx(0.06, abs=3 * res.bse["school"])
    assert res.first_stage_f["school"] > 100
    assert (res.overidentification.df, res.overidentification.pvalue > 0.01) == (1, True)
    np.testing.assert_allclose(res.predict(selected), res.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(
        res.predict(selected, random_effects=False), res.predict(random_effects=False), atol=1e-7
    )
    invalid = hm.model(f"I(lnw + father / 10) ~ [{endogenous} ~ father + mother] + {rest}", selected).fit()
    assert invalid.overidentification.pvalue < 1e-6


def test_linear_control_function_is_2sls_on_balanced_worker_means():
    df = hm.simulate(3000, 10, 3, gaps=0, selection=0.7, firm_sd=0, job_sd=0)
    res = hm.model("lnw ~ female + [school ~ father + mother] | re(worker)", df).fit()
    means = hm.model("lnw ~ female + [school ~ father + mother]", df.groupby("worker").mean()).fit(cov_type="HC1")
    np.testing.assert_allclose(res.params[:3], means.params)
    np.testing.assert_allclose(res.bse[:3], means.bse, rtol=0.02)
    assert res.overidentification.statistic == pytest.approx(means.overidentification.statistic, rel=0.05)


def test_ordered_first_stage_equals_statsmodels(selected):
    stage = (
        hm.model("lnw ~ female + x + [ordered(school) ~ father + mother] | re(worker)", selected)
        .fit()
        .first_stage["school"]
    )
    workers = selected.groupby("worker").mean()
    model = OrderedModel(workers.school, workers[["female", "x", "father", "mother"]])
    theirs = model.fit(method="newton", disp=False)
    np.testing.assert_allclose(
        stage.params, [*theirs.params[:4], *model.transform_threshold_params(theirs.params)[1:-1]], atol=1e-5
    )
    np.testing.assert_allclose(stage.bse[:4], theirs.bse[:4], rtol=0.05)
    assert stage.llf == pytest.approx(theirs.llf)


def test_hausman(medium):
    fixed = hm.model("lnw ~ x + tenure | worker + firm", medium).fit()
    random = hm.model("lnw ~ x + tenure | re(worker) + re(firm)", medium).fit()
    gap, spread = fixed.params - random.params[1:], fixed.cov_params() - random.cov_params().iloc[1:, 1:]
    test = hm.hausman(random, fixed)
    assert (test.statistic, test.df) == (pytest.approx(gap @ np.linalg.inv(spread) @ gap), 2)
    assert test.pvalue < 0.01


def test_job_order_test(medium):
    moves = medium.firm.ne(medium.groupby("worker").firm.shift()).groupby(medium.worker).cumsum()

    def pvalue(df):
        text = "lnw ~ x + age + tenure + school | re(worker) + re(firm) + job"
        return hm.model(text, df, panel=("worker", "year")).fit().job_order_test().pvalue

    assert pvalue(medium) > 0.01
    assert pvalue(medium.assign(lnw=medium.lnw + 0.1 * (moves > 1))) < 1e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lnw ~ x | re(one)", "only one level"),
        ("lnw ~ x | re(worker:year)", "one row per level"),
        ("lnw ~ x | re(educ) + worker", "absorbs"),
        ("lnw ~ x | re(worker) + re(worker:female)", "alike"),
        ("lnw ~ [school + female ~ father] | re(worker)", "Too few instruments"),
        ("lnw ~ [school ~ one] | re(worker)", "Too few instruments"),
        ("lnw ~ [ordered(job) ~ father] | re(worker)", "varies within a worker"),
        ("lnw ~ [ordered(school) ~ father] | worker", r"re\(worker\)"),
        ("school ~ x | re(worker)", "exactly"),
    ],
)
def test_clear_errors(small, text, message):
    with pytest.raises(hm.HDFEError, match=message):
        hm.model(text, small.assign(one=1)).fit()


@pytest.mark.parametrize("text", ["y ~ [s ~ z] | re(worker) + cohort", "y ~ [s ~ z] + age | re(worker)"])
def test_first_stage_controls_for_what_the_instrument_correlates_with(text):
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(4000), 3)
    cohort, (noise, taste, ability) = rng.integers(0, 6, 4000), rng.normal(size=(3, 4000))
    z = 0.3 * cohort + noise
    s = 0.5 * z + 0.5 * cohort + taste
    df = pd.DataFrame({"cohort": cohort, "z": z, "s": s, "y": 0.1 * s + 0.5 * taste + ability / 3}).iloc[worker]
    df = df.assign(worker=worker, age=df.cohort + np.arange(len(df)) % 3, y=df.y + rng.normal(0, 0.3, len(df)))
    res = hm.model(text, df).fit()
    assert res.params["s"] == pytest.approx(0.1, abs=3 * res.bse["s"])


def test_paths_agree_on_the_likelihood_despite_a_hidden_redundancy(small):
    model = hm.model("lnw ~ x | re(firm) + worker + year + age", small)
    exact, iterative = model.fit(path="exact"), model.fit(path="iterative")
    assert iterative.llf == pytest.approx(exact.llf, abs=4 * iterative.simulation_error["llf"])


def test_the_first_stage_does_not_depend_on_row_order(selected):
    text = "lnw ~ x + [school ~ father + mother] | re(worker) + year"
    one, two = (hm.model(text, df).fit().first_stage["school"].params for df in (selected, selected[::-1]))
    assert any(name.startswith("mean(year") for name in one.index)
    pd.testing.assert_series_equal(one, two, rtol=1e-6)


def test_predict_warns_when_no_id_matches(medium):
    res = hm.model("lnw ~ x | re(firm)", medium).fit()
    with pytest.warns(hm.HDFEWarning, match="No level of firm"):
        res.predict(medium.astype({"firm": str}))


@pytest.mark.parametrize("method", ["reml", "ifgls"])
@pytest.mark.parametrize("path", ["exact", "iterative"])
@pytest.mark.parametrize("effects", ["re(worker) + re(firm)", "re(worker) + firm", "re(worker:firm) + re(firm)"])
def test_collapsing_to_cells_changes_nothing(monkeypatch, method, path, effects):
    df = hm.simulate(400, 40, 8, seed=2).assign(w=lambda df: 1 + df.age % 3)
    fits = []
    for cells_per_row in (1.0, 0.0):
        monkeypatch.setattr("hdfe_models.estimators.mixed_cells._WORTHWHILE", cells_per_row)
        model = hm.model(f"lnw ~ x + tenure + C(year) | {effects}", df, weights="w")
        fits.append(model.fit(method, path=path, cluster="worker"))
    collapsed, by_row = fits
    for member in ("params", "bse", "variance_components", "llf", "resid"):
        np.testing.assert_allclose(getattr(collapsed, member), getattr(by_row, member), rtol=1e-6, atol=1e-8)
