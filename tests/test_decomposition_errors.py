"""Corrections under every view, and the standard errors of leave-out figures."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import hdfe_models as hm
from benchmarks.registers import errors, register
from tests.dense import dummies
from tests.test_decomposition import centring, corrected_by_brute_force, dense_parts

pytestmark = pytest.mark.filterwarnings("ignore:Further effects")


def leave_out_sample(df):
    return df[hm.model("lnw ~ 1 | worker + firm", df, keep="leave_out").fit().sample.mask].reset_index(drop=True)


def view_of(df, level, weights):
    """The matrix A of Cov(u, v) = u'Av."""
    weights = np.asarray(weights, float)
    if level is None:
        return centring(weights)
    pulled = dummies(df, level).T * weights
    totals = pulled.sum(axis=1)
    means = pulled[totals > 0] / totals[totals > 0, None]
    return means.T @ centring(totals[totals > 0]) @ means


@pytest.mark.parametrize("how", ["homoskedastic", "row", "match"])
@pytest.mark.parametrize("level", [None, "firm"])
@pytest.mark.parametrize("observed", [None, "school + x | educ"])
@pytest.mark.parametrize("third", ["year", "post"])
def test_every_view_equals_brute_force(small, how, level, observed, third):
    """`post` has too many levels for dummies, and so splits the matches into cells."""
    df = leave_out_sample(small.assign(late=small.year > 2003))
    df["post"] = np.random.default_rng(0).permutation(len(df)) % 70
    res = hm.model(f"lnw ~ x + tenure | worker + firm + {third}", df, weights="w").fit()
    fit, maps, covariance = dense_parts(df, ["x", "tenure"], ["worker", "firm", third], "w", how)
    if observed:
        design = np.c_[df[["school", "x"]], dummies(df, "educ")]
        explained = design @ np.linalg.solve(design.T * fit.w @ design, design.T * fit.w) @ maps[1]
        maps[1:2] = [explained, maps[1] - explained]
    keywords = {"correction": how} if how == "homoskedastic" else {"correction": "leave_out", "leave_out": how}
    keywords |= {"by": "late", "level": level, "weights": "n", "observed": observed and {"worker": observed}}
    exact, probed = (res.variance_decomposition(**keywords, exact=exact) for exact in (True, False))
    names = exact.shares.index[:-1]
    for value, rows in {None: True, False: ~df.late, True: df.late}.items():
        ours, noisy = (parts if value is None else parts.by_group[value] for parts in (exact, probed))
        expected = corrected_by_brute_force(fit, maps, covariance, view_of(df, level, df.n * rows))
        np.testing.assert_allclose(ours.cov.loc[names, names], expected, atol=1e-8)
        assert ours.variance == pytest.approx(fit.y @ view_of(df, level, df.n * rows) @ fit.y)
        assert (np.abs(noisy.cov - ours.cov) <= 6 * noisy.simulation_error + 2e-4).all(axis=None)


def test_any_correlation_within_a_match_is_allowed():
    """The estimate is a quadratic form, so its mean is its sum over the columns of a root of the errors' covariance."""
    rng, workers = np.random.default_rng(0), 12
    df = pd.DataFrame({"worker": np.repeat(np.arange(workers), 6), "t": np.tile(np.arange(6), workers)})
    df = df.assign(firm=(df.worker + (df.t >= 3) * (1 + df.worker // 4 % 3)) % 4, job=rng.integers(0, 4, len(df)))
    total = plug_in = 0
    for column in block_diag(*rng.normal(size=(2 * workers, 3, 3))).T:
        res = hm.model("y ~ t | worker + firm + job", df.assign(y=column)).fit()
        parts = res.variance_decomposition("leave_out")
        total, plug_in = total + parts.cov.iloc[:-1, :-1], plug_in + parts.plug_in.iloc[:-1, :-1]
    assert (np.abs(np.diag(total)) < 0.08 * np.diag(plug_in)).all()


def test_groups_subtotals_and_variance_shares(small):
    res = hm.model("lnw ~ x | worker + firm + job", small, keep="leave_out").fit()
    parts = res.variance_decomposition(by="female", subtotals={"employer": ["firm", "job"]})
    df = small[res.sample.mask]
    employer = df.firm.map(res.effects["firm"]) + df.job.map(res.effects["job"])
    assert list(parts.by_group) == [0, 1]
    for value, group in parts.by_group.items():
        assert group.nobs == (df.female == value).sum()
        assert group.cov.employer.employer == pytest.approx(employer[df.female == value].var(ddof=0))
        assert group.variance_shares.sum() == pytest.approx(1)
        assert group.shares.sum() == pytest.approx(1)
    assert parts.variance_shares["2 Cov(worker, firm)"] == pytest.approx(2 * parts.cov.worker.firm / df.lnw.var(ddof=0))
    with pytest.raises(hm.HDFEError, match="Did you mean 'firm'"):
        res.variance_decomposition(subtotals={"employer": ["frim"]})
    with pytest.raises(hm.HDFEError, match="errors=True"):
        parts.bse  # noqa: B018
    with pytest.raises(hm.HDFEError, match="needs the leave-out"):
        res.variance_decomposition(errors=True)


def test_the_output_says_when_the_workers_variance_is_an_upper_bound(small):
    for df, is_bound in ((small, True), (small.assign(firm=(small.worker + small.year) % 7), False)):
        parts = hm.model("lnw ~ 1 | worker + firm", df, keep="leave_out").fit().variance_decomposition("leave_out")
        assert ("upper bound" in " ".join(str(parts).split())) == is_bound


@cache
def movers():
    rng = np.random.default_rng(1)
    df = register(rng, 330, 40, rows=(4, 5), move=0.5, jobs=8)
    df = df[df.groupby("worker").firm.transform("nunique") > 1]
    df = df.assign(signal=0.1 * df.x + df.theta + df.psi + df.lam, late=df.year > 4)
    return leave_out_sample(df.assign(lnw=df.signal + 0.3 * rng.normal(size=len(df))))


@pytest.mark.parametrize("level", [None, "firm"])
def test_errors_equal_the_dense_variance_of_the_quadratic_form(level):
    df, effects = movers(), ["worker", "firm", "job"]
    fit, maps, _ = dense_parts(df, ["x"], effects, None, "homoskedastic")
    slack, mean = np.eye(len(df)) - fit.hat, df.signal.to_numpy() - df.signal.mean()
    blocks = list(df.groupby(["worker", "firm"]).indices.values())

    def error(one, two, rows=True):
        form = maps[one].T @ view_of(df, level, np.ones(len(df)) * rows) @ maps[two]
        form, scaled = (form + form.T) / 2, np.zeros(slack.shape)
        for block in map(lambda rows: np.ix_(rows, rows), blocks):  # noqa: C417
            scaled[block] = form[block] @ np.linalg.inv(slack[block])
        form -= (scaled @ slack + slack @ scaled.T) / 2
        return np.sqrt(4 * 0.09 * np.sum((form @ mean) ** 2) + 2 * 0.09**2 * np.sum(form**2))

    rng, squares = np.random.default_rng(0), []
    for _ in range(8):
        res = hm.model("lnw ~ x | worker + firm + job", df.assign(lnw=df.signal + 0.3 * rng.normal(size=len(df)))).fit()
        parts = res.variance_decomposition("leave_out", errors=True, by="late", level=level, weights=np.ones(len(df)))
        squares.append([parts.bse**2, parts.by_group[True].bse ** 2])
    overall, late = np.sqrt(np.mean(squares, axis=0))
    for one, two in [(0, 0), (1, 1), (2, 2), (1, 2), (3, 3), (0, 2)]:
        assert overall[one, two] == pytest.approx(error(one, two), rel=0.15)
    assert late[2, 2] == pytest.approx(error(2, 2, df.late), rel=0.15)


def test_intervals_cover_the_truth_under_unequal_persistent_errors():
    rng = np.random.default_rng(0)
    df = register(rng, 2500, 100)
    df = leave_out_sample(df.assign(lnw=df.x))
    truth, ratios = df[["theta", "psi"]].cov(ddof=0), []
    for _ in range(30):
        noisy = df.assign(lnw=0.05 * df.x + df.theta + df.psi + errors(rng, df, unequal=True, persistence=0.6))
        parts = hm.model("lnw ~ x | worker + firm", noisy).fit().variance_decomposition("leave_out", errors=True)
        ratios.append((parts.cov.firm - truth.psi.set_axis(["worker", "firm"])) / parts.bse.firm)
    spread = np.sqrt((pd.DataFrame(ratios)[["worker", "firm"]] ** 2).mean())
    assert spread.between(0.7, 1.35).all()


@settings(max_examples=4)
@given(st.integers(0, 100))
def test_errors_ignore_row_order_level_and_scale(seed):
    df = movers()

    def intervals(frame):
        res = hm.model("lnw ~ x | worker + firm", frame).fit()
        return res.variance_decomposition("leave_out", errors=True, observed={"worker": "college"}).conf_int()

    one, two = intervals(df), intervals(df.sample(frac=1, random_state=seed))
    pd.testing.assert_frame_equal(one, two, rtol=1e-3, atol=1e-6)
    assert (one[0] <= one[1]).all()
    assert {"Var(firm)", "Corr(worker, firm)", "Share of firm", "Var(firm) / Var(lnw)"} <= set(one.index)


def test_a_bottleneck_is_reported():
    """Two well-linked halves, of equal pay, that four workers join."""
    rng, workers = np.random.default_rng(0), 1200
    firm = 20 * (np.arange(workers) % 2)[:, None] + rng.integers(0, 20, (workers, 3))
    firm[:4, 0] = (firm[:4, 0] + 20) % 40
    df = pd.DataFrame({"worker": np.repeat(np.arange(workers), 3), "firm": firm.ravel()})
    res = hm.model("y ~ 1 | worker + firm", df.assign(y=rng.normal(size=len(df)))).fit()
    with pytest.warns(hm.HDFEWarning, match="bottleneck"):
        assert "bottleneck: one contrast" in " ".join(str(res.variance_decomposition("leave_out", errors=True)).split())


@pytest.mark.filterwarnings("ignore:Only levels censored")
def test_censored_errors_add_the_imputations_variance():
    df = movers().assign(cap=lambda d: d.lnw.quantile(0.6))
    censored = hm.model("censored(lnw, upper=cap) ~ x | worker + firm", df, censored_levels="prior").fit("tobit")
    plain = hm.model("lnw ~ x | worker + firm", df).fit()
    ours, theirs = (res.variance_decomposition("leave_out", errors=True) for res in (censored, plain))
    assert 1.05 < ours.bse.worker.worker / theirs.bse.worker.worker < 3
