"""Combinations of effects as weights on the rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdfe_models.core.groups import Groups
from hdfe_models.solver.functionals import effect_functionals
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term

MODELS = [
    "worker",
    "worker firm",
    "year firm worker",
    "match year",
    "match worker firm year",
    "worker firm region",
    "worker firm firm[x]",
    "match worker worker[x]",
]


def build(model, seed, weighted, workers=60, firms=4):
    """Three regions that nobody leaves, in shuffled rows."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(rng.permutation(workers * 5), 5)
    region = worker % 3
    firm = region * firms + rng.integers(firms, size=len(worker))
    ids = {"worker": worker, "year": year, "firm": firm, "region": region, "match": worker * 3 * firms + firm}
    ids["age"] = year + worker % 7
    groups = {}
    for name, values in ids.items():
        levels, codes = np.unique(values, return_inverse=True)
        groups[name] = Groups(codes.astype(np.int32), len(levels))
    x = rng.normal(size=len(worker))
    terms = [Term(name, groups[name.removesuffix("[x]")], x if "[" in name else None) for name in model.split()]
    structure = Structure(terms, rng.uniform(0.2, 3, len(worker)) if weighted else None)
    return structure, Solver(structure.active, structure.weights), rng


def dense_effects(structure):
    """Each term's normalised effects of every unit vector, shaped (rows, levels)."""
    design = np.vstack([term.expand(np.eye(term.size)) for term in structure.active]).T
    root = np.ones(len(design)) if structure.weights is None else np.sqrt(structure.weights)
    coefficients = (np.linalg.pinv(design * root[:, None], 1e-10) * root).T
    return structure.normalized(np.split(coefficients, np.cumsum([term.size for term in structure.active])[:-1], 1))


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), weighted=st.booleans(), count=st.sampled_from([1, 3, 9]))
def test_rows_match_dense_algebra(model, seed, weighted, count):
    structure, solver, rng = build(model, seed, weighted)
    effects = dense_effects(structure)
    weights = {name: rng.normal(size=(count, term.size)) for name, term in structure.terms.items()}
    for chosen in [weights, *({name: one} for name, one in weights.items())]:
        expected = sum(one @ effects[name].T for name, one in chosen.items())
        np.testing.assert_allclose(effect_functionals(structure, solver, chosen), expected, atol=1e-7)


def test_rows_give_the_recovered_effects_of_a_sparse_system():
    structure, solver, rng = build("worker firm year", 0, True, workers=3000, firms=300)
    y = rng.normal(size=15000)
    for name, effects in structure.recover(solver, y).items():
        weights = rng.normal(size=(2, len(effects)))
        np.testing.assert_allclose(effect_functionals(structure, solver, {name: weights}) @ y, weights @ effects, 1e-6)


def test_the_mean_of_a_centred_effect_has_no_rows():
    structure, solver, _ = build("worker firm", 0, True)
    totals = structure.terms["firm"].groups.totals(structure.weights)
    rows = effect_functionals(structure, solver, {"firm": np.array([totals, 0 * totals])})
    np.testing.assert_allclose(rows, 0, atol=1e-10)


@pytest.mark.parametrize("firms", [4, 300])
def test_an_undetermined_combination_gives_rows_of_a_sensible_size(firms):
    structure, solver, rng = build("worker firm year age", 0, False, workers=3000, firms=firms)
    trend = np.arange(5.0) - 2
    curvature = trend**2 - 2
    rows = effect_functionals(structure, solver, {"year": np.array([trend, curvature])})
    y = rng.normal(size=15000)
    assert rows[1] @ y == pytest.approx(curvature @ structure.recover(solver, y)["year"], rel=1e-4)
    assert np.linalg.norm(rows[0]) < 3 * np.linalg.norm(rows[1])
