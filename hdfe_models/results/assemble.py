"""From a fit and a covariance request to a record of labelled numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hdfe_models.analysis.fit import Fit
from hdfe_models.core.linalg import dot
from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.estimators.linear import Regression
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.tests import HypothesisTest, chi_squared, f_test, quadratic_form
from hdfe_models.report.record import Convergence, EffectInfo, Record
from hdfe_models.results.covariances import Request, estimator_for
from hdfe_models.sample.options import Options

FIRST_STAGE_F, OVERIDENTIFICATION = "first_stage_f:", "overidentification"


def new_record(fit: Fit, tol: float, notes: Sequence[str] = (), dropped: Mapping[str, str] | None = None) -> Record:
    """All but the covariance, which `with_covariance` adds."""
    sample, estimate, structure = fit.sample, fit.estimate, fit.structure
    reasons = {fit.explanatory[position].name: why for position, why in estimate.dropped.items()} | dict(dropped or {})
    warn_of_dropped(reasons)
    remarks = sample_notes(structure.spanned, structure.mobility_groups(), sample.options)
    return Record(
        method=fit.method,
        formula=sample.formula.text,
        outcome=sample.outcome.name,
        names=tuple(column.name for column in fit.columns),
        params=estimate.params,
        covariance=Covariance(np.empty((0, 0)), "nonrobust", None),
        nobs=sample.nobs,
        df_resid=sample.nobs - fit.parameters,
        statistics=estimate.statistics,
        convergence=Convergence(estimate.iterations, estimate.accuracy, tol),
        effects=tuple(EffectInfo(e.name, sample.groups(e.factors).size, e.random) for e in sample.formula.effects),
        rows_in_data=sample.frame.size,
        rows_dropped=dict(sample.selection.dropped),
        dropped=reasons,
        tests=estimate.tests,
        notes=(*remarks, *notes),
    )


def sample_notes(spanned: Mapping[str, str], mobility_groups: int, options: Options) -> list[str]:
    notes = [f"{name} is spanned by {larger}, and adds nothing to the fit." for name, larger in spanned.items()]
    if mobility_groups > 1:
        notes.append(f"The effects form {mobility_groups:,} mobility groups; levels are comparable only within one.")
    for title, given in (("Weights", options.weights), ("Frequency weights", options.freq_weights)):
        if given is not None:
            notes.append(f"{title}: {given if isinstance(given, str) else 'given'}.")
    return notes


def warn_of_dropped(reasons: Mapping[str, str]) -> None:
    for why in dict.fromkeys(reasons.values()):
        warn(f"Dropped {', '.join(name for name in reasons if reasons[name] == why)}: {why}.")


def with_covariance(record: Record, fit: Fit, request: Request) -> Record:
    estimator = estimator_for(fit, request)
    covariance, meat = estimator(fit.estimate.sandwich, len(record.names))
    record = replace(record, covariance=covariance)
    if not fit.first_stages or fit.least_squares is None:
        return record
    (main, stored), weights, rank = fit.least_squares, fit.sample.weights, fit.structure.rank()

    def covariance_of(stage: Regression) -> Covariance:
        residual = stage.residual(stored)
        scale = dot(residual, residual, weights) / (record.nobs - len(stage.kept) - rank)
        return estimator(stage.sandwich(stored, residual, weights, scale), len(stage.kept))[0]

    names = [column.name for column in fit.sample.columns("regressors", "instruments", "endogenous")]
    return with_first_stages(
        record, main, fit.first_stages, names, len(fit.sample.columns("regressors")), covariance_of, meat
    )


def with_first_stages(
    record: Record,
    main: Regression,
    stages: Mapping[int, Regression],
    names: Sequence[str],
    exogenous: int,
    covariance_of: Callable[[Regression], Covariance],
    meat: Floats | None,
) -> Record:
    """Add 2SLS's first stages, their F tests and the overidentification test, under the same covariance."""
    rank, tests, records = record.nobs - record.df_resid - len(main.kept), {}, {}
    for column, stage in stages.items():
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
        excluded = [at for at, position in enumerate(stage.kept) if position >= exogenous]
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
