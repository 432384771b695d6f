"""What stands behind results: rows in memory, a Dask frame, or only what a file holds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.request import Decomposed, Split
from hdfe_models.analysis.decomposition.variance import decompose
from hdfe_models.analysis.effects.stage_covariance import NOISE_NOTE
from hdfe_models.core.types import Bools
from hdfe_models.errors import UnavailableError
from hdfe_models.fits.base import Fit, Imputing
from hdfe_models.inference.covariance import Covariance
from hdfe_models.inference.imputations import pool
from hdfe_models.report.record import Record
from hdfe_models.results.assemble import with_covariance


def _without_noise(record: Record) -> Record:
    """Another covariance treats regressed effects as data."""
    return replace(record, notes=tuple(note for note in record.notes if not note.startswith(NOISE_NOTE)))


class Source:
    """By default a question needs the rows in memory. A source that can do without them overrides it."""

    def in_memory(self, member: str) -> "InMemory":
        raise UnavailableError(
            f"{member} needs the rows in memory, which loaded results, first stages and fits of a Dask frame "
            "do not hold. Fit the model on a pandas, polars or pyarrow frame."
        )

    def effect_series(self) -> dict[str, pd.Series] | None:
        """None where the effects were not kept."""
        raise NotImplementedError

    @property
    def hides_outcomes(self) -> bool:
        return False

    def completed_effects(self, imputing: Imputing) -> tuple[int, Callable[[int], dict[str, pd.Series]]]:
        """The number of imputations, and the effects in each. There is one, unless outcomes are hidden."""
        effects = self.effect_series() or {}
        return 1, lambda number: effects

    def mask(self) -> Bools | None:
        return None

    def with_covariance(self, record: Record, request: Request) -> Record:
        return with_covariance(_without_noise(record), self.in_memory("get_robustcov_results").fit, request)

    def decompose(self, split: Split) -> Decomposed:
        return decompose(self.in_memory("This variance decomposition").fit, split)

    def portable(self) -> "Source":
        """What a pickle carries."""
        return self


@dataclass(frozen=True, eq=False)
class InMemory(Source):
    fit: Fit
    linear_model: Callable[..., Any]  # builds second stages; the model hands it down, as results cannot import one

    def in_memory(self, member: str) -> "InMemory":
        return self

    def effect_series(self) -> dict[str, pd.Series]:
        return self.fit.effect_series()

    @property
    def hides_outcomes(self) -> bool:
        return self.fit.hides_outcomes

    def completed_effects(self, imputing: Imputing) -> tuple[int, Callable[[int], dict[str, pd.Series]]]:
        completed = self.fit.completed(imputing if self.hides_outcomes else Imputing())

        def effects(number: int) -> dict[str, pd.Series]:
            fit = completed.fit(number)
            fit.warn_if_incomparable("The correlation")
            return fit.effect_series()

        return completed.count, effects

    def mask(self) -> Bools:
        return self.fit.sample.selection.alive


@dataclass(frozen=True, eq=False)
class Saved(Source):
    """Loaded results, and first stages."""

    effects: dict[str, pd.Series] | None

    def effect_series(self) -> dict[str, pd.Series] | None:
        return self.effects


@dataclass(frozen=True, eq=False)
class Pooled(InMemory):
    """Linear fits of several imputations. `fit` is that of their mean outcome, and so has their mean coefficients."""

    imputations: tuple[Fit, ...]

    def with_covariance(self, record: Record, request: Request) -> Record:
        covariances = [with_covariance(record, fit, request).covariance for fit in self.imputations]
        return self.pooled(_without_noise(record), covariances)

    def pooled(self, record: Record, covariances: Sequence[Covariance]) -> Record:
        params, covariance = pool([fit.estimate.params for fit in self.imputations], covariances)
        statistics = {
            name: float(np.mean([fit.estimate.statistics[name] for fit in self.imputations]))
            for name in record.statistics
            if name != "llf"
        }
        return replace(record, params=params, covariance=covariance, statistics=statistics)
