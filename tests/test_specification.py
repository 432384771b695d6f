"""Hausman and likelihood-ratio tests compare only what can be compared."""

import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    worker, t = np.repeat(np.arange(300), 5), np.tile(np.arange(5), 300)
    df = pd.DataFrame({"worker": worker, "year": 2000 + t, "age": rng.integers(20, 55, 300)[worker] + t})
    df["x"], df["z"] = rng.normal(size=300)[worker] + rng.normal(size=1500), rng.normal(size=1500)
    df["y"] = 0.1 * df.x + 0.01 * df.age + 0.03 * t + 0.3 * rng.normal(size=300)[worker] + 0.2 * rng.normal(size=1500)
    return df.assign(w=rng.uniform(0.5, 2, 1500))


def loaded(results, folder):
    results.save(folder / "fit")
    return hm.load(folder / "fit")


@pytest.mark.parametrize(
    "fixed, random",
    [
        ("x + age + C(year) | worker", "x + age + C(year) | re(worker)"),
        ("x + C(year) + age | worker", "x + age + C(year) | re(worker)"),
        ("x + age | worker + year", "x + age + C(year) | re(worker)"),
        ("x + age + C(year) | worker", "x + age | re(worker) + year"),
    ],
)
def test_hausman_compares_what_both_fits_estimate(df, fixed, random, tmp_path):
    fits = [hm.model(f"y ~ {right}", df).fit() for right in (fixed, random)]
    gap, (wide, narrow) = fits[0].params["x"] - fits[1].params["x"], (fit.bse["x"] ** 2 for fit in fits)
    # In a balanced panel the fits differ only through x.
    ratio = fits[1].scale / fits[0].scale if "C(year)" in fixed and "C(year)" in random else 1
    for test in (hm.hausman(*fits), hm.hausman(*(loaded(fit, tmp_path) for fit in fits))):
        assert (test.statistic, test.df) == (pytest.approx(gap**2 / (ratio * wide - narrow), rel=1e-5), 1)


def test_hausman_does_not_depend_on_base_levels_or_row_order(df):
    df = df.sample(frac=0.7, random_state=0)
    random = hm.model("y ~ x + age + C(year) | re(worker)", df).fit()
    one = hm.hausman(hm.model("y ~ x + age + C(year) | worker", df).fit(), random)
    shuffled = df.sample(frac=1, random_state=1).reset_index()
    two = hm.hausman(hm.model("y ~ x + C(year, Treatment(2002)) | worker", shuffled).fit(), random)
    assert (one.statistic, one.df) == (pytest.approx(two.statistic, rel=1e-4), two.df)


def test_hausman_warns_of_other_rows_weights_and_terms(df, tmp_path):
    fixed = hm.model("y ~ x | worker", df).fit()
    with pytest.warns(hm.HDFEWarning, match="different rows"):
        hm.hausman(fixed, hm.model("y ~ x | re(worker)", df[10:]).fit())
    with pytest.warns(hm.HDFEWarning, match="different weights"):
        hm.hausman(fixed, hm.model("y ~ x | re(worker)", df.assign(w=1 + df.w / 100), weights="w").fit())
    with pytest.warns(hm.HDFEWarning, match="cannot check"):
        hm.hausman(loaded(fixed, tmp_path), hm.model("y ~ x + z | re(worker)", df).fit())


@pytest.mark.parametrize(
    "full, null, df_test",
    [("poly(x, 2) | re(worker)", "x | re(worker)", 1), ("x + z + C(year) | re(worker)", "x | re(worker) + year", 1)],
)
def test_lr_test_accepts_nested_spans(df, full, null, df_test):
    full, null = (hm.model(f"y ~ {right}", df).fit("ml") for right in (full, null))
    test = full.lr_test(null)
    assert (test.statistic, test.df) == (pytest.approx(2 * (full.llf - null.llf)), df_test)


def test_reml_lr_test_does_not_depend_on_the_coding(df):
    full = hm.model("y ~ x | re(worker) + re(year)", df).fit()
    plain, scaled = (hm.model(f"y ~ {term} | re(worker)", df).fit() for term in ("x", "I(100 * x)"))
    assert full.lr_test(scaled).statistic == pytest.approx(2 * (full.llf - plain.llf))


def test_lr_test_refuses_what_is_not_nested(df, tmp_path):
    full = hm.model("y ~ x + age | re(worker)", df[5:]).fit("ml")
    others = {
        "lacks z": hm.model("y ~ z | re(worker)", df[5:]).fit("ml"),
        "weights": hm.model("y ~ x | re(worker)", df[5:], weights="w").fit("ml"),
    }
    for message, other in others.items():
        for null in (other, loaded(other, tmp_path)):
            with pytest.raises(hm.HDFEError, match=message):
                full.lr_test(null)
    with pytest.raises(hm.HDFEError, match="same rows"):
        full.lr_test(hm.model("y ~ x | re(worker)", df[:-5]).fit("ml"))
