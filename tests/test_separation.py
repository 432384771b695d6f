import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import hdfe_models as hm
from hdfe_models.core.groups import Groups
from hdfe_models.estimators import separation
from hdfe_models.estimators.separation import regressors_may_separate, separated_rows
from hdfe_models.solver.terms import Term
from tests.dense import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* censored throughout")


def by_linear_programming(design, side):
    """Each suspect gets a margin between 0 and 1, and their sum is maximised."""
    tied, count = side == 0, np.count_nonzero(side)
    solution = linprog(
        np.r_[np.zeros(design.shape[1]), -np.ones(count)],
        A_ub=np.c_[-side[~tied, None] * design[~tied], np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=np.c_[design[tied], np.zeros((tied.sum(), count))],
        b_eq=np.zeros(tied.sum()),
        bounds=[(None, None)] * design.shape[1] + [(0, 1)] * count,
    ).x
    separated = np.zeros(len(side), bool)
    separated[~tied] = solution[design.shape[1] :] > 0.5
    return separated


def random_problem(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(20, 70)
    side = rng.choice([-1, 0, 1], rows, p=rng.dirichlet([1, 4, 3]))
    side[:3] = 0, 0, 1
    codes = [pd.factorize(rng.integers(0, size, rows))[0].astype(np.int32) for size in (12, 6, 3)[: rng.integers(4)]]
    terms = [Term(str(number), Groups(levels, levels.max() + 1)) for number, levels in enumerate(codes)]
    rare = (side != 0) * (rng.random((3, rows)) < 0.15) * rng.lognormal(0, 1.5, (3, rows))
    rare *= np.where(rng.random((3, rows)) < 0.8, side, -side)
    columns = rng.normal(size=(4, 4)) @ np.vstack([rare, rng.normal(size=rows)])
    for term in terms:
        columns += term.expand(rng.normal(size=(4, term.size)))
    return columns, terms, side


@given(st.integers(0, 10**6))
def test_the_search_equals_a_linear_programme(seed):
    columns, terms, side = random_problem(seed)
    design = np.vstack([columns, *(term.expand(np.eye(term.size)) for term in terms)]).T
    np.testing.assert_array_equal(separated_rows(columns, terms, side), by_linear_programming(design, side))


def test_one_small_value_of_the_other_sign_ends_the_separation():
    side = np.repeat([0, 1], 500)
    columns = np.vstack([np.ones(1000), side * np.geomspace(1e-8, 1, 1000)])
    np.testing.assert_array_equal(separated_rows(columns, [], side, 0), side == 1)
    columns[1, 500] = -1e-2
    assert not separated_rows(columns, [], side, 0).any()


def test_ordinary_data_is_cleared_on_a_few_rows(monkeypatch):
    rng, sizes, estimable = np.random.default_rng(0), [], separation.estimable
    monkeypatch.setattr(separation, "estimable", lambda *given: sizes.append(len(given[2])) or estimable(*given))
    workers = Term("worker", Groups(np.arange(200_000, dtype=np.int32) // 4, 50_000))
    assert not regressors_may_separate(rng.normal(size=(3, 200_000)), [workers], 1 * (rng.random(200_000) < 0.3))
    assert sizes == [20_000]


@pytest.fixture
def df():
    df = hm.simulate(500, 12, 6, top_coded=0.3)
    df["top"] = 1.0 * ((df.lnw >= df.cap) & (df.x > 0.8))
    return df.assign(mixed=df.top + 2 * df.x, hidden=df.top + df.true_firm, amount=df.top * (df.x - 0.8))


@pytest.mark.parametrize("method", ["fils", "tobit"])
@pytest.mark.parametrize(
    ("regressor", "effects", "levels"),
    [
        ("top", "", "drop"),
        ("top", "| worker + firm", "prior"),
        ("amount", "| firm", "drop"),
        ("mixed", "| worker", "drop"),
        ("hidden", "| worker + firm", "drop"),
    ],
)
def test_a_separating_regressor_goes_with_its_rows(df, method, regressor, effects, levels):
    text = "censored(lnw, upper=cap) ~ x {} " + effects
    model = hm.model(text.format(f"+ {regressor}"), df, censored_levels=levels)
    with pytest.warns(hm.HDFEWarning, match="predicts the censoring perfectly") as heard:
        res = model.fit(method, cluster="worker")
    assert any(f"Dropped {regressor}:" in str(warning.message) for warning in heard)
    assert list(res.dropped) == [regressor]
    assert "separation" in res.dropped[regressor]
    rest = hm.model(text.format(""), df[df.top == 0], censored_levels=levels).fit(method, cluster="worker")
    assert res.nobs == rest.nobs == res.sample.rows_used == res.sample.mask.sum()
    assert res.sample.dropped["separated"] == df.top[model._sample.selection.alive].sum()
    np.testing.assert_allclose(res.params, rest.params, atol=1e-7 if method == "tobit" else 0.5 * rest.bse.min())


def test_a_separated_category_and_a_subset(df):
    df["grade"] = np.where(df.top, "c", np.where(df.female, "b", "a"))
    text = "censored(lnw, upper=cap) ~ x + grade | firm"
    with pytest.warns(hm.HDFEWarning, match="predicts the censoring perfectly"):
        res = hm.model(text, df, subset="age > 30").fit("tobit")
    assert list(res.dropped) == ["grade[T.c]"]
    assert res.sample.dropped == {"subset": (df.age <= 30).sum(), "separated": df.top[df.age > 30].sum()}
    assert_same_fit(res, hm.model(text, df[(df.age > 30) & (df.top == 0)]).fit("tobit"))


def test_a_dummy_censored_on_both_sides_has_a_finite_slope(df):
    floor = df.lnw.quantile(0.1)
    df["extreme"] = 1.0 * ((df.lnw <= floor) | (df.lnw >= df.cap)) * (df.x > 0)
    res = hm.model(f"censored(lnw, lower={floor}, upper=cap) ~ x + extreme", df).fit("tobit")
    assert (res.dropped, res.nobs) == ({}, len(df))
