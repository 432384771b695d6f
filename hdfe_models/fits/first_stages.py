"""The first stages of an instrumented fit, and the tests of its instruments.

With π the excluded instruments' q coefficients in a first stage and V their covariance, F = π'V⁻¹π / q.
Overidentification is tested by Sargan's (1958) statistic or, under a robust covariance, Hansen's (1982) J.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import FirstStages
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest, chi_squared, f_test, quadratic_form
from hdfe_models.report.record import FIRST_STAGE_F, OVERIDENTIFICATION, Record


def with_first_stages(
    record: Record,
    regressions: FirstStages,
    covariance_of: Callable[[Regression], Covariance],
    meat: Floats | None,
) -> Record:
    """Add 2SLS's first stages, their F tests and the overidentification test, under the same covariance."""
    main, names = regressions.main, regressions.names
    rank, tests, records = record.nobs - record.df_resid - len(main.kept), {}, {}
    for column, stage in regressions.stages.items():
        statistics = stage.statistics(record.nobs, rank, 0.0)
        del statistics["llf"]
        records[names[column]] = first = replace(
            record,
            method="ols",
            outcome=names[column],
            names=tuple(names[position] for position in stage.kept),
            params=stage.params,
            covariance=covariance_of(stage),
            df_resid=record.nobs - rank - len(stage.kept),
            statistics=statistics,
            dropped={names[position]: why for position, why in stage.dropped.items()},
            tests={},
            stages={},
        )
        excluded = [row for row, position in enumerate(stage.kept) if position >= regressions.exogenous]
        tests[FIRST_STAGE_F + names[column]] = strength_test(first, excluded)
    statistic, df = main.overidentification(record.nobs - rank, meat)
    if df:
        tests[OVERIDENTIFICATION] = chi_squared(
            f"{'Sargan' if meat is None else 'Hansen J'} overidentification", statistic, df
        )
    return replace(record, tests=tests, stages=records)


def strength_test(stage: Record, excluded: list[int]) -> HypothesisTest:
    wald, df = quadratic_form(stage.params[excluded], stage.covariance.matrix[np.ix_(excluded, excluded)])
    return f_test(f"First-stage F ({stage.outcome})", wald, df, stage.covariance.df)
