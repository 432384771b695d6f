"""Counts past 2³¹ do not fit in a test's memory, so these declare sizes, or lower the limit."""

import numpy as np
import pytest

import hdfe_models as hm
from hdfe_models.core import groups
from hdfe_models.core.groups import Groups
from hdfe_models.sample import graphs
from hdfe_models.solver import schur
from hdfe_models.solver.approx_cholesky import factorize
from hdfe_models.solver.terms import Layout, Term

CODES = np.zeros(4, np.int32)


def repeated(value, count=2**31):
    return np.broadcast_to(value, count)


@pytest.mark.parametrize(
    ("build", "what"),
    [
        (lambda big: Groups(repeated(np.int32(0)), 1), "rows"),
        (lambda big: Layout([Term("a", big), Term("b", big)]), "levels over all effects"),
        (lambda big: graphs.weak_links(big, big), "workers and firms"),
        (lambda big: graphs.separated(big, big, CODES), "levels of the two effects"),
        (lambda big: factorize(repeated(0), repeated(1), repeated(1.0), np.ones(2), np.arange(2)), "links"),
        (lambda big: factorize(CODES, CODES + 1, np.ones(4), np.ones(2), np.array([0, 2**31 - 1])), "unknowns"),
    ],
)
def test_more_than_int32_can_number_is_refused(build, what):
    with pytest.raises(hm.DataError, match=f"2,147,483,648 {what}.* at most 2,147,483,647"):
        build(Groups(CODES, 2**30))


def test_graphs_count_links_in_both_directions(monkeypatch):
    workers, firms = Groups(np.arange(6, dtype=np.int32) // 2, 3), Groups(np.arange(6, dtype=np.int32) % 2, 2)
    monkeypatch.setattr(groups, "MOST_NUMBERED", 11)
    with pytest.raises(hm.DataError, match="12 ends of links"):
        graphs.weak_links(workers, firms)
    monkeypatch.setattr(groups, "MOST_NUMBERED", 4)
    with pytest.raises(hm.DataError, match="5 levels of the two effects"):
        graphs.separated(workers, firms, np.zeros(6, np.int8))


def test_wide_positions_give_the_same_fit(monkeypatch):
    df, formula = hm.simulate(3000, 700, 6, move=0.3, seed=1), "lnw ~ x | worker + firm"
    narrow = hm.model(formula, df).fit()
    assert (groups.position_type(2**31 - 1), groups.position_type(2**31)) == (np.int32, np.int64)
    monkeypatch.setattr(schur, "position_type", lambda entries: np.int64)
    wide = hm.model(formula, df).fit()
    assert any(str(signature[11].dtype) == "int64" for signature in schur._sparse_rows.signatures)
    np.testing.assert_allclose(wide.effects["firm"], narrow.effects["firm"], atol=1e-10)
