import numpy as np
import pytest
import statsmodels.formula.api as smf

import hdfe_models as hm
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
