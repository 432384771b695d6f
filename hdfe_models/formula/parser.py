"""The grammar of `outcome ~ regressors + [endogenous ~ instruments] | effects`."""

import re
from collections import Counter
from dataclasses import replace
from functools import lru_cache

from hdfe_models.errors import FormulaError, InputTypeError
from hdfe_models.formula.scan import (
    blank_quotes,
    call_arguments,
    check_length,
    closers,
    column_name,
    enclosures,
    is_python,
    pointing,
    split,
)
from hdfe_models.formula.spec import Censoring, Effect, Formula
from hdfe_models.formula.stepwise import reject_steps
from hdfe_models.formula.terms import Terms, read_terms

_SHAPE = "Write it as 'lnw ~ age + tenure | worker + firm'."
_WRAPPERS = ("censored", "poisson")


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputTypeError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    check_length(text)
    return _parse(" ".join(filter(None, map(str.strip, text.splitlines()))))


@lru_cache(maxsize=16)  # choosing the model's class and building the model each need it
def _parse(text: str) -> Formula:
    _reject_bars_in_parentheses(text)
    head, *tail = split(text, "|")
    sides = split(head, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"{text!r} needs an outcome, one '~' and regressors (1 for none) before any '|'. {_SHAPE}")
    regressors, instrumented = _take_bracket(sides[1])
    if tail and len(split(tail[-1], "~")) > 1:
        instrumented.append(tail.pop())
    if len(tail) > 1:
        raise FormulaError(
            f"{text!r} has too many '|' parts. Join the effects with '+', and give clusters to fit(cluster=...)."
        )
    outcome, censoring = _outcome(sides[0])
    endogenous, instruments, ordered = _instruments(instrumented)
    texts = {"outcome": outcome, "regressors": regressors, "endogenous": endogenous, "instruments": instruments}
    for part in texts.values():
        _check_terms(part or "")
    terms = {part: read_terms(typed) for part, typed in texts.items() if typed is not None}
    if len(terms["outcome"].terms) != 1:
        raise FormulaError(f"The outcome {outcome!r} must give one numeric column.")
    return Formula(
        text=text,
        outcome=outcome,
        regressors=regressors,
        terms=_apart(terms) if endogenous else terms,
        effects=_effects(tail[0]) if tail and tail[0] != "0" else (),
        endogenous=endogenous,
        instruments=instruments,
        ordered=ordered,
        censoring=censoring,
        wrapper=next((name for name in _WRAPPERS if call_arguments(sides[0], name) is not None), None),
    )


def unwrapped(formula: Formula) -> Formula:
    """With the wrapper's one argument as the outcome.

    `parse` leaves such a call whole, for registered classes that read it in their own way.
    """
    arguments = call_arguments(formula.outcome, formula.wrapper) if formula.wrapper else None
    if arguments is None:
        return formula
    outcome = arguments[0]
    if len(arguments) > 1 or not outcome or re.match(r"\w+\s*=(?!=)", outcome):
        raise FormulaError(
            f"{formula.wrapper}() takes the outcome alone, as in '{formula.wrapper}(y) ~ x | firm'. "
            "Give keywords to hm.model()."
        )
    if len(split(outcome, "+-*/:<>=%&|")) > 1:
        outcome = f"I({outcome})"
    terms = read_terms(outcome)
    if len(terms.terms) != 1:
        raise FormulaError(f"The outcome {outcome!r} must give one numeric column.")
    return replace(formula, outcome=outcome, terms=formula.terms | {"outcome": terms})


def _apart(parts: dict[str, Terms]) -> dict[str, Terms]:
    """Give each term one role. A product such as z*x may repeat a regressor, which stays exogenous."""
    exogenous, parts = set(parts["regressors"]), dict(parts)
    for part in ("endogenous", "instruments"):
        terms = parts[part]
        parts[part] = replace(
            terms, terms=tuple(term for term in terms if not (term in exogenous and term in terms.implied))
        )
    roles = Counter(term for part in ("regressors", "endogenous", "instruments") for term in parts[part])
    if repeated := [term.text for term, count in roles.items() if count > 1]:
        raise FormulaError(
            f"{', '.join(repeated)} stands in more than one of the regressors, the endogenous terms and the "
            "instruments. List each once; exogenous regressors serve as their own instruments."
        )
    if not parts["endogenous"].terms:
        raise FormulaError("The brackets name no endogenous term. Write [d ~ z1 + z2].")
    return parts


def parse_grouping(text: str) -> tuple[str, ...] | None:
    """The columns of `a`, `a:b` or `a^b`, or None for any other text."""
    names = [column_name(part) for part in split(text, ":^")]
    return None if None in names else tuple(dict.fromkeys(name for name in names if name))


def _reject_bars_in_parentheses(text: str) -> None:
    for position, character, inside in enclosures(text):
        if character == "|" and inside and not is_python(inside):
            slopes = text[:position].rpartition("(")[2].strip()
            group = re.match(r"[|\s]*([^)\]]*)", text[position:])
            levels = [name.strip() for name in (group[1] if group else "group").split("/")]
            effects = " + ".join(f"re({':'.join(levels[: depth + 1])})" for depth in range(len(levels)))
            advice = f"A random effect is written behind the bar, as in 'y ~ x | {effects}'."
            if slopes != "1":
                advice += f" There are no random slopes; a fixed slope per level is written {levels[0]}[x]."
            raise pointing(advice, text, position)


def _check_terms(text: str) -> None:
    """Catch what the engines would silently read as something else."""
    blanked, opener = blank_quotes(text), {stop: start for start, stop in closers(text).items()}
    for position, character, inside in enclosures(text):
        power = blanked.startswith("**", position) and not is_python(inside)
        if character == "^" or (power and not _follows_group(blanked, position, opener)):
            base = re.search(r"(`[^`]*`|[\w.]+(\([^()]*\))?)\s*$", text[max(position - 200, 0) : position])
            exponent = re.match(r"[*^\s]+([\d.]*)", text[position:])
            fix = f"I({base[1] if base else 'x'}**{(exponent and exponent[1]) or 2})"
            raise pointing(f"This is not a power in a formula. Write {fix}.", text, position)
    if misplaced := re.search(r"(?<![\w.])(re|censored|ordered)\s*\(", blanked):
        place = {
            "re": "behind the bar: 'y ~ x | re(firm)'",
            "censored": "around the whole outcome: 'censored(y, upper=cap) ~ x'",
            "ordered": "around the one endogenous variable: '[ordered(school) ~ z]'",
        }
        raise pointing(f"{misplaced[1]}() belongs {place[misplaced[1]]}.", text, misplaced.start())


def _follows_group(blanked: str, position: int, opener: dict[int, int]) -> bool:
    """`(a + b)**2` asks for all interactions."""
    while position and blanked[position - 1].isspace():
        position -= 1
    start = opener.get(position - 1)
    if start is None or blanked[start] != "(" or re.match(r"[\w.]", blanked[max(start - 1, 0) : start]):
        return False
    return "+" in blanked[start:position]


def _take_bracket(text: str) -> tuple[str, list[str]]:
    plain, brackets = [], []
    for term in split(text, "+"):
        if term.startswith("["):
            end = closers(term)[0]
            brackets.append(term[1:end])
            rest = term[end + 1 :].strip()
            if rest and not rest.startswith("-"):
                raise FormulaError(f"{term!r}: put interactions inside the brackets, as in [d + d:x ~ z + z:x].")
            plain += [rest] if rest else []
        elif term:
            plain.append(term)
        else:
            raise FormulaError(f"{text!r} has a '+' with no term beside it. Remove it.")
    return " + ".join(plain) or "1", brackets


def _instruments(parts: list[str]) -> tuple[str | None, str | None, bool]:
    if not parts:
        return None, None, False
    sides = split(parts[0], "~")
    if len(parts) > 1 or len(sides) != 2 or not all(sides):
        raise FormulaError("Give the instruments once, as [d1 + d2 ~ z1 + z2].")
    ordered = call_arguments(sides[0], "ordered")
    if ordered is not None and (len(ordered) != 1 or not ordered[0]):
        raise FormulaError("ordered() takes one variable, as in [ordered(school) ~ father + mother].")
    return (ordered[0] if ordered else sides[0]), sides[1], ordered is not None


def _outcome(text: str) -> tuple[str, Censoring | None]:
    arguments = call_arguments(text, "censored")
    if arguments is None:
        if len(split(text, "+-*/:")) > 1:
            raise FormulaError(
                f"The outcome must be one term. For several outcomes, use hm.fit_many; for arithmetic, write I({text})."
            )
        return text, None
    usage = "Write censored(y, lower=floor, upper=cap), with one limit or both, each a number or a column."
    limits: dict[str, str | None] = {}
    for argument in arguments[1:]:
        match = re.fullmatch(r"(lower|upper)\s*=\s*(.+)", argument)
        if match is None or match[1] in limits:
            raise FormulaError(f"Cannot read {argument!r} in {text!r}. {usage}")
        limits[match[1]] = None if match[2] == "None" else match[2]
    if not arguments[0] or not any(limits.values()):
        raise FormulaError(f"{text!r} needs an outcome and a limit. {usage}")
    return arguments[0], Censoring(limits.get("lower"), limits.get("upper"))


def _effects(text: str) -> tuple[Effect, ...]:
    effects: dict[tuple[frozenset[str], str | None], Effect] = {}
    for term in split(text, "+"):
        for effect in _effect(term):
            earlier = effects.setdefault((frozenset(effect.factors), effect.slope), effect)
            if earlier.random != effect.random:
                raise FormulaError(f"{effect.name!r} is given as both fixed and random. Keep one of the two.")
    return tuple(effects.values())


def _effect(term: str) -> list[Effect]:
    random = call_arguments(term, "re")
    if random and len(levels := split(random[0], "/")) > 1:
        nested = " + ".join(f"re({':'.join(levels[: depth + 1])})" for depth in range(len(levels)))
        raise FormulaError(f"Write the nested effects {term} as {nested}.")
    body = ",".join(random) if random else term
    opening = blank_quotes(body).find("[")
    factors = parse_grouping(body[:opening] if opening > 0 and body.endswith("]") else body)
    if factors is None:
        reject_steps(term)
        raise FormulaError(
            f"Cannot read the effect {term!r}. Behind the bar, write column names without C(): "
            "firm, worker:firm, job[share], job[[share]] or re(worker). Put odd names in backticks."
        )
    if opening < 0:
        return [Effect(factors, random=bool(random))]
    if random:
        raise FormulaError(f"{term!r}: random slopes are not supported. Use a fixed slope, {body}, or drop the slope.")
    inner = body[opening + 1 : -1].strip()
    alone = inner.startswith("[") and inner.endswith("]")
    slopes = split(inner[1:-1] if alone else inner, ",+")
    if not all(slopes):
        raise FormulaError(f"{term!r} names no slope variable. Write job[share].")
    for slope in slopes:
        _check_terms(slope)
    return ([] if alone else [Effect(factors)]) + [Effect(factors, slope) for slope in slopes]
