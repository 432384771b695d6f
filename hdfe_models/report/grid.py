"""A table of formatted cells, and its rendering as text, HTML, Markdown and LaTeX."""

import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from hdfe_models.report import escape
from hdfe_models.report.markup import Latex
from hdfe_models.report.numbers import Cell, Number, number

Header = list[tuple[str, int]]  # each title and the number of columns that it spans
_GAP = 3
_RULE = "1px solid currentColor"


@dataclass(frozen=True)
class Grid:
    """The first column labels the rows. Rules separate the sections."""

    headers: list[Header]
    sections: list[list[list[Cell]]]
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

    def widths(self) -> list[int]:
        widths = [max((_width(escape.plain(row[at])) for row in self.rows), default=0) for at in range(len(self.align))]
        for header in reversed(self.headers):
            for text, start, stop in _spans(header):
                short = _width(escape.plain(text)) - _joint(widths[start:stop])
                for at in range(start, stop):
                    widths[at] += max(-(-short // (stop - start)), 0)
        return widths

    def text_width(self) -> int:
        return _joint(self.widths())

    def text(self, width: int = 0) -> list[str]:
        widths = self.widths()
        widths[0] += max(width - _joint(widths), 0)
        rule, gap = "-" * _joint(widths), " " * _GAP
        lines = [escape.plain(self.title)] if self.title else []
        for header in self.headers:
            cells = [
                _pad(text, _joint(widths[start:stop]), self.align[start] if stop == start + 1 else "c")
                for text, start, stop in _spans(header)
            ]
            lines.append(gap.join(cells).rstrip())
        for section in filter(None, self.sections):
            lines += [rule] if lines else []
            lines += [gap.join(map(_pad, row, widths, self.align)).rstrip() for row in section]
        return lines

    def html(self, caption: str) -> str:
        def cell(tag: str, content: Cell, at: int, span: int = 1, border: str = "") -> str:
            side = "center" if span > 1 else {"l": "left", "c": "center", "r": "right"}[self.align[at]]
            spans = f' colspan="{span}"' if span > 1 else ""
            style = f"text-align:{side};padding:2px 10px;white-space:nowrap;{border}"
            return f'<{tag}{spans} style="{style}">{escape.in_html(content)}</{tag}>'

        def line(cells: list[str], rule: bool) -> str:
            return f'<tr style="background:none;{f"border-top:{_RULE}" if rule else ""}">{"".join(cells)}</tr>'

        lines = ['<table style="border-collapse:collapse;margin:0 0 8px;width:100%;table-layout:auto">']
        if caption:
            style = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:4px 0"
            lines.append(f'<caption style="{style}">{escape.in_html(caption)}</caption>')
        lines.append("<thead>")
        for position, header in enumerate(self.headers):
            cells = [
                cell("th", text, start, stop - start, f"border-bottom:{_RULE}" if text and stop > start + 1 else "")
                for text, start, stop in _spans(header)
            ]
            lines.append(line(cells, position == 0))
        lines.append(f'</thead><tbody style="border-bottom:{_RULE}">')
        for section in self.sections:
            for position, row in enumerate(section):
                lines.append(line([cell("td", content, at) for at, content in enumerate(row)], position == 0))
        return "\n".join([*lines, "</tbody></table>"])

    def markdown(self) -> list[str]:
        columns = zip(*self.header_cells(), strict=True) if self.headers else [()] * len(self.align)
        titles = [" ".join(filter(None, parts)) for parts in columns]
        rows = [list(map(escape.markdown, titles)), *(list(map(escape.markdown, row)) for row in self.rows)]
        rows.insert(1, [{"l": ":--", "c": ":-:", "r": "--:"}[side] for side in self.align])
        return [f"| {' | '.join(row)} |" for row in rows]

    def latex(self, notes: Sequence[str], full_width: bool) -> list[str]:
        """A tabular that needs booktabs and nothing else. Panels of one table all take the full width."""
        columns, kind = len(self.align), "tabular*" if full_width else "tabular"
        layout = (
            rf"{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{self.align}@{{}}}}" if full_width else f"{{{self.align}}}"
        )
        lines, flush = [rf"\begin{{{kind}}}{layout}"], "@{}l" if full_width else "l"
        lines += [rf"\multicolumn{{{columns}}}{{{flush}}}{{{escape.latex(self.title)}}} \\"] if self.title else []
        lines.append(r"\toprule")
        for header in self.headers:
            cells, rules = [], ""
            for text, start, stop in _spans(header):
                if stop > start + 1:
                    cells.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{escape.latex(text)}}}")
                    rules += rf" \cmidrule(lr){{{start + 1}-{stop}}}" if text else ""
                else:
                    cells.append(escape.latex(text))
            lines.append(" & ".join(cells) + r" \\" + (rules if header is not self.headers[-1] else ""))
        for position, section in enumerate(filter(None, self.sections)):
            lines += [r"\midrule"] if position or self.headers else []
            lines += [" & ".join(map(escape.latex, row)) + r" \\" for row in section]
        lines.append(r"\bottomrule")
        width = 80 if full_width else min(max(self.text_width(), 44), 84)
        for line in (
            line for note in notes for line in ([note] if isinstance(note, Latex) else wrapped([note], width))
        ):
            lines.append(rf"\multicolumn{{{columns}}}{{{flush}}}{{\footnotesize {escape.latex(line)}}} \\")
        return [*lines, rf"\end{{{kind}}}"]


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


def wrapped(notes: Sequence[str], width: int) -> list[str]:
    options = {"break_long_words": False, "break_on_hyphens": False}
    return [line for note in notes for line in textwrap.wrap(escape.one_line(note), width, **options)]  # type: ignore[arg-type]


def _spans(header: Header) -> list[tuple[str, int, int]]:
    found, start = [], 0
    for text, span in header:
        found.append((text, start, start + span))
        start += span
    return found


def _joint(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _pad(cell: Cell, width: int, side: str) -> str:
    text = escape.plain(cell)
    room = width - _width(text)
    left = {"l": 0, "r": room, "c": room // 2}[side]
    if side == "c" and isinstance(cell, Number):  # centre the digits, and let the stars hang
        left = min((room + len(cell.stars) - text.startswith("-")) // 2, room)
    return " " * max(left, 0) + text + " " * (room - max(left, 0))
