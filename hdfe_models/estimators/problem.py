"""A least-squares problem as arrays, which can be solved on any subset of its rows.

    minimise Σ weights (y - Xβ - Σ Z_t α_t)²,  with `columns` = (X, y) and Z_t the design of term t

basis.py projects the columns off the terms, and linear.py takes β from what is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.types import Floats, Ints
from hdfe_models.estimators.basis import Bases, project
from hdfe_models.estimators.linear import Regression, least_squares
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Projection, Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    structure: Structure
    solver: Solver
    stored: Floats  # the projected columns
    regression: Regression
    projection: Projection

    def residual(self) -> Floats:
        return self.regression.residual(self.stored)

    def functionals(self) -> Floats:
        """The rows A for which the slopes on any outcome y are A @ (weights * y)."""
        return self.regression.bread @ self.stored[:-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    columns: Floats  # the regressors, then the outcome
    terms: Sequence[Term]
    weights: Floats | None
    precision: Precision
    intercept: int | None = None
    bases: Bases | None = None

    def take(self, rows: Ints | None = None) -> "Problem":
        """A copy, of these rows or of all."""
        if rows is None:
            return replace(self, columns=self.columns.copy())
        weights = None if self.weights is None else self.weights[rows]
        return replace(
            self, columns=np.take(self.columns, rows, axis=1), terms=take_terms(self.terms, rows), weights=weights
        )

    def solve(self, tick: Callable[[], None] | None = None) -> Solved:
        """Overwrites the columns."""
        structure = Structure(self.terms, self.weights)
        solver = Solver(structure.active, self.weights, self.precision)
        has_constant = bool(structure.intercepts) or self.intercept is not None
        basis, projection = project(self.columns, solver, has_constant, self.intercept, tick, self.bases)
        return Solved(
            structure=structure,
            solver=solver,
            stored=self.columns,
            regression=least_squares(basis),
            projection=projection,
        )


def take_terms(terms: Sequence[Term], rows: Ints) -> list[Term]:
    """Terms that shared their groups or their variable go on sharing them."""
    groups = {whole: whole.take(rows) for whole in dict.fromkeys(term.groups for term in terms)}
    values = {id(term.values): term.values[rows] for term in terms if term.values is not None}
    return [Term(name=term.name, groups=groups[term.groups], values=values.get(id(term.values))) for term in terms]
