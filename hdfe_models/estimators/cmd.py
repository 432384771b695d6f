"""Classical minimum distance between movers and stayers (Andrews, Schank and Upward 2004, §3.5).

Each group g is first fitted alone (eq. 16-17), for σ²_g = rss_g / df_g. The estimate under equal slopes (eq. 18) and
its covariance (eq. 19) are those of least squares on all rows, so no matrix of firms by firms is inverted:

    weights    = the model's weights / σ²_g
    params     = argmin Σ weights (y - X params - effects)²,  and rss is that minimum
    covariance = (X̃' weights X̃)⁻¹,  with X̃ the regressors projected off the effects

The test of equal slopes (eq. 20) is the rise in that sum of squares, which is df_total = Σ df_g for the separate fits:

    rss - df_total ~ χ²(restrictions)
"""

from collections.abc import Callable

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Bools, Floats, weighted
from hdfe_models.errors import DataError
from hdfe_models.estimators.basis import Bases, project
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.linear import least_squares
from hdfe_models.estimators.problem import Problem
from hdfe_models.inference.tests import chi_squared
from hdfe_models.solver.solver import Solver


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
