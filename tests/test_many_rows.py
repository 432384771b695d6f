"""The specialised passes that only long columns take, against plain numpy."""

import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm
from hdfe_models.core import draws
from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import MANY_ROWS
from hdfe_models.sample.columns import Column, stack
from hdfe_models.sample.ids import code_ids

ROWS = 4 * MANY_ROWS


@pytest.mark.parametrize("columns", [3, 4, 9])
@pytest.mark.parametrize("levels", [7, MANY_ROWS + 1])
def test_sums_of_several_columns(columns, levels):
    rng = np.random.default_rng(0)
    codes, values = rng.integers(0, levels, ROWS).astype(np.int32), rng.normal(size=(columns, ROWS))
    for factor in (None, rng.random(ROWS)):
        expected = [np.bincount(codes, own if factor is None else own * factor, levels) for own in values]
        np.testing.assert_allclose(Groups(codes, levels).sums(values, factor), expected, atol=1e-9)


@pytest.mark.parametrize("repeats", [0, 1000])
def test_stacked_columns_follow_their_rows(repeats):
    rng = np.random.default_rng(0)
    source = rng.permutation(ROWS).astype(np.int32)[5000:]
    source[:repeats] = source[-1]
    frame = [rng.normal(size=ROWS), rng.integers(0, 9, ROWS), rng.random(ROWS) < 0.5, rng.normal(size=2 * ROWS)[::2]]
    sources = [source, source, source, source, source[::-1].copy()]
    pairs = list(zip([*frame, frame[0]], sources, strict=True))
    columns = [Column(name="x", term="x", values=values, source=rows) for values, rows in pairs]
    np.testing.assert_array_equal(stack(columns, len(source)), [values[rows] for values, rows in pairs])


def test_every_repeated_key_is_told_apart():
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 2**64, ROWS, np.uint64)
    np.testing.assert_array_equal(draws.distinct(keys), keys)
    keys[:3000] = keys[rng.integers(3000, 5000, 3000)]
    found = draws.distinct(keys)
    assert len(np.unique(found)) == ROWS
    np.testing.assert_array_equal(found[5000:], keys[5000:])


@pytest.mark.parametrize("dtype", ["int32", "int64", "uint64", "float32", "float64"])
def test_ids_far_apart_are_coded_as_pandas_codes_them(dtype):
    rng = np.random.default_rng(0)
    if dtype.startswith("float"):
        levels = np.r_[np.nan, -np.nan, 0.0, -0.0, 0.5, rng.integers(-(2**24), 2**24, 50_000)].astype(dtype)
    else:
        levels = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, 50_000, dtype, endpoint=True)
    values = rng.choice(levels, 2 * ROWS)[::2]
    np.testing.assert_array_equal(code_ids(pd.Series(values, copy=False)).codes, pd.factorize(values + 0)[0])


@pytest.mark.parametrize("weighted", [False, True])
def test_one_effect_in_the_frames_order_is_demeaning(weighted):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(ROWS, 6)), columns=list("yabcde"))
    df = df.assign(g=rng.integers(0, MANY_ROWS + 20_000, ROWS), w=rng.uniform(1, 3, ROWS) if weighted else 1.0)
    res = hm.model("y ~ a + b + c + d + e | g", df, weights="w" if weighted else None, singletons="keep").fit()
    values = df[list("yabcde")]
    means = values.mul(df.w, axis=0).groupby(df.g).sum().div(df.w.groupby(df.g).sum(), axis=0)
    within = (values.to_numpy() - means.loc[df.g].to_numpy()) * np.sqrt(df[["w"]].to_numpy())
    slopes = np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    np.testing.assert_allclose(res.params, slopes, atol=1e-12)
    np.testing.assert_allclose(res.effects["g"], means.to_numpy() @ np.r_[1, -slopes], atol=1e-10)
