"""Specification tests and spell FEIV under dependent errors."""

import numpy as np
import pytest

import hdfe_models as hm


@pytest.fixture(scope="module")
def df():
    return hm.simulate(600, 60, 4, sorting=0)


def test_clustered_hausman_is_close_to_mundlaks_test():
    rng, panel = np.random.default_rng(1), hm.simulate(3000, 60, 4, gaps=0)
    ability = rng.normal(size=panel.worker.max() + 1)[panel.worker]
    panel["x"] = rng.normal(size=len(panel)) + 0.02 * ability
    panel["y"] = ability + rng.normal(size=len(panel)) * (0.3 + panel.x.abs())
    panel["mean_x"] = panel.groupby("worker").x.transform("mean")
    fixed, random = (hm.model(f"y ~ x | {part}", panel).fit(cluster="worker") for part in ("worker", "re(worker)"))
    mundlak = hm.model("y ~ x + mean_x | re(worker)", panel).fit(cluster="worker")
    assert hm.hausman(fixed, random).statistic == pytest.approx(mundlak.tvalues["mean_x"] ** 2, rel=0.03)


def test_clustered_mover_stayer_test_is_the_wald_test_of_an_interaction(df):
    res = hm.model("lnw ~ x | worker + firm", df).fit("cmd", cluster="worker")
    mover = df.groupby("worker").firm.transform("nunique") > 1
    sigmas = res._record.statistics
    data = df.assign(gap=df.x * mover, w=np.where(mover, sigmas["sigma_movers"], sigmas["sigma_stayers"]) ** -2)
    wald = hm.model("lnw ~ x + gap | worker + firm", data, weights="w").fit(cluster="worker")
    assert res.mover_stayer_test.pvalue == pytest.approx(wald.pvalues["gap"], rel=1e-5)


def test_feiv_clusters_by_worker_and_firm(df):
    model = hm.model("lnw ~ x + female | worker:firm", df)
    np.testing.assert_allclose(model.fit("feiv").bse, model.fit("feiv", cluster=["worker", "firm"]).bse)


def test_mover_stayer_test_follows_a_change_of_covariance(df):
    model = hm.model("lnw ~ x | worker + firm", df)
    plain, clustered = model.fit("cmd"), model.fit("cmd", cluster="worker")
    assert plain.get_robustcov_results(cluster="worker").mover_stayer_test == clustered.mover_stayer_test
    assert clustered.get_robustcov_results("nonrobust").mover_stayer_test == plain.mover_stayer_test
