import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hdfe_models.core.groups import Groups
from hdfe_models.sample.ids import code_ids
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term


def term(name, codes, values=None):
    dense = np.unique(codes, return_inverse=True)[1].astype(np.int32)
    return Term(name, Groups(dense, int(dense.max()) + 1), values)


def design(terms):
    rows = np.arange(len(terms[0].groups.codes))
    return sparse.hstack(
        [sparse.csr_array((own.expand(np.ones(own.size)), (rows, own.groups.codes))) for own in terms], format="csr"
    )


def direct_residual(terms, weights, column, ridges):
    z = design(terms)
    system = sparse.csc_array(
        z.T @ sparse.diags_array(weights) @ z + sparse.diags_array(np.repeat(ridges, [own.size for own in terms]))
    )
    return column - z @ spsolve(system, z.T @ (weights * column))


@given(st.integers(0, 10**6), st.lists(st.integers(1, 25), min_size=1, max_size=4), st.integers(1, 10), st.booleans())
def test_projection_equals_dense(seed, sizes, columns, slope):
    rng = np.random.default_rng(seed)
    terms = [
        term(str(at), rng.integers(0, size, 60), rng.normal(size=60) if slope and not at else None)
        for at, size in enumerate(sizes)
    ]
    weights, values = rng.uniform(0.1, 5, 60), rng.normal(size=(columns, 60))
    z, root = design(terms).toarray(), np.sqrt(weights)
    expected = values - (z @ np.linalg.lstsq(z * root[:, None], (values * root).T, rcond=1e-10)[0]).T
    original = values.copy()
    found = Solver(terms, weights).project(values, coefficients=True)
    np.testing.assert_allclose(values, expected, atol=1e-7)
    np.testing.assert_allclose(
        sum(own.expand(part) for own, part in zip(terms, found.coefficients, strict=True)), original - values, atol=1e-7
    )


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 30), st.integers(1, 60))
def test_two_way_rank_equals_dense_rank(seed, left, right, rows):
    rng = np.random.default_rng(seed)
    terms = [term("a", rng.integers(0, left, rows)), term("b", rng.integers(0, right, rows))]
    assert Structure(terms, None).rank() == np.linalg.matrix_rank(design(terms).toarray())


def graph(shape, rng, rows=12_000):
    worker = np.sort(rng.integers(0, 3000, rows))
    if shape == "chain":
        return [worker, worker % 999 + rng.integers(0, 2, rows)]
    if shape == "islands":
        return [worker, worker % 40 * 20 + rng.integers(0, 20, rows), rng.integers(0, 7, rows)]
    if shape == "hubs":
        return [
            np.where(rng.random(rows) < 0.3, worker % 3, worker),
            rng.integers(0, 900, rows),
            rng.integers(0, 600, rows),
            worker % 5 + rng.integers(0, 3, rows),
        ]
    return [rng.permutation(worker), rng.integers(0, 900, rows), rng.integers(0, 700, rows)]


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize("shape", ["chain", "islands", "hubs", "unsorted"])
def test_conjugate_gradients_equal_a_direct_solve(shape, ridge):
    rng = np.random.default_rng(0)
    terms = [term(str(at), codes) for at, codes in enumerate(graph(shape, rng))]
    weights, column = rng.uniform(0.2, 4, 12_000), rng.normal(size=12_000)
    solver = Solver(terms, weights, ridges=[ridge] * len(terms))
    assert solver.layout.sparse_terms
    assert solver.layout.hubs.any() == (shape == "hubs")
    expected = direct_residual(terms, weights, column, [ridge or 1e-11] * len(terms))
    np.testing.assert_allclose(solver.residual(column, 1e-10)[0], expected, atol=2e-6)


def test_dense_but_weakly_linked_graph_gets_its_factor():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(30_000), 6)
    firm = worker % 80 * 60 + rng.integers(0, 60, len(worker)) + 60 * (rng.random(len(worker)) < 0.002)
    terms, column = [term("worker", worker), term("firm", firm)], rng.normal(size=(1, len(worker)))
    solver = Solver(terms)
    assert solver.system._is_dense(0)
    assert 40 < solver.project(column).iterations < 70
    assert np.abs(terms[1].sums(column, None)).max() < 1e-4


def test_warm_start_saves_iterations():
    rng = np.random.default_rng(0)
    solver, column = (
        Solver([term(str(at), codes) for at, codes in enumerate(graph("unsorted", rng))]),
        rng.normal(size=(1, 12_000)),
    )
    cold = solver.project(column.copy(), coefficients=True)
    assert solver.project(column, start=cold.coefficients).iterations < cold.iterations / 2
    assert cold.accuracy <= 1e-8


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "string[python]"])
def test_many_string_ids_are_coded_as_pandas_codes_them(dtype):
    numbers = np.random.default_rng(0).integers(0, 30_000, 120_000)
    ids = pd.Series(
        [f"{'é' * (n % 7)}{n}" if n % 1000 else "" if n % 2000 else None for n in numbers], dtype=dtype
    ).iloc[5:]
    np.testing.assert_array_equal(code_ids(ids).codes, pd.factorize(ids.replace("", None))[0])
