"""Errors of effects, of their regressions and of gaps in premiums, against dense algebra."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdfe_models as hm
from benchmarks import registers
from hdfe_models.analysis.effects import noise

matplotlib.use("Agg")
FORMULA = "y ~ x | worker + firm"


def panel(seed):
    rng = np.random.default_rng(seed)
    df = registers.register(rng, workers=300, firms=45, move=0.4)
    df["y"] = 0.1 * df.x + df.theta + df.psi + registers.errors(rng, df, unequal=True, persistence=0.6)
    df["w"], df["sector"] = rng.uniform(0.5, 2, len(df)), df.firm % 3
    return df[hm.model(FORMULA, df, keep="leave_out").fit().sample.mask].reset_index(drop=True)


class Dense:
    """`rows` maps the outcome to the firm effects. The covariances leave out stayers, who barely move those."""

    def __init__(self, df):
        self.df, self.res = df, hm.model(FORMULA, df, weights="w").fit()
        w, y = df.w.to_numpy(), df.y.to_numpy()
        self.dummies = pd.get_dummies(df.firm).to_numpy(float)
        design = np.column_stack([self.dummies, pd.get_dummies(df.worker).to_numpy(float), df.x])
        solve = np.linalg.pinv(design * np.sqrt(w)[:, None], rcond=1e-10) * np.sqrt(w)
        raw = solve[: self.dummies.shape[1]]
        self.rows = raw - (w @ self.dummies / w.sum()) @ raw
        maker = np.eye(len(df)) - design @ solve
        residual, centered = maker @ y, y - np.average(y, weights=w)
        self.unbiased, self.steady = np.zeros((2, len(df), len(df)))
        for block in df.groupby(["worker", "firm"]).indices.values():
            square = np.ix_(block, block)
            if (df.worker == df.worker[block[0]]).sum() > len(block):
                left_out = np.linalg.solve(maker[square], residual[block])
                for matrix, left in ((self.unbiased, centered), (self.steady, residual)):
                    matrix[square] = (np.outer(left[block], left_out) + np.outer(left_out, left[block])) / 2

    def projection(self, by, absorb):
        df = self.df if by == "row" else self.df.groupby("firm").first().assign(w=1.0)
        design = np.column_stack([df.lnsize, pd.get_dummies(df.sector) if absorb else np.ones(len(df))]).astype(float)
        weighted = design.T * df.w.to_numpy()
        slope = np.linalg.solve(weighted @ design, weighted)[0]
        return slope @ self.dummies if by == "row" else slope


@pytest.fixture(scope="module")
def dense():
    df = panel(0)
    return Dense(df[df.groupby("worker").firm.transform("nunique") > 1].reset_index(drop=True))


def test_effects_bse(dense):
    np.testing.assert_allclose(dense.rows @ dense.df.y, dense.res.effects["firm"], atol=1e-7)
    classical = dense.res.scale * dense.rows**2 @ (1 / dense.df.w)
    bse = dense.res.effects_bse["firm"]
    np.testing.assert_allclose(bse**2, classical, rtol=1e-5)
    assert bse.attrs["method"] == "exact" and bse.index.equals(dense.res.effects["firm"].index)
    robust = np.maximum(np.diag(dense.rows @ dense.steady @ dense.rows.T), classical)
    np.testing.assert_allclose(dense.res.get_robustcov_results().effects_bse["firm"] ** 2, robust, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("effect", ["worker", "firm"])
def test_simulated_effects_bse(monkeypatch, cov_type, effect):
    df = panel(1).eval("x = x + 5")

    def bse(frame):
        return hm.model(FORMULA, frame, weights="w").fit(cov_type=cov_type).effects_bse[effect]

    exact = bse(df)
    monkeypatch.setattr(noise, "MOST_EXACT", 0)
    simulated = bse(df)
    assert simulated.attrs["method"] == "simulated"
    assert np.sqrt(np.mean((simulated / exact - 1) ** 2)) < 1.6 * simulated.attrs["simulation_error"]
    np.testing.assert_allclose(bse(df.sample(frac=1, random_state=0)), simulated, rtol=1e-4)


@pytest.mark.parametrize("by", ["row", "level"])
@pytest.mark.parametrize("absorb", ["", " | sector"])
def test_regressions_of_effects(dense, by, absorb):
    weights = dense.projection(by, absorb)
    rows = weights @ dense.rows
    fixed = dense.res.regress_effects("firm", "lnsize" + absorb, by=by, cov_type="leave_out")
    assert fixed.params["lnsize"] == pytest.approx(rows @ dense.df.y, rel=1e-5)
    stands_in = "not positive" in " ".join(fixed.summary().as_text().split())
    omega = dense.steady if stands_in else dense.unbiased
    assert fixed.bse["lnsize"] ** 2 == pytest.approx(rows @ omega @ rows, rel=1e-5)

    sampled = dense.res.regress_effects("firm", "lnsize" + absorb, by=by)
    as_data = sampled.get_robustcov_results(sampled.cov_type, cluster="firm" if by == "row" else None)
    counted = weights**2 @ np.diag(dense.rows @ dense.steady @ dense.rows.T)
    expected = as_data.bse["lnsize"] ** 2 - counted + rows @ dense.steady @ rows
    assert sampled.bse["lnsize"] ** 2 == pytest.approx(expected, rel=1e-5)
    assert "Estimation noise" in str(sampled.summary()) and "Estimation noise" not in str(as_data.summary())


def test_leave_out_results_load(dense, tmp_path):
    fixed = dense.res.regress_effects("firm", "lnsize", cov_type="leave_out")
    fixed.save(tmp_path / "stage")
    assert str(hm.load(tmp_path / "stage").summary()) == str(fixed.summary())
    with pytest.raises(hm.HDFEError, match="takes no clusters"):
        dense.res.regress_effects("firm", "lnsize", cov_type="leave_out", cluster="firm")


def test_random_effects_say_what_they_lack(dense):
    res = hm.model("y ~ x | re(worker) + re(firm)", dense.df).fit()
    text = " ".join(str(res.regress_effects("firm", "lnsize", by="level").summary()).split())
    assert "shrunk" in text and "may be too small" in text
    with pytest.raises(hm.HDFEError, match="needs plain least squares"):
        res.effects_bse["firm"]


def test_premium_gap(dense):
    df = panel(2).eval("worker = worker + 10000")
    a, b = dense, Dense(df[df.groupby("worker").firm.transform("nunique") > 1].reset_index(drop=True))
    jobs = pd.concat([side.df.groupby("firm").w.sum() for side in (a, b)], axis=1).dropna().sort_index()
    reference = jobs.index[:8]
    base = jobs.sum(axis=1) * jobs.index.isin(reference)
    in_a, in_b = ((jobs / jobs.sum()).sub(base / base.sum(), axis=0)).to_numpy().T
    of_a, of_b = (side.rows[side.res.effects["firm"].index.get_indexer(jobs.index)] for side in (a, b))
    weights = [(in_a, -in_b), (0 * in_a, in_a - in_b), (in_a, -in_a), (in_a - in_b, 0 * in_a), (in_b, -in_b)]
    rows_a, rows_b = np.array([pair[0] for pair in weights]) @ of_a, np.array([pair[1] for pair in weights]) @ of_b

    gap = hm.premium_gap(a.res, b.res, reference=reference, names=("men", "women"))
    np.testing.assert_allclose(gap.params, rows_a @ a.df.y + rows_b @ b.df.y, atol=1e-7)
    variances = 0
    for side, rows in ((a, rows_a), (b, rows_b)):
        unbiased = rows @ side.unbiased @ rows.T
        variances += np.diag(unbiased if np.linalg.eigvalsh(unbiased)[0] > -1e-12 else rows @ side.steady @ rows.T)
    np.testing.assert_allclose(gap.bse**2, variances, rtol=1e-5)
    lost = [int((~side.df.firm.isin(jobs.index)).sum()) for side in (a, b)]
    assert gap.dropped == {"men": lost[0], "women": lost[1]} and sum(lost)
    assert "Pay-setting, in jobs of women" in str(gap) and "Sorting" in hm.table([gap, gap]).as_latex()
    assert "[" in str(hm.table([gap], errors="ci"))
    assert len(gap.plot().patches) == 5

    flagged = [
        hm.model(FORMULA, side.df.assign(low=side.df.firm.isin(reference)), weights="w").fit() for side in (a, b)
    ]
    np.testing.assert_allclose(hm.premium_gap(*flagged, reference="low").params, gap.params)
    for bad, message in (([-1], "No reference firm"), ("x", "True or False"), (3, "list of firm ids")):
        with pytest.raises(hm.HDFEError, match=message):
            hm.premium_gap(a.res, b.res, reference=bad)


def test_premium_gap_refuses_what_only_looks_like_ids(dense):
    other = hm.model(FORMULA, dense.df.assign(worker=dense.df.worker + 10000)).fit()
    sizes = dense.df.groupby("firm").size()
    for bad, message in ((1 * (dense.df.sector == 0), "only 0 and 1"), (sizes.nsmallest(9), r"Pass its \.index")):
        with pytest.raises(hm.HDFEError, match=message):
            hm.premium_gap(dense.res, other, reference=bad)
    repeated, once = (hm.premium_gap(dense.res, other, reference=ids) for ids in (dense.df.firm, sizes.index))
    np.testing.assert_allclose(repeated.params, once.params)


def test_premium_gap_tells_of_matches_in_both_fits(dense):
    df = dense.df
    other = hm.model(FORMULA, df.assign(worker=df.worker + 10000 * (df.worker % 2)).iloc[::-1]).fit()
    common = len(df[df.worker % 2 == 0].groupby(["worker", "firm"]))
    with pytest.warns(hm.HDFEWarning, match=f"have {common} pairs"):
        gap = hm.premium_gap(dense.res, other, reference=df.firm.unique()[:5])
    assert "in common" in " ".join(str(gap).split())


@pytest.mark.parametrize("term", ["I(code == 3)", "I(tax > 0.1)", "i(code)", "C(tax >= 0.3)", "I(partly == 3)"])
def test_by_level_keeps_a_constant_covariate_exact(dense, term):
    df = dense.df.assign(code=dense.df.sector + 1, tax=np.array([0.1, 0.2, 0.3])[dense.df.sector])
    df["partly"] = df.code.where(df.duplicated("firm"))
    res = hm.model(FORMULA, df, weights="w").fit()
    firms = df.groupby("firm").first().assign(effect=res.effects["firm"])
    expected = hm.model(f"effect ~ {term}", firms).fit().params
    pd.testing.assert_series_equal(res.regress_effects("firm", term, by="level").params, expected)


def test_a_few_large_firms_leave_few_degrees_of_freedom():
    df = hm.simulate(workers=3000, firms=200)
    df["firm"] = df.firm.mask(df.firm % 5 > 0, -1 - df.firm % 2)
    df["trait"] = np.cos(df.firm)
    res = hm.model("lnw ~ tenure | worker + firm", df, keep="connected").fit()
    sampled, used = res.regress_effects("firm", "trait"), df[res.sample.mask]
    pulls = (used.trait - used.trait.mean()).groupby(used.firm).sum()
    freedom = round((pulls**2).sum() ** 2 / (pulls**4).sum(), 1)
    half_width = sampled.conf_int().loc["trait"].diff().iloc[1] / 2
    assert half_width == pytest.approx(stats.t.ppf(0.975, freedom) * sampled.bse["trait"])
    assert f"have {freedom} degrees of freedom" in " ".join(str(sampled.summary()).split())
    assert "degrees of freedom" not in " ".join(str(res.regress_effects("worker", "female").summary()).split())


def test_a_censored_regression_of_effects_states_its_pooled_degrees_of_freedom():
    df = hm.simulate(workers=600, firms=25)
    res = hm.model("censored(lnw, upper=cap) ~ tenure | worker + firm", df, censored_levels="prior").fit()
    pooled = res.regress_effects("firm", "lnsales")
    text = " ".join(str(pooled.summary()).split())
    assert text.count("degrees of freedom") == 1
    assert f"have {pooled.df_resid_inference:.1f} degrees of freedom" in text


def test_a_few_large_firms_bring_the_jackknife():
    df = hm.simulate(workers=3000, firms=200)
    df["firm"] = df.firm.mask(df.firm % 5 > 0, -1 - df.firm % 2)
    df["trait"] = 1.0 * (df.firm % 2)
    sampled = hm.model("lnw ~ tenure | worker + firm", df, keep="connected").fit().regress_effects("firm", "trait")
    assert sampled.cov_type == "CR3"
