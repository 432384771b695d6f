"""Plain text and Markdown."""

import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

from hdfe_models.report import escape
from hdfe_models.report.content import Content
from hdfe_models.report.grid import INDENT, Grid, Row, spans
from hdfe_models.report.numbers import Cell

_GAP = 3
_LONG_CELL = 16  # centred text wraps beyond this, unless its column is wider anyway


def as_text(content: Content, encoding: str) -> str:
    def printable(text: str) -> str:
        return escape.encodable(escape.one_line(text).replace(INDENT, "  "), encoding)

    grids = [_padded(grid.with_cells(printable)) for grid in content.grids]
    width = max(_joint(_widths(grid)) for grid in grids)
    lines = _wrapped([printable(content.caption)], max(width, 60))
    for grid in grids:
        lines += ["=" * width, *_lines(grid, width)]
    return "\n".join([*lines, "=" * width, *_wrapped(list(map(printable, content.notes)), max(width, 60))])


def _padded(grid: Grid) -> Grid:
    """All cells as text, with a column's numbers padded to one width around their decimal point."""

    def halves(cell: Cell, position: int) -> tuple[str, str] | None:
        if (number := grid.on_point(cell, position)) is None:
            return None
        head, decimals, tail = number.parts()
        return head, decimals + tail + number.stars

    reach = []
    for position in range(len(grid.align)):
        split = list(filter(None, (halves(cell, position) for cell in grid.column(position))))
        reach.append([max((len(pair[side]) for pair in split), default=0) for side in (0, 1)])

    def cell_lines(cell: Cell, position: int) -> list[str]:
        before, after = reach[position]
        if (pair := halves(cell, position)) is not None:
            return [pair[0].rjust(before) + pair[1].ljust(after)]
        if isinstance(cell, str) and grid.align[position] == "c":
            return _wrapped([cell], max(before + after, _LONG_CELL)) or [""]
        return [escape.plain(cell)]

    def row_lines(row: Row) -> list[Row]:
        cells = [cell_lines(cell, position) for position, cell in enumerate(row)]
        return [[cell[line] if line < len(cell) else "" for cell in cells] for line in range(max(map(len, cells)))]

    return replace(grid, sections=[[line for row in section for line in row_lines(row)] for section in grid.sections])


def _widths(grid: Grid) -> list[int]:
    widths = [max(map(_width, grid.column(position)), default=0) for position in range(len(grid.align))]
    headings = [[(str(row[0]), len(widths))] for row in grid.rows if grid.is_heading(row)]
    for header in [*reversed(grid.headers), *headings]:
        for text, start, stop in spans(header):
            short = _width(text) - _joint(widths[start:stop])
            for position in range(start, stop):
                widths[position] += max(-(-short // (stop - start)), 0)
    return widths


def _lines(grid: Grid, width: int) -> list[str]:
    widths = _widths(grid)
    widths[0] += width - _joint(widths)
    gap = " " * _GAP
    lines = [grid.title] if grid.title else []
    for header in grid.headers:
        cells = [
            _pad(text, _joint(widths[start:stop]), grid.align[start] if stop == start + 1 else "c")
            for text, start, stop in spans(header)
        ]
        lines.append(gap.join(cells).rstrip())
    for section in filter(None, grid.sections):
        lines += ["-" * width] if lines else []
        lines += [gap.join(map(_pad, row, widths, grid.align)).rstrip() for row in section]
    return lines


def _wrapped(texts: Sequence[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return [line for text in texts for line in wrapper.wrap(text)]


def _joint(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _width(cell: Cell) -> int:
    text = escape.plain(cell)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _pad(cell: Cell, width: int, side: str) -> str:
    room = max(width - _width(cell), 0)
    left = {"l": 0, "r": room, "c": room // 2}[side]
    return " " * left + escape.plain(cell) + " " * (room - left)


def as_markdown(content: Content) -> str:
    blocks = [f"**{escape.markdown(content.caption)}**"] if content.caption else []
    for grid in content.grids:
        blocks += [escape.markdown(grid.title)] if grid.title else []
        blocks.append(_pipe_table(grid))
    return "\n\n".join([*blocks, *map(escape.markdown, content.notes)])


def _pipe_table(grid: Grid) -> str:
    columns = zip(*grid.header_cells(), strict=True) if grid.headers else [()] * len(grid.align)
    rows = [
        [escape.markdown(" ".join(filter(None, titles))) for titles in columns],
        [{"l": ":--", "c": ":-:", "r": "--:"}[side] for side in grid.align],
    ]
    for row in grid.rows:
        cells = list(map(escape.markdown, row))
        rows.append([f"*{cells[0]}*", *[""] * (len(grid.align) - 1)] if grid.is_heading(row) else cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
