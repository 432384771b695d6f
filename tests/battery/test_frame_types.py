"""Every model class gives one answer, whatever library or file the same data comes from."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hdfe_models as hm

MODELS = {
    hm.FixedEffects: "lnw ~ x + {g} + L(x) | worker + firm",
    hm.Censored: "censored(lnw, upper=cap) ~ x + {g} | firm",
    hm.Poisson: "poisson(np.exp(lnw) * (lnw < cap)) ~ x + {g} | firm",
    hm.RandomEffects: "lnw ~ x + {g} | re(worker) + re(firm)",
}
BLANKS = [None, "", " ", "   ", "."]
SPELLINGS = {
    "integer": lambda codes, blanks: pd.Series(codes, dtype="Int32").mask(codes < 0),
    "float": lambda codes, blanks: pd.Series(codes / 4).mask(codes < 0),
    "text": lambda codes, blanks: pd.Series(np.where(codes < 0, blanks, [f"é{code:03}" for code in codes])),
    "category": lambda codes, blanks: SPELLINGS["text"](codes, blanks).astype("category"),
    "labelled": lambda codes, blanks: pd.Series(
        pd.Categorical.from_codes(codes, [f"no. {999 - code}" for code in range(codes.max() + 1)], ordered=True)
    ),
    "date": lambda codes, blanks: pd.Series(pd.to_datetime(codes, unit="D")).mask(codes < 0),
}


def in_chunks(df):
    """Three chunks, in which each text column has a dictionary of its own."""
    table = pa.Table.from_pandas(df)
    chunks = pa.Table.from_batches(table.to_batches(max_chunksize=len(df) // 3 + 1))
    for name in ("worker", "firm"):
        if str(table[name].type).endswith("string"):
            encoded = pa.chunked_array([chunk.dictionary_encode() for chunk in chunks[name].chunks])
            chunks = chunks.set_column(chunks.column_names.index(name), name, encoded)
    return chunks


def in_polars(df):
    """from_pandas forgets the order of categories, which an Enum keeps."""
    ordered = [name for name in df.select_dtypes("category") if df[name].cat.ordered]
    return pl.from_pandas(df).cast({name: pl.Enum(df[name].cat.categories.tolist()) for name in ordered})


def through_stata(df, convert_missing=False):
    # read_stata fails on missing-value objects among dates or value labels.
    convert_missing &= df.select_dtypes(["category", "datetime"]).empty
    file = io.BytesIO()
    df.to_stata(file, write_index=False, version=118)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=convert_missing)


FRAME_TYPES = {
    "pandas": lambda df: df,
    "objects": lambda df: df.astype(dict.fromkeys(["x", "worker", "firm"], object)),
    "nullable": lambda df: df.convert_dtypes(),
    "Arrow-backed": lambda df: in_chunks(df).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True),
    "polars": in_polars,
    "pyarrow": in_chunks,
    "Stata": through_stata,
    "Stata with its missing values": lambda df: through_stata(df, convert_missing=True),
}


def fit(model, term, data):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped .* censored throughout")
        result = hm.model(MODELS[model].format(g=term), data, panel=("worker", "year")).fit()
    assert isinstance(result.model, model)
    return result


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
@settings(max_examples=6, phases=[Phase.generate])  # shrinking would take hundreds of fits
@given(seed=st.integers(0, 1000), kinds=st.tuples(*[st.sampled_from(list(SPELLINGS))] * 3))
def test_every_frame_type_gives_the_answer_of_the_complete_rows(model, seed, kinds):
    rng = np.random.default_rng(seed)
    plain = hm.simulate(70, 8, 6, move=0.4, seed=seed)[["lnw", "cap", "x", "worker", "firm", "year"]]
    plain = plain.assign(g=rng.integers(3, size=len(plain)), x=plain.x.mask(rng.random(len(plain)) < 0.03))
    plain.attrs, spelt = {}, {}
    for name, kind in zip(("worker", "firm", "g"), kinds, strict=True):
        codes = np.where(rng.random(len(plain)) < 0.04, -1, plain[name])
        spelt[name] = SPELLINGS[kind](codes, rng.choice(np.array(BLANKS, object), len(plain)))
        plain[name] = np.where(codes < 0, np.nan, codes)
    term = "g" if kinds[2] in ("text", "category", "labelled") else "C(g)"
    expected = fit(model, "C(g)", plain)
    names = None
    for label, convert in FRAME_TYPES.items():
        result = fit(model, term, convert(plain.assign(**spelt)))
        np.testing.assert_array_equal(result.sample.mask, expected.sample.mask, label)
        np.testing.assert_allclose(result.params, expected.params, rtol=1e-5, atol=1e-7, err_msg=label)
        np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-5, err_msg=label)
        names = names or list(result.params.index)
        # Stata has no integers with missing values, so those come back as floats.
        assert list(result.params.index) == names or (kinds[2] == "integer" and "Stata" in label), label
