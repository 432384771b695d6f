import os
from functools import reduce

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import hdfe_models as hm
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.shuffle import id_hashes
from hdfe_models.partitioned.sizes import estimated_size, sketch, unite_sketches
from tests.dense import assert_same_fit


@pytest.fixture(scope="module")
def panel():
    df = hm.simulate(4000, 800, 5, jobs=30, move=0.3, gaps=0.45, seed=2).sort_values(
        ["year", "firm"], ignore_index=True
    )
    rng = np.random.default_rng(0)
    return df.assign(
        w=rng.integers(0, 9, len(df)) / 2,
        n=rng.integers(1, 3, len(df)),
        x=df.x.mask(rng.random(len(df)) < 0.01),
        name="f" + df.firm.astype(str),
        kind=np.where(df.index < 12, "rare", np.where(df.age % 2, "odd", "even")),
        region=(df.firm % 31).mask(df.index % 500 == 0),
    )


@pytest.mark.parametrize(
    ("text", "options", "inference"),
    [
        ("lnw ~ x + tenure | firm + worker + job + year", {}, {"cluster": "firm"}),
        ("lnw ~ x + kind + C(year) + np.log(age) | worker + name", {"weights": "w"}, {"cluster": ["worker", "region"]}),
        ("lnw ~ x | worker:firm + year", {"freq_weights": "n"}, {"cov_type": "HC1"}),
        ("lnw ~ x | worker", {"singletons": "keep", "subset": "age > 25"}, {"cluster": ["firm", "job"]}),
        ("lnw ~ x + [school ~ father + mother] | firm + job", {}, {"cluster": "worker"}),
        ("lnw ~ I(x + 1e6) + age", {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The variance decomposition", "ignore:The clustered covariance")
def test_equals_the_fit_in_memory(panel, text, options, inference):
    res, expected = (hm.model(text, data, **options).fit(**inference) for data in (dd.from_pandas(panel, 3), panel))
    assert_same_fit(res, expected)
    assert res.summary().as_text() == expected.summary().as_text()
    pd.testing.assert_series_equal(
        res.variance_decomposition().shares, expected.variance_decomposition().shares, atol=1e-6
    )
    if len(expected.effects) < 4:  # with more, the data leaves some effects undetermined
        for name, values in expected.effects.items():
            pd.testing.assert_series_equal(res.effects[name], values, atol=1e-6, check_index_type=False)


def test_empty_partitions_nested_effects_and_saving(small, tmp_path):
    frame = dd.from_pandas(small[small.worker < 6], 9)
    text = "lnw ~ x | worker + educ + year"
    res = hm.model(text, frame).fit()
    assert_same_fit(res, hm.model(text, frame.compute()).fit())
    res = hm.model("lnw ~ x | worker + year", frame).fit()
    res.save(tmp_path / "fit")
    assert len(hm.load(tmp_path / "fit").effects["worker"]) == 6
    assert_same_fit(res.get_robustcov_results("HC1"), hm.model(text, frame.compute()).fit(cov_type="HC1"))
    with pytest.raises(hm.DataError, match="No rows are left"):
        hm.model("lnw ~ x | worker:year", frame).fit()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda frame: hm.model("lnw ~ center(x) | worker", frame),
        lambda frame: hm.model("lnw ~ I(x - x.mean()) | worker", frame),
        lambda frame: hm.model("lnw ~ C(age // 10) | worker", frame),
        lambda frame: hm.model("lnw ~ L(center(x)) | worker", frame, panel=("worker", "year")),
        lambda frame: hm.model("lnw ~ x | worker + job[x]", frame),
        lambda frame: hm.model("lnw ~ x | worker + firm", frame, keep="leave_out"),
        lambda frame: hm.model("lnw ~ x | re(worker)", frame),
        lambda frame: hm.model("censored(lnw, upper=cap) ~ x", frame),
        lambda frame: hm.model("lnw ~ x | worker", frame).fit(cov_type="HC2"),
        lambda frame: hm.model("lnw ~ x | worker", frame).fit().resid,
        lambda frame: hm.model("lnw ~ x | worker", frame).fit().variance_decomposition("leave_out"),
    ],
)
def test_what_it_cannot_do_is_an_error(small, attempt):
    with pytest.raises(hm.HDFEError, match="Dask frame"):
        attempt(dd.from_pandas(small, 1))


def test_cluster_reads_parquet_and_survives_a_lost_worker(panel, tmp_path, monkeypatch):
    text = "lnw ~ x + tenure + C(year) | worker + firm + job"
    dd.from_pandas(panel, 4).to_parquet(tmp_path)
    expected = hm.model(text, panel).fit(cluster="firm")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        model = hm.model(text, dd.read_parquet(tmp_path))
        assert_same_fit(model.fit(cluster="firm"), expected)

        fold, stopped = Runner.fold, []

        def stop_a_worker_once(runner, tasks, *rest):
            found = fold(runner, tasks, *rest)
            if (
                hasattr(found, "corner") and not stopped
            ):  # the Schur complement: blocks are stored, the solve is to come
                holdings = client.has_what()
                stopped.append(client.run(os.getpid)[max(holdings, key=lambda worker: len(holdings[worker]))])
                psutil.Process(stopped[0]).kill()
            return found

        monkeypatch.setattr(Runner, "fold", stop_a_worker_once)
        assert_same_fit(model.fit(cluster="firm"), expected)
        assert stopped[0] not in client.run(os.getpid).values()


def test_sizes_are_estimated_however_the_rows_are_split():
    ids = np.arange(200_000)
    frame = pd.DataFrame({"many": ids // 2, "few": ids % 70, "text": (ids % 3).astype(str)})
    effects = [("many",), ("few",), ("few", "text")]

    def size(factors, parts):
        hashes = id_hashes([frame[name] for name in factors])
        return estimated_size(reduce(unite_sketches, map(sketch, np.array_split(hashes, parts))))

    one, two = ([size(factors, parts) for factors in effects] for parts in (1, 7))
    assert one == two == [pytest.approx(100_000, rel=0.03), 70, 210]
