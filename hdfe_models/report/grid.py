"""A table of formatted cells, which the renderers in `formats` print."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from hdfe_models.report.numbers import Cell, Number, number

Header = list[tuple[str, int]]  # each title and the number of columns that it spans
Row = list[Cell]
INDENT = "\u2003"  # starts the label of a row that belongs to the one above


@dataclass(frozen=True)
class Grid:
    """The first column labels the rows. Rules separate the sections. A row of one cell is a heading."""

    headers: list[Header]
    sections: list[list[Row]]
    align: str  # one of l, c and r per column
    title: str = ""

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, title: str = "", formatter: Callable[[float], Number] = number, total: bool = False
    ) -> "Grid":
        """With `total`, a rule sets off the last row."""
        rows: list[list[Cell]] = [
            [str(label), *(value if isinstance(value, str | Number) else formatter(value) for value in values)]
            for label, values in zip(frame.index, frame.to_numpy(object), strict=True)
        ]
        headers: list[Header] = []
        if isinstance(frame.columns, pd.MultiIndex):
            headers.append([("", 1), *runs([str(label) for label in frame.columns.get_level_values(0)])])
        titles = [frame.index.name or "", *frame.columns.get_level_values(-1)]
        headers.append([(str(text), 1) for text in titles])
        return cls(headers, [rows[:-1], rows[-1:]] if total else [rows], "l" + "r" * frame.shape[1], title)

    @property
    def rows(self) -> list[list[Cell]]:
        return [row for section in self.sections for row in section]

    def header_cells(self) -> list[list[str]]:
        """The headers with each title repeated over its span."""
        return [[text for text, span in header for _ in range(span)] for header in self.headers]

    def is_heading(self, row: Row) -> bool:
        return len(row) == 1 < len(self.align)

    def column(self, position: int) -> list[Cell]:
        return [row[position] for row in self.rows if not self.is_heading(row)]

    def on_point(self, cell: Cell, position: int) -> Number | None:
        """The cell, if it lines up on its column's decimal point."""
        side = self.align[position]
        if not isinstance(cell, Number) or not cell.text or cell.is_interval or side == "l":
            return None
        return None if cell.centred and side == "c" else cell

    def numbers(self, position: int) -> list[Number]:
        """The cells of a column that line up on the decimal point."""
        return list(filter(None, (self.on_point(cell, position) for cell in self.column(position))))

    def with_cells(self, change: Callable[[str], str]) -> "Grid":
        """With all text changed, but no number."""
        headers = [[(change(text), span) for text, span in header] for header in self.headers]
        sections = [
            [[cell if isinstance(cell, Number) else change(cell) for cell in row] for row in section]
            for section in self.sections
        ]
        return Grid(headers, sections, self.align, change(self.title))

    def with_columns(self, start: int, stop: int) -> "Grid":
        """The labels and a range of the other columns, less the rows that are empty there."""
        headers = []
        for header in self.headers:
            shown = [
                (text, (first == 0) + max(min(last, stop) - max(first, start), 0))
                for text, first, last in spans(header)
            ]
            headers.append([(text, span) for text, span in shown if span])
        sections = []
        for section in self.sections:
            entries = ([[row[0], *row[start:stop]] for row in entry] for entry in entries_of(section))
            filled = (entry for entry in entries if any(len(row) == 1 or any(row[1:]) for row in entry))
            sections.append([row for entry in filled for row in entry])
        return replace(self, headers=headers, sections=sections, align=self.align[0] + self.align[start:stop])


def entries_of(section: list[Row]) -> list[list[Row]]:
    """The rows that stay together: an estimate with its error, an effect with its levels, a heading with the next."""
    entries: list[list[Row]] = []
    for row in section:
        is_indented = isinstance(row[0], str) and row[0].startswith(INDENT)
        if entries and (row[0] == "" or len(entries[-1][-1]) == 1 or (is_indented and len(entries[-1]) == 1)):
            entries[-1].append(row)
        else:
            entries.append([row])
    return entries


def runs(labels: Sequence[str]) -> Header:
    """Merge equal neighbours into one title."""
    merged: Header = []
    for label in labels:
        if merged and merged[-1][0] == label:
            merged[-1] = (label, merged[-1][1] + 1)
        else:
            merged.append((label, 1))
    return merged


def by_column(cells: list[dict[str, Cell]]) -> list[list[Cell]]:
    """Rows from each column's titled cells, with the residual last."""
    titles = dict.fromkeys(title for column in cells for title in column)
    return [
        [title, *(column.get(title, "") for column in cells)]
        for title in sorted(titles, key=lambda title: "residual" in title)
    ]


def has_groups(header: Header) -> bool:
    return any(span > 1 for _, span in header)


def spans(header: Header) -> list[tuple[str, int, int]]:
    """Each title with the column that it starts at, and the one that it stops before."""
    placed, start = [], 0
    for text, span in header:
        placed.append((text, start, start + span))
        start += span
    return placed
