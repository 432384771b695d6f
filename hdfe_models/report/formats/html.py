"""HTML with inline styles, in the colours of the page around it."""

from hdfe_models.report import escape, metrics
from hdfe_models.report.content import Content
from hdfe_models.report.grid import Grid, spans
from hdfe_models.report.markup import join
from hdfe_models.report.numbers import Cell, Number

_RULE = "1px solid currentColor"
_SIDES = {"l": "left", "c": "center", "r": "right"}
_LONG_LABEL, _LONG_CELL = 22, 7  # ems, beyond which text wraps


def as_html(content: Content) -> str:
    # The classes keep Jupyter from reading dollar signs as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore" style="display:inline-block;max-width:100%;overflow-x:auto">']
    for position, grid in enumerate(content.grids):
        parts.append(_table(grid, join(": ", filter(None, ["" if position else content.caption, grid.title]))))
    if content.notes:  # a zero width keeps long notes from stretching the tables
        notes = "<br>".join(map(escape.in_html, content.notes))
        style = "width:0;min-width:100%;font-size:80%;text-align:left;overflow-wrap:anywhere"
        parts.append(f'<div style="{style}">{notes}</div>')
    return "\n".join([*parts, "</div>"])


def _table(grid: Grid, caption: str) -> str:
    reaches = [_reach(grid.numbers(position)) for position in range(len(grid.align))]

    def cell(tag: str, content: Cell, position: int, span: int = 1, extra: str = "") -> str:
        side = "center" if span > 1 and tag == "th" else _SIDES[grid.align[position]]
        text, limit = escape.in_html(content), _LONG_CELL * span if position else _LONG_LABEL * span
        if number := grid.on_point(content, position):
            text = _on_point(number, *reaches[position])
        elif isinstance(content, str) and metrics.width(content) > limit:
            style = f"display:inline-block;white-space:normal;width:max-content;max-width:{limit}em;vertical-align:top"
            text = f'<span style="{style};min-width:min-content">{text}</span>'
        spanning = f' colspan="{span}"' if span > 1 else ""
        edge = "bottom" if tag == "th" else "baseline"
        style = f"text-align:{side};vertical-align:{edge};padding:2px 8px;white-space:nowrap;{extra}"
        return f'<{tag}{spanning} style="{style}">{text}</{tag}>'

    def line(cells: list[str], rule: bool) -> str:
        return f'<tr style="background:none;{f"border-top:{_RULE}" if rule else ""}">{"".join(cells)}</tr>'

    style = "border-collapse:collapse;margin:0 0 8px;width:100%;table-layout:auto;color:inherit"
    lines = [f'<table style="{style};font-variant-numeric:tabular-nums">']
    if caption:
        style = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:4px 0"
        lines.append(f'<caption style="{style}">{escape.in_html(caption)}</caption>')
    lines.append("<thead>")
    # A background, unlike a border, can stop short of the next title's rule.
    underline = "background:linear-gradient(currentColor,currentColor) bottom/calc(100% - 12px) 1px no-repeat"
    for position, header in enumerate(grid.headers):
        cells = [
            cell("th", text, start, stop - start, underline if text and stop > start + 1 else "")
            for text, start, stop in spans(header)
        ]
        lines.append(line(cells, position == 0))
    lines.append(f'</thead><tbody style="border-bottom:{_RULE}">')
    for section in grid.sections:
        for position, row in enumerate(section):
            if grid.is_heading(row):
                cells = [cell("td", row[0], 0, len(grid.align), "font-style:italic")]
            else:
                cells = [cell("td", content, column) for column, content in enumerate(row)]
            lines.append(line(cells, position == 0))
    return "\n".join([*lines, "</tbody></table>"])


def _reach(numbers: list[Number]) -> tuple[float, float]:
    """A column's width before and after the decimal point, in widths of a digit."""
    split = [(*number.parts(), number.stars) for number in numbers]
    before = max((_digits(head) for head, *_ in split), default=0)
    return before, max((_digits(part + tail) + 0.75 * len(stars) for _, part, tail, stars in split), default=0)


def _digits(text: str) -> float:
    return sum({".": 0.5, ",": 0.5, "%": 1.7}.get(character, 1.0) for character in text)


def _on_point(number: Number, before: float, after: float) -> str:
    """The digits end at a set distance from the box's right edge, and the rest hangs into its padding."""
    head, decimals, tail = number.parts()
    inner = _digits(decimals)
    style = f"display:inline-block;box-sizing:content-box;text-align:right;min-width:{before + inner:g}ch"
    stars = f'<sup style="line-height:0">{number.stars}</sup>' if number.stars else ""
    hanging = f'<span style="display:inline-block;width:0">{tail}{stars}</span>' if tail or stars else ""
    return f'<span style="{style};padding-right:{after - inner:g}ch">{head}{decimals}{hanging}</span>'
