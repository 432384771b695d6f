"""From a fit and a covariance request to a record of labelled numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hdfe_models.analysis.clusters.effective import FEW_EFFECTIVE
from hdfe_models.analysis.covariance.estimator import cluster_notes, estimator_for
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.covariance.spells import INDEPENDENT_SPELLS
from hdfe_models.errors import warn
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import Fit, LeastSquaresFit, warn_of_dropped
from hdfe_models.fits.first_stages import with_first_stages
from hdfe_models.inference.covariance import Covariance
from hdfe_models.report.record import ALIASES, INDICATORS, OUTCOME_MEAN, WEIGHT_TITLES, Convergence, EffectInfo, Record
from hdfe_models.sample.columns import Column
from hdfe_models.sample.options import Options

_EXACT = 1e-13  # the share of the outcome's variation below which a residual is rounding


def new_record(fit: Fit, tol: float, notes: Sequence[str] = (), dropped: Mapping[str, str] | None = None) -> Record:
    """All but the covariance, which `with_covariance` adds."""
    sample, estimate, structure = fit.sample, fit.estimate, fit.structure
    reasons = fit.dropped() | dict(dropped or {})
    warn_of_dropped(reasons)
    remarks = sample_notes(structure.spanned, structure.mobility_groups(), sample.options)
    remarks += warn_of_exact_fit(sample.outcome.name, estimate.statistics, tol)
    # Kept with the estimate, from which pooled and corrected records take their statistics.
    if OUTCOME_MEAN not in estimate.statistics:
        estimate.statistics[OUTCOME_MEAN] = _outcome_mean(fit)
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
        frames=_aliases_of(fit) | indicator_frames(fit.explanatory),
    )


def _outcome_mean(fit: Fit) -> float:
    return float(np.average(fit.sample.outcome.array(fit.sample.size), weights=fit.sample.weights))


def _aliases_of(fit: Fit) -> dict[str, pd.DataFrame]:
    names = [column.name for column in fit.explanatory]
    if isinstance(fit, LeastSquaresFit):
        return alias_frames(fit.regression, names)
    instrumented = fit.first_stages()
    return {} if instrumented is None else alias_frames(instrumented[0].main, names)


def alias_frames(regression: Regression, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """What the Hausman test needs of dropped columns once the rows are gone."""
    aliases = {names[column]: loadings for column, loadings in regression.aliases().items()}
    return {ALIASES: pd.DataFrame(aliases, [names[column] for column in regression.kept])} if aliases else {}


def indicator_frames(columns: Sequence[Column]) -> dict[str, pd.DataFrame]:
    if not (by_term := {column.term: column.siblings for column in columns if column.siblings}):
        return {}
    names = pd.Index(dict.fromkeys(name for siblings in by_term.values() for name in siblings), dtype=object)
    is_reference = ~names.isin([column.name for column in columns])
    return {INDICATORS: pd.DataFrame({"reference": is_reference}, names)}


def warn_of_exact_fit(outcome: str, statistics: Mapping[str, float], tol: float) -> list[str]:
    """Returns the warning, as a note for the summary."""
    unexplained, within = (1 - statistics.get(name, 0.0) for name in ("rsquared", "rsquared_within"))
    is_constant = not np.isfinite(unexplained)
    if not (is_constant or unexplained <= _EXACT or within <= min(tol**2, 1e-8)):
        return []
    note = (
        f"The model fits {outcome} exactly, so its standard errors and tests are rounding noise. "
        "Check whether the outcome is constant, or was computed from the regressors or effects."
    )
    warn(note)
    return [note]


def sample_notes(spanned: Mapping[str, str], mobility_groups: int, options: Options) -> list[str]:
    notes = [f"{name} is spanned by {larger}, and adds nothing to the fit." for name, larger in spanned.items()]
    if mobility_groups > 1:
        notes.append(f"The effects form {mobility_groups:,} mobility groups; levels are comparable only within one.")
    for title, given in zip(WEIGHT_TITLES, (options.weights, options.freq_weights), strict=True):
        if given is not None:
            notes.append(f"{title}: {given if isinstance(given, str) else 'given'}.")
    return notes


def with_covariance(record: Record, fit: Fit, request: Request) -> Record:
    if OUTCOME_MEAN not in record.statistics:  # a correction has brought statistics of its own
        record = replace(record, statistics=record.statistics | {OUTCOME_MEAN: _outcome_mean(fit)})
    estimator = estimator_for(fit, request)
    covariance, meat = estimator(fit.estimate.sandwich, len(record.names))
    outdated = (FEW_EFFECTIVE, INDEPENDENT_SPELLS)  # notes on another covariance
    notes = tuple(note for note in record.notes if not note.startswith(outdated))
    record = replace(record, covariance=covariance, notes=notes)
    if (instrumented := fit.first_stages()) is not None:
        regressions, sandwich_of = instrumented

        def covariance_of(stage: Regression, repair: bool) -> Covariance:
            return estimator(replace(sandwich_of(stage), repair=repair), len(stage.kept))[0]

        record = with_first_stages(record, regressions, covariance_of, meat)
    tests = fit.tests_under(lambda sandwich, slopes: estimator(sandwich, slopes)[0])
    return replace(
        record, tests=record.tests | tests, notes=(*record.notes, *cluster_notes(fit, request, record.names))
    )
