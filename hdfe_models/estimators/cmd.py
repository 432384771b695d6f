"""Classical minimum distance between movers and stayers (Andrews, Schank and Upward, §3.5).

Their eq. 18 is weighted least squares with weights 1/σ² by group, and their eq. 20 is the rise in
the weighted residual sum of squares that equal slopes bring.
"""

from collections.abc import Callable

import numpy as np

from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Bools, Floats, weighted
from hdfe_models.errors import DataError
from hdfe_models.estimators.basis import project
from hdfe_models.estimators.estimate import Estimate, residual_df
from hdfe_models.estimators.linear import least_squares
from hdfe_models.estimators.problem import Problem
from hdfe_models.inference.tests import chi_squared
from hdfe_models.solver.solver import Solver


def minimum_distance(
    columns: Floats, solver: Solver, rank: int, is_mover: Bools, frequency: Floats | None, tick: Callable[[], None]
) -> tuple[Estimate, Solver]:
    """The estimate, and the solver under the efficient weights."""
    variances, parameters, df_total = {}, 0, 0
    for name, chosen in (("movers", is_mover), ("stayers", ~is_mover)):
        rows = np.flatnonzero(chosen)
        if not len(rows):
            raise DataError(f"method='cmd' compares movers with stayers, but there are no {name}. Use method='ols'.")
        part = Problem(columns, solver.terms, solver.weights, solver.precision).take(rows).solve()
        regression = part.regression
        count = len(regression.kept) + part.structure.rank()
        df = residual_df(len(rows) if frequency is None else round(frequency[rows].sum()), count)
        variances[name], parameters, df_total = regression.rss / df, parameters + count, df_total + df

    weights = weighted(np.where(is_mover, 1 / variances["movers"], 1 / variances["stayers"]), solver.weights)
    efficient = solver.rebuilt(weights)
    basis, projection = project(columns, efficient, True, None, tick)
    regression = least_squares(basis)
    residual = regression.residual(columns)
    restrictions = parameters - len(regression.kept) - rank
    test = chi_squared("Mover-stayer test", regression.rss - df_total, restrictions)
    statistics = regression.statistics(df_total + parameters, rank, 0.0)
    estimate = Estimate(
        regression.kept,
        regression.dropped,
        regression.params,
        regression.sandwich(columns, residual, weights, 1.0),
        residual,
        {name: value for name, value in statistics.items() if name.startswith("rsquared")}
        | {"scale": dot(residual, residual, solver.weights) / (df_total + restrictions)}
        | {f"sigma_{name}": float(np.sqrt(variance)) for name, variance in variances.items()},
        projection.iterations,
        projection.accuracy,
        tests={"mover_stayer": test} if restrictions > 0 else {},
    )
    return estimate, efficient
