"""From a fit and a covariance request to a record of labelled numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hdfe_models.analysis.covariance.estimator import estimator_for
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.fits.base import Fit, warn_of_dropped
from hdfe_models.fits.first_stages import with_first_stages
from hdfe_models.inference.covariance import Covariance
from hdfe_models.report.record import Convergence, EffectInfo, Record
from hdfe_models.sample.options import Options


def new_record(fit: Fit, tol: float, notes: Sequence[str] = (), dropped: Mapping[str, str] | None = None) -> Record:
    """All but the covariance, which `with_covariance` adds."""
    sample, estimate, structure = fit.sample, fit.estimate, fit.structure
    reasons = fit.dropped() | dict(dropped or {})
    warn_of_dropped(reasons)
    remarks = sample_notes(structure.spanned, structure.mobility_groups(), sample.options)
    return Record(
        method=fit.method,
        formula=sample.formula.text,
        outcome=sample.outcome.name,
        names=tuple(column.name for column in fit.columns),
        params=estimate.params,
        covariance=Covariance(matrix=np.empty((0, 0)), kind="nonrobust", df=None),
        nobs=sample.nobs,
        df_resid=sample.nobs - fit.parameters,
        statistics=estimate.statistics,
        convergence=Convergence(iterations=estimate.iterations, accuracy=estimate.accuracy, tol=tol),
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


def with_covariance(record: Record, fit: Fit, request: Request) -> Record:
    estimator = estimator_for(fit, request)
    covariance, meat = estimator(fit.estimate.sandwich, len(record.names))
    record = replace(record, covariance=covariance)
    if (instrumented := fit.first_stages()) is None:
        return record
    regressions, sandwich_of = instrumented
    return with_first_stages(record, regressions, lambda stage: estimator(sandwich_of(stage), len(stage.kept))[0], meat)
