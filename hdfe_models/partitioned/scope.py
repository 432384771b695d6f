"""A partition as the formula sees it. Checks that need the whole frame are left to the driver."""

import ast
from collections.abc import Mapping
from typing import Any

import pandas as pd

from hdfe_models.errors import FormulaError
from hdfe_models.formula.factor import key_of, read_lag
from hdfe_models.sample.expressions import Scope, Variable
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.ids import mark_reviewed
from hdfe_models.sample.panel import PanelNames


class PartitionFrame(Frame):
    def column(self, name: str) -> pd.Series:
        return mark_reviewed(super().column(name))

    def label_of(self, name: str) -> Any:
        """The column's or index level's own label, which may be spelt otherwise or be no text."""
        return self._label(name)


class StoredLagScope(Scope):
    """For a frame that has each lag as a column, under its key."""

    def _lag(self, call: ast.expr) -> Variable:
        variable = _lag_variable(call)
        if variable.name not in self._computed:
            self._computed[variable.name] = self.frame.column(variable.name).rename(variable.label)
        return variable


class PlanScope(Scope):
    """Reads no rows, and notes what each lag is a lag of."""

    is_whole = False

    def __init__(self, meta: pd.DataFrame, namespace: Mapping[str, Any], panel: PanelNames | None) -> None:
        super().__init__(PartitionFrame(meta), namespace, None)
        self._has_panel = panel is not None
        self.lagged: dict[str, ast.expr] = {}
        for name in (panel.unit, panel.time) if panel else ():
            self.frame.column(name)

    def _lag(self, call: ast.expr) -> Variable:
        variable, inner = _lag_variable(call), read_lag(call)[0]
        if not self._has_panel:
            raise FormulaError(
                f"{variable.label} needs the panel structure. Pass panel=('worker', 'year') to the model."
            )
        self.bind(inner)
        self.lagged[variable.name] = inner
        return variable


def _lag_variable(call: ast.expr) -> Variable:
    return Variable(key_of(call), getattr(call, "typed", None) or ast.unparse(call))


class PartitionScope(StoredLagScope):
    is_whole = False

    def __init__(self, partition: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
        super().__init__(PartitionFrame(partition), namespace, None)

    def categories(self, name: str) -> pd.Series:
        mark_reviewed(self.series(name))
        return super().categories(name)
