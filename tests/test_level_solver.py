import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hdfe_models as hm
from hdfe_models.core import draws
from hdfe_models.core.groups import Groups
from hdfe_models.core.sparse_lanes import times, transposed_times
from hdfe_models.solver.levels import LevelSolver
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.terms import Term


def terms_of(rng, rows, sizes):
    every = np.arange(rows)
    return [Term(str(size), Groups(rng.integers(size, size=rows, dtype=np.int32), size).take(every)) for size in sizes]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([(40,), (40, 9), (700, 600, 5)]), st.booleans(), st.booleans())
def test_equals_the_fit_by_rows(seed, sizes, has_slope, is_partial):
    rng, count = np.random.default_rng(seed), 3000
    terms, weights = terms_of(rng, count, sizes), rng.uniform(0.5, 2, count)
    terms += [Term("slope", terms[-1].groups, rng.normal(size=count))] * has_slope
    rows = np.flatnonzero(rng.random(count) < 0.05) if is_partial else np.arange(count)
    columns, solver = np.zeros((8, count)), Solver(terms, weights)
    columns[:, rows] = values = rng.normal(size=(8, len(rows)))
    levels = LevelSolver(solver, rows if is_partial else None)
    sums = transposed_times(levels.design, (values * weights[rows]).T.copy(), np.empty((levels.size, 8)))
    fitted = times(levels.design, levels.solve(sums, 1e-10), np.empty((len(rows), 8)))
    solver.project(columns, tol=1e-10)
    assert_allclose(fitted.T, values - columns[:, rows], atol=1e-7)


def test_says_when_it_does_not_converge():
    rng = np.random.default_rng(0)
    levels = LevelSolver(Solver(terms_of(rng, 3000, (700, 600)), precision=Precision(maxiter=2)))
    with pytest.raises(hm.ConvergenceError, match="after 2 iterations"):
        levels.solve(levels.design.T @ rng.normal(size=(3000, 8)), 1e-8)


def test_draws_in_lanes_are_the_same_draws():
    keys = np.arange(500, dtype=np.uint64)
    assert_array_equal(draws.SIGN_PATTERNS[draws.sign_codes(keys, 1, 2)], draws.signs(keys, 1, 2).T)
    assert_array_equal(draws.normal_lanes(keys, 1, 2, out=np.empty((500, 8))), draws.normals(keys, 1, 2).T)


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_a_lone_unsorted_term_gives_weighted_means(ridge):
    rng = np.random.default_rng(0)
    (term,), weights, column = terms_of(rng, 200, (7,)), rng.uniform(0.5, 2, 200), rng.normal(size=200)
    means = np.bincount(term.groups.codes, weights * column) / (np.bincount(term.groups.codes, weights) + ridge)
    residual, (effects,) = Solver([term], weights, ridges=[ridge]).residual(column)
    assert_allclose(effects, means)
    assert_allclose(residual, column - means[term.groups.codes])
