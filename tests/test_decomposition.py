from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import hdfe_models as hm
from hdfe_models.core.groups import Groups
from hdfe_models.sample import graphs
from tests import dense
from tests.dense import dummies

LEAVE_OUT_PANEL = Path(__file__).parents[2] / "shared" / "data" / "leave_out_panel.csv.gz"


def groups_of(codes):
    return Groups(np.asarray(codes, np.int32), int(max(codes)) + 1).take(np.arange(len(codes)))


@given(st.lists(st.tuples(*[st.integers(0, 5)] * 3), min_size=1, max_size=40), st.sampled_from([2, 3]))
def test_mobility_groups_link_rows_that_differ_in_one_effect(rows, effects):
    rows = np.array(rows)[:, :effects]
    expected = connected_components((rows[:, None] != rows).sum(axis=2) <= 1)[1]
    found = graphs.mobility_groups([groups_of(column) for column in rows.T]).codes
    np.testing.assert_array_equal(pd.factorize(found)[0], pd.factorize(expected)[0])


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 6)), min_size=1, max_size=25))
def test_weak_links_equal_brute_force(rows):
    workers, firms = (groups_of(column) for column in np.array(rows).T)
    links = graphs.weak_links(workers, firms)

    def firm_components(kept):
        incidence = np.zeros((workers.size, firms.size))
        incidence[workers.codes[kept], firms.codes[kept]] = 1
        return connected_components(incidence.T @ incidence)[0]

    whole = firm_components(slice(None))
    assert list(links.cut_workers) == [firm_components(workers.codes != one) > whole for one in range(workers.size)]
    assert list(links.bridges) == [
        firm_components(links.matches.codes != one) > whole for one in range(links.matches.size)
    ]


def test_keep_connected(small):
    df = pd.concat(
        [small, small.iloc[:60].assign(worker=small.worker + 1000, firm=small.firm + 1000)], ignore_index=True
    )
    res = hm.model("lnw ~ x | worker + firm + year", df, keep="connected", singletons="keep").fit()
    assert res.sample.dropped == {"not connected": 60}
    with pytest.warns(hm.HDFEWarning, match="keep='connected'"):
        hm.model("lnw ~ x | worker + firm", df).fit().variance_decomposition()


def test_effects_that_the_data_cannot_separate_warn(small):
    res = hm.model("lnw ~ x | worker + year + age", small).fit()
    with pytest.warns(hm.HDFEWarning, match="does not separate"):
        res.variance_decomposition()


@pytest.mark.skipif(not LEAVE_OUT_PANEL.exists(), reason="needs LeaveOutTwoWay's test panel")
def test_agrees_with_leave_out_two_way():
    res = hm.model("lnw ~ 1 | worker + firm", pd.read_csv(LEAVE_OUT_PANEL), keep="leave_out").fit()
    assert (res.nobs, len(res.effects["firm"])) == (56_044, 1684)

    def figures(cov):
        return [cov.loc["firm", "firm"], cov.loc["worker", "firm"], cov.loc["worker", "worker"]]

    theirs = res.variance_decomposition("leave_out", centering="LeaveOutTwoWay")
    np.testing.assert_allclose(figures(theirs.plug_in), [0.019821, -0.0039091, 0.10354], rtol=1e-4)
    np.testing.assert_allclose(figures(theirs.cov), [0.010289, 0.0046293, 0.085204], rtol=1e-4)
    np.testing.assert_allclose(
        figures(res.variance_decomposition("leave_out").cov)[::2], [0.010289, 0.085204], rtol=1e-3
    )


def leave_match_out(fit, y, rows):
    """The block's own leave-out residuals, with stand-ins along the directions that the fit cannot do without."""
    root = np.sqrt(fit.w[rows])
    slack = root[:, None] * (np.eye(len(rows)) - fit.hat[np.ix_(rows, rows)]) / root
    values, vectors = np.linalg.eigh(slack)
    free, mean, outcome = vectors[:, values > 1e-5], root / np.linalg.norm(root), root * y[rows]
    fitted = np.eye(len(rows)) - free @ free.T
    residual = free @ (root * fit.resid[rows] @ free / values[values > 1e-5])
    errors = np.outer(outcome + fitted @ outcome, residual) + fit.scale * fitted
    if mean @ slack @ mean <= 1e-5 and free.size:
        errors += (outcome @ residual / free.shape[1] - fit.scale) * np.outer(mean, mean)
    return errors / np.outer(root, root)


def dense_parts(df, regressors, effects, weights, how):
    """The fit, each part's response to every row's outcome, and the estimate of the errors' covariance."""
    blocks = [df[regressors].to_numpy(float)] + [dummies(df, name) for name in effects]
    fit = dense.Regression(df.lnw, blocks[0], np.hstack(blocks[1:]), weights and df[weights])
    y, slack = fit.y - np.average(fit.y, weights=fit.w), 1 - fit.hat.diagonal()
    errors = np.diag(fit.scale / fit.w if how == "homoskedastic" else y * fit.resid / slack)
    for rows in df.groupby(["worker", "firm"]).indices.values() if how == "match" else ():
        errors[np.ix_(rows, rows)] = leave_match_out(fit, y, rows)
    responses = np.split(fit.response, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return fit, [block @ response for block, response in zip(blocks, responses, strict=True)][not regressors :], errors


def centring(weights):
    shares = np.asarray(weights) / np.sum(weights)
    return np.diag(shares) - np.outer(shares, shares)


def corrected_by_brute_force(fit, maps, errors, view):
    forms = [[one.T @ view @ two for two in maps] for one in maps]
    return np.array([[fit.y @ form @ fit.y - np.sum(form * (errors + errors.T)) / 2 for form in row] for row in forms])


def brute_force(df, regressors, effects, weights, how):
    fit, maps, errors = dense_parts(df, regressors, effects, weights, how)
    return corrected_by_brute_force(fit, maps, errors, centring(fit.w))


@pytest.mark.filterwarnings("ignore:Further effects")
@pytest.mark.parametrize("how", ["homoskedastic", "row", "match"])
@pytest.mark.parametrize(
    ("regressors", "effects", "weights"),
    [([], ["worker", "firm"], None), ([], ["firm", "worker"], "w"), (["x", "tenure"], ["worker", "firm", "job"], "w")],
)
def test_corrections_equal_brute_force(small, regressors, effects, weights, how):
    res = hm.model(
        f"lnw ~ {' + '.join(regressors) or 1} | {' + '.join(effects)}", small, keep="leave_out", weights=weights
    ).fit()
    keywords = {"correction": how} if how == "homoskedastic" else {"correction": "leave_out", "leave_out": how}
    expected = brute_force(small[res.sample.mask], regressors, effects, weights, how)
    exact = res.variance_decomposition(**keywords)
    np.testing.assert_allclose(exact.cov.iloc[:-1, :-1], expected, atol=1e-10)
    assert exact.shares.sum() == pytest.approx(1)
    assert exact.variance == pytest.approx(res.variance_decomposition().variance)

    probed = res.variance_decomposition(**keywords, exact=False, draws=800)
    assert (probed.draws, exact.draws) == (800, 0)
    assert (np.abs(probed.cov - exact.cov) <= 5 * probed.simulation_error + 1e-12).all(axis=None)
    assert probed.simulation_error.loc["firm", "firm"] < 0.1 * abs(exact.plug_in - exact.cov).loc["firm", "firm"]


@pytest.mark.parametrize("how", ["row", "match"])
def test_corrections_ignore_level_order_and_copies(small, how):
    def corrected(df, exact=None, **keywords):
        res = hm.model("lnw ~ x | worker + firm", df, keep="leave_out", **keywords).fit()
        return res.variance_decomposition("leave_out", leave_out=how, exact=exact).cov

    pd.testing.assert_frame_equal(corrected(small.assign(lnw=small.lnw + 10)), corrected(small))
    pd.testing.assert_frame_equal(corrected(small.iloc[::-1], False), corrected(small, False))
    pd.testing.assert_frame_equal(corrected(small, freq_weights="n"), corrected(small.loc[small.index.repeat(small.n)]))


def test_leave_out_removes_the_bias():
    df = hm.simulate(1500, 200, 4, move=0.12, seed=4)
    df = df[hm.model("lnw ~ 1 | worker + firm", df, keep="leave_out").fit().sample.mask]
    rng, truth = np.random.default_rng(0), df[["true_worker", "true_firm"]].cov(ddof=0).iloc[:, 1].to_numpy()
    spread = 1.5 / np.sqrt(df.groupby("firm").lnw.transform("size"))
    errors = []
    for _ in range(20):
        noisy = df.assign(lnw=df.true_worker + df.true_firm + spread * rng.normal(size=len(df)))
        parts = hm.model("lnw ~ 1 | worker + firm", noisy).fit().variance_decomposition("leave_out")
        errors.append([frame.loc[["worker", "firm"], "firm"] - truth for frame in (parts.cov, parts.plug_in)])
    corrected, plug_in = np.abs(np.mean(errors, axis=0)) / (np.std(errors, axis=0) / np.sqrt(20))
    assert (corrected < 3).all()
    assert (plug_in > 6).all()


def test_leave_out_on_an_unpruned_sample_names_the_remedy():
    res = hm.model("lnw ~ 1 | worker + firm", hm.simulate(600, 150, 4, move=0.1), keep="connected").fit()
    with pytest.raises(hm.DataError, match="keep='leave_out'"):
        res.variance_decomposition("leave_out")


@pytest.fixture
def fitted(small):
    res = hm.model("lnw ~ x + tenure + C(year) | worker + firm", small, weights="w", keep="connected").fit()
    df = small[res.sample.mask]
    return res, df.assign(alpha=df.worker.map(res.effects["worker"]), psi=df.firm.map(res.effects["firm"]))


def test_shares_groups_and_observed_parts(fitted):
    res, df = fitted
    parts = res.variance_decomposition(
        groups={"time": "C(year)", "career": ["tenure"]}, observed={"worker": "female + school"}, by="female"
    )
    assert list(parts.shares.index) == [
        "time",
        "career",
        "other regressors",
        "worker: observed",
        "worker: unobserved",
        "firm",
        "residual",
    ]
    observed = smf.wls("alpha ~ female + school", df, weights=df.w).fit().fittedvalues
    cov = np.cov([df.lnw, res.params["tenure"] * df.tenure, observed, df.psi, df.alpha], aweights=df.w, ddof=0)
    np.testing.assert_allclose(parts.shares[["career", "worker: observed", "firm"]], cov[0, 1:4] / cov[0, 0])
    assert parts.shares.sum() == pytest.approx(1)
    assert parts.corr.loc["worker", "firm"] == pytest.approx(cov[3, 4] / np.sqrt(cov[3, 3] * cov[4, 4]))
    women = df[df.female == 1]
    assert parts.moments.loc["firm", ("female = 1", "mean")] == pytest.approx(np.average(women.psi, weights=women.w))
    assert parts.moments.loc["lnw", ("All", "sd")] == pytest.approx(np.sqrt(cov[0, 0]))
    with pytest.raises(hm.HDFEError, match="Did you mean 'tenure'"):
        res.variance_decomposition(groups={"career": "tenur"})


@pytest.mark.parametrize("level", ["worker", "firm"])
def test_moments_by_level(fitted, level):
    res, df = fitted
    means = df[["alpha", "psi"]].mul(df.w, axis=0).groupby(df[level]).sum().div(df.groupby(level).w.sum(), axis=0)
    cov = res.variance_decomposition(level=level).cov
    np.testing.assert_allclose(cov.loc[["worker", "firm"], ["worker", "firm"]], means.cov(ddof=0))


def test_regress_effects(fitted):
    res, df = fitted
    by_row = smf.wls("alpha ~ female + C(educ)", df, weights=df.w).fit(
        cov_type="cluster", cov_kwds={"groups": df.worker}
    )
    by_level = smf.ols(
        "alpha ~ female + age",
        df.assign(age=df.age * df.w / df.groupby("worker").w.transform("mean")).groupby("worker").mean(),
    ).fit(cov_type="HC1")
    for ours, theirs in (
        (res.regress_effects("worker", "female + C(educ)", cluster="worker"), by_row),
        (res.regress_effects("worker", "female + age", by="level", cov_type="HC1"), by_level),
    ):
        np.testing.assert_allclose(
            [ours.params, ours.bse], [theirs.params[ours.params.index], theirs.bse[ours.params.index]]
        )
    absorbing = res.regress_effects("worker", "1 | educ + female")
    assert absorbing.rsquared == pytest.approx(by_row.rsquared)
    with pytest.raises(hm.DataError, match="varies within"):
        res.regress_effects("worker", "C(job)", by="level")


def test_correlating_two_models(fitted, small):
    res, df = fitted
    sales = hm.model("lnsales ~ 1 | firm + year", small.astype({"firm": float}), singletons="keep").fit()
    cov = np.cov(df.alpha, df.firm.map(sales.effects["firm"]), aweights=df.w)
    assert res.correlate_effects("worker", sales, "firm") == pytest.approx(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))


def test_mobility_and_pooling():
    df = pd.DataFrame({"worker": [*"aabbccdde", None], "firm": [1, 2, 2, 2, 2, 3, 4, 4, 4, 4]}, index=range(10, 20))
    found = hm.mobility(df)
    assert found.groups.to_dict("list") == {"rows": [6, 3], "workers": [3, 2], "movers": [2, 0], "firms": [3, 1]}
    assert found.movers_per_firm.to_dict() == {1: 1, 2: 2, 3: 1, 4: 0}
    assert found.workers.to_numpy().tolist() == [[1, 0], [2, 2]]
    assert found.group.loc[[10, 16]].tolist() == [1, 2]
    assert found.dropped == 1
    assert hm.pool_small(df, min_movers=2).tolist() == [-1, 2, 2, 2, 2, -1, -1, -1, -1, -1]


def test_three_effects_are_connected_pairwise_after_weeks_williams():
    df = hm.simulate(400, 80, 4, jobs=60, move=0.2)
    names = ["worker", "firm", "job"]
    res = hm.model("lnw ~ 1 | worker + firm + job", df, keep="connected", network=names).fit()
    used = df[res.sample.mask]
    assert res.df_resid == len(used) - np.linalg.matrix_rank(dummies(used, *names))
    assert all(len(hm.mobility(used, *pair).groups) == 1 for pair in combinations(names, 2))


def test_pooled_firms_are_in_order_of_id(medium):
    *kept, last = hm.pool_small(medium, min_movers=20).cat.categories
    assert (kept, last) == (sorted(kept), -1)
