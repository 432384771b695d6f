"""However a frame is cut, Dask gives the fit in memory, with its warnings and its refusals."""

import pickle
import re
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import hdfe_models as hm

REGRESSORS = [
    "tenure",
    "C(year)",
    "C(year, Treatment(2003)):treated",
    "C(late):C(grade)",
    "grade",
    "era",
    "era:x",
    "C(era, Sum)",
    "band",
    "late",
    "np.log(age)",
    "I(age > 40)",
    "I(era == 'old'):tenure",
    "np.where(x > 0, 'a', np.where(year > 2003, 'b', 'c'))",
]
EFFECTS = ["", "worker", "worker + firm", "name + employer", "firm + year", "worker:firm + year", "name + firm + year"]
INSTRUMENTS = ["", "", " + [school ~ father + mother]", " + [school ~ father:C(grade)]"]
OPTIONS = [
    {},
    {"weights": "w"},
    {"freq_weights": "n"},
    {"subset": "year > 2000 & era != 'rare'"},
    {"singletons": "keep"},
    {"engine": "patsy"},
]
ERRORS = [{}, {"cov_type": "HC1"}, {"cluster": "employer"}, {"cluster": ["worker", "region"]}]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def panel():
    df = hm.simulate(150, 15, 5, move=0.4, gaps=0.3, seed=4).reset_index(drop=True)
    rng = np.random.default_rng(0)
    year = df.year - df.year.min() + 2000

    def sometimes(share):
        return rng.random(len(df)) < share

    return df.assign(
        year=year,
        x=df.x.mask(sometimes(0.02)),
        w=rng.integers(0, 9, len(df)) / 2,
        n=rng.integers(1, 3, len(df)),
        treated=df.worker % 2,
        late=year > 2001,
        name=("w" + df.worker.astype(str)).mask(sometimes(0.02), " "),
        employer=("f" + df.firm.astype(str)).mask(sometimes(0.02), "."),
        region=(df.firm % 9).mask(sometimes(0.02)),
        grade=pd.Categorical.from_codes(rng.integers(0, 3, len(df)), ["low", "mid", "high"]),
        band=pd.Categorical(year // 2 * -10),
        era=pd.Series(np.where(sometimes(0.05), "rare", np.where(year + df.worker % 2 < 2003, "old", "new"))).mask(
            sometimes(0.02), ""
        ),
    )


def joined(parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0].iloc[:0], verify_meta=False)


def by_year(df):
    return [part for _, part in df.groupby("year")]


def cut(df, rng):
    keys = [df.year, df.worker // 40, df.era, rng.integers(0, 3, len(df))][rng.integers(4)]
    parts = [part for _, part in df.groupby(keys)]
    parts = [parts[0].iloc[:1], parts[0].iloc[1:], *parts[1:], df.iloc[:0]]
    return [retyped(parts[position], rng) for position in rng.permutation(len(parts))]


def retyped(part, rng):
    """The types that one file of many may come with."""
    choices = {
        "worker": ["int64", "int32", "float64", "Int64", "category"],
        "firm": ["int64", "uint16", "float32", "int64[pyarrow]", "category"],
        "name": [object, "string", "category"],
        "employer": [object, "string[python]", "category"],
        "era": [object, "string"],
        "year": ["int64", "int16", "Int64"],
        "late": [bool, "boolean"],
        "x": ["float64", "Float64"],
    }
    part = part.astype({name: types[rng.integers(len(types))] for name, types in choices.items()})
    return part.assign(band=part.band.cat.remove_unused_categories())


def outcome_of(text, data, options, errors):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hm.HDFEWarning)
        res = hm.model(text, data, **options).fit(**errors)
    messages = (str(warning.message) for warning in caught if warning.category is hm.HDFEWarning)
    return res, {re.sub("such as .* They", "They", message) for message in messages}  # any example will do


def assert_as_in_memory(text, frame, df, errors=None, **options):
    """Returns the warnings."""
    (res, warned), (expected, expected_warnings) = (
        outcome_of(text, data, options, errors or {}) for data in (frame, df)
    )
    pd.testing.assert_series_equal(res.params, expected.params, rtol=1e-6, atol=1e-8)
    pd.testing.assert_series_equal(res.bse, expected.bse, rtol=1e-6)
    assert (res.nobs, res.df_resid) == (expected.nobs, expected.df_resid)
    for member in ("rows_in_data", "rows_dropped", "dropped", "effects", "notes"):
        assert getattr(res._record, member) == getattr(expected._record, member)
    assert warned == expected_warnings
    for name, values in expected.effects.items() if "|" in text else ():
        assert res.effects[name].index.tolist() == values.index.tolist()
        np.testing.assert_allclose(res.effects[name], values, atol=1e-5)
    return warned


@pytest.mark.parametrize("seed", range(10))
def test_any_cut_gives_the_fit_in_memory(panel, seed):
    rng = np.random.default_rng(seed)
    effects, instruments, options, errors = (
        choices[rng.integers(len(choices))] for choices in (EFFECTS, INSTRUMENTS, OPTIONS, ERRORS)
    )
    terms = " + ".join(rng.choice(REGRESSORS, rng.integers(1, 4), replace=False))
    text = f"lnw ~ {terms}{instruments}{' | ' * bool(effects)}{effects}"
    assert_as_in_memory(text, joined(cut(panel, rng)), panel, errors, **options)


def test_unknown_categories_are_sorted_dummies(panel):
    types = {"year": "category", "era": "category", "worker": "category"}
    frame = joined(by_year(panel)[::-1]).astype(types)
    assert_as_in_memory("lnw ~ x + year + era | worker + firm", frame, panel.astype(types))


def test_a_missing_id_that_makes_one_partition_float_splits_no_worker(panel):
    parts = by_year(panel)
    parts[2] = parts[2].assign(worker=parts[2].worker.where(np.arange(len(parts[2])) > 0))
    assert_as_in_memory("lnw ~ x | worker + firm", joined(parts).astype({"worker": "category"}), pd.concat(parts))


@pytest.mark.parametrize("void", [np.nan, None, "."])
@pytest.mark.parametrize("name", ["era", "treated"])
def test_a_column_that_one_partition_lacks(panel, name, void):
    parts = by_year(panel)
    parts[0] = parts[0].assign(**{name: void})
    assert_as_in_memory("lnw ~ I(era == 'old'):x + C(treated):x", joined(parts), pd.concat(parts))


def test_equal_objects_of_different_types_are_one_worker(panel):
    ids = [float(worker) if year % 2 else worker for worker, year in zip(panel.worker, panel.year, strict=True)]
    df = panel.assign(worker=pd.Series(ids, dtype=object))
    with dask.config.set({"dataframe.convert-string": False}):
        assert_as_in_memory("lnw ~ x | worker", dd.from_pandas(df, 3), df)


def test_the_order_of_categories_is_pieced_together_or_refused(panel):
    def frame(*kept):
        parts = [panel[panel.grade.isin(levels) & (panel.treated == side)] for side, levels in enumerate(kept)]
        return joined([part.assign(grade=part.grade.cat.remove_unused_categories()) for part in parts]), pd.concat(
            parts
        )

    assert_as_in_memory("lnw ~ grade", *frame(["mid", "high"], ["low", "mid"]))
    with pytest.raises(hm.DataError, match="order of the categories of 'grade'"):
        hm.model("lnw ~ grade", frame(["low", "high"], ["mid", "high"])[0]).fit()


@pytest.mark.parametrize(
    ("change", "text", "message"),
    [
        ({"worker": object}, "lnw ~ x | worker", "int64 and text.*convert-string"),
        ({"year": "category"}, "lnw ~ year", "categories in some partitions"),
    ],
)
def test_types_that_cannot_be_united_are_refused(panel, change, text, message):
    first, *rest = by_year(panel)
    with pytest.raises(hm.DataError, match=message):
        hm.model(text, joined([first.astype(change), *rest])).fit()


@pytest.mark.parametrize("make", [lambda df: dd.from_pandas(df, 2), lambda df: joined(by_year(df))])
def test_numbers_that_dask_turned_into_text_warn(panel, make):
    df = panel.assign(wave=(panel.year - 1992).astype(object))
    with pytest.warns(hm.HDFEWarning, match="'wave' held Python objects.*convert-string"):
        hm.model("lnw ~ C(wave)", make(df)).fit()
    df = df.astype({"wave": "string"})
    assert not assert_as_in_memory("lnw ~ C(wave)", make(df), df)


def test_the_index_as_an_id_and_in_a_subset(panel):
    df = panel.set_index("worker").sort_index()
    assert_as_in_memory("lnw ~ x | worker + firm", dd.from_pandas(df, 3), df, subset="index > 20")
    with pytest.raises(hm.HDFEError, match="index that may start again"):
        hm.model("lnw ~ x", dd.from_pandas(panel, 3).reset_index(drop=True), subset="index > 20")


def test_the_callers_table_is_no_column_of_a_partition_of_its_length(panel):
    firms, least = np.arange(1, 8), 25  # noqa: F841
    frame = joined([panel.iloc[:7], panel.iloc[7:]])
    subset = "firm in @firms and age > @least"
    res, expected = hm.model("lnw ~ x", frame, subset=subset).fit(), hm.model("lnw ~ x", panel, subset=subset).fit()
    pd.testing.assert_series_equal(res.params, expected.params)


@pytest.mark.parametrize(
    ("term", "subset"),
    [
        ("I(x - x[0])", None),
        ("I(x / x.size)", None),
        ("I(worker.isin(firm) * x)", None),
        ("C(year, Treatment(year.max()))", None),
        ("I(x / (age @ age))", None),
        ("outside", None),
        ("I(x * outside)", None),
        ("I(x * panel.age)", None),
        ("x", "age > age.median()"),
        ("x", "worker in firm"),
        ("x", "@outside > 30"),
        ("x", "age == @outside"),
    ],
)
def test_code_that_needs_other_rows_is_refused(panel, term, subset):
    outside = panel.age  # noqa: F841
    with pytest.raises(hm.HDFEError, match="Dask frame"):
        hm.model(f"lnw ~ {term}", dd.from_pandas(panel, 1), subset=subset)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("lnw ~ x | name", "name", "differ only in case"),
        ("lnw ~ x | worker + employer", "employer", "differ only in case"),
        ("lnw ~ era", "era", "differ only in case"),
        ("lnw ~ x:x", "era", "times itself"),
    ],
)
def test_warnings_that_no_single_partition_could_give(panel, text, name, message):
    df = panel.assign(**{name: panel[name].mask(panel.year == 2004, panel[name].str.upper())})
    (warning,) = assert_as_in_memory(text, joined(by_year(df)), df)
    assert message in warning


def test_numbers_as_text_are_judged_on_the_whole_column(panel):
    def sized(*labels):
        return panel.assign(size=np.array(labels)[panel.year - 2000])

    df = sized("1", "2", "few", "many", "most")
    assert_as_in_memory("lnw ~ size", joined(by_year(df)), df)
    with pytest.raises(hm.DataError, match="numbers stored as text"):
        hm.model("lnw ~ size", joined(by_year(sized("1", "2", "3", "4", "most")))).fit()


@pytest.mark.parametrize(
    ("text", "options"),
    [("lnw ~ x + era | name", {"missing": "raise"}), ("lnw ~ np.log(w) | worker", {}), ("lnw ~ C(row)", {})],
)
def test_refusals_count_over_all_partitions(panel, text, options):
    df = pd.concat([panel] * 3, ignore_index=True).assign(row=lambda df: df.index)
    messages = []
    for data in (df, joined(by_year(df))):
        with pytest.raises(hm.DataError) as error:
            hm.model(text, data, **options).fit()
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_the_effect_that_is_largest_in_the_sample_takes_the_constant(panel):
    assert_as_in_memory("lnw ~ x | worker + year", joined(by_year(panel)), panel, subset="worker < 4")


def test_what_three_effects_share_costs_no_degree_of_freedom(panel):
    df = panel.assign(age=panel.year - 1970 - panel.worker % 12)  # a trend is in the cohort, the age and the year
    expected = len(df) - np.linalg.matrix_rank(
        pd.get_dummies(df[["worker", "age", "year"]].astype(str)).to_numpy(float)
    )
    res = hm.model("lnw ~ 1 | worker + age + year", joined(by_year(df)), singletons="keep").fit()
    assert res.df_resid == expected


def test_a_cluster_and_what_outlives_it(panel, tmp_path):
    text, frame = (
        "lnw ~ grade + era | name + firm",
        joined([retyped(part, np.random.default_rng(seed)) for seed, part in panel.groupby("treated")]),
    )
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        fetched, left = hm.model(text, frame).fit(), hm.model("lnw ~ grade | worker", dd.from_pandas(panel, 1)).fit()
        firms = fetched.effects["firm"]
    pd.testing.assert_series_equal(fetched.params, hm.model(text, panel).fit().params)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fetched)).effects["firm"], firms)
    assert "grade" in left.summary().as_text()
    for attempt in (lambda: left.save(tmp_path / "fit"), lambda: left.effects["worker"], lambda: pickle.dumps(left)):
        with pytest.raises(hm.HDFEError, match=r"client .* is closed"):
            attempt()


@pytest.mark.parametrize("effects", ["", " | worker", " | worker + firm + job"])
@pytest.mark.parametrize("seed", range(4))
def test_a_rare_dummy_that_large_columns_span_is_dropped(panel, effects, seed):
    rng = np.random.default_rng(seed)
    rare = 1.0 * (np.arange(len(panel)) == panel.groupby("worker").x.transform("size").argmax())
    df = panel.assign(rare=rare, large=30 * rng.normal(size=len(panel))).eval("both = large + rare")
    warned = assert_as_in_memory(f"lnw ~ large + both + rare + x{effects}", joined(cut(df, rng)), df)
    assert warned == {"Dropped rare: collinear with other regressors."}


@pytest.mark.parametrize("effects", ["", " | worker + firm"])
def test_raw_powers_of_the_year_are_as_accurate_as_in_memory(panel, effects):
    df = panel.assign(t=1.0 * panel.year)
    frame = joined(cut(df, np.random.default_rng(0)))
    assert_as_in_memory(f"lnw ~ x + t + I(t**2) + I((t - 1500)**3){effects}", frame, df, {"cluster": "firm"})
