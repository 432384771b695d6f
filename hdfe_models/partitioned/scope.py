"""A partition as the formula sees it. Checks that need the whole frame are left to the driver."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import mark_reviewed


class PartitionFrame(Frame):
    def column(self, name: str) -> pd.Series:
        return mark_reviewed(super().column(name))

    def label_of(self, name: str) -> Any:
        """The column's or index level's own label, which may be spelt otherwise or be no text."""
        return self._label(name)


class PartitionScope(Scope):
    is_whole = False

    def __init__(self, partition: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        super().__init__(PartitionFrame(partition), namespace, None)

    def categories(self, name: str) -> pd.Series:
        mark_reviewed(self.series(name))
        return super().categories(name)
