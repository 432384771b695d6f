"""Random formulas, for every model class, against dense dummies built without any formula engine."""

import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from tests.dense import dummies

PANEL = ("worker", "year")
NUMBERS = ["x", "L(x)", "I(z**2)", "I(1 * (gappy > 0))", "treat", "age"]
CATEGORIES = ["g", "C(educ, Treatment(1))", "flag"]
EFFECTS = ["", "worker", "worker + year", "firm + year", "worker:firm", "firm[z] + year"]


@cache
def panel():
    df = hm.simulate(workers=110, firms=6, years=6, move=0.4, seed=5).reset_index(drop=True)
    rng = np.random.default_rng(0)
    z, offer, shock = rng.normal(size=(3, len(df)))
    df = df.assign(z=z, gappy=np.where(rng.random(len(df)) < 0.05, np.nan, rng.normal(size=len(df))))
    df = df.assign(treat=df.worker % 2, g=rng.choice(list("abc"), len(df)), offer=np.where(offer > 0, "yes", "no"))
    df = df.assign(flag=pd.Categorical(rng.choice(["on", "off"], len(df)), ["on", "off"]), d=2 * (offer > 0) + shock)
    return df.assign(cap=df.lnw.quantile(0.85)).sample(frac=1, random_state=0)


def factor_columns(df, factor):
    if factor in CATEGORIES or factor == "offer":
        return dummies(df, "educ" if "educ" in factor else factor)
    earlier = df[list(PANEL)].merge(df.assign(year=df.year + 1), how="left").x
    values = {"L(x)": earlier, "I(z**2)": df.z**2, "I(1 * (gappy > 0))": (1.0 * (df.gappy > 0)).mask(df.gappy.isna())}
    return np.asarray(values[factor] if factor in values else df[factor], float)[:, None]


def span(df, terms):
    """Every product of every level."""
    products = [np.empty((len(df), 0))]
    for term in terms:
        for columns in itertools.product(*(factor_columns(df, factor).T for factor in term)):
            products.append(np.prod(columns, axis=0)[:, None])
    return np.hstack(products)


def effects_span(df, effects):
    if not effects:
        return np.ones((len(df), 1))
    names = effects.replace("[z]", "").split(" + ")
    slopes = [dummies(df, "firm") * df.z.to_numpy()[:, None]] if "[z]" in effects else []
    return np.hstack([dummies(df, *names), *slopes])


def orthonormal(design):
    left, values, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, values > 1e-9 * values[0]]


def written(terms):
    return " + ".join(":".join(term) for term in terms)


def fit(formula, engine="formulaic", **keywords):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped|The variance of re")
        return hm.model(formula, panel(), panel=PANEL, engine=engine, singletons="keep").fit(**keywords)


term = st.lists(st.sampled_from(NUMBERS + CATEGORIES), min_size=1, max_size=3, unique=True).map(tuple)
terms = st.lists(term, min_size=1, max_size=4, unique_by=frozenset)
engines = st.sampled_from(["formulaic", "patsy"])


@pytest.mark.filterwarnings("ignore:.* has a missing or unseen level")  # the levels that a lag loses
@settings(max_examples=60)
@given(terms, st.sampled_from(EFFECTS), engines)
def test_least_squares(terms, effects, engine):
    df, res = panel(), fit(f"lnw ~ {written(terms)}" + (f" | {effects}" if effects else ""), engine)
    design = np.hstack([span(df, terms), effects_span(df, effects)])
    used = ~np.isnan(design).any(axis=1)
    basis = orthonormal(design[used])
    np.testing.assert_array_equal(res.sample.mask, used)
    assert res.df_resid == used.sum() - basis.shape[1]
    np.testing.assert_allclose(res.fittedvalues, basis @ (basis.T @ df.lnw[used]), atol=1e-6)
    np.testing.assert_allclose(res.predict(df)[used], res.fittedvalues, atol=1e-6)


@given(terms, st.sampled_from(EFFECTS), st.sampled_from([(), ("g",), ("x",), ("flag",)]), engines)
def test_two_stage_least_squares(terms, effects, by, engine):
    terms = [*terms, by] if by else terms
    endogenous, instruments = ([(name,), (*by, name)][: 1 + len(by)] for name in ("d", "offer"))
    formula = f"lnw ~ {written(terms)} + [{written(endogenous)} ~ {written(instruments)}]"
    df, res = panel(), fit(formula + (f" | {effects}" if effects else ""), engine)
    exogenous = np.hstack([span(df, terms), effects_span(df, effects)])
    used = ~np.isnan(exogenous).any(axis=1)
    regressors, moments = (
        orthonormal(np.hstack([exogenous, span(df, extra)])[used]) for extra in (endogenous, instruments)
    )
    params = np.linalg.lstsq(moments.T @ regressors, moments.T @ df.lnw[used])[0]
    assert res.df_resid == used.sum() - regressors.shape[1]
    np.testing.assert_allclose(res.fittedvalues, regressors @ params, atol=1e-6)


@pytest.mark.parametrize(
    ("template", "method"),
    [
        ("poisson(np.exp(lnw)) ~ {} | {}", "ppml"),
        ("censored(lnw, upper=cap) ~ {} | {}", "tobit"),
        ("lnw ~ {} | re(worker) + {}", "ml"),
    ],
)
@settings(max_examples=12)
@given(terms, st.sampled_from(["firm", "firm + year"]))
def test_likelihoods_equal_those_on_dense_columns(template, method, terms, effects):
    df = panel()
    design = np.hstack([span(df, terms), effects_span(df, effects)])
    used = ~np.isnan(design).any(axis=1)
    columns = pd.DataFrame(orthonormal(design[used]), df.index[used]).add_prefix("v")
    if method == "tobit":  # a cell that is always at the cap has no finite coefficient
        assume(np.linalg.matrix_rank(columns[(df.lnw < df.cap)[used]]) == columns.shape[1])
    dense = template.format("0 + " + " + ".join(columns), "").rstrip("|+ ")
    wanted = hm.model(dense, df[used].join(columns)).fit(method)
    res = fit(template.format(written(terms), effects), method=method)
    assert (res.nobs, res.df_resid) == (wanted.nobs, wanted.df_resid)
    assert res.llf == pytest.approx(wanted.llf, abs=1e-5)
    np.testing.assert_allclose(res.fittedvalues, wanted.fittedvalues, atol=1e-4)
