"""The boundary at which a column of any library becomes numbers, categories or ids."""

import base64
import pickle
import string
import subprocess
import sys
import unicodedata
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.io.stata import StataMissingValue

import hdfe_models as hm
from hdfe_models.sample.categories import as_categories, check_regressor, is_blank, without_blanks
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids
from hdfe_models.sample.selection import irregular_values

AKM = "lnw ~ x | worker + firm"
# Few levels, many levels, and enough rows for the compiled coding: each takes another route.
SIZES = pytest.mark.parametrize(("levels", "rows"), [(40, 200), (3000, 6000), (3000, 100_000)])


def assert_same(result, expected):
    assert result.nobs == expected.nobs
    pd.testing.assert_series_equal(result.params, expected.params, rtol=1e-6)


def arrow_backed(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(values))


def with_column(df, name, values):
    """The frame in the library that the values come from."""
    if isinstance(values, pl.Series):
        return pl.from_pandas(df).with_columns(values.alias(name))
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pa.Table.from_pandas(df.drop(columns=name, errors="ignore")).append_column(name, values)
    return df.assign(**{name: values})


def texts(ids):
    return [None if own is None else f"f{own}" for own in ids]


def decimals(ids, offset):
    return [None if own is None else Decimal(own) + offset for own in ids]


def shifted(ids, offset):
    return [None if own is None else own + offset for own in ids]


def in_chunks(values, **keywords):
    """Each chunk has a dictionary of its own."""
    cuts = (slice(0, 0), slice(0, 30), slice(30, 200), slice(200, None))
    return pa.chunked_array([pa.array(values[cut], pa.string()).dictionary_encode(**keywords) for cut in cuts])


ID_TYPES = {
    "chunked dictionary": lambda ids: in_chunks(texts(ids)),
    "null in the dictionary": lambda ids: in_chunks(texts(ids), null_encoding="encode"),
    "pandas dictionary": lambda ids: arrow_backed(in_chunks([own or " " for own in texts(ids)])),
    "dictionary of views": lambda ids: pa.array(texts(ids), pa.string_view()).dictionary_encode(),
    "category of Arrow text": lambda ids: arrow_backed(pa.array(texts(ids))).astype("category"),
    "string_view": lambda ids: arrow_backed(pa.array(texts(ids), pa.string_view())),
    "binary_view": lambda ids: pa.array(texts(ids), pa.binary_view()),
    "run ends": lambda ids: pa.compute.run_end_encode(pa.array(ids)),
    "python strings": lambda ids: pd.array(texts(ids), "string[python]"),
    "long decimal": lambda ids: pa.array(decimals(ids, 10**22), pa.decimal128(38)),
    "decimal": lambda ids: pl.Series(decimals(ids, 10**17), dtype=pl.Decimal(38, 0)),
    "fractions": lambda ids: pa.array(decimals(ids, Decimal("0.5"))),
    "int128": lambda ids: pl.Series(ids, dtype=pl.Int128),
    "long int128": lambda ids: pl.Series(shifted(ids, 10**30), dtype=pl.Int128),
    "python integers": lambda ids: pd.Series(shifted(ids, 2**63), dtype=object),
    "big-endian": lambda ids: np.array(ids, float).astype(">f8"),
    "half floats": lambda ids: np.array(ids, float).astype("float16"),
    "sparse": lambda ids: pd.arrays.SparseArray(np.array(ids, float)),
    "polars categorical": lambda ids: pl.Series(texts(ids), dtype=pl.Categorical),
    "polars binary": lambda ids: pl.Series(texts(ids)).cast(pl.Binary),
    "polars object": lambda ids: pl.Series(texts(ids), dtype=pl.Object),
    "polars date": lambda ids: pl.Series(ids).cast(pl.Date),
    "polars zoned": lambda ids: pl.Series(ids).cast(pl.Datetime("ms", "Europe/Lisbon")),
    "pandas date": lambda ids: arrow_backed(pa.array(ids, pa.int32()).cast(pa.date32())),
    "spaces": lambda ids: [own or "   " for own in texts(ids)],
    "Stata's dot": lambda ids: ["." if own is None else str(own) for own in ids],
    "SAS's bytes": lambda ids: [(own or "").encode() for own in texts(ids)],
    "dot among numbers": lambda ids: pd.Series(["." if own is None else own for own in ids], dtype=object),
}


@pytest.mark.parametrize("kind", ID_TYPES)
def test_ids_of_any_type_with_missing_values(small, kind):
    lost = small.index % 17 == 0
    ids = [None if gone else own for own, gone in zip(small.firm.tolist(), lost, strict=True)]
    data = with_column(small, "firm", ID_TYPES[kind](ids))
    result, expected = hm.model(AKM, data).fit(cluster="firm"), hm.model(AKM, small[~lost]).fit(cluster="firm")
    assert_same(result, expected)
    assert result.sample.dropped["missing"] == lost.sum()
    np.testing.assert_allclose(np.sort(result.effects["firm"]), np.sort(expected.effects["firm"]), atol=1e-6)
    with pytest.warns(hm.HDFEWarning, match="missing or unseen"):
        predicted = result.predict(data)
    np.testing.assert_allclose(predicted[result.sample.mask], expected.fittedvalues, atol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(">i8"),
        lambda x: x.astype(np.longdouble),
        lambda x: pa.array([Decimal(int(own)) for own in x], pa.decimal128(9, 2)),
        lambda x: arrow_backed(pa.array([Decimal(int(own)) for own in x], pa.decimal256(40, 2))),
        lambda x: pl.Series(x).cast(pl.Decimal(12, 3)),
        lambda x: pl.Series(x).cast(pl.Int128),
        lambda x: pa.array(x.astype("float16")),
        lambda x: pd.Series([int(own) if own % 2 else float(own) for own in x], dtype=object),
    ],
)
def test_numbers_of_rare_types(small, convert):
    data, formula = with_column(small, "age", convert(small.age.to_numpy())), "lnw ~ age + I(age**2) | firm"
    assert_same(hm.model(formula, data).fit(), hm.model(formula, small).fit())


@pytest.mark.parametrize("library", [pd.Series, pl.Series, pa.array, lambda values: arrow_backed(pa.array(values))])
@pytest.mark.parametrize("formula", ["lnw ~ x | g", "g ~ x", "lnw ~ g"])
@pytest.mark.parametrize("value", [None, [1, 2], {"a": 1}])
def test_lists_and_empty_columns_are_refused_by_name(small, library, formula, value):
    with pytest.raises(hm.DataError, match=r"\bg\b"):
        hm.model(formula, with_column(small, "g", library([value] * len(small))))


@pytest.mark.parametrize("library", [pd.Series, pl.Series, pa.array, lambda values: arrow_backed(pa.array(values))])
def test_lists_are_no_categories(small, library):
    with pytest.raises(hm.DataError, match="'g' cannot serve as an id or a category"):
        as_categories(Frame(with_column(small, "g", library([[1, 2]] * len(small)))).column("g"))


def test_nulls_in_a_parquet_dictionary_are_missing(small, tmp_path):
    df = small.assign(firm=("f" + small.firm.astype(str)).where(small.index % 10 > 0).astype("category"))
    df.to_parquet(tmp_path / "panel.parquet", row_group_size=100)
    assert_same(hm.model(AKM, pq.read_table(tmp_path / "panel.parquet")).fit(), hm.model(AKM, df).fit())


@pytest.mark.parametrize("levels", [[30, 10, 20], ["low", "mid", "high"]])
def test_a_dictionary_stays_a_category_in_its_order(small, levels):
    df, formula = small.assign(g=pd.Categorical.from_codes(small.year % 3, levels, ordered=True)), "lnw ~ g | worker"
    table = pa.Table.from_pandas(df)
    for data in (table, table.to_batches()[0], table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_same(hm.model(formula, data).fit(), hm.model(formula, df).fit())


def test_polars_without_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import polars as pl
from hdfe_models.sample.categories import as_categories
from hdfe_models.sample.frames import Frame
values = ["mid", None, "high", "low", " "]
kinds = [pl.Enum(["low", " ", "mid", "high"]), pl.Categorical, pl.String]
frame = Frame(pl.DataFrame([pl.Series(str(i), values, dtype=kind) for i, kind in enumerate(kinds)]))
print([as_categories(frame.column(name)).cat.codes.tolist() for name in frame.names])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == str([[1, -1, 2, 0, -1], [2, -1, 0, 1, -1], [2, -1, 0, 1, -1]]), done.stderr


def test_stata_missing_value_objects_are_missing(small, tmp_path):
    df = small.assign(x=small.x.mask(small.index % 17 == 0), firm=small.firm.mask(small.index % 19 == 1))
    df.to_stata(tmp_path / "panel.dta", write_index=False)
    read = pd.read_stata(tmp_path / "panel.dta", convert_missing=True)
    assert_same(hm.model(AKM, read).fit(), hm.model(AKM, df).fit())


def test_value_labels(small, tmp_path):
    labels = {"tenure": {0: "under a year"}, "educ": {0: "low", 1: "mid", 2: "high"}, "job": {0: "a", 1: "b", 2: "c"}}
    small.assign(job=small.index % 4).to_stata(tmp_path / "panel.dta", write_index=False, value_labels=labels)
    frame = Frame(pd.read_stata(tmp_path / "panel.dta"))
    with pytest.raises(hm.DataError, match=r"'tenure' mixes.*'under a year'.*convert_categoricals=False"):
        check_regressor(frame.column("tenure"))
    with pytest.warns(hm.HDFEWarning, match=r"write C\(job\)"):
        check_regressor(frame.column("job"))
    check_regressor(frame.column("educ"))
    assert as_categories(frame.column("educ")).cat.categories.tolist() == ["low", "mid", "high"]
    with pytest.raises(hm.DataError, match="convert_categoricals=False"):
        hm.model("tenure ~ x", frame)


@pytest.mark.parametrize("form", ["({})", "{}-", "$({})", "−{}", "-${}", "{} %", "\xa0{}"])
@pytest.mark.parametrize("spell", [str, str.encode])
def test_numbers_as_accountants_write_them(form, spell):
    with pytest.raises(hm.DataError, match="'profit' holds numbers stored as text"):
        check_regressor(pd.Series([spell(form.format(own / 10)) for own in range(20)], name="profit"))


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.dt.to_period("M"), lambda d: d.dt.date, lambda d: d.diff()]
)
def test_times_are_no_regressors(convert):
    with pytest.raises(hm.DataError, match=r"cannot be a regressor.*C\(when\)"):
        check_regressor(convert(pd.Series(pd.date_range("2001", periods=5), name="when")))


@pytest.mark.parametrize(
    ("values", "dtype", "levels"),
    [
        ([2002, 2001, None], "Int64", [2001, 2002]),
        ([2.5, -1.0, None], float, [-1.0, 2.5]),
        ([True, False, None], object, [False, True]),
        (["NA", "DE", "."], object, ["DE", "NA"]),
        (["b", "a", StataMissingValue(101)], object, ["a", "b"]),
        (["b", 1, ""], object, [1, "b"]),
        (["a", "z", " "], pd.CategoricalDtype(["z", "unused", " ", "a"]), ["z", "a"]),
    ],
)
def test_levels_of_a_category(values, dtype, levels):
    series = pd.Series(values, dtype=dtype, name="g")
    coded = as_categories(series)
    assert (coded.name, coded.cat.codes.tolist()) == ("g", [1, 0, -1])
    assert repr(coded.cat.categories.tolist()) == repr(levels)
    assert without_blanks(series).isna().tolist() == irregular_values(series)[0].tolist() == [False, False, True]


def ids_with(extra, levels, rows, dtype=object, form="F{}"):
    values = [*extra, *(form.format(row % levels) for row in range(rows))]
    if dtype is bytes:
        return pd.Series([value.encode() for value in values], name="firm")
    return pd.Series(values, dtype=dtype, name="firm")


@SIZES
@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category", bytes])
def test_blanks_on_every_route(levels, rows, dtype):
    blanks = ["", " ", ".", " . ", "\t", "\xa0", "\u3000", "\u200b"]
    assert all(map(is_blank, blanks))
    groups = code_ids(ids_with([*blanks, "..", "0"], levels, rows, dtype))
    np.testing.assert_array_equal(groups.codes, np.r_[[-1] * len(blanks), 0, 1, 2 + np.arange(rows) % levels])
    assert groups.size == levels + 2


@SIZES
@pytest.mark.parametrize(
    ("form", "twin", "message"),
    [
        ("F{}", "F7 ", "spaces, such as 'F7 ' and 'F7'"),
        ("Firm {}", "Firm\xa0 7", "spaces"),
        ("F{}", "f7", "case, such as 'f7' and 'F7'"),
        ("FirmA{}", "firma7", "case"),
        ("Фирма{}", "ФИРМА7", "case"),
        ("Café {}", "Cafe\u0301 7", "accents"),
        ("{}", "007", "zeros"),
        ("{}", "7.0", "zeros"),
        ("{}", 7, "mix numbers and text"),
        ("F{}", b"F7", "bytes"),
        ("F{}", "nan", "'nan' counts as a level of 'firm'"),
        ("{}", ".a", "marks a missing value"),
    ],
)
def test_near_equal_ids_warn_and_stay_apart(levels, rows, form, twin, message):
    with pytest.warns(hm.HDFEWarning, match=message):
        assert code_ids(ids_with([twin], levels, rows, form=form)).size == levels + 1


def base62(number, width):
    digits = string.digits + string.ascii_uppercase + string.ascii_lowercase
    return "".join(digits[number // 62**place % 62] for place in reversed(range(width)))


CASED_IDS = {
    "Salesforce": lambda n: "001D000000" + base62(n + 10**8, 5),
    "counter": lambda n: base62(n, 8),
    "base64": lambda n: base64.b64encode(n.to_bytes(4)).decode(),
    "base64 of digits": lambda n: base64.b64encode(str(n).encode()).decode(),
    "random": lambda n: base62(n * 2654435761 % 62**4, 4),
}


@pytest.mark.parametrize("count", [100, 900, 20_000])
@pytest.mark.parametrize("kind", CASED_IDS)
def test_ids_whose_case_matters_give_no_warning(kind, count):
    ids = [CASED_IDS[kind](number) for number in range(count)]
    assert code_ids(pd.Series(ids)).size == count
    with pytest.warns(hm.HDFEWarning, match="spaces"):
        code_ids(pd.Series([*ids, ids[-1] + " "]))


@pytest.mark.parametrize(
    "levels", [["NA", "DE", "PT"], ["None", "1-5", "6-10"], ["cote", "côte"], ["1.1", "1.10", "11"], ["A B", "AB"]]
)
def test_real_categories_give_no_warning(levels):
    assert as_categories(pd.Series(levels)).cat.categories.tolist() == sorted(levels)


@pytest.mark.parametrize("levels", [["Male", "male"], ["McDonald", "Mcdonald"], [*string.ascii_letters]])
def test_near_equal_categories_warn(levels):
    with pytest.warns(hm.HDFEWarning, match="'g' has values that differ only in case"):
        as_categories(pd.Series(levels, name="g"))


def test_a_column_warns_once_and_unused_categories_never(small):
    ids = "F" + small.firm.astype(str)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hm.model(AKM, small.assign(firm=ids.where(small.year < 2004, ids.str.lower()))).fit(cluster="firm")
    assert len(caught) == 1
    assert code_ids(pd.Series(pd.Categorical(["a"], ["A", "a"]))).size == 1


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_accents_in_column_names(small, stored, typed):
    frame = Frame(small.rename(columns={"x": unicodedata.normalize(stored, "salário")}))
    name = unicodedata.normalize(typed, "salário")
    assert name in frame
    assert frame.column(name) is frame.column(name)
    np.testing.assert_array_equal(as_numbers(pickle.loads(pickle.dumps(frame)).column(name)), small.x)


def test_repeated_arrow_column():
    with pytest.raises(hm.DataError, match="2 columns named 'x'"):
        hm.model("y ~ x", pa.table([[1, 2]] * 3, ["y", "x", "x"]))


def test_too_many_rows():
    with pytest.raises(hm.DataError, match="2,147,483,648 rows"):
        hm.model("y ~ 1", pa.table({"y": pa.nulls(2**31)}))
