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
from hdfe_models.fits.reduced_form import ReducedForm
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest, chi_squared, f_test, quadratic_form, relative_rank, undefined
from hdfe_models.report.record import (
    CONDITIONAL_F,
    EFFECTIVE_F,
    FIRST_STAGE_F,
    OVERIDENTIFICATION,
    REDUCED_FORM,
    Record,
)

_UNDEFINED, _WEAK = "Not defined: ", "Weak instruments: "
_WEAK_CONDITIONAL_F = 10  # a rule of thumb, as there are no critical values under robust covariances


def with_first_stages(
    record: Record,
    regressions: FirstStages,
    covariance_of: Callable[[Regression, bool], Covariance],
    meat: Floats | None,
) -> Record:
    """Add 2SLS's first stages, their F tests and the overidentification test, under the same covariance.

    The second argument of `covariance_of` says whether to repair negative eigenvalues.
    """
    record = replace(  # without what was of another covariance
        record,
        notes=tuple(note for note in record.notes if not note.startswith((_UNDEFINED, _WEAK))),
        frames={key: frame for key, frame in record.frames.items() if key != REDUCED_FORM},
    )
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
            covariance=covariance_of(stage, True),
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
    is_defined = not any(np.isnan(test.statistic) for test in tests.values())
    clusters = max(record.covariance.clusters.values(), default=None)
    statistic, df = main.overidentification(record.nobs - rank, meat, regressions.exogenous, clusters)
    if df:
        tests[OVERIDENTIFICATION] = chi_squared(
            f"{'Sargan' if meat is None else 'Hansen J'} overidentification", statistic, df
        )
    record = replace(record, tests=tests, stages=records, notes=(*record.notes, *warn_of_undefined(tests.values())))
    if not is_defined:
        return replace(record, statistics=record.statistics | ({EFFECTIVE_F: np.nan} if len(records) == 1 else {}))
    return _with_strength(record, ReducedForm.estimate(regressions, lambda stage: covariance_of(stage, False).matrix))


def _with_strength(record: Record, form: ReducedForm) -> Record:
    """Add the effective F of one endogenous regressor, or the conditional F of each of several."""
    statistics, tests, weak = dict(record.statistics), dict(record.tests), []
    if len(record.stages) == 1:
        statistics[EFFECTIVE_F], critical = form.effective_f()
        if statistics[EFFECTIVE_F] < critical:
            weak.append(f"the effective F is {statistics[EFFECTIVE_F]:.1f}, below its critical value of {critical:.1f}")
    else:
        df = len(form.loadings) - len(record.stages) + 1
        for position, (name, stage) in enumerate(record.stages.items()):
            test = f_test(f"Conditional F ({name})", form.conditional_wald(position), df, stage.covariance.df)
            tests[CONDITIONAL_F + name] = test
            if test.statistic < _WEAK_CONDITIONAL_F:
                weak.append(f"the conditional F of {name} is {test.statistic:.1f}, below {_WEAK_CONDITIONAL_F}")
    notes = (
        [f"{_WEAK}{'; '.join(weak)}. 2SLS may be biased and its tests too bold. Use anderson_rubin()."] if weak else []
    )
    frames = record.frames | {REDUCED_FORM: form.frame()}
    return replace(record, statistics=statistics, tests=tests, frames=frames, notes=(*record.notes, *notes))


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
