"""The result of a Gelbach decomposition."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hdfe_models.analysis.gelbach.decomposition import GelbachParts
from hdfe_models.errors import OptionError, check_choice, check_count, suggest
from hdfe_models.formula.names import find
from hdfe_models.report import plots
from hdfe_models.report.analysis_table import Block, Column, lay_out
from hdfe_models.report.estimates import ERRORS, Estimate, Title, Verbatim
from hdfe_models.report.labels import CORRECTIONS
from hdfe_models.report.numbers import Cell, count, decimal
from hdfe_models.report.regression_table import check_alpha, labeller
from hdfe_models.report.table import Summarized, Table

_ERRORS_NOTE = re.compile(
    r"Standard errors in parentheses, (?:robust|clustered by (.*)); the full model's .*", re.DOTALL
)
_CRITICAL = 1.96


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

    def summary(
        self,
        digits: int = 4,
        *,
        errors: str | None = "se",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Table:
        """One column per base coefficient. The keywords are those of `hm.table`."""
        check_count("digits", digits, 0)
        check_choice("errors", errors, ERRORS)
        check_alpha(alpha)
        names = list(self.contributions.index)
        columns = [Column(sections=self._sections(name), headings=[Title("{}", name)]) for name in names]
        block = self._block(columns, names)
        grid, notes = lay_out([block], None, digits=digits, errors=errors, alpha=alpha, label_of=labeller(labels or {}))
        correction = f", bias-corrected ({CORRECTIONS[self.correction]})" if self.correction else ""
        return Table(
            [grid], f"Gelbach decomposition{correction}", notes=[*notes, *self._notes[:2], f"N = {self.nobs:,}."]
        )

    def _table_column(self, digits: int) -> Block:
        name = self.contributions.index[0]
        design: dict[Title, Cell] = {
            Title("Bias correction"): CORRECTIONS.get(self.correction or "", "None"),
            Title("Observations"): count(self.nobs),
        }
        block = self._block([Column(sections={**self._sections(name), "nobs": design})], [name])
        return replace(block, over=[Title("Coefficient on {}", name)])

    def _has_shares(self, name: str) -> bool:
        """Shares of a change that may be zero can be any number."""
        return bool(abs(self.change[name]) > _CRITICAL * self.change_bse[name])

    def _sections(self, name: str) -> dict[str, dict[Title, Estimate]]:
        totals = {
            "Base model": (self.base_params[name], self.base_bse[name]),
            "Full model": (self.full_params[name], self.full_bse[name]),
            "Change": (self.change[name], self.change_bse[name]),
        }
        parts, change = self.contributions.loc[name], self.change[name]
        scale = max(parts.abs().max(), *(abs(value) for value, _ in totals.values()))
        return {
            "coefficients": {
                Title(title): Estimate(value=value, error=error, scale=scale)
                for title, (value, error) in totals.items()
            },
            "contributions": {
                Title("{}", source): Estimate(value=value, error=self.bse.loc[name, source], scale=scale)
                for source, value in parts.items()
            },
            "shares": {
                Title("Share of {}", source): Estimate(value=value / change, is_share=True)
                for source, value in parts.items()
                if self._has_shares(name)
            },
        }

    def _block(self, columns: list[Column], names: list[str]) -> Block:
        """The notes after the two formulas go with it, and the one on errors follows the kind that is shown."""
        remarks = [note for note in self._notes[2:] if not _ERRORS_NOTE.fullmatch(note)]
        (clustering,) = (match[1] for match in map(_ERRORS_NOTE.fullmatch, self._notes) if match)
        clusters = clustering.split(" and ") if clustering else []
        kind = "clustered by " + " and ".join(["{}"] * len(clusters)) if clusters else "robust"
        if not all(map(self._has_shares, names)):
            remarks.append("Shares are left out where the change is not significant at 5%.")
        return Block(
            columns=columns,
            definitions={"shares": Title("The parts sum to the change. A share is a part over the change.")},
            errors_are=Title(f"{kind}; the full model's are the fit's own", *clusters),
            notes=list(map(Verbatim, remarks)),
        )

    def plot(self, coefficient: str | None = None, ax: Any = None) -> Any:
        """One coefficient's parts with 95% intervals; by default the first coefficient's."""
        names = self.contributions.index
        name = names[0] if coefficient is None else find(coefficient, names) or coefficient
        if name not in self.contributions.index:
            raise OptionError(f"The base model has no coefficient {name!r}. {suggest(name, self.contributions.index)}")
        label = f"Part of the change in the coefficient on {name}, with 95% intervals"
        parts = self.contributions.loc[name]
        digits = len(decimal(min(parts.abs().max(), 1)).partition(".")[2])
        return plots.bars(parts.to_frame(), label, digits, ax, _CRITICAL * self.bse.loc[name])
