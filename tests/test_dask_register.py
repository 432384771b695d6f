"""What a valid decomposition needs on a Dask frame: the connected set, lags and the homoskedastic correction."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from hdfe_models.errors import UnsupportedError
from hdfe_models.partitioned.runner import Runner
from tests.battery.test_dask_cuts import assert_as_in_memory, joined, outcome_of
from tests.dense import assert_same_fit

TWO_WAY = "lnw ~ x + tenure | worker + firm"
PANEL = ("worker", "year")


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


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("lnw ~ L(lnw) + L(x, 1:2) + F(x) + D(np.log(age)) | worker + firm", {}),
        ("D(lnw) ~ L(D(x)) + I(L(name) != name) + C(L(job)) | firm + job", {"subset": "L(x) > -1 and index > 5"}),
        ("lnw ~ L(lnw, 2) + L(kind) + C(L(long)) | spell + year", {"weights": "w"}),
        ("lnw ~ [L(lnw) ~ L(x)] + x | worker:firm", {}),
        ("lnw ~ L(lnw) + x:L(band)", {}),
        ("lnw ~ i(L(job), ref=3) + i(band, F(x)) | worker", {}),
    ],
)
def test_lags_are_those_in_memory(panel, text, options):
    df = panel.assign(
        spell=panel.groupby(["worker", "firm"]).ngroup(),
        kind=np.where(panel.age % 2, "odd", "even"),
        band=pd.Categorical.from_codes(panel.age % 3, ["low", "mid", "high"]),
        long=np.where(panel.worker.isin([7, 8]), 2**60 + panel.year % 2, panel.age % 2),
        worker=panel.worker.mask(panel.index % 97 == 0),
        year=panel.year.mask(panel.index % 89 == 0),
    )
    assert_as_in_memory(text, dd.from_pandas(df, 3), df, panel=PANEL, **options)


@pytest.mark.parametrize(
    "times",
    [
        lambda wave: pd.to_datetime({"year": 2000 + wave // 4, "month": wave % 4 * 3 + 1, "day": 1}),
        lambda wave: 200_000 + np.array([10, 11, 12, 101, 102, 103])[wave],
        lambda wave: pd.PeriodIndex.from_ordinals(wave, freq="Q"),
        lambda wave: wave + (wave > 2),
    ],
    ids=["quarters", "codes", "periods", "a missing year"],
)
def test_the_calendar_is_that_of_the_whole_frame(panel, times):
    """There are so few workers that some partitions are empty, and that others see only every other period."""
    df = panel[panel.worker < 7].assign(wave=lambda df: df.year - panel.year.min())
    df = df[(df.worker < 3) | (df.wave % 2 == 0)].assign(time=lambda df: times(df.wave))
    frame = joined([part for _, part in df.groupby("wave")])
    assert_as_in_memory("lnw ~ L(x)", frame, df, panel=("worker", "time"))


@pytest.mark.parametrize(
    ("change", "text", "names"),
    [
        (lambda df: pd.concat([df, df.iloc[:1]], ignore_index=True), "L(x)", PANEL),
        (lambda df: df.assign(year=2 * df.year), "F(x)", PANEL),
        (lambda df: df.assign(year=df.year.where(df.index > 0, 2000.5)), "L(x)", PANEL),
        (lambda df: df.assign(year=np.nan), "L(x)", PANEL),
        (lambda df: df.assign(year=pd.to_datetime(df.year * 9 + df.worker % 9, unit="D")), "L(x)", PANEL),
        (lambda df: df, "L(x, 9)", PANEL),
        (lambda df: df, "L(x)", None),
        (lambda df: df, "x", ("worker", "yaer")),
    ],
    ids=["repeated", "step", "fraction", "no time", "irregular", "too far", "no panel", "misspelt"],
)
def test_lags_are_refused_in_the_same_words(panel, change, text, names):
    df, errors = change(panel), []
    for data in (dd.from_pandas(df, 3), df):
        with pytest.raises(hm.HDFEError) as caught:
            hm.model(f"lnw ~ {text} | worker", data, panel=names).fit()
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("lnw ~ L(x) + C(job) | worker + name", {"panel": PANEL, "freq_weights": "n"}),
        ("lnw ~ x | round + worker + firm", {"singletons": "keep"}),
        ("lnw ~ x | worker + firm + job", {"network": ("worker", "firm", "job")}),
        ("lnw ~ x | worker + firm + job", {"network": ("worker", "job")}),
        ("lnw ~ x | worker:firm + year", {}),
        ("lnw ~ x | worker", {"network": ("firm", "region", "job")}),
        ("lnw ~ x", {"network": ("worker", "firm")}),
    ],
)
def test_the_connected_set_is_that_in_memory(panel, text, options):
    df = panel.assign(round=panel.year, region=(panel.firm // 20).mask(panel.index % 50 == 0))
    df = df.assign(job=df.job.mask(df.worker < 5, -1))
    assert_as_in_memory(text, dd.from_pandas(df, 3), df, {"cluster": "firm"}, keep="connected", **options)
    assert "not connected" in outcome_of(text, df, options | {"keep": "connected"}, {})[0]._record.rows_dropped


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), effects=st.integers(2, 3))
def test_any_sparse_network_keeps_the_rows_that_memory_does(seed, effects):
    """Two copies of one graph tie in size, so the outcome decides between them."""
    rng, names = np.random.default_rng(seed), ["worker", "firm", "job"][:effects]
    ids = pd.DataFrame(rng.integers(0, [30, 12, 3], (120, 3)), columns=["worker", "firm", "job"])
    df = pd.concat([ids, ids + 100], ignore_index=True).assign(y=rng.normal(size=240), x=rng.normal(size=240))
    assert_as_in_memory("y ~ x | worker + firm", dd.from_pandas(df, 2), df, keep="connected", network=names)


def test_one_effect_is_no_network(panel):
    with pytest.raises(hm.HDFEError, match="needs two effects"):
        hm.model("lnw ~ x | worker", dd.from_pandas(panel, 2), keep="connected").fit()


@pytest.mark.parametrize("effects", ["worker + firm + year", "worker:firm + year"])
def test_the_driver_gets_no_array_of_rows_or_workers(monkeypatch, effects):
    df, gather, longest = hm.simulate(3000, 60, 4, move=0.02, seed=1), Runner.gather, []

    def length(value):
        if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
            return max(value.shape, default=0)
        inner = vars(value) if hasattr(value, "__dataclass_fields__") else value
        inner = list(inner.values()) if isinstance(inner, dict) else inner
        return max(map(length, inner), default=0) if isinstance(inner, list | tuple) else 0

    def watched(runner, tasks):
        values = gather(runner, tasks)
        longest.append(length(values))
        return values

    monkeypatch.setattr(Runner, "gather", watched)
    # Both of these have a fixed limit, which a small panel is below.
    monkeypatch.setattr("hdfe_models.partitioned.sizes._KEPT", 500)
    monkeypatch.setattr("hdfe_models.partitioned.sample._MOST_ROWS_FOR_RANK", 0)
    res = hm.model(f"lnw ~ L(lnw) | {effects}", dd.from_pandas(df, 2), keep="connected", panel=PANEL).fit()
    res.variance_decomposition("homoskedastic", exact=False, draws=16)
    assert max(longest) == 500


def test_each_step_survives_a_lost_worker(panel, monkeypatch):
    """The unit is not the largest effect, so the rows are shuffled twice."""
    df = panel.assign(spell=panel.groupby(["worker", "firm"]).ngroup())
    text, options = "lnw ~ L(x) | spell + year", {"panel": PANEL, "keep": "connected", "network": ("job", "firm")}
    df = df.assign(job=df.job.mask(df.firm < 10, -1))

    def analysis(data):
        res = hm.model(text, data, **options).fit()
        return res, res.variance_decomposition("homoskedastic", exact=False, draws=16).cov

    expected, undisturbed = hm.model(text, df, **options).fit(), analysis(dd.from_pandas(df, 4))[1]
    steps, stopped, schedule = ["_conformed", "_connections", "_random_scores"], [], Runner.map
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):

        def stop_a_worker_before_each_step(runner, function, *partitions, **shared):
            if steps and function.__name__ == steps[0]:
                steps.pop(0)
                client.wait_for_workers(2)
                holdings = client.has_what()
                stopped.append(client.run(os.getpid)[max(holdings, key=lambda worker: len(holdings[worker]))])
                psutil.Process(stopped[-1]).kill()
            return schedule(runner, function, *partitions, **shared)

        monkeypatch.setattr(Runner, "map", stop_a_worker_before_each_step)
        res, cov = analysis(dd.from_pandas(df, 4))
        assert len(set(stopped) - set(client.run(os.getpid).values())) == 3
    assert_same_fit(res, expected)
    assert res._record.rows_dropped == expected._record.rows_dropped
    assert "not connected" in res._record.rows_dropped
    pd.testing.assert_frame_equal(cov, undisturbed, rtol=0, atol=1e-7)
