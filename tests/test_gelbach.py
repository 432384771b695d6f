import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import hdfe_models as hm
from benchmarks import registers
from tests import dense


def test_parts_equal_auxiliary_regressions(small):
    res = hm.model("lnw ~ x + tenure + z + z2 | worker + firm + year", small, weights="w", keep="connected").fit()
    parts = res.gelbach("lnw ~ x + female | year", groups={"noise": ["z", "z2"]})
    df = small[res.sample.mask]
    sources = {
        "noise": df[["z", "z2"]] @ res.params[["z", "z2"]],
        "tenure": df.tenure * res.params["tenure"],
        "worker": df.worker.map(res.effects["worker"]),
        "firm": df.firm.map(res.effects["firm"]),
    }
    assert list(parts.contributions) == list(sources)
    for name, values in sources.items():
        auxiliary = smf.wls("h ~ x + female + C(year)", df.assign(h=values), weights=df.w).fit()
        np.testing.assert_allclose(parts.contributions[name], auxiliary.params[["x", "female"]], atol=1e-9)
    base = smf.wls("lnw ~ x + female + C(year)", df, weights=df.w).fit().params[["x", "female"]]
    np.testing.assert_allclose(parts.contributions.sum(axis=1), base - [res.params["x"], 0], atol=1e-10)


def test_error_of_the_only_source_is_that_of_the_change(small):
    parts = (
        hm.model("lnw ~ x + school + female", small)
        .fit(cluster="worker")
        .gelbach("lnw ~ x", groups={"all": ["school", "female"]})
    )
    base, full = (
        dense.Regression(small.lnw, small[names], np.ones((len(small), 1)))
        for names in (["x"], ["x", "school", "female"])
    )
    sums = (base.response[0] * base.resid - full.response[0] * full.resid) @ dense.dummies(small, "worker")
    factor = (len(small) - 1) / (len(small) - 2) * len(sums) / (len(sums) - 1)
    assert parts.bse.loc["x", "all"] == pytest.approx(np.sqrt(factor * sums @ sums))


def test_match_effect_splits_by_the_papers_equations():
    df = hm.simulate(200, 10, 8, match_sd=0.2, move=0.3, gaps=0)
    res = hm.model("lnw ~ x | worker:firm + year", df).fit()
    df = df[res.sample.mask]
    parts = res.gelbach("lnw ~ x | year").contributions.loc["x"]
    df = df.join(res.effects["worker:firm"].rename("match"), on=["worker", "firm"])
    split = hm.model("match ~ x | worker + firm + year", df, singletons="keep").fit()
    expected = [
        smf.ols("h ~ x + C(year)", df.assign(h=df[name].map(split.effects[name]))).fit().params["x"]
        for name in ("worker", "firm")
    ]
    np.testing.assert_allclose(parts[["worker", "firm", "match quality"]], [*expected, split.params["x"]], atol=1e-9)


def test_parts_add_up_on_the_iterative_solver(medium):
    res = hm.model("lnw ~ x + tenure | worker + firm + job", medium, keep="connected").fit(cluster="firm")
    parts = res.gelbach("lnw ~ x + tenure")
    np.testing.assert_allclose(parts.contributions.sum(axis=1), parts.base_params - res.params, atol=1e-9)
    # The simulation puts the firm effect into x, so firms explain most of its change.
    assert parts.contributions.loc["x"].idxmax() == "firm"


@pytest.mark.parametrize("base", ["lnw ~ z", "lnw ~ x | job", "age ~ x"])
def test_base_must_be_nested(small, base):
    with pytest.raises(hm.HDFEError, match=r"nested|least squares for lnw"):
        hm.model("lnw ~ x | worker + firm", small).fit().gelbach(base)


def clustered(influence, df, name, is_effect, is_contained):
    members = dense.dummies(df, name)
    size, share = members.shape[1], df.w.to_numpy() @ members / df.w.sum()
    factors = 1 / (1 - share) if is_effect else size / (size - 1)
    if is_effect and is_contained:
        deviations = (share * np.sqrt(factors))[:, None] * (np.eye(size) - share)
        values = np.linalg.eigvalsh(deviations @ deviations.T)
        factors *= (stats.t.ppf(0.975, values.sum() ** 2 / np.sum(values**2)) / stats.norm.ppf(0.975)) ** 2
    return np.sum(factors * (influence @ members) ** 2)


def test_errors_match_dense_influence_functions(small):
    res = hm.model("lnw ~ x + z | worker + firm", small, weights="w", keep="connected").fit(cluster="worker")
    parts, df = res.gelbach("lnw ~ x"), small[res.sample.mask].assign(match=lambda df: df.worker * 100 + df.firm)
    y, root = df.lnw.to_numpy(), np.sqrt(df.w.to_numpy())
    base = np.c_[df.x, np.ones(len(df))]
    blocks = {"x": df[["x"]], "z": df[["z"]], "worker": dense.dummies(df, "worker"), "firm": dense.dummies(df, "firm")}
    full = np.hstack(list(blocks.values()))
    to_base, to_full = (np.linalg.pinv(design * root[:, None], 1e-10) * root for design in (base, full))
    maps = np.split(to_full, np.cumsum([block.shape[1] for block in blocks.values()])[:-1])
    residual, influences = y - full @ to_full @ y, {}
    for (name, block), to_block in zip(blocks.items(), maps, strict=True):
        to_values = np.asarray(block) @ to_block
        values = to_values @ y
        influences[name] = to_base[0] * (values - base @ to_base @ values) + to_base[0] @ to_values * residual
    influences["base"] = to_base[0] * (y - base @ to_base @ y)
    influences["change"] = influences["base"] - to_full[0] * residual
    errors = {**parts.bse.loc["x"], "base": parts.base_bse["x"], "change": parts.change_bse["x"]}
    for name, error in errors.items():
        worker, firm, match = (
            clustered(influences[name], df, by, by != "match", name not in ("x", "z"))
            for by in ("worker", "firm", "match")
        )
        variance = max(worker + firm - match, worker, firm) * (len(df) - 1) / (len(df) - 2)
        assert error == pytest.approx(np.sqrt(variance), rel=1e-4), name
    assert parts.full_bse["x"] == res.bse["x"]
    text = " ".join(parts.summary().as_text().split())
    assert "clustered by worker and firm" in text
    assert text.count("(0.") == 6
    assert "levels of firm count as only" in text
    assert "levels of worker" not in text


@pytest.mark.parametrize("effects", ["worker + firm", "worker:firm"])
def test_frequency_weights_equal_repeated_rows(small, effects):
    options = {"singletons": "keep", "keep": "connected", "network": ("worker", "firm")}
    weighted = hm.model(f"lnw ~ x + z | {effects}", small, freq_weights="n", **options).fit().gelbach("lnw ~ x")
    repeated = small.loc[small.index.repeat(small.n)].reset_index(drop=True)
    expected = hm.model(f"lnw ~ x + z | {effects}", repeated, **options).fit().gelbach("lnw ~ x")
    np.testing.assert_allclose(weighted.contributions, expected.contributions, atol=1e-9)
    np.testing.assert_allclose(weighted.bse, expected.bse, rtol=1e-3)


def test_errors_show_the_noise_of_a_lone_link():
    """Two towns, joined by one mover. The gap between their firms is the difference of that worker's two errors."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(2000), 2)
    town = worker % 2
    town[1] = 1
    df = pd.DataFrame({"worker": worker, "town": town, "firm": 50 * town + rng.integers(50, size=4000)})
    df["y"] = rng.normal(0, 0.1, 4000)
    df.loc[:1, "y"] = 0.0
    parts = hm.model("y ~ 1 | worker + firm", df).fit().gelbach("y ~ town")
    np.testing.assert_allclose(parts.bse.loc["town"], 0.1 * np.sqrt(2), rtol=0.1)


def test_errors_cover_the_noise_of_a_fixed_design():
    rng = np.random.default_rng(0)
    df = registers.register(rng, move=0.03)
    df["x"] = df.theta + df.psi + rng.normal(0, 0.3, len(df))
    draws = []
    for _ in range(25):
        df["y"] = 0.05 * df.x + df.theta + df.psi + registers.errors(rng, df)
        parts = hm.model("y ~ x | worker + firm", df, keep="connected").fit(cluster="worker").gelbach("y ~ x")
        draws.append([parts.contributions.loc["x"], parts.bse.loc["x"]])
    estimates, errors = np.array(draws).transpose(1, 0, 2)
    assert (errors.mean(axis=0) > estimates.std(axis=0, ddof=1)).all()


def test_jackknife_gives_the_true_part_though_the_halves_are_not_connected():
    rng = np.random.default_rng(0)
    df = registers.register(rng, workers=4000, firms=600, rows=(9, 9), move=0.03)
    df["y"] = df.theta + df.psi + rng.normal(0, 0.2, len(df))
    for step in range(1, 9):
        df["y"] = df.y.where(
            df.step != step, 0.6 * (df.theta + df.psi) + 0.4 * df.y.shift() + rng.normal(0, 1e-4, len(df))
        )
    res = hm.model("y ~ L(y) | worker + firm", df, panel=("worker", "year"), keep="connected").fit()
    used = df.assign(lag=df.y.shift())[res.sample.mask]
    part = res.gelbach("y ~ L(y)", correction="jackknife").contributions.loc["L(y)", "firm"]
    assert part == pytest.approx(np.polyfit(used.lag, 0.6 * used.psi, 1)[0], rel=1e-3)


@pytest.fixture(scope="module")
def dynamic():
    df = hm.simulate(500, 25, 10, persistence=0.5, error_sd=0.5, gaps=0)
    return df, hm.model("lnw ~ L(lnw) + x | worker + firm + year", df, panel=("worker", "year")).fit()


@pytest.mark.filterwarnings("ignore:.*Much bias remains")
def test_hahn_kuersteiner_corrects_the_base_with_the_same_periods(dynamic):
    _, res = dynamic
    plain, parts = (fit.gelbach("lnw ~ L(lnw) | year") for fit in (res, res.bias_correct("hk", periods=17)))
    np.testing.assert_allclose(parts.base_params, plain.base_params + (1 + plain.base_params) / 17)
    np.testing.assert_allclose(parts.base_bse, plain.base_bse * 18 / 17)
    assert "within the part of worker" in " ".join(parts.summary().as_text().split())
    np.testing.assert_allclose(res.gelbach("lnw ~ L(lnw) | year", correction="moment").base_params, plain.base_params)


@pytest.mark.parametrize("method", ["hk", "bootstrap", "jackknife", "moment"])
def test_a_base_with_unit_effects_is_corrected_as_its_own_fit_would_be(dynamic, method):
    df, res = dynamic
    formula, keywords = "lnw ~ L(lnw) + x | worker + year", {"draws": 16, "seed": 3}
    parts = res.gelbach(formula, correction=method, **keywords)
    base = hm.model(formula, df, panel=("worker", "year")).fit().bias_correct(method, **keywords)
    np.testing.assert_allclose(parts.base_params, base.params, rtol=1e-5)
    assert list(parts.contributions) == ["firm", "bias correction"]
