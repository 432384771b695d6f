import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import hdfe_models as hm
from hdfe_models.estimators.truncated import draw_beyond, slope_and_curvature
from tests import dense
from tests.baseball import REFERENCE
from tests.dense import assert_matches, assert_same_fit

METHODS = ["fils", "tobit"]
dropping_levels = pytest.mark.filterwarnings("ignore:Dropped .* censored throughout")


def test_agrees_with_survreg(baseball):
    case = REFERENCE["tobit"]
    res = hm.model(case["formula"], baseball).fit("tobit")
    assert_matches(res.params, case["params"], 1e-6)
    assert_matches(res.bse, case["bse"], 1e-4)
    np.testing.assert_allclose([res.sigma, res.llf], [case["sigma"], case["llf"]], rtol=1e-6)
    fils = hm.model(case["formula"], baseball).fit()
    assert (np.abs(fils.params - res.params) < 0.5 * res.bse).all()
    np.testing.assert_allclose(fils.bse, res.bse, rtol=0.03)


@dropping_levels
@pytest.mark.parametrize("effects", ["", "| job + year"])
def test_tobit_equals_a_dense_maximisation(small, effects):
    df = small.assign(floor=small.lnw.quantile(0.15) + small.z / 20)
    model = hm.model(f"censored(lnw, lower=floor, upper=cap) ~ x + tenure {effects}", df, weights="w")
    absorbed = (
        np.hstack([dense.dummies(df, "job"), dense.dummies(df, "year")[:, 1:]]) if effects else np.ones((len(df), 1))
    )
    x, w, y = np.hstack([df[["x", "tenure"]], absorbed]), (df.w / df.w.mean()).to_numpy(), df.lnw.to_numpy()

    def by_row(theta):
        normal = stats.norm(x @ theta[:-1], np.exp(theta[-1]))
        return w * np.select(
            [y <= df.floor, y >= df.cap], [normal.logcdf(df.floor), normal.logsf(df.cap)], normal.logpdf(y)
        )

    def scores(theta):
        return approx_fprime(theta, by_row, epsilon=1e-5, centered=True)

    theta = optimize.root(lambda theta: scores(theta).sum(axis=0), np.r_[np.linalg.lstsq(x, y)[0], -1]).x
    inverse = np.linalg.inv(-approx_fprime(theta, lambda theta: scores(theta).sum(axis=0), epsilon=1e-4, centered=True))
    res = model.fit("tobit", cov_type="nonrobust")
    np.testing.assert_allclose(
        [*res.params[-2:], res.sigma, res.llf], [*theta[:2], np.exp(theta[-1]), by_row(theta).sum()], rtol=1e-6
    )
    sandwich = ((inverse @ scores(theta).T) ** 2).sum(axis=1)
    for fit, variances in ((res, inverse.diagonal()), (model.fit("tobit", cov_type="HC0"), sandwich)):
        np.testing.assert_allclose(np.r_[fit.bse[-2:], fit.sigma_se / fit.sigma] ** 2, variances[[0, 1, -1]], rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_without_censoring_it_is_least_squares(small, method):
    linear = hm.model("lnw ~ x + tenure | worker + firm", small, weights="w").fit(cov_type="HC1")
    far = small.lnw.mean() + 40 * small.lnw.std()
    with pytest.warns(hm.HDFEWarning, match="No row reaches"):
        res = hm.model(
            f"censored(lnw, lower={-far}, upper={far}) ~ x + tenure | worker + firm", small, weights="w"
        ).fit(method)
    np.testing.assert_allclose(res.params, linear.params, rtol=1e-8)
    np.testing.assert_allclose(res.predict(which="observed"), linear.fittedvalues, atol=1e-7)
    np.testing.assert_allclose(res.bse, linear.bse, rtol=1e-6)


@dropping_levels
def test_fils_recovers_the_truth():
    df = hm.simulate(2000, 60, 10, top_coded=0.3, error_sd=0.4, gaps=0)
    text = "x + tenure + age | worker + firm + job"
    res = hm.model(f"censored(lnw, upper=cap) ~ {text}", df).fit()
    truth = pd.Series(df.attrs["slopes"])[res.params.index]
    assert (np.abs(res.params - truth) < 3.5 * res.bse).all()
    assert res.sigma == pytest.approx(0.4, abs=0.012)
    assert hm.model(f"np.minimum(lnw, cap) ~ {text}", df).fit().params["x"] < 0.8 * truth["x"]
    assert res.convergence.accuracy <= 0.15
    np.testing.assert_allclose(
        res.trace.iloc[int(res._record.statistics["burn_in"]) :].mean(), [*res.params, res.sigma]
    )

    latent = hm.model(f"lnw ~ {text}", df[res.sample.mask]).fit().variance_decomposition()
    np.testing.assert_allclose(res.variance_decomposition().shares, latent.shares, atol=0.03)
    assert res.regress_effects("worker", "female + school").params["female"] == pytest.approx(-0.15, abs=0.05)


def test_seed_and_values_beyond_the_limit(small):
    def fit(df, **keywords):
        return hm.model("censored(lnw, upper=cap) ~ x | job", df).fit(**keywords)

    assert_same_fit(fit(small), fit(small.assign(lnw=np.minimum(small.lnw, small.cap))))
    assert fit(small, seed=1).params["x"] != fit(small).params["x"]
    assert fit(small, mc_tol=0.04).convergence.iterations > 3 * fit(small).convergence.iterations


@pytest.mark.parametrize("method", METHODS)
def test_levels_censored_throughout(method):
    df = hm.simulate(600, 20, 6, top_coded=0.3)
    text = "censored(lnw, upper=cap) ~ x | worker + firm"
    top = (df.lnw >= df.cap).groupby(df.worker).all()
    with pytest.warns(hm.HDFEWarning, match=f"{top.sum()} levels of worker"):
        dropped = hm.model(text, df).fit(method)
    assert dropped.sample.dropped["censored throughout"] == df.worker.map(top).sum()
    kept = hm.model(text, df, censored_levels="prior", singletons="keep").fit(method, cluster="worker")
    assert kept.nobs == len(df)
    assert kept.params["x"] == pytest.approx(dropped.params["x"], abs=0.5 * dropped.bse["x"])
    error = kept.effects["worker"] - df.groupby("worker").true_worker.first()
    assert abs(error[top].mean() - error[~top].mean()) < 0.15
    assert "normal prior" in kept.summary().as_text()


def test_separated_groups_of_levels_are_found(small):
    # Two workers and a firm that only a censored row ties to the rest: all three can shift together.
    island = small.iloc[:5].assign(
        worker=[900, 900, 900, 901, 901], firm=[small.firm[0], 900, 900, 900, 900], lnw=[9, 1, 1.1, 1, 1.2]
    )
    with pytest.warns(hm.HDFEWarning, match="censored throughout"):
        res = hm.model(
            "censored(lnw, upper=cap) ~ x | worker + firm", pd.concat([small, island], ignore_index=True)
        ).fit("tobit")
    assert list(res.sample.mask[-5:]) == [False, True, True, True, True]


def test_predictions_and_imputations(small):
    res = hm.model("censored(lnw, lower=1.0, upper=cap) ~ x | job", small).fit("tobit")
    latent = res.predict()
    draws = latent.to_numpy()[:, None] + res.sigma * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    np.testing.assert_allclose(res.predict(small, "observed"), np.clip(draws, 1, small.cap[0]).mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(
        res.predict(which="probability"), ((draws <= 1) | (draws >= small.cap[0])).mean(axis=1), atol=1e-3
    )

    imputed, top, bottom = res.impute(200), small.lnw >= small.cap, small.lnw <= 1
    assert imputed[~top & ~bottom].eq(small.lnw[~top & ~bottom], axis=0).all(axis=None)
    assert (imputed[bottom] < 1).all(axis=None)
    expected = stats.truncnorm.mean((small.cap - latent) / res.sigma, np.inf, latent, res.sigma)
    # The draws also carry the uncertainty of the parameters, which widens the tail a little.
    assert 0 < imputed[top].to_numpy().mean() - expected[top].mean() < 0.025 * res.sigma


@given(st.floats(-60, 60), st.floats(1e-12, 1 - 1e-12))
def test_tails_stay_finite(depth, uniform):
    draw = draw_beyond(np.array([depth]), np.array([uniform]))[0]
    assert stats.norm.logsf(draw) == pytest.approx(np.log(uniform) + stats.norm.logcdf(depth), rel=1e-6, abs=1e-9)
    assert np.isfinite(slope_and_curvature(np.array([depth]))).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_censored_row_forty_deviations_out(medium, method):
    df = medium.assign(cap=medium.cap.mask(medium.index == 0, 25), lnw=medium.lnw.mask(medium.index == 0, 25))
    res = hm.model("censored(lnw, upper=cap) ~ x | job", df).fit(method)
    assert np.isfinite([*res.params, *res.bse, res.sigma, *res.impute(1).iloc[:, 0]]).all()


def test_bad_limits(small):
    with pytest.raises(hm.DataError, match="swapped"):
        hm.model("censored(lnw, lower=2, upper=1) ~ x", small)
    with pytest.raises(hm.DataError, match="Every row is censored"):
        hm.model("censored(lnw, upper=-5) ~ x", small)
    cap = float(np.float32(1.7)) + 1e-8
    with pytest.warns(hm.HDFEWarning, match="within rounding"):
        hm.model(f"censored(lnw, upper={cap}) ~ x", small.assign(lnw=np.minimum(small.lnw, cap).astype("float32")))
    with pytest.warns(hm.HDFEWarning, match="predicts the censoring perfectly"):
        hm.model("censored(lnw, upper=cap) ~ x + top", small.assign(top=small.lnw > small.cap + 0.2)).fit("tobit")


@dropping_levels
def test_fils_says_when_heavy_censoring_biases_or_breaks_it():
    df = hm.simulate(1500, 8, 5, error_sd=1, gaps=0).eval("y = true_worker - true_worker.mean() + x / 2 + true_error")
    with pytest.warns(hm.HDFEWarning, match="from Tobit's"):
        hm.model("censored(y, lower=-0.7, upper=0.7) ~ x | worker", df).fit(mc_tol=0.5)
    with pytest.raises(hm.ConvergenceError, match="method='tobit'"):
        hm.model("censored(y, lower=-0.1, upper=0.1) ~ x | worker", df).fit()


@pytest.mark.parametrize("terms", ["female + C(educ)", "poly(x, 2)"])
def test_draws_do_not_depend_on_row_order_with_dummies_or_splines(terms):
    df = hm.simulate(300, 5, 4)
    one, two = (hm.model(f"censored(lnw, upper=cap) ~ {terms}", own).fit() for own in (df, df[::-1]))
    np.testing.assert_allclose(one.params, two.params, rtol=1e-8)


def test_fils_errors_come_from_the_tobit_information_at_its_estimate():
    x, error = np.random.default_rng(0).normal(size=(2, 400))
    y = np.minimum(x + error, -0.5)
    res = hm.model("censored(y, upper=-0.5) ~ x", pd.DataFrame({"y": y, "x": x})).fit("fils")
    design, is_capped, sigma = np.c_[np.ones(len(x)), x], y == -0.5, np.sqrt(res.scale)
    depth = (design @ res.params - y) / sigma
    ratio = stats.norm.pdf(depth) / stats.norm.cdf(depth)
    # Olsen's parameters, with the slopes measured from least squares.
    least_squares = np.linalg.lstsq(design, y)[0]
    columns = np.c_[design, design @ least_squares - y]
    information = columns.T * np.where(is_capped, ratio * (ratio + depth), 1) @ columns
    density = (~is_capped).sum() * sigma
    score = density + columns[:, -1] @ np.where(is_capped, ratio, -depth)
    information[-1, -1] += sigma * (density - max(score, 0))
    jacobian = sigma * np.c_[np.eye(2), least_squares - res.params]
    monte_carlo = res._fit("The test").estimate.sandwich.extra
    np.testing.assert_allclose(res.cov_params() - monte_carlo, jacobian @ np.linalg.solve(information, jacobian.T))
