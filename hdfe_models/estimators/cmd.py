"""Classical minimum distance between movers and stayers (Andrews, Schank and Upward 2004, §3.5).

Each group g is first fitted alone (eq. 16-17), for σ²_g = rss_g / df_g. The estimate under equal slopes (eq. 18) and
its covariance (eq. 19) are those of least squares on all rows, so no matrix of firms by firms is inverted:

    weights    = the model's weights / σ²_g
    params     = argmin Σ weights (y - X params - effects)²,  and rss is that minimum
    covariance = (X̃' weights X̃)⁻¹,  with X̃ the regressors projected off the effects

The test of equal slopes (eq. 20) is the rise in that sum of squares, which is df_total = Σ df_g for the separate fits:

    rss - df_total ~ χ²(restrictions)

Under robust errors it is the Wald test that the regressors' and small effects' products with `is_mover` add nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Bools, Floats, weighted
from hdfe_models.errors import DataError
from hdfe_models.estimators.basis import Bases, project
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.linear import least_squares
from hdfe_models.estimators.problem import Problem
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.inference.tests import chi_squared
from hdfe_models.solver.solver import Solver

_MOST_DUMMIES = 30


def minimum_distance(
    columns: Floats,
    bases: Bases,
    solver: Solver,
    rank: int,
    is_mover: Bools,
    frequency: Floats | None,
    tick: Callable[[], None],
) -> tuple[Estimate, Solver]:
    """The estimate, and the solver under the efficient weights."""
    variances, parameters, df_total = {}, 0, 0
    for name, chosen in (("movers", is_mover), ("stayers", ~is_mover)):
        rows = np.flatnonzero(chosen)
        if not len(rows):
            raise DataError(f"method='cmd' compares movers with stayers, but there are no {name}. Use method='ols'.")
        part = (
            Problem(columns=columns, terms=solver.terms, weights=solver.weights, precision=solver.precision)
            .take(rows)
            .solve()
        )
        regression = part.regression
        count = len(regression.kept) + part.structure.rank()
        df = residual_df(len(rows) if frequency is None else round(frequency[rows].sum()), count)
        variances[name], parameters, df_total = regression.rss / df, parameters + count, df_total + df

    weights = weighted(np.where(is_mover, 1 / variances["movers"], 1 / variances["stayers"]), solver.weights)
    efficient = solver.rebuilt(weights)
    basis, projection = project(columns, efficient, has_constant=True, intercept=None, tick=tick, bases=bases)
    regression = least_squares(basis)
    residual = regression.residual(columns)
    restrictions = parameters - len(regression.kept) - rank
    test = chi_squared("Mover-stayer test", regression.rss - df_total, restrictions)
    statistics = regression.statistics(df_total + parameters, rank, 0.0)
    estimate = Estimate(
        kept=regression.kept,
        dropped=regression.dropped,
        params=regression.params,
        sandwich=regression.sandwich(columns, residual, weights, 1.0),
        residual=residual,
        statistics={name: value for name, value in statistics.items() if name.startswith("rsquared")}
        | {"scale": dot(residual, residual, solver.weights) / (df_total + restrictions)}
        | {f"sigma_{name}": float(np.sqrt(variance)) for name, variance in variances.items()},
        iterations=projection.iterations,
        accuracy=projection.accuracy,
        tests={"mover_stayer": test} if restrictions > 0 else {},
    )
    return estimate, efficient


def slope_gaps(columns: Floats, efficient: Solver, is_mover: Bools) -> tuple[Floats, Sandwich, int]:
    """Movers' slopes less stayers', their sandwich, and the number of slopes in that regression."""
    common = len(columns) - 1
    dummies = [term.expand(np.eye(term.size)) for term in efficient.terms if term.size <= _MOST_DUMMIES]
    stacked = np.vstack([columns[:-1], *(block * is_mover for block in (columns[:-1], *dummies)), columns[-1]])
    regression = least_squares(project(stacked, efficient, has_constant=True, intercept=None)[0])
    sandwich = regression.sandwich(stacked, regression.residual(stacked), efficient.weights, 1.0)
    gaps = [row for row, column in enumerate(regression.kept) if column >= common]
    return regression.params[gaps], replace(sandwich, bread=sandwich.bread[gaps], classical=None), len(regression.kept)
