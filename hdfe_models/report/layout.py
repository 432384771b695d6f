"""Fit grids to a printed page, as an author would: wrap, then shrink, then stack intervals, then split.

Lengths are in ems of the table's type, unless their name says points.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

from hdfe_models.report import metrics
from hdfe_models.report.grid import Grid, Row, entries_of, spans
from hdfe_models.report.numbers import Cell, Number

SIZES = (12.0, 11.0, 10.0)  # points
SMALLEST = 9.0  # only to save splitting the columns
_LEADING = 1.24
_AS_NINES = str.maketrans("12345678", "9" * 8)
_LOOSE_GAP = 1.5
_LONGEST_WORD = 9.0  # longer ones are code, and break
_NEARLY_FULL = 0.82  # of the line; LaTeX's default margins leave about this much


@dataclass(frozen=True)
class Page:
    """The text area in points, with one-inch margins: the smaller of A4 and US letter each way."""

    width: float
    height: float


PORTRAIT, LANDSCAPE = Page(width=452, height=650), Page(width=650, height=452)


@dataclass(frozen=True, kw_only=True)
class Squeeze:
    cell: float  # text beyond this wraps, unless the column is wider anyway
    label: float  # the least that long row labels are left with
    gap: float


_SQUEEZES = (Squeeze(cell=9, label=16, gap=1.2), Squeeze(cell=5.5, label=13, gap=1), Squeeze(cell=0, label=11, gap=0.8))
_TIGHTEST = Squeeze(cell=0, label=8, gap=0.6)


@dataclass(frozen=True, kw_only=True)
class Point:
    """The room that a column's numbers need around their decimal point."""

    before: float
    after: float
    decimals: str  # the longest, with its point

    @classmethod
    def of(cls, numbers: Iterable[Number]) -> "Point":
        shapes = {Number(cell.text.translate(_AS_NINES), cell.stars) for cell in numbers}  # digits are equally wide
        split = [(*cell.parts(), cell.stars) for cell in shapes]
        return cls(
            before=max((metrics.width(Number(head)) for head, *_ in split), default=0),
            after=max((metrics.width(Number(part + tail, stars)) for _, part, tail, stars in split), default=0),
            decimals=max((part for _, part, *_ in split), key=len, default=""),
        )


@dataclass(frozen=True, kw_only=True)
class Block:
    """A grid, or some of its rows or columns, with the widths of its columns."""

    grid: Grid
    widths: list[float]
    points: list[Point]
    gap: float

    @property
    def width(self) -> float:
        return self.room(0, len(self.widths))

    def room(self, start: int, stop: int) -> float:
        return sum(self.widths[start:stop]) + self.gap * (stop - start - 1)

    def after_point(self, position: int) -> float:
        """From the decimal point to the column's right edge."""
        point = self.points[position]
        slack = self.widths[position] - point.before - point.after
        return point.after + (slack / 2 if self.grid.align[position] == "c" else 0)

    def stretched(self, width: float) -> "Block":
        return replace(self, gap=max(width - sum(self.widths), 0) / max(len(self.widths) - 1, 1))

    def head_height(self) -> float:
        """Of the title, the headers and the outer rules."""
        depths = [
            max(_depth(text, self.room(start, stop)) for text, start, stop in spans(header))
            for header in self.grid.headers
        ]
        title = _depth(self.grid.title, self.width) if self.grid.title else 0
        return _LEADING * (sum(depths) + title) + 0.5 * len(depths) + 1.5

    def rows_height(self, rows: Sequence[Row]) -> float:
        rooms = ([self.width] if self.grid.is_heading(row) else self.widths for row in rows)
        depths = (max(map(_depth, row, room)) + 0.3 * (len(row) == 1) for row, room in zip(rows, rooms, strict=True))
        return _LEADING * sum(depths)


@dataclass(frozen=True, kw_only=True)
class Layout:
    size: float  # points
    width: float
    is_full: bool  # takes the whole line
    blocks: list[Block]

    @property
    def notes_size(self) -> float:
        return min(self.size, SIZES[-1])


def fit(grids: Sequence[Grid], notes: Sequence[str], page: Page, sizes: Sequence[float] = SIZES) -> Layout:
    """The largest type and the least wrapping at which every grid fits the width."""
    steps = [*product(sizes, _SQUEEZES), (sizes[-1], _TIGHTEST)]
    stacked = list(map(_with_stacked_intervals, grids))
    attempts = [
        *product([grids] if stacked == list(grids) else [grids, stacked], steps),
        *product([stacked], product([SMALLEST], [_SQUEEZES[-1], _TIGHTEST])),
    ]
    for candidates, (size, squeeze) in attempts:
        blocks = [_block(grid, squeeze, page.width / size) for grid in candidates]
        if all(block.width <= page.width / size + 1e-9 for block in blocks):
            break
    else:
        size = SIZES[-1]
        blocks = [block for grid in stacked for block in _split(grid, page.width / size)]
    for_notes = min(16 + sum(map(metrics.width, notes)) / 8, 30) if notes else 0
    width = max(for_notes, *map(_loose_width, blocks))
    is_full = width * size > _NEARLY_FULL * page.width
    width = page.width / size if is_full else width
    return Layout(size=size, width=width, is_full=is_full, blocks=[block.stretched(width) for block in blocks])


def _loose_width(block: Block) -> float:
    """With generous gaps, and with room for the title and for headers over several columns."""
    titles = [
        (min(metrics.width(text), 20) - sum(block.widths[start:stop])) / (stop - start - 1)
        for header in block.grid.headers
        for text, start, stop in spans(header)
        if stop > start + 1
    ]
    return max(replace(block, gap=max([_LOOSE_GAP, *titles])).width, min(metrics.width(block.grid.title), 24))


def _block(grid: Grid, squeeze: Squeeze, line: float) -> Block:
    points = [Point.of(grid.numbers(position)) for position in range(len(grid.align))]
    widths = [_column_width(grid, position, point, squeeze.cell) for position, point in enumerate(points)]
    left_for_labels = line - sum(widths[1:]) - squeeze.gap * (len(widths) - 1)
    widths[0] = _column_width(grid, 0, points[0], max(left_for_labels, squeeze.label))
    return Block(grid=grid, widths=widths, points=points, gap=squeeze.gap)


def _column_width(grid: Grid, position: int, point: Point, wrap_at: float) -> float:
    titles = [
        text for header in grid.headers for text, start, stop in spans(header) if (start, stop - 1) == (position,) * 2
    ]
    needs = [point.before + point.after]
    for cell in {*titles, *grid.column(position)}:
        if isinstance(cell, str):
            needs.append(max(min(metrics.width(cell), wrap_at), min(metrics.longest_word(cell), _LONGEST_WORD)))
        elif not grid.on_point(cell, position):
            needs.append(metrics.width(cell))
    return max(needs)


def _with_stacked_intervals(grid: Grid) -> Grid:
    """Each interval's upper bound goes under its lower one."""

    def halves(cell: Cell) -> tuple[Cell, Cell]:
        if isinstance(cell, Number) and cell.is_interval:
            low, high = cell.text.split(", ", 1)
            return Number(low + ","), Number(high)
        return cell, ""

    def stacked(row: Row) -> list[Row]:
        upper, lower = zip(*map(halves, row), strict=True)
        return [list(upper), list(lower)] if any(lower) else [row]

    return replace(grid, sections=[[half for row in section for half in stacked(row)] for section in grid.sections])


def _split(grid: Grid, line: float) -> list[Block]:
    """The fewest even sets of columns that fit, each with the row labels."""
    columns, blocks = len(grid.align) - 1, [_block(grid, _TIGHTEST, line)]
    for count in range(2, columns + 1):
        if all(block.width <= line + 1e-9 for block in blocks):
            break
        cuts = [1 - (-columns * part // count) for part in range(count + 1)]
        blocks = [_block(grid.with_columns(start, stop), _SQUEEZES[-1], line) for start, stop in pairwise(cuts)]
    return blocks


def _depth(cell: Cell, room: float) -> int:
    return 1 if isinstance(cell, Number) else len(metrics.lines(cell, room))


def paginate(layout: Layout, caption: str, notes: Sequence[str], page: Page) -> list[list[Block]]:
    """The blocks of each page. One that no page holds is cut between entries, and repeats its headers."""
    caption_points = 14.5 * _depth(caption, 0.8 * page.width / SIZES[0]) + 24
    height = (page.height - caption_points) / layout.size
    note_lines = sum(_depth(note, layout.width * layout.size / layout.notes_size) for note in notes)
    notes_height = (_LEADING * note_lines + 0.5) * layout.notes_size / layout.size
    pages: list[list[Block]] = [[]]
    used = 0.0
    for block in layout.blocks:
        entries = [
            (section, entry, block.rows_height(entry) + 0.6 * (position == 0))
            for section, rows in enumerate(block.grid.sections)
            for position, entry in enumerate(entries_of(rows))
        ]
        foot = notes_height if block is layout.blocks[-1] else 0
        whole = block.head_height() + sum(need for *_, need in entries) + foot
        if pages[-1] and whole <= height < used + whole:
            pages.append([])
            used = 0
        used += block.head_height()
        sections: dict[int, list[Row]] = {}
        for position, (section, entry, need) in enumerate(entries):
            # The last three entries stay with the notes, so that no page holds a lone row.
            ahead = (
                sum(need for *_, need in entries[position:]) + foot if position == max(len(entries) - 3, 0) else need
            )
            if used + ahead > height and (sections or pages[-1]):
                pages[-1] += [_with_rows(block, sections)] if sections else []
                pages.append([])
                used, sections = block.head_height(), {}
            sections.setdefault(section, []).extend(entry)
            used += need
        pages[-1].append(_with_rows(block, sections))
    return pages


def _with_rows(block: Block, sections: dict[int, list[Row]]) -> Block:
    return replace(block, grid=replace(block.grid, sections=list(sections.values())))
