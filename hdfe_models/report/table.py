"""The printable object behind every summary and table."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_models.errors import MissingDependencyError, OptionError
from hdfe_models.report import escape
from hdfe_models.report.content import Content
from hdfe_models.report.formats import html, latex, text, typst
from hdfe_models.report.grid import Grid

FilePath = str | os.PathLike[str]


class Table:
    """One or more panels with a caption and notes.

    It prints as text, shows as HTML in Jupyter, and exports through the `as_` methods. Each text
    format returns a string, and also writes it if given a path.
    """

    def __init__(
        self, grids: Sequence[Grid], caption: str | None = None, label: str | None = None, notes: Sequence[str] = ()
    ) -> None:
        notes = [notes] if isinstance(notes, str) else notes
        self._content = Content(
            grids=list(grids), caption=str(caption or ""), label=label or "", notes=[str(note) for note in notes]
        )

    def as_text(self, path: FilePath | None = None) -> str:
        """Aligned plain text. Without a path, characters that the console lacks are spelt out, as σ is by sigma."""
        console = getattr(sys.stdout, "encoding", None) if path is None else None
        return _written(text.as_text(self._content, console or "utf-8"), path)

    def as_html(self, path: FilePath | None = None) -> str:
        """One HTML table per panel."""
        return _written(html.as_html(self._content), path)

    def as_markdown(self, path: FilePath | None = None) -> str:
        """Pipe tables."""
        return _written(text.as_markdown(self._content), path)

    def as_latex(
        self,
        path: FilePath | None = None,
        *,
        fragment: bool | None = None,
        caption: str | None = None,
        label: str | None = None,
        landscape: bool = False,
        longtable: bool = False,
    ) -> str:
        """LaTeX that fits a page at 12pt with one-inch margins, and by default needs only the booktabs package.

        A long table continues on further pages, with its header repeated.

        Parameters
        ----------
        path : str or path, optional
            A file to write, in UTF-8.
        fragment : bool, optional
            True for one bare ``tabular``, however long, and False for a ``table`` float. By default a
            table with a caption or a label is a float.
        caption, label : str, optional
            Override the table's own.
        landscape : bool
            Set it on a turned page, with the pdflscape package. A fragment takes that width, and you turn it.
        longtable : bool
            Let the longtable package break the pages, in the flow of the text.
        """
        content = replace(self._content, caption=caption or self._content.caption, label=label or self._content.label)
        if longtable and fragment is not None:
            raise OptionError("A longtable is neither a fragment nor a float. Leave fragment out.")
        return _written(latex.as_latex(content, fragment=fragment, landscape=landscape, longtable=longtable), path)

    def as_typst(self, path: FilePath | None = None, *, landscape: bool = False) -> str:
        """Typst markup to ``#include``: a figure if there is a caption or a label."""
        return _written(typst.as_typst(self._content, landscape=landscape), path)

    def as_docx(self, path: FilePath | None = None, *, document: Any = None, landscape: bool = False) -> Any:
        """A Word document, as python-docx's object. Needs the ``word`` extra.

        Parameters
        ----------
        path : str or path, optional
            A file to write.
        document : docx.Document, optional
            Add the table to the end of this one, in its fonts, instead of starting a new one.
        landscape : bool
            Fit the table to a turned page, and turn the pages of a new document.
        """
        from hdfe_models.report.formats import word  # python-docx is optional

        document = word.as_docx(self._content, document, landscape=landscape)
        if path is not None:
            document.save(os.fspath(path))
        return document

    def as_frame(self) -> pd.DataFrame:
        """The formatted cells of the widest panel, as strings."""
        grid = max(self._content.grids, key=lambda panel: len(panel.align))
        cells = [[*map(escape.plain, row), *[""] * (len(grid.align) - len(row))] for row in grid.rows]
        headers = [list(map(escape.plain, header[1:])) for header in grid.header_cells()]
        columns = pd.MultiIndex.from_arrays(headers) if len(headers) > 1 else headers[0] if headers else None
        return pd.DataFrame([row[1:] for row in cells], index=[row[0] for row in cells], columns=columns)

    def _sheet(self) -> list[list[Any]]:
        content = self._content
        rows: list[list[Any]] = [[content.caption]] if content.caption else []
        for grid in content.grids:
            rows += ([[grid.title]] if grid.title else []) + grid.header_cells() + grid.rows + [[]]
        return rows + [[note] for note in content.notes]

    def as_csv(self, path: FilePath | None = None) -> str:
        """Comma-separated cells. Text that a spreadsheet would run as a formula gets an apostrophe."""
        return _written("".join(",".join(map(escape.in_csv, row)) + "\n" for row in self._sheet()), path)

    def save(self, path: FilePath) -> None:
        """Write the format that the suffix names: .tex, .typ, .docx, .html, .md, .txt, .csv or .xlsx."""
        writers: dict[str, Any] = {
            ".tex": self.as_latex,
            ".typ": self.as_typst,
            ".docx": self.as_docx,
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


def _written(source: str, path: FilePath | None) -> str:
    if path is not None:
        Path(path).write_text(source, encoding="utf-8")
    return source
