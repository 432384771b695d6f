"""Terms as sets of factors, and the algebra of + - * / : ** that builds lists of them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from hdfe_models.errors import FormulaError
from hdfe_models.formula.factor import Factor, read_factor
from hdfe_models.formula.scan import blank_quotes, closers, pointing, shortened

MOST_TERMS, MOST_FACTORS = 10_000, 20
_OPERATOR = re.compile(r"\*\*|[-+*/:]|%in%|(?<![\w.])in(?=\s+[^-+*/:)\s])")
_LAG_RANGE = re.compile(r"([LFD])\((.+),\s*(-?\d{1,9})\s*:\s*(-?\d{1,9})\s*\)", re.DOTALL)
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")


@dataclass(frozen=True)
class Term:
    """A product of factors. Their order shows in names, and counts for nothing else."""

    members: frozenset[Factor]
    factors: tuple[Factor, ...] = field(compare=False)
    scale: float = field(default=1.0, compare=False)

    @classmethod
    def of(cls, *factors: Factor, scale: float = 1.0) -> "Term":
        return cls(frozenset(factors), tuple(dict.fromkeys(factors)), scale)

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors) or "1"


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The outcome, the regressors, the endogenous terms or the instruments."""

    terms: tuple[Term, ...]  # as typed, without the constant
    constant: bool | None = None  # whether it was listed or removed; None if neither
    implied: frozenset[Term] = frozenset()  # not listed themselves, as x is not in z*x
    squared: tuple[Factor, ...] = ()  # multiplied by themselves, which leaves a set of factors as it is

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term.factors))


_CONSTANT = Term.of()
_Listed = dict[Term, bool]  # an ordered set, and whether each term was listed rather than implied


def read_terms(text: str) -> Terms:
    reader = _Reader(text)
    listed = reader.sum()
    if reader.ahead:
        raise reader.error(f"Expected '+' before {reader.ahead!r}.")
    return Terms(
        terms=tuple(term for term in listed if term.factors),
        constant=True if _CONSTANT in listed else reader.constant,
        implied=frozenset(term for term, is_listed in listed.items() if not is_listed),
        squared=tuple(reader.squared),
    )


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    """Operators, brackets that group terms, and the factors between them."""
    blanked, closer, position = blank_quotes(text), closers(text), 0
    while position < len(text):
        start, character = position, blanked[position]
        is_group = character == "(" and not blanked.startswith((".", "["), closer[position] + 1)
        if operator := _OPERATOR.match(blanked, position):
            position = operator.end()
        elif is_group or character == ")" or character.isspace():
            position += 1
        else:
            while position < len(text) and blanked[position] != ")" and not _OPERATOR.match(blanked, position):
                position = closer.get(position, position) + 1
        if not character.isspace():
            yield start, text[start:position].strip()


class _Reader:
    """Recursive descent, with the precedence of R, patsy and formulaic."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, _tokens(text)
        self._factors: dict[str, Factor] = {}
        self.constant: bool | None = None
        self.squared: dict[Factor, None] = {}
        self._position, self.ahead = next(self._tokens, (0, ""))

    def _take(self) -> str:
        token = self.ahead
        self._position, self.ahead = next(self._tokens, (len(self._text), ""))
        return token

    def error(self, message: str) -> FormulaError:
        return pointing(message, self._text, self._position)

    def sum(self) -> _Listed:
        total: _Listed = {}
        while True:
            adds = True
            while self.ahead in ("+", "-"):
                adds ^= self._take() == "-"
            if self.ahead == "0":
                self._take()
                adds, terms = not adds, {_CONSTANT: True}
            else:
                terms = self._product()
            for term, is_listed in terms.items():
                if term.scale != 1 and not term.factors:
                    raise self._arithmetic()
                if adds:
                    total[term] = is_listed or total.get(term, False)
                else:
                    total.pop(term, None)
            if not adds and _CONSTANT in terms:
                self.constant = False
            self._check_count(len(total))
            if self.ahead not in ("+", "-"):
                return total

    def _product(self) -> _Listed:
        left = self._interaction()
        while self.ahead in ("*", "/", "in", "%in%"):
            operator, right = self._take(), self._interaction()
            if any(term.scale != 1 and not term.factors for term in chain(left, right)):
                raise self._arithmetic()
            if operator == "*":
                margins, crossed = [*left, *right], self._crossed(left, right)
            else:
                parents, nested = (left, right) if operator == "/" else (right, left)
                common = Term.of(*(factor for term in parents for factor in term.factors))
                margins, crossed = [*parents], self._crossed([common], nested)
            left = dict.fromkeys(margins, False) | dict.fromkeys(crossed, False)
            self._check_count(len(left))
        return left

    def _interaction(self) -> _Listed:
        left = self._power()
        while self.ahead == ":":
            self._take()
            left = dict.fromkeys(self._crossed(left, self._power()), True)
        return left

    def _power(self) -> _Listed:
        base = power = self._atom()
        if self.ahead != "**":
            return base
        self._take()
        if not self.ahead.isdecimal() or len(self.ahead) > 9 or not int(self.ahead):
            raise self.error("After a group of terms, ** takes the highest order of interaction, such as 2.")
        for _ in range(min(int(self._take()), len(base)) - 1):
            power = dict.fromkeys([*power, *self._crossed(power, base, squares_are_meant=False)], False)
        return power

    def _atom(self) -> _Listed:
        if self.ahead in ("", ")", "+", "-", "*", "**", "/", ":"):
            raise self.error("An operator has no term beside it. Remove it, or add the term.")
        token = self._take()
        if token == "(":
            inside = self.sum()
            if self.ahead != ")":
                raise self.error(f"Expected '+' before {self.ahead!r}.")
            self._take()
            return inside
        if _NUMBER.fullmatch(token):
            return {Term.of(scale=float(token)): True}
        if token == ".":
            raise FormulaError("'.' for all other columns is not supported. List the regressors.")
        texts = [token]
        if (lags := _LAG_RANGE.fullmatch(token)) and closers(token)[1] == len(token) - 1:
            first, last = int(lags[3]), int(lags[4])
            self._check_count(abs(last - first) + 1)
            step = 1 if last >= first else -1
            texts = [f"{lags[1]}({lags[2]}, {periods})" for periods in range(first, last + step, step)]
        for text in texts:
            if text not in self._factors:
                self._factors[text] = read_factor(text)
        return {Term.of(self._factors[text]): True for text in texts}

    def _crossed(self, left: Iterable[Term], right: Iterable[Term], squares_are_meant: bool = True) -> list[Term]:
        crossed: dict[Term, None] = {}
        others = list(right)
        for one in left:
            for two in others:
                if squares_are_meant:
                    self.squared |= dict.fromkeys(one.members & two.members)
                term = Term.of(*one.factors, *two.factors, scale=one.scale * two.scale)
                if len(term.factors) > MOST_FACTORS:
                    raise FormulaError(f"{shortened(term.text)} has over {MOST_FACTORS} factors. Make it a column.")
                crossed[term] = None
            self._check_count(len(crossed))
        return list(crossed)

    def _check_count(self, count: int) -> None:
        if count > MOST_TERMS:
            raise FormulaError(
                f"{shortened(self._text)!r} expands to over {MOST_TERMS:,} terms, which is the limit. "
                "For low-order interactions only, write (a + b + c)**2."
            )

    def _arithmetic(self) -> FormulaError:
        return self.error("Among terms, + - * and / are not arithmetic. Wrap a calculation in I(), as in I(x / 100).")
