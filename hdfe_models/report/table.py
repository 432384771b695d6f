"""The printable object behind every summary and table."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_models.errors import MissingDependencyError, OptionError
from hdfe_models.report import escape
from hdfe_models.report.grid import Grid, wrapped

FilePath = str | os.PathLike[str]


class Table:
    """One or more panels with a caption and notes.

    It prints as text, shows as HTML in Jupyter, and exports through the `as_` methods. Each text
    format returns a string, and also writes it if given a path.
    """

    def __init__(
        self, grids: Sequence[Grid], caption: str | None = None, label: str | None = None, notes: Sequence[str] = ()
    ) -> None:
        self._grids, self._caption, self._label = list(grids), caption or "", label
        self._notes = [notes] if isinstance(notes, str) else list(notes)

    def as_text(self, path: FilePath | None = None) -> str:
        """Aligned plain text."""
        width = max(grid.text_width() for grid in self._grids)
        lines = wrapped([self._caption], max(width, 60))
        for grid in self._grids:
            lines += ["=" * width, *grid.text(width)]
        return _written("\n".join([*lines, "=" * width, *wrapped(self._notes, max(width, 60))]), path)

    def as_html(self, path: FilePath | None = None) -> str:
        """One HTML table per panel."""
        # The classes keep Jupyter from reading dollar signs as mathematics.
        parts = ['<div class="tex2jax_ignore mathjax_ignore" style="display:inline-block">']
        for grid in self._grids:
            caption = self._caption if grid is self._grids[0] else ""
            parts.append(grid.html(": ".join(filter(None, [caption, grid.title]))))
        if self._notes:  # a zero width keeps long notes from stretching the tables
            notes = "<br>".join(map(escape.in_html, self._notes))
            parts.append(f'<div style="width:0;min-width:100%;font-size:80%">{notes}</div>')
        return _written("\n".join([*parts, "</div>"]), path)

    def as_markdown(self, path: FilePath | None = None) -> str:
        """Pipe tables."""
        blocks = [f"**{escape.markdown(self._caption)}**"] if self._caption else []
        for grid in self._grids:
            blocks += [escape.markdown(grid.title)] if grid.title else []
            blocks.append("\n".join(grid.markdown()))
        return _written("\n\n".join([*blocks, *map(escape.markdown, self._notes)]), path)

    def as_latex(
        self,
        path: FilePath | None = None,
        *,
        fragment: bool | None = None,
        caption: str | None = None,
        label: str | None = None,
    ) -> str:
        """LaTeX that needs only the booktabs package.

        Parameters
        ----------
        path : str or path, optional
            A file to write, in UTF-8.
        fragment : bool, optional
            True for the bare ``tabular``, False for a ``table`` float. By default a table with a
            caption or a label is a float.
        caption, label : str, optional
            Override the table's own.
        """
        caption, label = caption or self._caption, label or self._label
        panels = [
            grid.latex(self._notes if grid is self._grids[-1] else [], len(self._grids) > 1) for grid in self._grids
        ]
        body = "\n\n\\medskip\\noindent\n".join("\n".join(panel) for panel in panels)
        if fragment or (fragment is None and not caption and not label):
            return _written(("\\noindent\n" if len(panels) > 1 else "") + body + "\n", path)
        lines = [r"\begin{table}[htbp]", r"\centering"]
        lines += [rf"\caption{{{escape.latex(caption)}}}"] if caption else []
        lines += [rf"\label{{{escape.latex_label(label)}}}"] if label else []
        width = max(grid.text_width() for grid in self._grids)
        if width > 72:  # about what a line holds
            size = r"\small" if width <= 80 else r"\footnotesize" if width <= 88 else r"\scriptsize"
            lines.append(size + r"\setlength{\tabcolsep}{4pt}")
        return _written("\n".join([*lines, r"\medskip", body, r"\end{table}", ""]), path)

    def as_frame(self) -> pd.DataFrame:
        """The formatted cells of the widest panel, as strings."""
        grid = max(self._grids, key=lambda panel: len(panel.align))
        cells = [list(map(escape.plain, row)) for row in grid.rows]
        headers = [header[1:] for header in grid.header_cells()]
        columns = pd.MultiIndex.from_arrays(headers) if len(headers) > 1 else headers[0] if headers else None
        return pd.DataFrame([row[1:] for row in cells], index=[row[0] for row in cells], columns=columns)

    def _sheet(self) -> list[list[Any]]:
        rows: list[list[Any]] = [[self._caption]] if self._caption else []
        for grid in self._grids:
            rows += ([[grid.title]] if grid.title else []) + grid.header_cells() + grid.rows + [[]]
        return rows + [[note] for note in self._notes]

    def as_csv(self, path: FilePath | None = None) -> str:
        """Comma-separated cells. Text that a spreadsheet would run as a formula gets an apostrophe."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([map(escape.in_csv, row) for row in self._sheet()])
        return _written(text.getvalue(), path)

    def save(self, path: FilePath) -> None:
        """Write the format that the suffix names: .tex, .html, .md, .txt, .csv or .xlsx."""
        writers: dict[str, Any] = {
            ".tex": self.as_latex,
            ".html": self.as_html,
            ".md": self.as_markdown,
            ".txt": self.as_text,
            ".csv": self.as_csv,
            ".xlsx": self._write_workbook,
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise OptionError(f"Cannot tell the format of {os.fspath(path)!r}. End it in {', '.join(writers)}.")
        writers[suffix](path)

    def _write_workbook(self, path: FilePath) -> None:
        try:
            import openpyxl
        except ImportError as error:
            raise MissingDependencyError("Writing .xlsx needs openpyxl: pip install openpyxl.") from error
        workbook = openpyxl.Workbook()
        for line, row in enumerate(self._sheet(), 1):
            for column, content in enumerate(row, 1):
                workbook.active.cell(line, column, escape.plain(content)).data_type = "s"
        workbook.save(path)

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


class Summarized:
    """Shows its summary when it is printed or displayed."""

    def summary(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _written(text: str, path: FilePath | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
