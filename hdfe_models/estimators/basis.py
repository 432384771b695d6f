"""Columns projected off the effects, and an orthonormal basis for what is left of them.

With Z the effects' design, W the weights and C the columns less their `shift`,

    projected = C - Z (Z'WZ)⁻ Z'WC
    products  = projected' W projected = coordinates' coordinates      (Cholesky)

Slopes and residuals among the projected columns are those of the regression that includes Z (Frisch and Waugh
1933; Lovell 1963). So any such regression can be run on `coordinates`, which has one row per column.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hdfe_models.core.linalg import combine, gram, transform_in_place, upper_inverse
from hdfe_models.core.runtime import in_parallel, kernel
from hdfe_models.core.types import Bools, Floats, or_empty
from hdfe_models.solver.solver import Projection, Solver

ABSORBED = "absorbed by the fixed effects"
COLLINEAR = "collinear with other regressors"
CONSTANT = f"{COLLINEAR}, as it does not vary"
BASE_LEVEL = "the base level"
STAND_IN_BASE = "the base level in effect, as the first or named level has no variation of its own"

# For each dummy at a base level: the last column of its term, and how many of its factors are at their base.
Bases = Mapping[int, tuple[int, int]]

# Shares of a column's sum of squares. What is left below the first two is rounding.
_OF_CENTERED, _OF_RAW = 1e-13, 1e-31
_ILL_CONDITIONED = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """The columns before projection, once `shift` is taken off them."""

    shift: Floats
    sums: Floats
    squares: Floats
    weight: float
    centered: bool

    @property
    def variation(self) -> Floats:
        """Sums of squares, about the mean if the model has a constant."""
        return np.maximum(self.squares - self.centered * self.sums**2 / self.weight, 0)

    @property
    def noise(self) -> Floats:
        return _OF_CENTERED * self.squares + _OF_RAW * self.weight * self.shift**2

    def take(self, columns: list[int]) -> "Moments":
        return replace(self, shift=self.shift[columns], sums=self.sums[columns], squares=self.squares[columns])


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """A QR factorisation of the projected columns, the outcome last.

    Column j is Σ coordinates[i, j] q_i, where q = to_basis @ stored. A column that depends on those
    before it adds no q. The stored columns are the projected ones, or rotations of them when they
    are ill-conditioned: projected = restore @ stored.
    """

    coordinates: Floats
    to_basis: Floats
    restore: Floats
    moments: Moments
    absorbed: Bools
    constant: Bools  # in a model without effects
    intercept: int | None
    bases: Bases = field(default_factory=dict)

    def independent(self, columns: Sequence[int]) -> tuple[list[int], dict[int, str]]:
        """Those of the columns that add something to the ones before them, and why the others do not.

        A base level comes last in its term, so it is the one that goes if the effects span the term's margin.
        """
        kept: list[int] = []
        dropped, span = {}, np.empty((0, len(self.coordinates)))
        for column in sorted(columns, key=lambda column: self.bases.get(column, (column, 0))):
            rest = self.coordinates[:, column]
            for _ in range(2):
                rest = rest - span.T @ (span @ rest)
            if rest @ rest > self.moments.noise[column]:
                kept.append(column)
                span = np.vstack([span, rest / np.linalg.norm(rest)])
            elif self.absorbed[column]:
                dropped[column] = ABSORBED
            elif column in self.bases:
                dropped[column] = BASE_LEVEL
            elif self.constant[column]:
                dropped[column] = CONSTANT
            else:
                emptied = [last - (base == last) for base, (last, _) in self.bases.items() if self.absorbed[base]]
                dropped[column] = STAND_IN_BASE if column in emptied else COLLINEAR
        return sorted(kept), dropped

    def unshift(self, columns: Sequence[int], outcome: int) -> tuple[Floats, Floats]:
        """The matrix and offset that take coefficients on the shifted columns to the caller's."""
        matrix, offset = np.eye(len(columns)), np.zeros(len(columns))
        if self.intercept is not None and self.intercept in columns:
            row = list(columns).index(self.intercept)
            matrix[row] -= self.moments.shift[list(columns)]
            offset[row] = self.moments.shift[outcome]
        return matrix, offset


def center(columns: Floats, weights: Floats | None, has_constant: bool, intercept: int | None) -> Moments:
    """Take a rough mean off each column in place, so that a mean of 1e9 costs no accuracy."""
    shift = np.zeros(len(columns))
    if has_constant:
        shift = np.median(columns[:, :: max(columns.shape[1] // 255, 1)], axis=1)
    if intercept is not None:
        shift[intercept] = 0
    return shift_by(columns, weights, shift, has_constant)


def shift_by(columns: Floats, weights: Floats | None, shift: Floats, centered: bool) -> Moments:
    rows = columns.shape[1]
    by_column = in_parallel(lambda j: _shift(columns[j], shift[j], or_empty(weights)), range(len(columns)), rows)
    sums, squares = np.array(by_column).T
    return Moments(
        shift=shift,
        sums=sums,
        squares=squares,
        weight=float(rows if weights is None else weights.sum()),
        centered=centered,
    )


def factorize(
    products: Floats, moments: Moments, intercept: int | None, has_effects: bool, bases: Bases | None = None
) -> Basis:
    """The basis, from the projected columns' cross-products."""
    floor = moments.noise
    absorbed = products.diagonal() <= floor
    upper = _cholesky(products, np.append(floor[:-1], 0))
    upper[:, :-1] *= ~absorbed[:-1]
    return Basis(
        coordinates=upper,
        to_basis=_inverse(upper).T,
        restore=np.eye(len(upper)),
        moments=moments,
        absorbed=absorbed & has_effects,
        constant=absorbed & (not has_effects),
        intercept=intercept,
        bases=bases or {},
    )


def project(
    columns: Floats,
    solver: Solver,
    has_constant: bool,
    intercept: int | None,
    tick: Callable[[], None] | None = None,
    bases: Bases | None = None,
) -> tuple[Basis, Projection]:
    """Center and project the columns in place."""
    moments = center(columns, solver.weights, has_constant, intercept)
    projection = solver.project(columns, tick=tick)
    return basis_of(columns, gram(columns, solver.weights), moments, solver, intercept, tick, bases), projection


def basis_of(
    columns: Floats,
    products: Floats,
    moments: Moments,
    solver: Solver,
    intercept: int | None,
    tick: Callable[[], None] | None = None,
    bases: Bases | None = None,
) -> Basis:
    """The basis of projected columns. If they are ill-conditioned, they are rotated in place."""
    basis = factorize(products, moments, intercept, bool(solver.terms), bases)
    rotation = conditioning(basis, products, solver.precision.tol)
    if rotation is None:
        return basis
    transform_in_place(rotation, columns)
    columns[~_is_present(basis, products)] = 0
    solver.project(columns, tick=tick)
    return rotated(basis, gram(columns, solver.weights))


def conditioning(basis: Basis, products: Floats, tol: float) -> Floats | None:
    """The rotation that makes ill-conditioned columns nearly orthogonal, or None if they need none.

    Cross-products square the condition number, and leave the rounding of large columns in a small one that they span.
    Rotating and projecting again restores the accuracy.
    """
    is_sound = basis.coordinates.diagonal() ** 2 >= max(_ILL_CONDITIONED, 1e3 * tol**2) * products.diagonal()
    if is_sound[_is_present(basis, products)].all():
        return None
    return upper_inverse(_unit_factor(basis).T).T


def rotated(basis: Basis, products: Floats) -> Basis:
    """The basis anew, from the cross-products of the columns after `conditioning`."""
    restore, again = _unit_factor(basis), factorize(products, basis.moments, basis.intercept, False)
    return replace(basis, coordinates=again.coordinates @ restore.T, to_basis=again.to_basis, restore=restore)


def _is_present(basis: Basis, products: Floats) -> Bools:
    return products.diagonal() > np.append(basis.moments.noise[:-1], 0)


def _unit_factor(basis: Basis) -> Floats:
    pivots = basis.coordinates.diagonal()
    lower = (basis.coordinates / np.where(pivots > 0, pivots, 1)[:, None]).T
    np.fill_diagonal(lower, 1)
    return lower


def projected_column(basis: Basis, stored: Floats, coefficients: Floats) -> Floats:
    """A combination of the projected columns."""
    return combine(coefficients @ basis.restore, stored)


def _cholesky(products: Floats, floor: Floats) -> Floats:
    """In the given order, so that the later of two collinear columns is the one that goes."""
    upper = np.zeros(products.shape)
    for column in range(len(upper)):
        rest = products[column, column:] - upper[:column, column] @ upper[:column, column:]
        if rest[0] > floor[column]:
            upper[column, column:] = rest / np.sqrt(rest[0])
    return upper


def _inverse(upper: Floats) -> Floats:
    inverse, kept = np.zeros(upper.shape), np.flatnonzero(upper.diagonal())
    inverse[np.ix_(kept, kept)] = upper_inverse(upper[np.ix_(kept, kept)])
    return inverse


@kernel
def _shift(column: Floats, shift: float, weights: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for row in range(len(column)):
        value = column[row] - shift
        column[row] = value
        pull = weights[row] * value if len(weights) else value
        total += pull
        squares += pull * value
    return total, squares
