"""Rows that a model can predict perfectly, so that its likelihood has no maximum.

`side` is 0 where a row's likelihood has a peak in its index, and -1 or 1 where it keeps rising as the index falls or
rises: a censored row in Tobit, and with -1 a zero count in Poisson. A row is separated if some z = Xb + effects has

    z = 0 where side = 0,    side z ≥ 0 elsewhere,    and side z > 0 in that row.

As in the rectifier of Correia, Guimarães and Zylkin (2019), least squares does the search. Here it minimises

    loss = _HEAVY Σ_tied z² + Σ_suspects max(1 - side z, 0)²

by Newton's method, at first with every row whose side is not 0 a suspect. A loss of zero separates all suspects.
A step's residual is orthogonal to every z. So once side residual ≥ 0 among the suspects, no z can be positive where
side residual > 0: those rows are cleared, and tied to zero from then on.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from hdfe_models.core.linalg import combine, generalized_inverse, gram
from hdfe_models.core.types import Bools, Floats, Ints
from hdfe_models.errors import ConvergenceError
from hdfe_models.estimators.problem import Problem, Solved, take_terms
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.terms import Term

_HEAVY = 100.0  # any weight gives the same rows; a heavy one clears ordinary data in a step
_ZERO, _ROUNDING = 1e-6, 1e-9  # of z, whose margin is one
_PRECISION = Precision(tol=1e-10)
_MOST_STEPS, _MOST_CONFIRMING = 300, 8
_STRETCHES, _STRETCH_ROWS = 20, 1000


def regressors_may_separate(
    columns: Floats, terms: Sequence[Term], side: np.ndarray, intercept: int | None = None
) -> bool:
    """False if the rows with side 0 identify every slope, which a few stretches of them usually show.

    Only the effects on their own can then separate a row.
    """
    if not len(columns) or not side.any():
        return False
    tied = np.flatnonzero(side == 0)
    trials = [tied]
    if len(tied) > 2 * _STRETCHES * _STRETCH_ROWS:
        starts = np.linspace(0, len(tied) - _STRETCH_ROWS, _STRETCHES).astype(int)
        trials.insert(0, tied[(starts[:, None] + np.arange(_STRETCH_ROWS)).ravel()])
    for rows in trials:
        if (rank := len(estimable(columns, terms, rows, intercept))) == len(columns):
            return False
    return rank < len(estimable(columns, terms, np.arange(len(side)), intercept))


def estimable(columns: Floats, terms: Sequence[Term], rows: Ints, intercept: int | None = None) -> list[int]:
    """The columns that have a slope of their own in these rows."""
    return _regress(np.zeros(len(rows)), columns, terms, rows, None, intercept).regression.kept


def separated_rows(columns: Floats, terms: Sequence[Term], side: np.ndarray, intercept: int | None = None) -> Bools:
    """All separated rows. `columns` is (regressors, rows), and `intercept` the position of a constant among them."""
    sign, z = side.astype(float), np.zeros(len(side))  # the sign is zero in tied rows
    for _ in range(_MOST_STEPS):
        suspects, gap = sign != 0, sign - z
        weights = np.where(suspects, 1.0, _HEAVY)
        if not suspects.any() or np.abs(_shortfall(gap, sign)).max() < _ZERO:
            return suspects
        rows = np.flatnonzero(sign * gap >= -_ROUNDING)
        solved = _regress(gap[rows], columns, terms, rows, weights[rows], intercept)
        residual = solved.residual()
        evidence = sign[rows] * residual
        if evidence.min() >= -_ROUNDING and evidence.max() > 10 * _ROUNDING and np.abs(residual).max() >= _ZERO / 2:
            sign[rows[evidence > max(1e-3 * evidence.max(), 10 * _ROUNDING)]] = 0
            z[:] = 0
            continue
        step = _fit_on_all_rows(solved, gap[rows] - residual, columns, terms, rows)
        z += _best_length(gap, step, sign, weights) * step
    raise ConvergenceError(
        "The search for perfectly predicted rows did not settle. Drop or rescale the regressors that hardly vary "
        "outside the rows at a limit or at zero."
    )


def confirmed_zeros(guess: Floats, is_zero: Bools, regressors: Floats, solver: Solver) -> Bools | None:
    """Some separated zeros, if a few projections turn a guess of -z into a proof. Otherwise None.

    Any weights will do, so the fit's own solver serves. As they are small in the suspects, the guess soon converges.
    """
    columns = np.vstack([regressors, guess])
    for attempt in range(_MOST_CONFIRMING):
        if not (size := guess.max()) > 0:
            return None
        columns[-1] = guess = guess / size
        try:
            solver.project(columns if attempt == 0 else columns[-1:], tol=_PRECISION.tol)
        except ConvergenceError:
            return None
        crossed = gram(columns, solver.weights)
        slopes = generalized_inverse(crossed[:-1, :-1], crossed.diagonal()[:-1])[0] @ crossed[:-1, -1]
        fitted = guess - combine(np.append(-slopes, 1), columns)
        violation = max(-fitted.min(), fitted.max(where=~is_zero, initial=0))
        proven = fitted > max(1e5 * violation, _ZERO)
        if violation < 10 * _ROUNDING and proven.any():
            return proven
        guess = fitted * (is_zero & (fitted > 10 * violation))
    return None


def _shortfall(gap: Floats, sign: Floats) -> Floats:
    """A suspect beyond its margin adds nothing to the loss."""
    return np.where(sign * gap < 0, 0, gap)


def _best_length(gap: Floats, step: Floats, sign: Floats, weights: Floats) -> float:
    def descent(length: float) -> float:
        return float((weights * step) @ _shortfall(gap - length * step, sign))

    return 1.0 if descent(1) >= 0 or descent(0) <= 0 else scipy.optimize.brentq(descent, 0, 1, disp=False)


def _regress(
    target: Floats, columns: Floats, terms: Sequence[Term], rows: Ints, weights: Floats | None, intercept: int | None
) -> Solved:
    stacked = np.empty((len(columns) + 1, len(rows)))
    np.take(columns, rows, axis=1, out=stacked[:-1])
    stacked[-1] = target
    taken = take_terms(terms, rows)
    return Problem(columns=stacked, terms=taken, weights=weights, precision=_PRECISION, intercept=intercept).solve()


def _fit_on_all_rows(solved: Solved, fitted: Floats, columns: Floats, terms: Sequence[Term], rows: Ints) -> Floats:
    """Extend a fit on some rows to the others. Levels that it did not meet get zero."""
    index = solved.regression.params @ columns[solved.regression.kept]
    recovered = solved.structure.recover(solved.solver, fitted - index[rows]) if terms else {}
    for term in terms:
        effects = np.zeros(term.size)
        effects[term.groups.codes[rows]] = recovered[term.name][solved.structure.terms[term.name].groups.codes]
        index += term.expand(effects)
    index[rows] = fitted
    return index
