"""Workers' histories."""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools, Ints
from hdfe_models.errors import UnsupportedError
from hdfe_models.sample.panel import histories
from hdfe_models.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class Careers:
    """The sample's rows in order of worker and time."""

    order: Ints
    starts: Ints
    periods: Ints  # in that order

    @classmethod
    def of(cls, sample: Sample, purpose: str) -> "Careers":
        panel = sample.scope.panel
        if panel is None:
            raise UnsupportedError(f"{purpose} needs the panel structure. Pass panel=('worker', 'year') to the model.")
        periods = panel.periods[sample.rows]
        order, starts = histories(sample.groups(panel.names.unit), periods)
        return cls(order, starts, periods[order])

    @property
    def unit(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def changes(self, firms: Groups) -> Bools:
        """Where a row's employer differs from that of the worker's previous row."""
        employer, unit = firms.codes[self.order], self.unit
        return np.r_[False, (employer[1:] != employer[:-1]) & (unit[1:] == unit[:-1])]
