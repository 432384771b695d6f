"""What a valid decomposition needs on a Dask frame: the connected set, lags and the homoskedastic correction."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm
from hdfe_models.errors import UnsupportedError

TWO_WAY = "lnw ~ x + tenure | worker + firm"


@pytest.fixture(scope="module")
def panel():
    """Weakly linked, with gaps, and with each worker's rows far apart."""
    df = hm.simulate(700, 150, 6, jobs=12, move=0.12, gaps=0.2, seed=3).sample(frac=1, random_state=0)
    rng = np.random.default_rng(0)
    return df.reset_index(drop=True).assign(
        w=rng.integers(1, 9, len(df)) / 2, n=rng.integers(1, 3, len(df)), name=lambda df: "f" + df.firm.astype(str)
    )


@pytest.fixture(scope="module")
def linked(panel):
    return panel.loc[hm.model(TWO_WAY, panel, keep="connected").fit().resid.index]


def both(text, df, **options):
    return [hm.model(text, data, **options).fit() for data in (dd.from_pandas(df, 3), df)]


@pytest.mark.parametrize(
    ("text", "options", "groups"),
    [
        (TWO_WAY, {}, None),
        ("lnw ~ x + tenure | worker + name + job + year", {"weights": "w"}, {"employer": ["name", "job", "tenure"]}),
        ("lnw ~ 1 | worker:firm + year", {"freq_weights": "n"}, None),
        ("lnw ~ x + C(year) | worker", {}, None),
    ],
)
def test_the_exact_correction_is_that_in_memory(linked, text, options, groups):
    parts, expected = (
        res.variance_decomposition("homoskedastic", groups=groups) for res in both(text, linked, **options)
    )
    assert parts.draws == expected.draws == 0
    pd.testing.assert_frame_equal(parts.cov, expected.cov, rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(parts.plug_in, expected.plug_in, rtol=0, atol=1e-8)
    assert (parts.cov - parts.plug_in).abs().max(axis=None) > 1e-3
    assert "The correction is exact." in str(parts.summary())


def test_the_correction_across_mobility_groups_warns_and_normalises_as_in_memory(panel):
    covariances = []
    for res in both(TWO_WAY + " + year", panel):
        with pytest.warns(hm.HDFEWarning, match="mobility groups"):
            covariances.append(res.variance_decomposition("homoskedastic").cov)
    pd.testing.assert_frame_equal(*covariances, rtol=0, atol=1e-8)


def test_effects_that_only_three_together_fail_to_separate_warn(linked):
    df, messages = linked.assign(age=linked.year - linked.worker % 5).query("year > year.min()"), []
    for res in both("lnw ~ x | worker + year + age", df):
        with pytest.warns(hm.HDFEWarning, match="does not separate") as caught:
            res.variance_decomposition()
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]


def test_random_draws_are_within_their_error_however_the_frame_is_cut(linked):
    text = TWO_WAY + " + job"
    res, in_memory = both(text, linked, weights="w")
    parts = res.variance_decomposition("homoskedastic", exact=False, draws=400)
    exact = in_memory.variance_decomposition("homoskedastic")
    assert parts.draws == 400
    assert ((parts.cov - exact.cov).abs() <= 4 * parts.simulation_error + 1e-8).all(axis=None)
    assert 0 < parts.simulation_error.loc["firm", "firm"] < 0.05 * (exact.plug_in - exact.cov).loc["firm", "firm"]

    recut = hm.model(text, dd.from_pandas(linked[::-1].reset_index(drop=True), 2), weights="w").fit()
    again, other = (recut.variance_decomposition("homoskedastic", exact=False, draws=400, seed=seed) for seed in (0, 1))
    pd.testing.assert_frame_equal(again.cov, parts.cov, rtol=0, atol=1e-6)
    assert (other.cov - parts.cov).abs().max(axis=None) > 1e-5


@pytest.mark.parametrize("text", ["lnw ~ [x ~ tenure] | worker + firm", "lnw ~ x", "lnw ~ x | worker + educ"])
def test_the_correction_refuses_what_it_does_in_memory(linked, text):
    for res in both(text, linked):
        with pytest.raises(UnsupportedError):
            res.variance_decomposition("homoskedastic")
