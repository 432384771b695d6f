"""The first stages of an instrumented fit, and the tests of its instruments.

With π the excluded instruments' q coefficients in a first stage and V their covariance, F = π'V⁻¹π / q.
Overidentification is tested by Sargan's (1958) statistic or, under a robust covariance, Hansen's (1982) J.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import FirstStages
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest, chi_squared, f_test, quadratic_form, relative_rank, undefined
from hdfe_models.report.record import FIRST_STAGE_F, OVERIDENTIFICATION, Record

_UNDEFINED = "Not defined: "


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
        tests[FIRST_STAGE_F + names[column]] = strength_test(
            first, excluded, stage.to_params * np.sqrt(statistics["scale"])
        )
    clusters = max(record.covariance.clusters.values(), default=None)
    statistic, df = main.overidentification(record.nobs - rank, meat, regressions.exogenous, clusters)
    if df:
        tests[OVERIDENTIFICATION] = chi_squared(
            f"{'Sargan' if meat is None else 'Hansen J'} overidentification", statistic, df
        )
    notes = [note for note in record.notes if not note.startswith(_UNDEFINED)]  # those were of another covariance
    return replace(record, tests=tests, stages=records, notes=(*notes, *warn_of_undefined(tests.values())))


def strength_test(stage: Record, excluded: list[int], classical_root: Floats | None = None) -> HypothesisTest:
    """NaN under a singular covariance. The classical one, root @ root.T, tells a small variance from rounding."""
    covariance = stage.covariance.matrix[np.ix_(excluded, excluded)]
    wald, rank = quadratic_form(stage.params[excluded], covariance)
    if classical_root is not None and classical_root.any() and stage.covariance.kind != "nonrobust":
        whiten = np.linalg.inv(np.linalg.qr(classical_root[excluded].T, mode="r"))
        rank = min(rank, relative_rank(whiten.T @ covariance @ whiten))
    test = f_test(f"First-stage F ({stage.outcome})", wald, len(excluded), stage.covariance.df)
    return test if rank == len(excluded) else undefined(test)


def warn_of_undefined(tests: Iterable[HypothesisTest]) -> list[str]:
    """Returns the warning, as a note for the summary."""
    if not (names := [test.name for test in tests if np.isnan(test.statistic)]):
        return []
    note = (
        f"{_UNDEFINED}{', '.join(names)}. The instruments' covariance is singular, as it is with too few clusters, or "
        "with dummies for single clusters or rows. Use fewer instruments, or more clusters."
    )
    warn(note)
    return [note]
