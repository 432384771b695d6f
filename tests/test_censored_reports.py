import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hdfe_models as hm

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* censored throughout")


def notes(res):
    return " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("method", ["fils", "tobit"])
@pytest.mark.filterwarnings("ignore:Only levels censored throughout")
def test_weighted_prior_and_drop_give_the_same_sigma_and_errors(method):
    df = hm.simulate(workers=3000, firms=40, years=4, gaps=0, top_coded=0.3)
    df["w"] = np.where(df.true_worker > df.true_worker.quantile(0.75), 5.0, 1.0)
    text = "censored(lnw, upper=cap) ~ x + tenure + age | worker + firm"
    drop, prior = (hm.model(text, df, weights="w", censored_levels=how).fit(method) for how in ("drop", "prior"))
    assert prior.sigma == pytest.approx(drop.sigma, rel=0.005)
    assert prior.bse["x"] == pytest.approx(drop.bse["x"], rel=0.01)


def test_weights_are_sampling_weights():
    df = hm.simulate(4000, 20, 3, gaps=0, top_coded=0.1, error_sd=0.2)
    df = df.assign(w=np.random.default_rng(0).lognormal(0, 0.8, len(df)), n=2)
    text = "censored(lnw, upper=cap) ~ x + tenure + age | worker + firm + job"
    res = hm.model(text, df, weights="w").fit()
    assert res.sigma == pytest.approx(0.2, rel=0.04)
    assert res.cov_type == "HC1"
    assert "sampling weights" in notes(res)
    assert "too small under sampling weights" in notes(res.get_robustcov_results("nonrobust"))
    assert hm.model(text, df, freq_weights="n").fit("tobit").cov_type == "nonrobust"


def test_prior_warns_of_firms_linked_only_by_censored_workers():
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(400), 4)
    firm = 3 * (worker % 2) + rng.integers(0, 3, len(worker))
    y = 0.6 * (worker % 2) + rng.normal(0, 0.1, 400)[worker] + rng.normal(0, 0.1, len(worker))
    link = pd.DataFrame({"worker": 400, "firm": [0, 0, 3, 3], "y": 5.0})
    df = pd.concat([pd.DataFrame({"worker": worker, "firm": firm, "y": y}), link], ignore_index=True)
    model = hm.model("censored(y, upper=0.9) ~ 1 | worker + firm", df, keep="connected", censored_levels="prior")
    with pytest.warns(hm.HDFEWarning, match="connect 1 group of firm"):
        assert "connect 1 group of firm" in notes(model.fit("tobit"))


@pytest.mark.parametrize("method", ["fils", "tobit"])
def test_rsquared_is_that_of_the_latent_outcome(medium, method):
    res = hm.model(
        "censored(lnw, upper=cap) ~ x + school | job", medium.assign(lnw=medium.true_error + medium.x, cap=0.5)
    )
    latent = hm.model("I(true_error + x) ~ x + school | job", medium).fit()
    assert res.fit(method).rsquared == pytest.approx(latent.rsquared, abs=0.002)


def test_the_error_of_sigma_follows_the_covariance(small):
    res = hm.model("censored(lnw, upper=cap) ~ x", small).fit("tobit")
    copies = hm.model("censored(lnw, upper=cap) ~ x", pd.concat([small] * 4)).fit("tobit")
    assert copies.sigma_se == pytest.approx(res.sigma_se / 2)
    clustered = [fit.get_robustcov_results(cluster="worker").sigma_se for fit in (res, copies)]
    assert clustered[1] == pytest.approx(clustered[0], rel=0.005)


def test_shares_and_means_by_side_count_the_dropped_levels(small):
    floor = small.lnw.quantile(0.1)
    small["gappy"] = small.age.mask(small.index % 5 == 0)
    res = hm.model(f"censored(lnw, lower={floor}, upper=cap) ~ x | worker", small, weights="w", singletons="keep").fit(
        "tobit"
    )
    assert res.nobs < len(small)
    table = res.describe_censoring()
    with pytest.warns(hm.HDFEWarning, match="missing"):
        other = res.describe_censoring("gappy")
    side = np.select([small.lnw <= floor, small.lnw >= small.cap], ["left-censored", "right-censored"], "uncensored")
    for name, rows in small.groupby(side):
        means = np.average(np.c_[rows.lnw.clip(floor, rows.cap), rows.x], axis=0, weights=rows.w)
        np.testing.assert_allclose(table[name], [len(rows), rows.w.sum() / small.w.sum(), *means])
        seen = rows.dropna(subset="gappy")
        assert other.loc["gappy", name] == pytest.approx(np.average(seen.gappy, weights=seen.w))


@pytest.mark.parametrize("square", ["I(tenure**2)", "squared"])
def test_the_profile_sums_a_variables_terms(small, square):
    df, terms = small.assign(squared=small.tenure**2), f"x + tenure + {square} | job"
    res, linear = hm.model(f"censored(lnw, upper=cap) ~ {terms}", df).fit("tobit"), hm.model(f"lnw ~ {terms}", df).fit()
    ax = res.plot_profile("tenure", {"Linear": linear}, ax=Figure().subplots())
    for line, fit in zip(ax.lines, (res, linear), strict=False):
        tenure, drawn = line.get_data()
        curve = fit.params.iloc[1] * tenure + fit.params.iloc[2] * tenure**2
        np.testing.assert_allclose(drawn, curve - curve[0], atol=1e-12)
    with pytest.raises(ValueError, match="No coefficient belongs to 'school'"):
        res.plot_profile("school")
    with pytest.warns(hm.HDFEWarning, match="leaves out x:tenure"):
        hm.model("censored(lnw, upper=cap) ~ x * tenure", df).fit().plot_profile("tenure", ax=Figure().subplots())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("censored(lnw, upper=cap) ~ L(lnw) | worker", "does not remove"),
        ("lnw ~ L(lnw) | re(worker)", "correlated with re(worker)"),
        ("lnw ~ L(lnw) | worker + re(job)", "linear model's bias_correct()"),
        ("censored(lnw, upper=cap) ~ L(lnw) | worker", "enters as recorded"),
        ("censored(lnw, upper=cap) ~ L(x) | worker", None),
        ("lnw ~ L(lnw) | re(job)", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The variance of re")
def test_a_lagged_outcome_gets_the_nickell_note(small, text, said):
    printed = notes(hm.model(text, small, panel=("worker", "year")).fit())
    assert ("Nickell" in printed) == bool(said)
    assert said is None or said in printed
