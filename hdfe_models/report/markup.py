"""Text that carries its own LaTeX."""

import re
from collections.abc import Iterable

from hdfe_models.errors import InputTypeError, OptionError

_SMALL = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = dict(zip("αβγδεζηθικλμνξπρστφχψωΓΔΘΛΞΠΣΦΨΩ", f"{_SMALL} {_CAPITAL}".split(), strict=True))
SYMBOLS = GREEK | {"×": "times", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "±": "pm", "√": "surd"}
_CHARACTERS = {name: character for character, name in SYMBOLS.items()} | {"epsilon": "ε", "leq": "≤", "geq": "≥"}
_STYLE = re.compile(r"text\w*|math\w+|emph|operatorname|left|right|hat|bar|tilde|(?:eq|auto|[cC])?ref|cite\w*")
_TOKEN = re.compile(r"\\([A-Za-z]+)|\\(.)|([_^])\{([^{}\\]{2,})\}|[${}~]", re.DOTALL)


class Latex(str):
    """As a string it is the plain form, so that only the LaTeX renderer need know of it.

    `parts` pairs each piece with whether it is LaTeX already. `+`, `join` and `str` keep them; an f-string does not.
    """

    parts: tuple[tuple[str, bool], ...]

    def __new__(cls, text: str, parts: Iterable[tuple[str, bool]] = ()) -> "Latex":
        made = super().__new__(cls, text)
        made.parts = tuple(parts)
        return made

    def __str__(self) -> str:
        return self

    def __add__(self, other: str) -> str:
        return join("", [self, other]) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> str:
        return join("", [other, self]) if isinstance(other, str) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self.parts == other.parts if isinstance(other, Latex) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def latex(source: str, text: str | None = None) -> str:
    r"""Mark a label, name, caption, note or cell as LaTeX, to pass into LaTeX tables as it is.

    Parameters
    ----------
    source : str
        Any LaTeX, such as mathematics, ``\ref`` or ``\cite``.
    text : str, optional
        What other formats and plots show. By default, the source without its markup.

    Returns
    -------
    str
        Join it to ordinary text with ``+``. An f-string keeps only the plain form.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> res = hm.model("lnw ~ tenure | worker", hm.simulate(200)).fit()
    >>> table = hm.table([res], rename={"tenure": hm.latex(r"$\beta$", text="β")})
    >>> r"$\beta$" in table.as_latex(), "β" in table.as_html()
    (True, True)
    """
    if not isinstance(source, str) or not isinstance(text, str | None):
        raise InputTypeError('latex takes strings, as in hm.latex(r"$\\beta$", text="β").')
    if re.search(r"[\a\b\f\v]|\t(?=imes|ext|heta|au|ilde)|\r(?!\n)", source):
        raise OptionError(f'Python has read a backslash in {source!r} as an escape. Write a raw string: r"...".')
    unescaped = re.sub(r"\\.", "", source)
    if unescaped.count("{") != unescaped.count("}") or unescaped.count("$") % 2 or "%" in unescaped:
        raise OptionError(
            f"{source!r} has an unmatched brace or $, or a bare %, and would break the table. "
            "Close it, or put a backslash before it."
        )
    return Latex(_TOKEN.sub(_plain_token, source) if text is None else text, [(source, True)])


def _plain_token(token: re.Match[str]) -> str:
    command, escaped, script, scripted = token.groups()
    if command:
        return "" if _STYLE.fullmatch(command) else _CHARACTERS.get(command, command)
    if escaped:
        return " " if escaped in ",;:\\" else "" if escaped in "!()" else escaped
    if script:
        return f"{script}({scripted})"
    return " " if token[0] == "~" else ""


def join(separator: str, texts: Iterable[str]) -> str:
    """As `str.join`, but keeps any LaTeX."""
    pieces = [piece for text in texts for piece in (separator, text)][1:]
    plain = "".join(pieces)
    if not any(isinstance(piece, Latex) for piece in pieces):
        return plain
    parts = (piece.parts if isinstance(piece, Latex) else [(piece, False)] for piece in pieces)
    return Latex(plain, [part for group in parts for part in group if part[0]])
