"""LaTeX that needs only booktabs.

Numbers are set flush right with phantoms for missing decimals, and stars and brackets hang in a margin of the column.
So decimal points line up in any font, although `layout` only estimates the widths.
"""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from hdfe_models.report import escape, metrics
from hdfe_models.report.content import Content
from hdfe_models.report.grid import Header, Row, has_groups, spans
from hdfe_models.report.layout import LANDSCAPE, PORTRAIT, SIZES, SMALLEST, Block, Layout, Page, fit, paginate
from hdfe_models.report.markup import Latex
from hdfe_models.report.numbers import Cell, Number

_SIZE_COMMANDS = dict(zip(SIZES, ("", r"\small", r"\footnotesize"), strict=True))
_SIZE_COMMANDS[SMALLEST] = r"\fontsize{9}{11}\selectfont"
_RAGGED = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}
_FLOATS_WAITING = 8  # LaTeX stops when too many floats wait for a page


def as_latex(content: Content, *, fragment: bool | None, landscape: bool, longtable: bool) -> str:
    page = LANDSCAPE if landscape else PORTRAIT
    if longtable:
        lines = _longtable(content, fit(content.grids, content.notes, page))
    elif fragment:
        layout = fit(content.grids, content.notes, page)
        lines = _box(layout, layout.blocks, content.notes, is_float=False)
    else:
        lines = _paged(content, page, is_float=fragment is not None or bool(content.caption or content.label))
    packages = ["longtable"] * longtable
    if landscape and not fragment:
        lines, packages = [r"\begin{landscape}", *lines, r"\end{landscape}"], [*packages, "pdflscape"]
    needs = [rf"% Needs \usepackage{{{','.join(['booktabs', *packages])}}}"] if packages else []
    return "\n".join([*needs, *lines, ""])


def _paged(content: Content, page: Page, is_float: bool) -> list[str]:
    """One float or box per page, in smaller type if that saves a page."""
    layouts = (fit(content.grids, content.notes, page, SIZES[start:]) for start in range(len(SIZES)))
    options = []
    for layout in layouts:
        options.append((layout, paginate(layout, content.caption, content.notes, page)))
        if len(options[-1][1]) == 1:
            break
    layout, pages = min(options, key=lambda option: min(len(option[1]), 3))
    lines: list[str] = []
    for number, blocks in enumerate(pages):
        box = _box(layout, blocks, content.notes if blocks is pages[-1] else [], is_float)
        if number:
            name = r"\tablename~\thetable{} " if content.caption and is_float else ""
            lines.append(r"\clearpage" if is_float and not number % _FLOATS_WAITING else "")
            head = [rf"{name}(continued)\par\nopagebreak\medskip"]
        else:
            head = [*_caption(content), r"\medskip"] if is_float else []
        if is_float:
            place = "!htbp" if len(pages) == 1 else "p"
            lines += [rf"\begin{{table}}[{place}]", r"\centering", *head, *box, r"\end{table}"]
        else:
            lines += [*head, *box]
    return lines


def _caption(content: Content) -> list[str]:
    lines = [rf"\caption{{{escape.latex(content.caption)}}}"] if content.caption else []
    return lines + ([rf"\label{{{escape.latex_label(content.label)}}}"] if content.label else [])


def _settings(layout: Layout) -> str:
    return _SIZE_COMMANDS[layout.size] + r"\setlength{\tabcolsep}{0pt}\setlength{\cmidrulekern}{0pt}"


def _box(layout: Layout, blocks: Sequence[Block], notes: Sequence[str], is_float: bool) -> list[str]:
    """One box holds the blocks and the notes, so that all have one width and the settings stay inside."""
    line = r"\linewidth" if is_float else r"\dimexpr\linewidth-\parindent\relax"
    width = line if layout.is_full else _em(layout.width * layout.size / SIZES[0])
    lines = [rf"\begin{{minipage}}{{{width}}}" if is_float else rf"\begin{{tabular}}{{@{{}}p{{{width}}}@{{}}}}"]
    lines.append(r"\linespread{1}\selectfont" + _settings(layout))
    for position, block in enumerate(blocks):
        lines += [r"\par\medskip"] if position else []
        lines.append(rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{_columns(block)}}}")
        lines += [*_head(block, r"\linewidth"), *_body(block, r"\linewidth"), r"\bottomrule", r"\end{tabular*}"]
    if notes:
        lines += [r"\par\smallskip", rf"{{{_notes(layout, notes)}\par}}"]
    return [*lines, r"\end{minipage}" if is_float else r"\end{tabular}"]


def _notes(layout: Layout, notes: Sequence[str]) -> str:
    texts = (_breakable(note, layout.width) for note in notes)
    return _SIZE_COMMANDS[layout.notes_size] + r"\raggedright\strut " + "\\par\n".join(texts)


def _longtable(content: Content, layout: Layout) -> list[str]:
    width = r"\linewidth" if layout.is_full else _em(layout.width)
    margin = "0pt" if layout.is_full else rf"\dimexpr(\linewidth-{width})/2\relax"
    lines = [r"\begingroup" + _settings(layout), rf"\setlength{{\LTleft}}{{{margin}}}\setlength{{\LTright}}{{\LTleft}}"]
    lines.append(r"\setlength{\LTcapwidth}{\linewidth}")
    for position, block in enumerate(layout.blocks):
        head, is_titled = _head(block, width), bool(content.caption) and not position
        name = r"\tablename~\thetable{} " if content.caption else ""
        continued = rf"\rlap{{{name}(continued)}} \\"
        # Every longtable steps the counter, with or without a caption.
        lines += [r"\addtocounter{table}{-1}"] if content.caption and position else []
        lines.append(rf"\begin{{longtable}}{{@{{\extracolsep{{\fill}}}}{_columns(block)}}}")
        lines += ["".join(_caption(content)) + r" \\"] if is_titled else []
        lines += [*head, r"\endfirsthead", continued, *head, r"\endhead", r"\bottomrule", r"\endfoot", r"\bottomrule"]
        if content.notes and block is layout.blocks[-1]:
            lines.append(rf"\addlinespace\rlap{{\parbox[t]{{{width}}}{{{_notes(layout, content.notes)}}}}} \\")
        lines += [r"\endlastfoot", *_body(block, width, unbroken=True), r"\end{longtable}"]
        lines += [] if content.caption else [r"\addtocounter{table}{-1}"]
    return [*lines, r"\endgroup"]


def _margin(block: Block, position: int) -> float:
    """The space to the right of a column's longest decimals."""
    return round(block.after_point(position) - metrics.width(block.points[position].decimals), 2)


def _kind(block: Block, position: int) -> str:
    if not block.points[position].before:
        return block.grid.align[position]
    margin = _margin(block, position)
    return rf"r@{{\hspace{{{_em(margin)}}}}}" if margin else "r"


def _columns(block: Block) -> str:
    return "".join(_kind(block, position) for position in range(len(block.widths)))


def _head(block: Block, width: str) -> list[str]:
    grid = block.grid
    lines = [_across(_breakable(grid.title, block.width), width) + r" \\"] if grid.title else []
    lines.append(r"\toprule")
    for position, header in enumerate(grid.headers, 1):
        lines.append(_header(block, header, is_ruled=position < len(grid.headers) and has_groups(header)))
    return [*lines, r"\midrule"] if grid.headers else lines


def _header(block: Block, header: Header, is_ruled: bool) -> str:
    cells, rules = [], ""
    for text, start, stop in spans(header):
        rules += rf" \cmidrule(lr){{{start + 1}-{stop}}}" if text and start and is_ruled else ""
        if stop == start + 1:
            cells.append(_title(block, text, start))
            continue
        title = _wrapped(text, block.room(start, stop), "c", "b")
        if metrics.width(text) > 0.9 * sum(block.widths[start:stop]):  # TeX would widen the last column alone
            title = rf"\makebox[0pt]{{{title}}}"
        cells.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{title}}}")
    return " & ".join(cells) + r" \\" + rules


def _title(block: Block, text: str, position: int) -> str:
    """Over numbers it holds the column to its width, on a page without the widest cell too."""
    point, width = block.points[position], block.widths[position]
    is_loose = point.before and width > max(point.before + point.after, metrics.width(text)) + 0.5
    if text and is_loose and block.grid.align[position] == "c":
        return rf"\multicolumn{{1}}{{c}}{{\makebox[{_em(width)}]{{{escape.latex(text)}}}}}"
    return _cell(block, text, position, "b")


def _body(block: Block, width: str, unbroken: bool = False) -> list[str]:
    lines: list[str] = []
    for section in filter(None, block.grid.sections):
        lines += [r"\midrule"] if lines else []
        rows = _with_labels_run_on(section, block.widths[0])
        for row, following in zip(rows, [*section[1:], None], strict=True):
            is_heading = block.grid.is_heading(row)
            end = r" \\*" if unbroken and (is_heading or (following and following[0] == "")) else r" \\"
            if is_heading:
                lines.append(_across(rf"\itshape {_breakable(str(row[0]), block.width)}", width) + end + "[2pt]")
            else:
                lines.append(" & ".join(_cell(block, cell, position, "t") for position, cell in enumerate(row)) + end)
    return lines


def _with_labels_run_on(section: list[Row], room: float) -> list[Row]:
    """A long label goes on beside the error, which would otherwise be parted from its estimate."""
    rows = [list(row) for row in section]
    for row, following in pairwise(rows):
        label = row[0]
        if len(row) > 1 and following[0] == "" and isinstance(label, str) and not isinstance(label, Latex):
            first, *rest = metrics.lines(label, room)
            if rest:
                row[0], following[0] = (
                    first,
                    unicodedata.normalize("NFC", escape.one_line(label)).lstrip(" ").removeprefix(first).lstrip(),
                )
    return rows


def _cell(block: Block, cell: Cell, position: int, edge: str) -> str:
    side = block.grid.align[position]
    if number := block.grid.on_point(cell, position):
        return _on_point(number, block.points[position].decimals)
    text = escape.latex(cell) if isinstance(cell, Number) else _wrapped(cell, block.widths[position], side, edge)
    return rf"\multicolumn{{1}}{{{side}}}{{{text}}}" if text and _kind(block, position) != side else text


def _on_point(number: Number, longest: str) -> str:
    head, decimals, tail = number.parts()
    missing = "".join(character if character == "." else "0" for character in longest[len(decimals) :])
    phantom = rf"\phantom{{{missing}}}" if missing else ""
    hanging = rf"\rlap{{{escape.latex(Number(tail, number.stars))}}}" if tail or number.stars else ""
    return escape.latex(Number(head + decimals)) + hanging + phantom


def _wrapped(text: str, room: float, side: str, edge: str) -> str:
    if metrics.width(text) <= room + 1e-9:
        return escape.latex(text)
    return rf"\parbox[{edge}]{{{_em(room + 0.1)}}}{{{_RAGGED[side]}\strut {_breakable(text, room)}\strut}}"


def _across(source: str, width: str) -> str:
    return rf"\rlap{{\parbox[t]{{{width}}}{{\raggedright\strut {source}\strut}}}}"


def _breakable(text: str, room: float) -> str:
    """Escaped, with break points in any word that no line holds."""
    if isinstance(text, Latex) or metrics.longest_word(text) <= room:
        return escape.latex(text)
    words = (metrics.pieces(word, room) for word in escape.one_line(text).split(" "))
    return " ".join(r"\allowbreak{}".join(map(escape.latex, pieces)) for pieces in words)


def _em(length: float) -> str:
    return f"{round(length, 2):g}em"
