"""Decompositions side by side."""

from collections.abc import Callable, Sequence
from typing import Any

from hdfe_models.errors import OptionError
from hdfe_models.report.grid import Grid, by_column
from hdfe_models.report.numbers import Cell
from hdfe_models.report.table import Table


def analysis_table(
    items: list[Any],
    names: list[str] | None,
    *,
    digits: int,
    errors: str | None,
    alpha: float,
    label_of: Callable[[str], str],
    caption: str | None,
    label: str | None,
    notes: Sequence[str],
) -> Table:
    """Each decomposition gives its own column, as sections of titled cells."""
    if len({type(item) for item in items}) > 1:
        raise OptionError("One table takes one kind of decomposition. Make a table for each kind.")
    sections = [by_column(list(cells)) for cells in zip(*(item._table_column(digits) for item in items), strict=True)]
    labelled: list[list[list[Cell]]] = [[[label_of(str(row[0])), *row[1:]] for row in section] for section in sections]
    titles = names or [f"({column})" for column in range(1, len(items) + 1)]
    grid = Grid([[(title, 1) for title in ["", *titles]]], labelled, "l" + "c" * len(items))
    return Table([grid], caption, label, notes)
