"""The gap in firm premiums between two groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.effects.premium_gap import PARTS, GapParts, split_gap
from hdfe_models.errors import InputTypeError, OptionError, check_count, counted
from hdfe_models.report import plots
from hdfe_models.report.analysis_table import Block, Column, Section
from hdfe_models.report.estimates import Estimate, Title
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import Cell, count, number
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.report.table import Summarized, Table
from hdfe_models.results.base import Results


class PremiumGap(Summarized):
    """Sorting and pay-setting, in both orders.

    The `gap` is `sorting_b` (at b's premiums) plus `pay_setting_a` (in a's jobs), and also `sorting_a` plus
    `pay_setting_b`.
    """

    def __init__(self, parts: GapParts, names: Sequence[str]) -> None:
        self._parts, self._names = parts, list(names)

    @property
    def params(self) -> pd.Series:
        """The gap and its parts."""
        return pd.Series(self._parts.values, PARTS, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, with firms and jobs held fixed."""
        return pd.Series(np.sqrt(np.maximum(self._parts.covariance.diagonal(), 0)), PARTS)

    @property
    def dropped(self) -> dict[str, int]:
        """Each fit's rows in firms that are not connected for both groups."""
        return dict(zip(self._names, self._parts.rows_left_out, strict=True))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals, in columns 0 and 1."""
        check_alpha(alpha)
        margin = ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def _titles(self) -> list[str]:
        a, b = self._names
        return [
            f"Gap, {a} less {b}",
            f"Sorting, at premiums of {b}",
            f"Pay-setting, in jobs of {a}",
            f"Sorting, at premiums of {a}",
            f"Pay-setting, in jobs of {b}",
        ]

    def summary(self, alpha: float = 0.05, digits: int = 4) -> Table:
        """The gap, and one section for each order."""
        check_count("digits", digits, 0)
        parts, columns = self._parts, np.column_stack([self.params, self.bse, self.conf_int(alpha)])
        rows: list[list[Cell]] = [
            [title, *(number(value, digits) for value in values)]
            for title, values in zip(self._titles(), columns, strict=True)
        ]
        header = ["", "Estimate", "Std. error", f"{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%"]
        usage = "; ".join(
            f"{name}: {counted(used, 'row')} used, {lost:,} left out"
            for name, used, lost in zip(self._names, parts.rows_used, parts.rows_left_out, strict=True)
        )
        notes = [
            f"On the {parts.firms:,} firms that are connected for both groups ({usage}).",
            f"Premiums average zero in {counted(parts.reference_firms, 'reference firm')}. "
            "The gap and pay-setting depend on that choice; sorting does not.",
            "Standard errors: leave-out by match, with firms and jobs held fixed and the fits independent.",
        ]
        grid = Grid([[(title, 1) for title in header]], [rows[:1], rows[1:3], rows[3:]], "lrrrr")
        return Table([grid], "Gap in firm premiums", notes=[*notes, *parts.notes])

    def _table_column(self, digits: int) -> Block:
        largest = float(self.params.abs().max()) or 1.0
        parts: Section = {
            Title("{}", title): Estimate(value=value, error=error, scale=largest)
            for title, value, error in zip(self._titles(), self.params, self.bse, strict=True)
        }
        counts = {
            "Firms": self._parts.firms,
            "Rows used": sum(self._parts.rows_used),
            "Rows left out": sum(self._parts.rows_left_out),
        }
        sections = {"parts": parts, "nobs": {Title(title): count(value) for title, value in counts.items()}}
        return Block(columns=[Column(sections=sections)], errors_are=Title("leave-out by match"))

    def plot(self, ax: Any = None) -> Any:
        """The gap and its parts, with 95% intervals."""
        values, errors = (series.set_axis(self._titles()) for series in (self.params, self.bse))
        return plots.bars(values.to_frame(), "Gap in firm premiums", 3, ax, 1.96 * errors)


def premium_gap(
    fit_a: Results, fit_b: Results, *, reference: Any, names: Sequence[str] = ("a", "b"), seed: int = 0
) -> PremiumGap:
    """Split the gap in two groups' mean firm effects into sorting and pay-setting (Card, Cardoso and Kline 2016).

    Parameters
    ----------
    fit_a, fit_b : results
        Least-squares fits with worker and firm effects, on different workers.
    reference : list or str
        The firms whose premiums average zero for both groups: their ids, or a True/False column.
    names : pair of str
        The groups, as tables and plots call them.
    seed : int
        For the leverages of large fits.

    Returns
    -------
    PremiumGap

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate()
    >>> men, women = (hm.model("lnw ~ tenure | worker + firm", df[df.female == g]).fit() for g in (0, 1))
    >>> parts = hm.premium_gap(men, women, reference=df.firm.unique()[:10]).params
    >>> bool(abs(parts["sorting_b"] + parts["pay_setting_a"] - parts["gap"]) < 1e-12)
    True
    """
    for results in (fit_a, fit_b):
        if not isinstance(results, Results):
            raise InputTypeError(f"premium_gap needs results from this package, not {type(results).__name__}.")
    if not isinstance(names, list | tuple) or len(names) != 2 or str(names[0]) == str(names[1]):
        raise OptionError("names must be two different names, as in names=('men', 'women').")
    fits = fit_a._fit("premium_gap"), fit_b._fit("premium_gap")
    if fits[0] is fits[1]:
        raise OptionError("premium_gap got the same fit twice. Fit the model once for each group.")
    return PremiumGap(split_gap(*fits, reference, Probing(seed=seed)), [str(name) for name in names])
