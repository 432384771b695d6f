"""The linear model's results from a Dask frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.clusters.effective import checked_coefficients, few_cluster_notes
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.request import Decomposed, Split
from hdfe_models.analysis.decomposition.variance import with_correction
from hdfe_models.analysis.dynamics.model import DYNAMIC_BIAS_NOTE
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats
from hdfe_models.errors import UnsupportedError
from hdfe_models.estimators.linear import Regression
from hdfe_models.fits.base import FirstStages, warn_of_dropped
from hdfe_models.fits.first_stages import with_first_stages
from hdfe_models.formula.spec import Formula
from hdfe_models.inference.covariance import OVER_TIME, Counts, Covariance, check_clusters, moment_covariance, robust
from hdfe_models.partitioned.effective_clusters import effective_counts
from hdfe_models.partitioned.fit import PartitionedFit
from hdfe_models.partitioned.noise import homoskedastic_bias
from hdfe_models.partitioned.plan import Plan
from hdfe_models.partitioned.row_wise import unsupported
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.sample import PartitionedSample
from hdfe_models.report.record import Convergence, EffectInfo, Record
from hdfe_models.results.assemble import alias_frames, indicator_frames, sample_notes, warn_of_exact_fit
from hdfe_models.results.sources import Saved, Source
from hdfe_models.sample.expressions import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.solver.reduced import Precision


class PartitionedModel:
    """Checks the request at once, and reads no data until `fit`."""

    def __init__(self, formula: Formula, data: Any, options: Options, namespace: Namespace) -> None:
        self._data, self._options = data.copy(), options
        self._plan = Plan.read(formula, data, options, namespace)

    def fit(self, request: Request, precision: Precision, progress: bool | None) -> tuple[Record, "PartitionedSource"]:
        if request.kind in ("HC2", "HC3", "CR3", *OVER_TIME):
            raise unsupported(request.kind, "Use HC1 or clustered errors.")
        plan = self._plan.clustered(list(request.groups.values()), self._data)
        with Progress("Passes over the partitions", show=progress) as bar:
            sample = PartitionedSample(plan, self._data, Runner(bar.advance))
            fit = PartitionedFit(sample, precision)
            record = self._record(fit, request.kind, precision)
            if plan.clusters and record.names:
                counts = effective_counts(fit, checked_coefficients(record.names))
                notes = few_cluster_notes(counts, record.covariance.clusters, record.names)
                record = replace(record, notes=(*record.notes, *notes))
        sample.runner.tick = lambda: None
        return record, PartitionedSource(self, fit, precision)

    def _record(self, fit: PartitionedFit, kind: str, precision: Precision) -> Record:
        sample, main, plan = fit.sample, fit.regression, fit.sample.plan
        rank, rank_outside = sample.rank(), sample.rank(list(plan.clusters.values()))
        sizes = {name: sample.sizes[factors] for name, factors in plan.clusters.items()}
        check_clusters(sizes)

        def covariance(regression: Regression, repair: bool = True) -> tuple[Covariance, Floats | None]:
            slopes = len(regression.kept)
            df = sample.nobs - slopes - rank
            if kind == "nonrobust":
                return Covariance(matrix=regression.rss / df * regression.unscaled, kind=kind, df=df), None
            parts = fit.meats(regression)
            matrix = robust(
                kind,
                regression.bread,
                parts,
                Counts(nobs=sample.nobs, parameters=slopes + rank, parameters_outside_clusters=slopes + rank_outside),
                sizes,
                repair,
            )
            return Covariance(
                matrix=matrix, kind=kind, df=min(sizes.values()) - 1 if sizes else df, clusters=sizes
            ), moment_covariance(parts, sample.nobs, rank_outside)

        statistics = main.statistics(sample.nobs, rank, sample.log_weights)
        dropped = {fit.names[at]: why for own in (main, *fit.stages.values()) for at, why in own.dropped.items()}
        warn_of_dropped(dropped)
        exact = warn_of_exact_fit(fit.names[-1], statistics, precision.tol)
        dynamic = [DYNAMIC_BIAS_NOTE] if sample.has_dynamic_bias(main.kept) else []
        own, meat = covariance(main)
        record = Record(
            method="2sls" if fit.stages else "ols",
            formula=plan.formula.text,
            outcome=fit.names[-1],
            names=tuple(fit.names[at] for at in main.kept),
            params=np.array(main.params),
            covariance=own,
            nobs=sample.nobs,
            df_resid=sample.nobs - rank - len(main.kept),
            statistics=statistics,
            convergence=Convergence(iterations=fit.iterations, accuracy=fit.accuracy, tol=precision.tol),
            effects=tuple(EffectInfo(name, sample.sizes[factors]) for name, factors in plan.effects.items()),
            rows_in_data=sample.rows_in_data,
            rows_dropped=sample.dropped,
            dropped=dropped,
            notes=(*sample_notes(sample.spanned, sample.mobility_groups(), self._options), *exact, *dynamic),
            frames=alias_frames(main, fit.names) | indicator_frames(sample.columns),
        )
        if not fit.stages:
            return record
        record = replace(record, statistics={name: value for name, value in statistics.items() if name != "llf"})
        regressions = FirstStages(main=main, stages=fit.stages, names=fit.names, exogenous=fit.exogenous)
        return with_first_stages(record, regressions, lambda stage, repair: covariance(stage, repair)[0], meat)


@dataclass(frozen=True, eq=False)
class PartitionedSource(Source):
    """What results can still ask of the partitions."""

    model: PartitionedModel
    fit: PartitionedFit
    precision: Precision

    def effect_series(self) -> dict[str, pd.Series]:
        return self.fit.effect_series()

    def decompose(self, split: Split) -> Decomposed:
        fit, correction = self.fit, split.correction
        if not replace(split, correction=None).is_plain:
            return super().decompose(split)
        if correction and correction.kind != "homoskedastic":
            raise unsupported("The leave-out correction", "Use 'homoskedastic', or fit in memory.")
        if correction and (fit.stages or not fit.sample.active):
            raise UnsupportedError(
                "A corrected variance decomposition needs plain least squares, with effects and no instruments."
            )
        parts = fit.parts(split.groups)
        plain = Decomposed(nobs=fit.sample.nobs, cov=fit.plug_in(parts))
        if not correction:
            return plain
        corrected = homoskedastic_bias(fit, parts, correction.probing)
        return with_correction(replace(plain, notes=tuple(corrected.notes)), corrected, 0)

    def portable(self) -> Source:
        """The partitions stay behind."""
        return Saved(self.effect_series() if self.fit.sample.plan.effects else {})

    def with_covariance(self, record: Record, request: Request) -> Record:
        """The stored blocks lack other cluster columns, so this fits again."""
        return self.model.fit(request, self.precision, None)[0]
