import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM
from scipy import stats

import hdfe_models as hm
from tests import dense
from tests.baseball import REFERENCE
from tests.dense import assert_matches, assert_same_fit, dummies


@pytest.mark.parametrize("name", REFERENCE["fixed"])
def test_agrees_with_fixest(baseball, name):
    case = REFERENCE["fixed"][name]
    model = hm.model(
        case["formula"], baseball, panel=("player", "year"), weights="roster" if "weighted" in name else None
    )
    for kind, errors in case["bse"].items():
        res = model.fit(cov_type=kind) if kind in ("nonrobust", "HC1") else model.fit(cluster=kind.split("+"))
        assert_matches(res.bse, errors, 1e-6)
    assert res.nobs == case["nobs"]
    assert_matches(res.params, case["params"], 1e-6)
    for statistic in case.keys() & {"rsquared", "rsquared_within"}:
        assert getattr(res, statistic) == pytest.approx(case[statistic], rel=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", [["firm"], ["worker", "firm"], ["worker", "firm", "job"], ["worker:firm", "year"]])
def test_equals_dummies(small, effects, weights):
    df = dense.without_singletons(small, *effects)
    truth = dense.Regression(df.lnw, df[["x", "z"]], dummies(df, *effects), weights and df[weights])
    model = hm.model(f"lnw ~ x + z | {' + '.join(effects)}", small, weights=weights)
    for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3"):
        res = model.fit(cov_type=kind)
        np.testing.assert_allclose(res.bse, truth.bse(kind), rtol=1e-7)
    np.testing.assert_allclose(res.params, truth.params, rtol=1e-8)
    pd.testing.assert_series_equal(res.resid, pd.Series(truth.resid, df.index, name="resid"), atol=1e-9)
    assert res.df_resid == len(df) - truth.rank
    assert res.scale == pytest.approx(truth.scale)


def test_three_way_clustering_by_inclusion_and_exclusion(small):
    df = small.assign(a=np.arange(len(small)) % 23)
    res = hm.model("lnw ~ x + z | firm + job", df, singletons="keep").fit(cluster=["worker", "firm", "a"])
    truth = dense.Regression(df.lnw, df[["x", "z"]], dummies(df, "firm", "job"))
    signs = {"worker": 1, "firm": 1, "a": 1, "worker:firm": -1, "worker:a": -1, "firm:a": -1, "worker:firm:a": 1}
    meat = sum(sign * truth.cluster_meat(dummies(df, name)) for name, sign in signs.items())
    fewest, parameters = min(23, df.firm.nunique()), 2 + df.job.nunique()
    factor = (len(df) - 1) / (len(df) - parameters) * fewest / (fewest - 1)
    np.testing.assert_allclose(res.cov_params(), factor * meat, rtol=1e-7)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), fewest - 1))


@pytest.mark.parametrize("keywords", [{}, {"cov_type": "HC3"}, {"cov_type": "cluster"}])
def test_pooled_equals_statsmodels(small, keywords):
    keywords = keywords | ({"cov_kwds": {"groups": small.worker}} if "cluster" in keywords.values() else {})
    ours = hm.model("lnw ~ x + age", small, weights="w").fit(**keywords)
    theirs = smf.wls("lnw ~ x + age", small, weights=small.w).fit(use_t=True, **keywords)
    for name in (
        "params",
        "bse",
        "pvalues",
        "rsquared",
        "rsquared_adj",
        "llf",
        "aic",
        "bic",
        "df_model",
        "fittedvalues",
    ):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    np.testing.assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    for test in ("f_test", "t_test"):
        own, other = (getattr(res, test)("x = 0.1, age + x = 0.3") for res in (ours, theirs))
        np.testing.assert_allclose([own.statistic, own.pvalue], [other.statistic, other.pvalue], rtol=1e-6)


@pytest.mark.parametrize(
    ("effects", "intercepts", "slopes"),
    [
        ("firm + job[z]", ["firm", "job"], [("job", "z")]),
        ("firm + job[[z]]", ["firm"], [("job", "z")]),
        ("worker[year] + year", ["worker", "year"], [("worker", "year")]),
        ("job[z, w] + firm[z]", ["job", "firm"], [("job", "z"), ("job", "w"), ("firm", "z")]),
    ],
)
def test_slopes_per_level(small, effects, intercepts, slopes):
    df = small.assign(year=small.year - 1990)
    res = hm.model(f"lnw ~ x | {effects}", df, weights="w", singletons="keep").fit()
    blocks = [dummies(df, name) * (df[[by]].to_numpy()) for name, by in slopes]
    truth = dense.Regression(df.lnw, df[["x"]], np.hstack([dummies(df, *intercepts), *blocks]), df.w)
    np.testing.assert_allclose([res.params, res.bse], [truth.params, truth.bse()], rtol=1e-6)
    rebuilt = res.params["x"] * df.x + sum(df[name].map(res.effects[name]) for name in intercepts)
    rebuilt += sum(df[name].map(res.effects[f"{name}[{by}]"]) * df[by] for name, by in slopes)
    np.testing.assert_allclose(rebuilt, res.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(res.predict(df), res.fittedvalues, atol=1e-7)


def test_slopes_alone_keep_the_intercept(small):
    ours, theirs = hm.model("lnw ~ x | job[[z]]", small).fit(), smf.ols("lnw ~ x + z:C(job)", small).fit()
    np.testing.assert_allclose(
        [ours.params, ours.bse], [theirs.params[["Intercept", "x"]], theirs.bse[["Intercept", "x"]]]
    )


def test_two_stage_least_squares_equals_linearmodels(small):
    text = "lnw ~ 1 + age + C(job) + [x ~ z + z2]"
    theirs = IV2SLS.from_formula(text, small, weights=small.w).fit(cov_type="unadjusted", debiased=True)
    ours = hm.model("lnw ~ age + [x ~ z + z2] | job", small, weights="w").fit()
    np.testing.assert_allclose([ours.params, ours.bse], [theirs.params[["age", "x"]], theirs.std_errors[["age", "x"]]])
    first = smf.wls("x ~ age + C(job) + z + z2", small, weights=small.w).fit()
    assert ours.first_stage_f["x"] == pytest.approx(first.f_test("z = 0, z2 = 0").fvalue)
    np.testing.assert_allclose(ours.first_stage["x"].bse, first.bse[["age", "z", "z2"]])

    plain = hm.model("lnw ~ age + [x ~ z + z2] | job", small)
    free = 1 - small.job.nunique() / len(small)
    assert plain.fit().overidentification.statistic == pytest.approx(
        free * IV2SLS.from_formula(text, small).fit().sargan.stat
    )
    assert plain.fit(cov_type="HC0").overidentification.statistic == pytest.approx(
        free * IVGMM.from_formula(text, small).fit().j_stat.stat
    )
    with pytest.raises(hm.DataError, match="Too few instruments"):
        hm.model("lnw ~ [x + age ~ z] | job", small).fit()


def test_recovers_the_truth(medium):
    res = hm.model("lnw ~ age + tenure + x | worker + firm + job", medium).fit(cluster="firm")
    assert (np.abs(res.params - pd.Series(medium.attrs["slopes"])[res.params.index]) < 3.5 * res.bse).all()
    assert res.effects["job"].corr(medium.groupby("job").true_job.first()) > 0.99
    assert 0 < res.convergence.accuracy <= 1e-8


def test_no_regressors(small):
    res = hm.model("lnw ~ 1 | worker + firm", small, singletons="keep").fit(cluster="firm")
    assert res.params.empty
    np.testing.assert_allclose(
        res.resid, dense.Regression(small.lnw, small[[]], dummies(small, "worker", "firm")).resid, atol=1e-9
    )
    assert "worker" in res.summary().as_text()


def test_effects_have_mean_zero_in_each_mobility_group(small):
    df = pd.concat(
        [small, small.assign(worker=small.worker + 1000, firm=small.firm + 1000, lnw=small.lnw * 2)], ignore_index=True
    )
    res = hm.model("lnw ~ x | firm + worker", df, weights="w", singletons="keep").fit()
    np.testing.assert_allclose((df.firm.map(res.effects["firm"]) * df.w).groupby(df.firm >= 1000).sum(), 0, atol=1e-8)


def test_random_leverages_come_close(medium):
    model = hm.model("lnw ~ x | worker + firm", medium)
    exact, probed = (model.fit(cov_type="HC2", cov_kwds={"exact": choice}).bse["x"] for choice in (True, False))
    assert exact != probed == pytest.approx(exact, rel=2e-3)


def test_another_covariance_leaves_the_first_alone(small):
    res = hm.model("lnw ~ x | worker", small).fit()
    before = res.bse
    for other in (
        res.get_robustcov_results("cluster", groups=small.firm[res.sample.mask].to_numpy()),
        res.get_robustcov_results(cluster="firm"),
    ):
        assert_same_fit(other, res.model.fit(cluster="firm"))
    params, effects = res.params, res.effects["worker"]
    params.iloc[0] = effects.iloc[0] = 99
    assert res.bse.equals(before)
    assert res.params.iloc[0] != 99 != res.effects["worker"].iloc[0]


def test_cmd_equals_the_papers_equations():
    df = dense.without_singletons(hm.simulate(150, 8, 5, move=0.15, seed=2), "worker", "firm")
    mover = (df.groupby("worker").firm.transform("nunique") > 1).to_numpy()
    columns = pd.DataFrame(np.column_stack([df.lnw, df.x, df.age, dummies(df, "firm")[:, 1:]]))
    within = (columns - columns.groupby(df.worker.to_numpy()).transform("mean")).to_numpy()
    precisions, estimates = [], []
    for rows, width in ((mover, within.shape[1]), (~mover, 3)):
        y, x = within[rows, 0], within[rows, 1:width]
        estimate, rss = np.linalg.lstsq(x, y)[:2]
        pad = within.shape[1] - width
        precisions.append(np.pad(x.T @ x * (rows.sum() - x.shape[1] - df.worker[rows].nunique()) / rss, (0, pad)))
        estimates.append(np.pad(estimate, (0, pad)))
    covariance = np.linalg.inv(sum(precisions))
    restricted = covariance @ sum(p @ e for p, e in zip(precisions, estimates, strict=True))
    distance = sum((e - restricted) @ p @ (e - restricted) for p, e in zip(precisions, estimates, strict=True))

    res = hm.model("lnw ~ x + age | worker + firm", df).fit("cmd")
    np.testing.assert_allclose([res.params, res.bse], [restricted[:2], np.sqrt(covariance.diagonal()[:2])])
    np.testing.assert_allclose(res.effects["firm"].iloc[1:] - res.effects["firm"].iloc[0], restricted[2:], atol=1e-9)
    assert (res.mover_stayer_test.statistic, res.mover_stayer_test.df) == (pytest.approx(distance), 2)
    np.testing.assert_allclose(res.get_robustcov_results("HC1").bse, res.bse, rtol=0.2)


def test_feiv_equals_dense_hausman_taylor(small):
    df = dense.without_singletons(small, "worker:firm")
    res = hm.model("lnw ~ x + female + z + school | worker:firm + year", df).fit("feiv", cov_type="nonrobust")
    spell = hm.model("lnw ~ x + z | worker:firm + year", df).fit()
    np.testing.assert_allclose([res.params[["x", "z"]], res.bse[["x", "z"]]], [spell.params, spell.bse], rtol=1e-9)

    spells, fixed = dummies(df, "worker:firm"), np.column_stack([df.female, df.school, np.ones(len(df))])
    varying = np.column_stack([df.x, df.z, dummies(df, "year")[:, 1:]])
    precision = np.linalg.inv(
        res.scale * np.eye(len(df)) + res._record.statistics["spell_variance"] * spells @ spells.T
    )
    instruments = np.hstack([fixed, varying - spells @ np.linalg.lstsq(spells, varying)[0]]).T @ precision
    response = np.linalg.solve(instruments @ np.hstack([fixed, varying]), instruments)[:2]
    np.testing.assert_allclose(res.params[["female", "school"]], response @ df.lnw)
    np.testing.assert_allclose(
        res.bse[["female", "school"]] ** 2, np.diag(response @ np.linalg.inv(precision) @ response.T)
    )


def test_feiv_recovers_invariant_slopes():
    df = hm.simulate(4000, sorting=0, seed=5)
    res = hm.model(
        "lnw ~ x + age + tenure + female + school | worker:firm + job",
        df.assign(tenure=df.tenure + df.x**2, lnw=df.lnw + 0.02 * df.x**2),
    ).fit("feiv", cluster="worker")
    assert (np.abs(res.params - pd.Series(df.attrs["slopes"])[res.params.index]) < 3.5 * res.bse).all()


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_overidentification_has_its_size_in_short_panels(cov_type):
    rng, statistics = np.random.default_rng(0), []
    for _ in range(40):
        df = pd.DataFrame(rng.normal(size=(600, 8)), columns=["y", "d", *"abcefg"]).assign(worker=np.arange(600) // 2)
        res = hm.model("y ~ [I(d + a + b) ~ a + b + c + e + f + g] | worker", df).fit(cov_type=cov_type)
        statistics.append(res.overidentification.statistic)
    assert np.mean(statistics) == pytest.approx(5, abs=1.5)


@pytest.mark.parametrize(
    ("redundant", "lean"), [("worker[age]", "worker:firm[year]"), ("worker[true_firm]", "worker:firm")]
)
def test_a_spanned_slope_changes_nothing(small, redundant, lean):
    for keywords in ({}, {"cluster": "firm"}):
        assert_same_fit(
            *(hm.model(f"lnw ~ x | {effects}", small).fit(**keywords) for effects in (f"{lean} + {redundant}", lean))
        )


def test_dummies_hold_a_constant(small):
    ours, theirs = hm.model("lnw ~ 0 + C(job) + x", small).fit(), smf.ols("lnw ~ 0 + C(job) + x", small).fit()
    np.testing.assert_allclose([ours.rsquared, ours.rsquared_adj], [theirs.rsquared, theirs.rsquared_adj])
    assert hm.model("lnw ~ 0 + x", small).fit().rsquared == pytest.approx(smf.ols("lnw ~ 0 + x", small).fit().rsquared)


def test_collinearity_is_found_at_a_loose_tolerance(medium):
    with pytest.warns(hm.HDFEWarning, match="collinear"):
        res = hm.model("lnw ~ x + I(x + 9 * true_firm) | worker + firm + year", medium).fit(tol=1e-3)
    assert list(res.params.index) == ["x"]


@pytest.mark.parametrize("seed", range(4))
def test_effects_of_a_long_chain_with_a_hidden_redundancy(seed):
    worker, year = np.indices((8000, 4)).reshape(2, -1)
    x, y = np.random.default_rng(seed).normal(size=(2, len(worker)))
    df = pd.DataFrame({"worker": worker, "year": year, "firm": worker + year // 2, "x": x, "y": x + y})
    res = hm.model("y ~ x | worker + firm + year", df).fit()
    np.testing.assert_allclose(res.predict(df), res.fittedvalues, atol=1e-6)
