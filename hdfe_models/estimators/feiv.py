"""Spell FEIV (Andrews, Schank and Upward 2004, §3.4): Hausman and Taylor (1981) with spells as the units.

    y = Xβ + Uγ + spell effect + error,  where X varies within spells and U is `invariant`

X is instrumented by its deviations from spell means, and U by itself. The system is just identified, so it
takes two regressions. With bars for spell `means`, and `totals` the spells' weights:

    within:   y - ȳ   on X - X̄,                        for β and the error variance `scale` (eq. 14)
    between:  ȳ - X̄β  on 1 and U, under `precision`,   for γ

    precision      = 1 / (spell_variance + scale / totals)
    spell_variance = max(rss / df - scale mean(1 / totals), 0),  from the between regression without weights

An error in β moves γ by -feedback times it, where `feedback` is the between regression's slopes for X̄.
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.linalg import combine, dot
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import DataError
from hdfe_models.estimators.basis import ABSORBED, BASE_LEVEL, COLLINEAR, Bases, project
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.linear import Regression, least_squares
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.terms import Term

_MOST_DUMMIES = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class SpellEstimate(Estimate):
    """With what each spell does to each coefficient, as (coefficients, spells)."""

    spell: Term
    variance_parts: Floats  # of the classical variance
    loadings: Floats  # on the spell's mean outcome; zero for a regressor that varies within spells
    spell_residual: Floats


def spell_iv(columns: Floats, bases: Bases, solver: Solver, nobs: int) -> SpellEstimate:
    """The solver's first term is the spell. The others vary within spells, and enter as dummies."""
    spell, *others = solver.terms
    dummies = _dummies(others, columns.shape[1])
    hidden, groups = len(dummies), spell.groups
    columns = np.concatenate([dummies, columns])
    weights = or_ones(solver.weights, columns.shape[1])
    means, totals = groups.means(columns, weights), groups.sums(weights)
    shifted = {column + hidden: (last + hidden, count) for column, (last, count) in bases.items()}
    basis, _ = project(columns, Solver([spell], solver.weights), has_constant=True, intercept=None, bases=shifted)
    within = least_squares(basis)
    residual = within.residual(columns)
    statistics = within.statistics(nobs, spell.size, 0.0)
    scale = statistics["scale"]

    invariant = [column for column, why in within.dropped.items() if why == ABSORBED and column >= hidden]
    between = np.vstack([np.ones(spell.size), means[invariant], means[-1] - within.params @ means[within.kept]])
    among_means = {
        row: (sum(other <= shifted[column][0] for other in invariant), shifted[column][1])
        for row, column in enumerate(invariant, 1)
        if column in shifted
    }
    first = _regress_means(between.copy(), None, among_means)
    spell_variance = max(first.rss / residual_df(spell.size, len(first.kept)) - scale * np.mean(1 / totals), 0)
    precision = 1 / (spell_variance + scale / totals)
    second = _regress_means(between, precision, among_means)

    # The invariant slopes move against the varying ones by this much.
    feedback = second.bread @ (between[:-1] * precision) @ means[within.kept].T
    mix = np.block([[np.eye(len(within.kept)), np.zeros(feedback.T.shape)], [-feedback, np.eye(len(feedback))]])
    spell_residual = second.residual(between)
    spell_scores = (between[:-1] * precision * spell_residual / totals)[:, groups.codes]
    scores = np.concatenate([within.bread @ columns[:-1] * residual, second.bread @ spell_scores])
    classical = np.zeros(mix.shape)
    split = len(within.kept)
    classical[:split, :split], classical[split:, split:] = scale * within.unscaled, second.unscaled

    source = np.array([*within.kept, *([-1, *invariant][column] for column in second.kept)], int) - hidden
    shown = [position for position in np.argsort(source) if source[position] >= 0]
    kept = source[shown].tolist()
    statistics.pop("llf")
    loadings = mix[shown, split:] @ second.bread @ between[:-1] * precision
    variance_parts = loadings**2 / precision
    for parts, on_columns in zip(variance_parts, mix[shown, :split] @ within.bread, strict=True):
        parts += scale * groups.sums(combine(on_columns, columns[:-1]) ** 2, weights)
    return SpellEstimate(
        spell=spell,
        variance_parts=variance_parts,
        loadings=loadings,
        spell_residual=spell_residual,
        kept=kept,
        dropped={
            column: BASE_LEVEL if column in bases else COLLINEAR
            for column in range(len(columns) - hidden - 1)
            if column not in kept
        },
        params=np.concatenate([within.params, second.params])[shown],
        sandwich=Sandwich(
            design=scores,
            residual=weights,
            bread=mix[shown],
            classical=mix[shown] @ classical @ mix[shown].T,
            units=(spell.name, groups),
        ),
        residual=residual,
        statistics=statistics | {"spell_variance": float(spell_variance), "ssr": dot(residual, residual, weights)},
        iterations=0,
        accuracy=0.0,
    )


def _regress_means(between: Floats, precision: Floats | None, bases: Bases) -> Regression:
    basis, _ = project(between, Solver([], precision), has_constant=True, intercept=0, bases=bases)
    return least_squares(basis)


def _dummies(terms: list[Term], rows: int) -> Floats:
    if sum(term.size for term in terms) > _MOST_DUMMIES:
        raise DataError(
            "method='feiv' needs one spell effect, with only small ones such as year beside it. "
            "Write '| worker:firm + year'."
        )
    return np.concatenate([np.empty((0, rows)), *(term.expand(np.eye(term.size)) for term in terms)])
