"""Specification tests and spell FEIV under dependent errors."""

import numpy as np
import pytest

import hdfe_models as hm
from benchmarks.registers import errors, register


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


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"cov_type": "HC1"}, "share their worker or firm"),
        ({"cov_type": "nonrobust"}, "share their worker or firm"),
        ({"cluster": "worker"}, "share their firm"),
        ({"cluster": "age"}, "the rows of a spell"),
    ],
)
def test_feiv_says_which_spells_its_errors_take_as_independent(df, keywords, said):
    res = hm.model("lnw ~ x + female | worker:firm", df).fit("feiv", **keywords)
    assert said in " ".join(res.summary().as_text().split())
    assert "as independent" not in " ".join(res.get_robustcov_results(cluster=["worker", "firm"])._record.notes)
    assert "as independent" not in " ".join(hm.model("lnw ~ x | worker:firm", df).fit("feiv", **keywords)._record.notes)


def test_feiv_counts_the_effective_clusters_of_a_firms_trait():
    rng = np.random.default_rng(0)
    panel = register(rng, workers=500, firms=60, rows=(3, 3), move=0, sorting=0)
    panel["trait"] = rng.normal(size=60)[panel.firm]
    panel["y"] = panel.theta + panel.psi + errors(rng, panel)
    printed = " ".join(hm.model("y ~ trait | worker:firm", panel).fit("feiv").summary().as_text().split())

    # Spells of equal length make it least squares on their means.
    spells = panel.groupby("worker")[["y", "trait", "firm"]].mean()
    design = np.c_[np.ones(len(spells)), spells.trait]
    influence = np.linalg.pinv(design)
    residual = spells.y.to_numpy() - design @ influence @ spells.y.to_numpy()
    members = [np.flatnonzero(spells.firm == firm) for firm in spells.firm.unique()]
    pairs = [np.outer(residual[rows], residual[rows])[np.triu_indices(len(rows), 1)] for rows in members]
    shared, total = np.mean([each.mean() for each in pairs if len(each)]), residual @ residual / (len(spells) - 2)
    parts = np.array(
        [influence[1, rows] @ (shared + (total - shared) * np.eye(len(rows))) @ influence[1, rows] for rows in members]
    )
    assert f"count as {parts.sum() ** 2 / (parts @ parts):.1f} for trait" in printed


def test_mover_stayer_test_follows_a_change_of_covariance(df):
    model = hm.model("lnw ~ x | worker + firm", df)
    plain, clustered = model.fit("cmd"), model.fit("cmd", cluster="worker")
    assert plain.get_robustcov_results(cluster="worker").mover_stayer_test == clustered.mover_stayer_test
    assert clustered.get_robustcov_results("nonrobust").mover_stayer_test == plain.mover_stayer_test
