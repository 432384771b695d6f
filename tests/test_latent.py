"""Completed wages, and what is built on them."""

from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hdfe_models as hm
from benchmarks.registers import errors, register
from hdfe_models.core.groups import Groups
from hdfe_models.estimators.latent.effect import EffectSampler, Variances
from hdfe_models.estimators.latent.model import LatentModel
from hdfe_models.estimators.latent.residuals import Residuals
from hdfe_models.solver.terms import Term

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Dropped .* censored throughout", "ignore:Only levels censored throughout"
)
TERMS = "x + tenure | worker + firm"


@cache
def panel(workers=12_000, firms=500, seed=0):
    rng = np.random.default_rng(seed)
    df = register(rng, workers, firms)
    df["noise"] = errors(rng, df)
    df["y"] = 0.05 * df.x + 0.02 * df.tenure + df.theta + df.psi + df.noise
    df = df[hm.model("y ~ 1 | worker + firm", df, keep="leave_out").fit().sample.mask]
    return df.assign(cap=df.y.quantile(0.75), floor=df.y.quantile(0.1), east=df.worker % 2)


def fits(df, terms=TERMS, limits="upper=cap", **keywords):
    shared = {name: value for name, value in keywords.items() if name != "censored_levels"}
    censored = hm.model(f"censored(y, {limits}) ~ {terms}", df, **keywords).fit("tobit")
    return censored, hm.model(f"y ~ {terms}", df, **shared).fit()


@pytest.mark.parametrize("load", [0.0, 1.4, 4.0])
@pytest.mark.parametrize("firms", [6, 600])
def test_an_effects_draw_has_the_dense_posterior(load, firms):
    """With a load of 4, the means of workers weigh more than their rows."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(5 * firms), 3).astype(np.int32)
    firm = np.where(rng.random(len(worker)) < 0.3, rng.integers(0, firms, len(worker)), worker % firms).astype(np.int32)
    firm[: 3 * firms : 3] = np.arange(firms)
    workers, cells = Groups(worker, 5 * firms), Groups(rng.integers(0, 2, len(worker), np.int32), 2)
    of_errors, left = np.array([0.05, 0.02]), rng.normal(size=len(worker))
    precision = 1 / of_errors[cells.codes]
    variances = Variances(of_errors=of_errors, of_workers=np.ones(2), of_means=0.09 + 1 / workers.sums(precision))
    keys = rng.integers(0, 2**63, len(worker)).astype(np.uint64)
    unused = dict.fromkeys(("outcome", "censored", "side", "terms", "slopes", "traits", "sampling"))
    model = LatentModel(workers=workers, cells=cells, keys=keys, **unused)
    sampler = EffectSampler(model, Term("firm", Groups(firm, firms)), 0.04)
    sampler.is_sorted_on, level = False, workers.means(left, precision)

    def draw(seed):
        sampler.levels[:] = 0
        residuals = Residuals(left, workers, cells)
        residuals.precision = 1 / of_errors
        residuals.subtract(np.empty((0, len(left))), np.empty(0))
        sampler.draw(residuals, np.zeros(workers.size), variances, load, seed)
        return sampler.levels.copy()

    design = np.eye(firms)[firm]
    means = workers.means(design.T, precision).T
    within = design - means[worker]
    information = within.T * precision @ within + load**2 * means.T / variances.of_means @ means + np.eye(firms) / 0.04
    mean = np.linalg.solve(information, within.T @ (precision * left) + load * means.T @ (level / variances.of_means))
    standard = (np.array([draw(seed) for seed in range(12_000 // firms)]) - mean) @ np.linalg.cholesky(information)
    assert stats.kstest(standard.ravel(), "norm").pvalue > 0.001
    assert standard.var() == pytest.approx(1, abs=0.04)
    assert stats.chi2.sf(len(standard) * np.sum(standard.mean(axis=0) ** 2), firms) > 0.001


@pytest.mark.parametrize("correction", [None, "homoskedastic", "leave_out"])
@pytest.mark.parametrize("levels", ["drop", "prior"])
def test_the_uncensored_decomposition_is_recovered(correction, levels):
    censored, uncensored = fits(panel(), censored_levels=levels)
    ours, wanted = (
        censored.variance_decomposition(correction, given="college"),
        uncensored.variance_decomposition(correction),
    )
    assert ours.nobs == wanted.nobs == len(panel())
    assert ours.corr.worker.firm == pytest.approx(wanted.corr.worker.firm, abs=0.02)
    np.testing.assert_allclose(np.diag(ours.cov), np.diag(wanted.cov), rtol=0.06)
    assert 0 < ours.simulation_error.worker.worker < 0.02 * wanted.cov.worker.worker
    assert "assumed normal given the regressors, college" in " ".join(ours.summary().as_text().split())


@pytest.mark.parametrize(
    ("terms", "limits", "keywords"),
    [
        ("x + tenure | worker + firm + job + year", "upper=cap", {}),
        (TERMS, "lower=floor, upper=cap", {}),
        (TERMS, "lower=floor", {}),
        ("x | worker:firm + year", "upper=cap", {}),
        ("x | worker + firm + job[x]", "upper=cap", {}),
        ("x + college | firm", "upper=cap", {}),
        ("x + theta + psi", "upper=cap", {}),
        (TERMS, "upper=cap", {"weights": "length"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(whose slopes may diverge|absorbed)")
def test_any_effects_limits_and_weights(terms, limits, keywords):
    censored, uncensored = fits(panel(6000, 250), terms, limits, **keywords)
    ours, wanted = censored.variance_decomposition(given="college"), uncensored.variance_decomposition()
    np.testing.assert_allclose(ours.cov, wanted.cov, atol=0.03 * wanted.variance)


def test_a_firms_years_share_its_effect():
    """Most of these firm-years hold a few rows, so a prior that took them as unrelated would shrink them."""
    censored, uncensored = fits(panel(3000, 200), "x | worker + firm:year", keep="connected")
    ours, wanted = censored.variance_decomposition(imputations=3), uncensored.variance_decomposition()
    assert ours.cov["firm:year"]["firm:year"] == pytest.approx(wanted.cov["firm:year"]["firm:year"], rel=0.05)
    assert ours.corr.worker["firm:year"] == pytest.approx(wanted.corr.worker["firm:year"], abs=0.015)


def test_firm_effects_are_normal_about_a_given_trait(monkeypatch):
    """The prior's variance is what the trait leaves. About one mean for all firms it would be three times that."""
    df = panel(3000, 200)
    df = df.assign(elite=1.0 * (df.firm % 4 == 0)).eval("y = y + 0.6 * elite")
    censored, uncensored = fits(df.assign(cap=df.y.quantile(0.7)).sample(frac=1, random_state=0))
    variances, draw_prior = [], EffectSampler.draw_prior

    def recorded(sampler, rng):
        draw_prior(sampler, rng)
        variances.append(sampler.variances[0])

    monkeypatch.setattr(EffectSampler, "draw_prior", recorded)
    ours, wanted = censored.variance_decomposition(given="elite"), uncensored.variance_decomposition()
    assert np.mean(variances[-30:]) == pytest.approx(df.groupby("firm").psi.first().var(), rel=0.25)
    assert ours.corr.worker.firm == pytest.approx(wanted.corr.worker.firm, abs=0.04)


def test_covariates_of_the_same_name_and_sum_get_their_own_draws():
    df = panel(600, 20)
    censored, _ = fits(df, censored_levels="prior")
    for shift in (100, 0):  # noqa: B007
        latest = censored.impute(1, given="np.roll(college, shift)")
    np.testing.assert_allclose(latest, fits(df, censored_levels="prior")[0].impute(1, given="college"), atol=1e-6)


def test_one_imputation_says_that_its_errors_are_too_small():
    with pytest.warns(hm.HDFEWarning, match="One imputation"):
        fits(panel(600, 20))[0].regress_effects("worker", "college", imputations=1)


def test_gelbach_of_regressed_effects_follows_rubins_rules():
    df = panel(600, 20)
    censored, _ = fits(df, censored_levels="prior")
    covariates, base = "college + lnsize", "`worker effect` ~ college"
    parts = censored.regress_effects("worker", covariates, imputations=3).gelbach(base)
    each = [
        hm.model(f"filled ~ {TERMS}", df.assign(filled=column))
        .fit()
        .regress_effects("worker", covariates)
        .gelbach(base)
        for _, column in censored.impute(3, given=covariates).items()
    ]
    for estimate, error in (("contributions", "bse"), ("base_params", "base_bse"), ("change", "change_bse")):
        values, within = (np.array([getattr(one, name) for one in each]) for name in (estimate, error))
        np.testing.assert_allclose(getattr(parts, estimate), values.mean(axis=0), rtol=1e-5)
        total = np.mean(within**2, axis=0) + 4 / 3 * values.var(axis=0, ddof=1)
        np.testing.assert_allclose(getattr(parts, error) ** 2, total, rtol=1e-5)


def test_cells_have_their_own_variances():
    df = panel()
    df = df.assign(y=df.y + df.east * (df.noise - 0.3))
    censored, _ = fits(df, censored_levels="prior")
    top = df.y >= df.cap

    def gap(**keywords):
        excess = censored.impute(5, given="college", **keywords).mean(axis=1) - df.y
        return excess[top].groupby(df.east).mean().abs().max()

    assert gap(by="east") < 0.015 < gap()


def test_regressions_follow_rubins_rules():
    df = panel(2000, 80)
    censored, uncensored = fits(df, censored_levels="prior")
    pooled = censored.regress_effects("worker", "college + east", imputations=4)
    each = [
        hm.model(f"filled ~ {TERMS}", df.assign(filled=column)).fit().regress_effects("worker", "college + east")
        for _, column in censored.impute(4, given="college + east").items()
    ]
    params, variances = (np.array([getattr(res, name) for res in each]) for name in ("params", "bse"))
    np.testing.assert_allclose(pooled.params, params.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(
        pooled.bse**2, np.mean(variances**2, axis=0) + 1.25 * params.var(axis=0, ddof=1), rtol=1e-5
    )
    assert pooled.df_resid_inference < each[0].df_resid_inference
    assert pooled.params["college"] == pytest.approx(
        uncensored.regress_effects("worker", "college").params["college"], rel=0.06
    )
    assert (pooled.get_robustcov_results(cluster="firm").bse ** 2 > 1.25 * params.var(axis=0, ddof=1)).all()
    assert "Rubin" in pooled.summary().as_text()


def test_correlations_and_plots_use_all_rows():
    censored, uncensored = fits(panel())
    wanted = uncensored.variance_decomposition().corr.worker.firm
    assert censored.correlate_effects("worker", censored, "firm") == pytest.approx(wanted, abs=0.02)
    assert uncensored.correlate_effects("worker", censored, "worker") > 0.9
    ours, theirs = (res.plot_sorting(4) for res in (censored, uncensored))
    np.testing.assert_allclose(ours.collections[0].get_array(), theirs.collections[0].get_array(), atol=0.6)
    assert "normal tails" in ours.get_title()


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_draws_follow_the_seed_not_the_row_order(seed):
    df = panel(600, 30)
    shuffled = df.sample(frac=1, random_state=seed).assign(
        worker=lambda d: -d.worker, firm=lambda d: "f" + d.firm.astype(str)
    )
    one, two = (fits(frame, censored_levels="prior")[0] for frame in (df, shuffled))
    filled = one.impute(2, seed, given="college", by="east")
    pd.testing.assert_frame_equal(filled, two.impute(2, seed, given="college", by="east").loc[df.index], atol=1e-6)
    top = df.y >= df.cap
    assert filled[top].ge(df.cap[top], axis=0).all(axis=None)
    assert filled[~top].eq(df.y[~top], axis=0).all(axis=None)
    assert not filled.equals(one.impute(2, seed + 1, given="college", by="east"))


def test_frequency_weights_equal_the_expanded_data():
    df = panel(600, 30).assign(n=lambda d: 1 + d.job % 2)
    weighted, expanded = fits(df, freq_weights="n")[0], fits(df.loc[df.index.repeat(df.n)])[0]
    pd.testing.assert_frame_equal(*(res.variance_decomposition().cov for res in (weighted, expanded)), atol=1e-7)


def test_impute_keeps_the_fits_rows_and_says_what_is_missing():
    censored, _ = fits(panel(600, 30))
    with pytest.warns(hm.HDFEWarning, match="top of the distribution"):
        pd.testing.assert_index_equal(censored.impute(1).index, censored.resid.index)


@pytest.mark.filterwarnings("ignore:.*(linked|connected) only through.*fit")
def test_firms_linked_only_by_censored_workers_warn():
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    y = 0.6 * (worker % 2) + rng.normal(0, 0.1, 400)[worker] + rng.normal(0, 0.1, 1600)
    df = pd.DataFrame({"worker": worker, "firm": 3 * (worker % 2) + rng.integers(0, 3, 1600), "y": y})
    df = pd.concat([df, pd.DataFrame({"worker": 400, "firm": [0, 0, 3, 3], "y": 5.0})], ignore_index=True)
    res = hm.model("censored(y, upper=0.9) ~ 1 | worker + firm", df).fit("tobit")
    with pytest.warns(hm.HDFEWarning, match="connected only through always-censored"):
        res.variance_decomposition()


def test_bad_requests_name_the_remedy():
    df = panel(600, 30)
    censored, uncensored = fits(df.assign(top=df.y >= df.cap, gappy=df.x.where(df.x > -2)), censored_levels="prior")
    with pytest.raises(hm.HDFEError, match="for censored outcomes"):
        uncensored.variance_decomposition(given="college")
    with pytest.raises(hm.HDFEError, match="too few for variances"):
        censored.impute(by="top")
    with pytest.raises(hm.HDFEError, match="plain terms"):
        censored.impute(given="college | job")
    with pytest.warns(hm.HDFEWarning, match="top varies only among censored rows"):
        censored.impute(1, given="top")
    with pytest.warns(hm.HDFEWarning, match="given= is missing"):
        censored.impute(1, given="gappy")
