"""Users' text stays text in every format."""

import html
import re
import unicodedata

from hdfe_models.report.markup import SYMBOLS, Latex
from hdfe_models.report.numbers import Cell, Number

SUPERSCRIPTS, SUBSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"), str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_LATEX = {character: "\\" + character for character in "_%#&${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\u2003": r"\quad{}",
    "−": "$-$",
}
_LATEX |= {character: f"$\\{name}$" for character, name in SYMBOLS.items()}
_LATEX |= {chr(raised): f"$^{chr(digit)}$" for digit, raised in SUPERSCRIPTS.items()}
_LATEX |= {chr(lowered): f"$_{chr(digit)}$" for digit, lowered in SUBSCRIPTS.items()}
_NEEDS_T1 = set('"«»ÐðÞþĄąĘęĮįŲųĐđŊŋ„‚‹›')
_NOT_IN_PDFLATEX = set("ĦħĸĿŀŉŦŧſ")
_TYPOGRAPHIC = set("–—‘’“”…€†‡•‰ȘșȚț")
_SPELT = {character: name.removeprefix("var") for character, name in SYMBOLS.items()}
_SPELT |= {"−": "-", "–": "-", "×": "x", "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "∞": "inf", "±": "+/-", "√": "sqrt"}
_SPELT |= {chr(raised): f"^{chr(digit)}" for digit, raised in SUPERSCRIPTS.items()}


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]+", " ", text)


def plain(cell: Cell) -> str:
    return cell.text + cell.stars if isinstance(cell, Number) else one_line(cell)[:]


def encodable(text: str, encoding: str) -> str:
    """Spells out what an encoding lacks: σ as sigma, ő as o, and the rest by its code."""

    def spelt(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        bare = unicodedata.normalize("NFKD", character).encode(encoding, "ignore").decode(encoding)
        return _SPELT.get(character) or bare or f"(U+{ord(character):04X})"

    return "".join(map(spelt, unicodedata.normalize("NFC", text)))


def typeset(number: str) -> str:
    """A number's text with true minus signs and powers of ten."""
    powers = re.sub(r"e([-+]\d+)", lambda match: "×10" + str(int(match[1])).translate(SUPERSCRIPTS), number)
    return powers.replace("-", "−").replace("inf", "∞")


def latex(cell: Cell) -> str:
    if isinstance(cell, Number):
        body = re.sub(r"e([-+]\d+)", lambda match: rf"{{\times}}10^{{{int(match[1])}}}", cell.text).replace("%", r"\%")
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
    text = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(one_line(cell).strip(" "), quote=False))
    # At the start of a paragraph these would open a list, a rule or a definition.
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+=:]))(.)", r"\1\\\2", text)


def typst(text: str) -> str:
    """A string literal, in which Typst reads no markup."""
    return '"' + re.sub(r'(["\\])', r"\\\1", one_line(text)) + '"'


def in_csv(cell: Cell) -> str:
    """A spreadsheet runs a cell that starts like a formula, and in many countries splits an unquoted one at `;`."""
    text = plain(cell)
    if isinstance(cell, str) and text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text
