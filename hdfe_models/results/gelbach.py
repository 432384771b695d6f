"""The result of a Gelbach decomposition."""

from typing import Any

import pandas as pd

from hdfe_models.analysis.gelbach.decomposition import GelbachParts
from hdfe_models.errors import OptionError, suggest
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.labels import CORRECTIONS
from hdfe_models.report.numbers import Cell, Number, count, decimal, number
from hdfe_models.report.table import Summarized, Table


class GelbachDecomposition(GelbachParts, Summarized):
    """How much of each base coefficient's change is due to each source that the full model adds.

    Attributes
    ----------
    contributions, bse : DataFrame
        One row per base coefficient and one column per source. A row sums to `change`.
    base_params, full_params : Series
    base_bse, full_bse, change_bse : Series
        `full_bse` is the fit's own. The others are clustered as the parts' errors are.
    nobs : int
    correction : str or None
    """

    @property
    def change(self) -> pd.Series:
        """The base coefficients less the full model's."""
        return self.base_params - self.full_params

    def summary(self, digits: int = 4) -> Table:
        """One column per base coefficient."""

        def rows(title: str, values: pd.Series, errors: pd.Series) -> list[list[Cell]]:
            return [
                [title, *(number(value, digits) for value in values)],
                ["", *(Number(f"({decimal(error, digits)})") for error in errors)],
            ]

        top = [
            *rows("Base model", self.base_params, self.base_bse),
            *rows("Full model", self.full_params, self.full_bse),
            *rows("Change", self.change, self.change_bse),
        ]
        parts = [
            row for source, values in self.contributions.items() for row in rows(str(source), values, self.bse[source])
        ]
        names = list(self.contributions.index)
        grid = Grid([[(title, 1) for title in ["", *names]]], [top, parts], "l" + "c" * len(names))
        title = "Gelbach decomposition" + (
            f", bias-corrected ({CORRECTIONS[self.correction]})" if self.correction else ""
        )
        return Table([grid], title, notes=self._notes)

    def _table_column(self, digits: int) -> list[dict[str, Cell]]:
        name = self.contributions.index[0]
        totals = {"base model": self.base_params, "full model": self.full_params, "change": self.change}
        return [
            {f"{name}, {title}": number(row[name], digits) for title, row in totals.items()},
            {str(source): number(value, digits) for source, value in self.contributions.loc[name].items()},
            {"Bias correction": CORRECTIONS.get(self.correction or "", "None"), "Observations": count(self.nobs)},
        ]

    def plot(self, coefficient: str | None = None, ax: Any = None) -> Any:
        """One coefficient's parts with 95% intervals; by default the first coefficient's."""
        name = self.contributions.index[0] if coefficient is None else coefficient
        if name not in self.contributions.index:
            raise OptionError(f"The base model has no coefficient {name!r}. {suggest(name, self.contributions.index)}")
        label = f"Contribution to the change in the coefficient on {name}"
        parts = self.contributions.loc[name]
        digits = len(decimal(min(parts.abs().max(), 1)).partition(".")[2])
        return plots.bars(parts.to_frame(), label, digits, ax, 1.96 * self.bse.loc[name])
