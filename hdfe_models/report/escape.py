"""Users' text stays text in every format."""

import html
import re
import unicodedata

from hdfe_models.report.markup import Latex
from hdfe_models.report.numbers import Cell, Number

_LATEX = {character: "\\" + character for character in "_%#&${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\u2003": r"\quad{}",
    "²": "$^2$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}
_SMALL_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_LATEX |= {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστφχψω", _SMALL_GREEK.split(), strict=True)}
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_LATEX |= {letter: f"$\\{name}$" for letter, name in zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITAL_GREEK.split(), strict=True)}
_NEEDS_T1 = set('"«»ÐðÞþĄąĘęĮįŲųĐđŊŋ„‚‹›')
_NOT_IN_PDFLATEX = set("ĦħĸĿŀŉŦŧſ")
_TYPOGRAPHIC = set("–—‘’“”…€†‡•‰ȘșȚț")


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def plain(cell: Cell) -> str:
    return cell.text + cell.stars if isinstance(cell, Number) else one_line(cell)


def latex(cell: Cell) -> str:
    if isinstance(cell, Number):
        body = re.sub(r"e([-+]\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", cell.text).replace("%", r"\%")
        if not cell.stars and not re.search(r"-|times|inf", body):
            return body
        body = re.sub(r",(?=\d)", "{,}", body).replace("inf", r"\infty")
        return f"${body}{'{}' if 'times' in body else ''}^{{{cell.stars}}}$" if cell.stars else f"${body}$"
    if isinstance(cell, Latex):
        source = "".join(part if is_latex else latex(part) for part, is_latex in cell.parts)
        return "{}" + source if source.lstrip().startswith(("[", "*")) else source
    text = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(cell))))
    # After a line break, [ and * would be read as its options; -- would become a dash.
    return re.sub(r"^(\s*)([\[*])", r"\1{\2}", re.sub(r"-(?=-)", "-{}", text))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character in _NEEDS_T1:
        return rf"{{\fontencoding{{T1}}\selectfont {character}}}"
    if (ord(character) < 0x180 and character not in _NOT_IN_PDFLATEX) or character in _TYPOGRAPHIC:
        return character
    # XeLaTeX and LuaLaTeX get the character; pdfLaTeX, which would stop at it, gets its code.
    return rf"\ifdefined\Umathchar {character}\else(U+{ord(character):04X})\fi{{}}"


def latex_label(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9:_./-]", "-", label)


def in_html(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text + (f"<sup>{cell.stars}</sup>" if cell.stars else "")
    return html.escape(one_line(cell)).replace("$", "&#36;")


def markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text + cell.stars.replace("*", r"\*")
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(one_line(cell), quote=False))


def in_csv(cell: Cell) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = plain(cell)
    return "'" + text if isinstance(cell, str) and text.lstrip().startswith(("=", "+", "-", "@")) else text
