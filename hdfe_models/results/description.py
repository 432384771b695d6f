"""Descriptive statistics of a fit's sample."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hdfe_models.analysis.descriptives.description import ALL, OBSERVATIONS, Described
from hdfe_models.errors import check_count, counted
from hdfe_models.report.analysis_table import Block, Column, lay_out
from hdfe_models.report.estimates import Estimate, Title, Verbatim
from hdfe_models.report.numbers import count
from hdfe_models.report.regression_table import labeller
from hdfe_models.report.table import Summarized, Table


class Description(Summarized):
    """Means, standard deviations and counts. `hm.table` sets several side by side."""

    def __init__(self, described: Described) -> None:
        self._described = described

    @property
    def moments(self) -> pd.DataFrame:
        """By variable: the "mean", "sd" and "count" of each group, and of "All"."""
        return self._described.moments.copy()

    @property
    def counts(self) -> pd.DataFrame:
        """The observations, and the levels of each effect, in each group."""
        return self._described.counts.copy()

    def summary(self, digits: int = 3, *, labels: Mapping[str, str] | None = None) -> Table:
        """The table, with `labels` as in `hm.table`."""
        check_count("digits", digits, 0)
        blocks, label_of = [self._table_column(digits)], labeller(labels or {})
        grid, notes = lay_out(blocks, None, digits=digits, errors="se", alpha=0.05, label_of=label_of)
        return Table([grid], "Descriptive statistics", notes=notes)

    def _table_column(self, digits: int) -> Block:
        described = self._described
        sizes = np.fmax(described.moments[ALL, "mean"].abs(), described.moments[ALL, "sd"])
        scales = sizes.mask(sizes.between(0.01, 1000), 1.0)  # most rows then have the same decimals
        columns = []
        for group, heading in zip(described.counts, self._group_titles(), strict=True):
            counts = {
                Title(OBSERVATIONS) if position == 0 else Title("Levels of {}", name): count(value)
                for position, (name, value) in enumerate(described.counts[group].items())
            }
            for figure, title in {"mean": "Mean", "sd": "SD"}.items():
                moments = {
                    Title("{}", name): Estimate(value=value, scale=scales[name])
                    for name, value in described.moments[group, figure].items()
                }
                columns.append(
                    Column(
                        sections={"moments": moments, "counts": counts if figure == "mean" else {}},
                        headings=[*([heading] if described.by else []), Title(title)],
                        is_spread=figure == "sd",
                    )
                )
        return Block(columns=columns, notes=self._notes())

    def _group_titles(self) -> list[Title]:
        titles = []
        for values in self._described.values:
            conditions = [
                Title("{} = {}", by, Verbatim(value)) for by, value in zip(self._described.by, values, strict=True)
            ]
            titles.append(Title(", ".join(["{}"] * len(conditions)), *conditions))
        return [*titles, Title(ALL)]

    def _notes(self) -> list[Title]:
        described, notes = self._described, []
        if described.weights is not None:
            notes.append(Title("Weighted by {}.", described.weights or Title("the model's weights")))
        if described.level:
            notes.append(Title("Over the means of each {}, which count once each.", described.level))
        if described.is_censored:
            notes.append(Title("Censored values of {} stand at their limit.", described.moments.index[0]))
        for term, lacking in described.missing.items():
            notes.append(Title(f"{{}} is missing in {counted(lacking, 'observation')}, which its figures omit.", term))
        return notes
