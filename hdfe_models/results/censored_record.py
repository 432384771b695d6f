"""What a censored fit's record has beyond the common one: the error of σ, its correction, and notes on both."""

from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.analysis.covariance.estimator import estimator_for
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.core.progress import Progress
from hdfe_models.estimators.tobit import STEP_TOL
from hdfe_models.fits.censored import CensoredFit, correct_censored
from hdfe_models.report.record import Convergence, Record
from hdfe_models.results.sources import InMemory
from hdfe_models.solver.effect_noise import PROBES

_NOT_FOR_WEIGHTS = "Non-robust errors are too small under sampling weights. Use cov_type='HC1', or clusters."
_SIGMA_ERROR = "Standard error of σ: "
_UPGRADED = "The errors are HC1, as the kind that was asked for would be too small here."


@dataclass(frozen=True, eq=False)
class CensoredSource(InMemory):
    fit: CensoredFit
    method_notes: tuple[str, ...] = ()  # those that a correction outdates

    def with_covariance(self, record: Record, request: Request) -> Record:
        fit = self.fit
        notes = [note for note in record.notes if not note.startswith((_NOT_FOR_WEIGHTS, _UPGRADED, _SIGMA_ERROR))]
        ignores_weights = request.kind == "nonrobust" and fit.sample.options.weights is not None
        if record.correction and (ignores_weights or request.kind == "HC0"):
            request = Request("HC1")
            notes.append(_UPGRADED)
        elif ignores_weights:
            notes.append(_NOT_FOR_WEIGHTS)
        estimator, slopes = estimator_for(fit, request), len(record.names)
        of_slopes, of_sigma = (
            estimator(sandwich, slopes)[0] for sandwich in (fit.estimate.sandwich, fit.estimate.sigma_sandwich)
        )
        statistics = record.statistics | {"sigma_se": float(np.sqrt(of_sigma.matrix[0, 0]))}
        notes.insert(0, f"{_SIGMA_ERROR}{statistics['sigma_se']:.3g}.")
        return replace(record, covariance=of_slopes, statistics=statistics, notes=tuple(notes))

    def corrected(self, record: Record, seed: int, progress: bool | None) -> tuple[Record, "CensoredSource"]:
        """The record still needs its covariance."""
        with Progress("Correcting", show=progress) as bar:
            fit, exact = correct_censored(self.fit, seed, bar.advance)
        leverages = "exact leverages" if exact else f"leverages from {PROBES} random probes, seed {seed}"
        note = (
            f"The slopes and σ are Tobit's, less the first-order bias from estimating the effects ({leverages}). "
            "The correction assumes normal, independent errors of equal variance."
        )
        record = replace(
            record,
            method=fit.method,
            params=fit.estimate.params,
            statistics=fit.estimate.statistics,
            convergence=Convergence(iterations=fit.estimate.iterations, accuracy=fit.estimate.accuracy, tol=STEP_TOL),
            notes=(*(kept for kept in record.notes if kept not in self.method_notes), note),
            frames={},
            correction="analytical",
        )
        return record, replace(self, fit=fit, method_notes=())
