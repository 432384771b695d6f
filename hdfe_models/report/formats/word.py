"""Word documents, with decimal tabs and a header that repeats on every page."""

from typing import Any

from hdfe_models.errors import MissingDependencyError
from hdfe_models.report import escape
from hdfe_models.report.content import Content
from hdfe_models.report.grid import Row, entries_of, has_groups, spans
from hdfe_models.report.layout import LANDSCAPE, PORTRAIT, SIZES, Block, Layout, fit, paginate
from hdfe_models.report.numbers import Cell, Number

try:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt, RGBColor
except ImportError as error:
    raise MissingDependencyError('Word output needs python-docx: pip install "hdfe_models[word]".') from error

_SIDES = {"l": WD_ALIGN_PARAGRAPH.LEFT, "c": WD_ALIGN_PARAGRAPH.CENTER, "r": WD_ALIGN_PARAGRAPH.RIGHT}
_HEAVY, _LIGHT = 8, 4  # eighths of a point


def as_docx(content: Content, document: Any, *, landscape: bool) -> Any:
    if document is None:
        document = _new_document(landscape)
    page = LANDSCAPE if landscape else PORTRAIT
    layout = fit(content.grids, content.notes, page)
    on_one_page = len(paginate(layout, content.caption, content.notes, page)) == 1
    section = document.sections[-1]
    line = (section.page_width - section.left_margin - section.right_margin) / Pt(1)
    width = line if layout.is_full else min(layout.width * layout.size, line)

    def paragraph(text: str, size: float, before: float, after: float, is_title: bool) -> Any:
        added = document.add_paragraph()
        _write(added, text, size, is_title)
        spacing = added.paragraph_format
        spacing.space_before, spacing.space_after = Pt(before), Pt(after)
        spacing.left_indent = spacing.right_indent = Pt((line - width) / 2)
        return added

    if content.caption:
        caption = paragraph(content.caption, SIZES[0], before=12, after=6, is_title=True)
        if "Caption" in document.styles:
            caption.style = "Caption"
    for position, block in enumerate(layout.blocks):
        if block.grid.title or position:  # Word joins tables that no paragraph parts
            paragraph(block.grid.title, layout.size, before=6 * bool(block.grid.title), after=2, is_title=True)
        _add_table(document, block, layout, width, on_one_page)
    notes = content.notes or [""]
    for position, note in enumerate(notes, 1):
        paragraph(
            note, layout.notes_size, before=4 * (position == 1), after=12 * (position == len(notes)), is_title=False
        )
    return document


def _new_document(landscape: bool) -> Any:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    document.styles["Caption"].font.color.rgb = RGBColor(0, 0, 0)
    section = document.sections[0]
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Inches(1)
    if landscape:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    return document


def _add_table(document: Any, block: Block, layout: Layout, width: float, on_one_page: bool) -> None:
    grid, last = block.grid, len(block.widths) - 1
    points_per_em = width / block.width
    # Each gap is shared by the columns on its two sides.
    margins = [(block.gap / 2 * (column > 0), block.gap / 2 * (column < last)) for column in range(last + 1)]
    table = document.add_table(rows=0, cols=last + 1)
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    padding = _child(_element("tblCellMar"), "left", w=0, type="dxa").getparent()
    _child(padding, "right", w=0, type="dxa")
    table._tbl.tblPr.insert_element_before(padding, "w:tblLook", "w:tblCaption")
    for column, inner, margin in zip(table.columns, block.widths, margins, strict=True):
        column.width = Pt((inner + sum(margin)) * points_per_em)

    def add_row(placed: list[tuple[Cell, int, int]], is_header: bool, stays_with_next: bool) -> list[Any]:
        row = table.add_row()
        for flag in ("cantSplit", "tblHeader")[: 1 + is_header]:
            _child(row._tr.get_or_add_trPr(), flag)
        slots, cells = row.cells, []
        for content, start, stop in placed:
            cell = slots[start] if stop == start + 1 else slots[start].merge(slots[stop - 1])
            paragraph = cell.paragraphs[0]
            run = _write(paragraph, content, layout.size, stays_with_next)
            run.italic = (stop - start > 1 and not is_header) or None
            if grid.on_point(content, start):
                # In a cell, Word sets a left-aligned paragraph on its decimal tab with no tab character.
                point = margins[start][0] + block.widths[start] - block.after_point(start)
                paragraph.paragraph_format.tab_stops.add_tab_stop(Pt(point * points_per_em), WD_TAB_ALIGNMENT.DECIMAL)
            else:
                side = "c" if is_header and stop > start + 1 else grid.align[start]
                paragraph.alignment = _SIDES[side]
                indent = Pt(margins[start][side == "r"] * points_per_em * (side != "c"))
                setattr(paragraph.paragraph_format, "right_indent" if side == "r" else "left_indent", indent)
            if is_header:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            cells.append(cell)
        return cells

    rows = []
    for position, header in enumerate(grid.headers, 1):
        rows.append(add_row(list(spans(header)), is_header=True, stays_with_next=True))
        if position == 1:
            _rule(rows[0], "top", _HEAVY)
        if position == len(grid.headers):
            _rule(rows[-1], "bottom", _LIGHT)
        elif has_groups(header):
            for cell in filter(lambda cell: cell.text, rows[-1][1:]):
                _underline(cell.paragraphs[0])
    sections = list(filter(None, grid.sections))
    for section in sections:
        for entry in entries_of(section):
            for row in entry:
                stays = on_one_page or row is not entry[-1]
                rows.append(add_row(_placed(row, last + 1), is_header=False, stays_with_next=stays))
                if row is not entry[0] and row[0] == "":  # a long label goes on beside the error
                    above = rows[-2][0]._tc
                    above.vMerge, rows[-1][0]._tc.vMerge = above.vMerge or "restart", "continue"
                if len(rows) == 1:
                    _rule(rows[0], "top", _HEAVY)
        _rule(rows[-1], "bottom", _HEAVY if section is sections[-1] else _LIGHT)


def _placed(row: Row, columns: int) -> list[tuple[Cell, int, int]]:
    return [(cell, column, columns if len(row) == 1 else column + 1) for column, cell in enumerate(row)]


def _write(paragraph: Any, cell: Cell, size: float, stays_with_next: bool) -> Any:
    run = paragraph.add_run(escape.typeset(cell.text) if isinstance(cell, Number) else escape.plain(cell))
    run.font.size = Pt(size)
    if isinstance(cell, Number) and cell.stars:
        stars = paragraph.add_run(cell.stars).font
        stars.size, stars.superscript = Pt(size), True
    spacing = paragraph.paragraph_format
    spacing.space_before, spacing.space_after, spacing.first_line_indent = Pt(1), Pt(1), Pt(0)
    spacing.line_spacing, spacing.keep_with_next = Pt(1.15 * size), stays_with_next
    return run


def _rule(cells: list[Any], edge: str, weight: int) -> None:
    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            borders = properties.insert_element_before(_element("tcBorders"), "w:vAlign")
        _child(borders, edge, val="single", sz=weight, color="auto")


def _underline(paragraph: Any) -> None:
    """A paragraph's border, unlike a cell's, can stop short of its neighbour's."""
    paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = Pt(4)
    borders = paragraph._p.get_or_add_pPr().insert_element_before(_element("pBdr"), "w:tabs", "w:spacing")
    _child(borders, "bottom", val="single", sz=_LIGHT, space=1, color="auto")


def _element(tag: str, **attributes: object) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})


def _child(parent: Any, tag: str, **attributes: object) -> Any:
    parent.append(child := _element(tag, **attributes))
    return child
