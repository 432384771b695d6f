"""Typst, with no package. A long table breaks across pages and repeats its header."""

from hdfe_models.report import escape, metrics
from hdfe_models.report.content import Content
from hdfe_models.report.grid import Row, entries_of, has_groups, spans
from hdfe_models.report.layout import LANDSCAPE, PORTRAIT, SIZES, Block, fit, paginate
from hdfe_models.report.numbers import Cell, Number

_SIDES = {"l": "left", "c": "center", "r": "right"}
_HEAVY, _LIGHT = "table.hline(stroke: 0.08em)", "table.hline(stroke: 0.05em)"
_ROW_GAP, _RULE_GAP = 0.28, 0.5  # ems
# Sets a number with its decimal point at a fixed place. The negative padding keeps a wider font from wrapping it.
_POINT = (
    "  let point(before, after, head, number) = context block(width: before + after, align(left,",
    "    pad(left: before - measure(head).width, right: -9em, number)))",
)


def as_typst(content: Content, *, landscape: bool) -> str:
    page = LANDSCAPE if landscape else PORTRAIT
    layout = fit(content.grids, content.notes, page)
    is_long = len(paginate(layout, content.caption, content.notes, page)) > 1
    width = "100%" if layout.is_full else f"{layout.width * layout.size / SIZES[0]:.2f}em"
    lines = [
        f"block(width: {width}, breakable: {str(is_long).lower()}, {{",
        f'  set text(size: {layout.size / SIZES[0]:.3f}em, number-width: "tabular", hyphenate: false)',
        "  set par(justify: false, first-line-indent: 0pt, leading: 0.5em, spacing: 0.6em)",
        "  set align(left)",
        *_POINT,
    ]
    for block in layout.blocks:
        lines += [f"  block(sticky: true, above: 1em, {_text(block.grid.title, block.width)})"] * bool(block.grid.title)
        lines += ["  table(", *(f"    {argument}," for argument in _arguments(block)), "  )"]
    lines += [f"  set text(size: {layout.notes_size / layout.size:.3f}em)"] if content.notes else []
    lines += [f"  par({_text(note, layout.width)})" for note in content.notes]
    source = "\n".join([*lines, "})"])
    if content.caption or content.label:
        caption = f", caption: figure.caption(position: top, {escape.typst(content.caption)})" * bool(content.caption)
        label = f"#label({escape.typst(escape.latex_label(content.label))})" * bool(content.label)
        breakable = "#show figure: set block(breakable: true)\n" * is_long
        source = f"[\n{breakable}#figure({source}, kind: table{caption}){label}\n]"
    return f"#page(flipped: true, {source})\n" if landscape else f"#{source}\n"


def _arguments(block: Block) -> list[str]:
    grid, last = block.grid, len(block.widths) - 1
    spare = min(block.gap / 4, 0.4)  # for a font that is wider than reckoned
    arguments = [
        f"columns: ({''.join(f'{width + spare:.2f}fr, ' for width in block.widths)})",
        f"column-gutter: {block.gap - spare:.2f}fr",
        f"align: ({''.join(f'{_SIDES[side]}, ' for side in grid.align)})",
        f"stroke: none, inset: (x: 0pt, y: {_ROW_GAP}em)",
    ]
    # An empty row keeps the text off a rule.
    space = f"table.cell(colspan: {last + 1}, inset: 0pt, v({_RULE_GAP - _ROW_GAP:.2f}em))"
    head = [_HEAVY, space]
    for position, header in enumerate(grid.headers, 1):
        for text, start, stop in spans(header):
            side = "center" if stop > start + 1 else _SIDES[grid.align[start]]
            is_ruled = text and start and has_groups(header) and position < len(grid.headers)
            rule = f", stroke: (bottom: 0.03em), inset: (bottom: {_RULE_GAP}em)" if is_ruled else ""
            title = _text(text, block.room(start, stop))
            head.append(f"table.cell(colspan: {stop - start}, align: {side} + bottom{rule}, {title})")
        head.append(space)
    arguments.append(f"table.header({', '.join([*head, _LIGHT, space] if grid.headers else head)})")
    for position, section in enumerate(filter(None, grid.sections)):
        arguments += [f"{space}, {_LIGHT}, {space}"] if position else []
        arguments += [line for entry in entries_of(section) for line in _entry(block, entry)]
    return [*arguments, f"table.footer({space}, {_HEAVY})"]


def _entry(block: Block, rows: list[Row]) -> list[str]:
    """A label spans the rows of its estimate and error, which also keeps them on one page."""
    if block.grid.is_heading(rows[0]):
        heading = f"table.cell(colspan: {len(block.widths)}, emph({_text(str(rows[0][0]), block.width)}))"
        return [heading, *(_entry(block, rows[1:]) if rows[1:] else [])]
    cells = [[_cell(block, cell, position) for position, cell in enumerate(row)] for row in rows]
    if len(rows) > 1 and all(row[0] == "" for row in rows[1:]):
        label = f"table.cell(rowspan: {len(rows)}, breakable: false, {cells[0][0]})"
        cells = [[label, *cells[0][1:]], *(row[1:] for row in cells[1:])]
    return [", ".join(row) for row in cells if row]


def _cell(block: Block, cell: Cell, position: int) -> str:
    if isinstance(cell, str):
        return _text(cell, block.widths[position])
    if not block.grid.on_point(cell, position):
        return f"pad(x: -2em, {_number(cell)})" if block.grid.align[position] == "c" else _number(cell)
    point = block.points[position]
    return f"point({point.before:.2f}em, {point.after:.2f}em, {_number(Number(cell.parts()[0]))}, {_number(cell)})"


def _number(number: Number) -> str:
    return escape.typst(escape.typeset(number.text) + number.stars)


def _text(text: str, room: float) -> str:
    words = ("\u200b".join(metrics.pieces(word, room)) for word in escape.one_line(text).split(" "))
    return escape.typst(" ".join(words))
