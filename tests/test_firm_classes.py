"""Firm classes, and the table of what keep= cost."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdfe_models as hm
from benchmarks import registers


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    panel = registers.register(rng, workers=1000)
    return panel.assign(y=panel.theta + panel.psi + registers.errors(rng, panel))


def test_classes_are_a_fixed_point_of_weighted_k_means(df):
    classes = hm.classify_firms(df, "y", classes=6).astype(int)
    cuts = np.quantile(df.y, np.arange(1, 20) / 20, method="inverted_cdf")
    below = pd.DataFrame(df.y.to_numpy()[:, None] <= cuts)
    firms, centres = below.groupby(df.firm).mean().to_numpy(), below.groupby(classes).mean().to_numpy()
    nearest = ((firms[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1) + 1
    np.testing.assert_array_equal(nearest, classes.groupby(df.firm).first())
    assert df.y.groupby(classes).mean().is_monotonic_increasing


def test_classes_ignore_row_order_ids_and_frame_type(df):
    classes = hm.classify_firms(df, "y")
    shuffled = df.sample(frac=1, random_state=1).assign(firm=lambda frame: "f" + (-frame.firm).astype(str))
    pd.testing.assert_series_equal(hm.classify_firms(shuffled, "y").sort_index(), classes)
    pd.testing.assert_series_equal(hm.classify_firms(pl.from_pandas(df), "y"), classes)
    assert len(hm.model("y ~ x | worker + firm_class", df.assign(firm_class=classes)).fit().effects["firm_class"]) == 10


def test_classes_recover_the_truth_among_many_firms():
    firm = np.repeat(np.arange(4500), 30)
    pay = 2.0 * (firm % 3) + np.random.default_rng(0).normal(size=len(firm))
    pay[firm == 7] = np.nan
    classes = hm.classify_firms(pd.DataFrame({"firm": firm, "y": pay}), "y", classes=3)
    np.testing.assert_array_equal(classes.astype(float), np.where(firm == 7, np.nan, firm % 3 + 1))


def test_bad_input(df):
    with pytest.raises(hm.DataError, match="fewer classes"):
        hm.classify_firms(df, "y", classes=500)
    with pytest.raises(hm.DataError, match="infinite"):
        hm.classify_firms(df.assign(y=np.inf), "y")


def test_what_keep_cost(df):
    df = df.assign(x=df.x.mask(df.index % 50 == 0), w=1 + df.step)
    everything, res = (
        hm.model("y ~ x | worker + firm", df, weights="w", keep=keep).fit() for keep in ("all", "leave_out")
    )
    table = res.sample.summary(digits=8).as_frame()
    for column, fit in {"Before": everything, "After": res}.items():
        used = df[fit.sample.mask]
        movers = (used.groupby("worker").firm.nunique() > 1).sum()
        moments = np.average(used.y, weights=used.w), np.cov(used.y, aweights=used.w, ddof=0)
        expected = [len(used), used.worker.nunique(), used.firm.nunique(), movers, *moments]
        np.testing.assert_allclose(table[column].str.replace(",", "").astype(float), expected, atol=1e-7)
    assert ".sample.summary()" in str(res.summary()) and ".sample.summary()" not in str(everything.summary())
