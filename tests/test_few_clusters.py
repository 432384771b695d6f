"""CR3, the wild cluster bootstrap and effective clusters, against dense algebra."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from benchmarks.registers import errors, register
from hdfe_models.analysis.clusters import design, effective, jackknife, wild_bootstrap

# Effects that are absent, nested, few or large beside the clusters.
DESIGNS = [
    ("", "firm"),
    ("firm", "firm"),
    ("firm + year", "firm"),
    ("worker", "firm"),
    ("worker + firm + year", "firm"),
    ("worker + firm[tenure]", "firm"),
    ("worker + firm + job", "team"),
]


def panel(seed=0, workers=120, firms=8):
    rng = np.random.default_rng(seed)
    df = register(rng, workers, firms, move=0.4, jobs=70)
    df["z"], df["w"], df["n"] = rng.normal(size=len(df)), rng.uniform(0.3, 3, len(df)), rng.integers(1, 4, len(df))
    return df.assign(y=0.02 * df.x + df.theta + df.psi + errors(rng, df, unequal=True), team=df.worker % 7)


def formula(effects):
    return "y ~ x + z" + (f" | {effects}" if effects else "")


def dense(df, effects):
    columns = [df[["x", "z"]], np.ones((len(df), 1))]
    for effect in filter(None, effects.split(" + ")):
        dummies = pd.get_dummies(df[effect.split("[")[0]]).to_numpy(float)
        columns += [dummies, dummies * df[["tenure"]].to_numpy()] if "[" in effect else [dummies]
    root = np.sqrt(df.w.to_numpy())
    return np.hstack(columns) * root[:, None], df.y.to_numpy() * root


def dense_jackknife(df, effects, cluster):
    X, y = dense(df, effects)
    kept = [(df[cluster] != level).to_numpy() for level in df[cluster].unique()]
    shifts = np.array([np.linalg.lstsq(X[rows], y[rows])[0][:2] for rows in kept]) - np.linalg.lstsq(X, y)[0][:2]
    return (len(kept) - 1) / len(kept) * shifts.T @ shifts


def dense_bootstrap(df, effects, cluster, null):
    X, y = dense(df, effects)
    y, codes = y - null * X[:, 0], pd.factorize(df[cluster])[0]
    inverse, members = np.linalg.pinv(X, rcond=1e-10), np.eye(codes.max() + 1)[codes].T
    restricted = y - X[:, 1:] @ np.linalg.lstsq(X[:, 1:], y)[0]
    drawn = np.array(list(product([1, -1], repeat=len(members)))).T[codes] * restricted[:, None]
    scores = (members * inverse[0]) @ (drawn - X @ (inverse @ drawn))
    ratios = np.abs(inverse[0] @ drawn) / np.linalg.norm(scores, axis=0)
    return np.mean(ratios >= ratios[0] * (1 - 1e-9))


@pytest.fixture(params=["explicit", "iterative"])
def route(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(design, "is_cheap", lambda *_: False)
        monkeypatch.setattr(design, "_FEW_LEVELS", 0)


def fit(df, effects, **keywords):
    return hm.model(formula(effects), df, weights="w").fit(**keywords)


@pytest.mark.parametrize(("effects", "cluster"), [*DESIGNS, ("worker + firm", "worker")])
def test_cr3_equals_dense_refits(effects, cluster, route):
    df = panel(workers=80)
    res = fit(df, effects, cov_type="CR3", cluster=cluster)
    used = df[res.sample.mask]
    np.testing.assert_allclose(res.cov_params().loc["x":, "x":], dense_jackknife(used, effects, cluster), rtol=1e-5)
    assert res.df_resid_inference == used[cluster].nunique() - 1


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_cr3_on_any_register(seed):
    df = panel(seed, workers=100, firms=25)
    res = fit(df, "worker + firm", cov_type="CR3", cluster="firm")
    expected = dense_jackknife(df[res.sample.mask], "worker + firm", "firm")
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-5)


def test_cr3_mixes_downdates_and_refits(monkeypatch):
    monkeypatch.setattr(design, "is_cheap", lambda *_: False)
    for name, value in {"_MANY_REFITS": 0, "_REFIT_COST": 8**3, "_REFIT_COST_PER_ROW": 0}.items():
        monkeypatch.setattr(jackknife, name, value)
    df = panel(firms=25)
    res = fit(df, "worker + firm", cov_type="CR3", cluster="firm")
    expected = dense_jackknife(df[res.sample.mask], "worker + firm", "firm")
    np.testing.assert_allclose(res.cov_params(), expected, rtol=1e-5)


def test_cr3_by_row_is_statsmodels_hc3():
    import statsmodels.formula.api as smf

    df = panel()
    res = hm.model("y ~ x + z", df).fit(cov_type="CR3", cluster=np.arange(len(df)))
    expected = smf.ols("y ~ x + z", df).fit(cov_type="HC3").cov_params()
    np.testing.assert_allclose(res.cov_params(), expected * (1 - 1 / len(df)))


@pytest.mark.parametrize(("effects", "cluster"), DESIGNS)
def test_enumerated_bootstrap_equals_dense_refits(effects, cluster, route):
    df = panel()
    res = fit(df, effects)
    used = df[res.sample.mask]
    test = res.wild_bootstrap_test("x = 0.02", cluster=cluster, weights="rademacher")
    assert test.draws == 2 ** used[cluster].nunique()
    assert test.pvalue == dense_bootstrap(used, effects, cluster, 0.02)
    low, high = test.conf_int(0.1)
    for end, step in ((low, -1e-4 * (high - low)), (high, 1e-4 * (high - low))):
        outside, inside = (dense_bootstrap(used, effects, cluster, end + move) for move in (step, -step))
        assert outside <= 0.1 < inside


def test_bootstrap_ignores_route_row_order_and_labels(monkeypatch):
    df = panel(workers=400, firms=60)
    shuffled = df.sample(frac=1, random_state=0).assign(firm=lambda rows: -rows.firm)

    def interval(rows, seed=0):
        return fit(rows, "worker + firm").wild_bootstrap_test("x = z", cluster="firm", draws=199, seed=seed).conf_int()

    expected = interval(df)
    assert interval(df, seed=1) != pytest.approx(expected)
    assert interval(shuffled) == pytest.approx(expected)
    monkeypatch.setattr(design, "is_cheap", lambda *_: False)
    monkeypatch.setattr(wild_bootstrap, "_MOST_TABULATED", 0)
    assert interval(df) == pytest.approx(expected, rel=1e-5)


def test_frequency_weights_equal_copies():
    df = panel()
    counted, copied = (
        hm.model(formula("worker + firm"), rows, **keywords).fit(cov_type="CR3", cluster="firm")
        for rows, keywords in ((df, {"freq_weights": "n"}), (df.loc[df.index.repeat(df.n)], {}))
    )
    np.testing.assert_allclose(counted.bse, copied.bse, rtol=1e-6)
    one, two = (res.wild_bootstrap_test("x = 0") for res in (counted, copied))
    assert (one.weights, one.pvalue, one.statistic) == ("webb", two.pvalue, pytest.approx(two.statistic))


def test_bootstrap_reports_the_clustered_t():
    res = fit(panel(workers=400), "worker + firm", cluster="worker")
    test = res.wild_bootstrap_test("x = 0")
    assert test.statistic == pytest.approx(res.tvalues["x"])
    assert test.conf_int() == pytest.approx(tuple(res.conf_int().loc["x"]), abs=0.3 * res.bse["x"])
    assert "9,999 Rademacher draws" in str(test)


def test_cr3_is_saved(tmp_path):
    res = fit(panel(), "firm", cov_type="CR3", cluster="firm")
    res.save(tmp_path / "fit")
    assert str(hm.load(tmp_path / "fit").summary()) == str(res.summary())


def test_summary_names_the_jackknife():
    assert "jackknife (CR3), clustered by team (7)" in str(fit(panel(), "", cov_type="CR3", cluster="team").summary())


def test_refusals(route):
    df = panel().assign(treated=lambda rows: rows.x * (rows.team == 0))
    res, iv = fit(df, "firm"), hm.model("y ~ [x ~ z]", df)
    refusals = {
        "needs the groups": lambda: fit(df, "firm", cov_type="CR3"),
        "one cluster variable, not 2": lambda: fit(df, "firm", cov_type="CR3", cluster=["firm", "worker"]),
        "one cluster variable, not 0": lambda: res.wild_bootstrap_test("x = 0"),
        "one restriction": lambda: res.wild_bootstrap_test("x = 0, z = 0", cluster="firm"),
        "CR3' needs plain least squares": lambda: iv.fit(cov_type="CR3", cluster="firm"),
        "test needs plain least squares": lambda: iv.fit().wild_bootstrap_test("x = 0", cluster="firm"),
        "treated cannot be": lambda: hm.model("y ~ z + treated | year", df).fit(cov_type="CR3", cluster="team"),
    }
    for message, call in refusals.items():
        with pytest.raises(hm.HDFEError, match=message):
            call()


def test_dask_is_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(panel(), npartitions=2)
    with pytest.raises(hm.HDFEError, match="CR3"):
        hm.model("y ~ x | worker", frame).fit(cov_type="CR3", cluster="firm")


@pytest.mark.parametrize("rows", [4000, 4 * effective._SCREENED_ROWS])
def test_effective_clusters(rows):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"firm": np.arange(rows) % 200, "x": rng.normal(size=rows), "y": rng.normal(size=rows)})
    assert "effective" not in str(hm.model("y ~ x", df).fit(cluster="firm").summary())

    some = hm.model("y ~ d", df.assign(d=1.0 * (df.firm < 12))).fit(cluster="firm")
    parts = np.r_[np.full(12, 12.0**-2), np.full(188, 188.0**-2)]
    assert f"count as {parts.sum() ** 2 / (parts @ parts):.1f} for d" in some._record.notes[-1]
    assert "effective" not in str(some.get_robustcov_results("CR3", cluster="firm").summary())

    with pytest.warns(hm.HDFEWarning, match="200 clusters of firm count as 1.0 for d.*CR3"):
        hm.model("y ~ x + d", df.assign(d=1.0 * (df.index.isin([0, 200, 400])))).fit(cluster="firm")
