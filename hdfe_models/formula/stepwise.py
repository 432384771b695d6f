"""One text that stands for several formulas: several outcomes, and sw, csw, sw0 and csw0 as in fixest."""

import itertools
import math
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

from hdfe_models.errors import FormulaError, InputTypeError
from hdfe_models.formula.scan import (
    blank_quotes,
    call_arguments,
    check_length,
    closers,
    enclosures,
    is_python,
    pointing,
    split,
)

MOST_MODELS = 1000
_CALL = re.compile(r"(?<![\w.])(c?sw0?)\s*\(")
_GAP = "\0"  # where a step chose nothing
_CLOSING_GAPS = [
    (rf"\s*\+\s*{_GAP}", ""),
    (rf"{_GAP}(\s*\+\s*|\s*(?=-))", ""),
    (rf"\s*\|\s*{_GAP}", ""),
    (_GAP, "1"),
]


@dataclass(frozen=True, kw_only=True)
class Variant:
    """A formula or a piece of one, and what sets it apart from its fellows."""

    text: str
    label: str


@dataclass(frozen=True, kw_only=True)
class _Step:
    start: int
    stop: int
    choices: list[Variant]


def variants(text: str) -> list[Variant]:
    """The distinct formulas, with the rightmost step changing fastest."""
    if not isinstance(text, str):
        raise InputTypeError(f"The formula must be a string, not {type(text).__name__}, as in 'y ~ x + csw(a, b) | i'.")
    check_length(text)
    text = " ".join(filter(None, map(str.strip, text.splitlines())))
    left, *right = split(text, "~")
    if not right:
        raise FormulaError(f"{text!r} needs outcomes, one '~' and regressors, as in 'y1 + y2 ~ x + csw(a, b) | i'.")
    listed = call_arguments(left, "c") or split(left, "+")
    if not all(listed):
        raise FormulaError(f"An outcome is missing in {left!r}. Write 'y1 + y2 ~ x'.")
    outcomes = [variant.text for outcome in listed for variant in _expanded(outcome, is_outcome=True)]
    models = _expanded(text[len(left) :].strip())
    check_number(len(outcomes) * len(models))
    labels: dict[str, str] = {}
    for outcome, model in itertools.product(outcomes, models):
        label = ", ".join(filter(None, [outcome if len(outcomes) > 1 else "", model.label]))
        labels.setdefault(f"{outcome} {model.text}", label)
    are_distinct = len(set(labels.values())) == len(labels)
    return [Variant(text=formula, label=label if are_distinct else formula) for formula, label in labels.items()]


def check_number(models: int) -> None:
    if models > MOST_MODELS:
        raise FormulaError(
            f"That would be {models:,} models, above the limit of {MOST_MODELS:,}: outcomes, steps and the values of "
            "split= multiply. Ask for fewer in one call."
        )


def reject_steps(text: str, defined: Container[str] = ()) -> None:
    """For a caller that fits one model. The user may have `defined` a function of the same name."""
    if call := next((call for call in _CALL.finditer(blank_quotes(text)) if call[1] not in defined), None):
        raise pointing(f"{call[1]}() asks for several models. Use hm.fit_many(formula, data).", text, call.start())


def _expanded(text: str, is_outcome: bool = False) -> list[Variant]:
    steps = list(_steps(text, is_outcome))
    check_number(math.prod(len(step.choices) for step in steps))
    return [
        Variant(
            text=_filled(text, steps, chosen),
            label=", ".join(choice.label for step, choice in zip(steps, chosen, strict=True) if len(step.choices) > 1),
        )
        for chosen in itertools.product(*(step.choices for step in steps))
    ]


def _filled(text: str, steps: Sequence[_Step], chosen: Sequence[Variant]) -> str:
    for step, choice in reversed(list(zip(steps, chosen, strict=True))):
        text = text[: step.start] + choice.text + text[step.stop :]
    for pattern, replacement in _CLOSING_GAPS:
        text = re.sub(pattern, replacement, text)
    return text


def _steps(text: str, is_outcome: bool) -> Iterator[_Step]:
    blanked, closer = blank_quotes(text), closers(text)
    in_code = [is_python(inside) for _, _, inside in enclosures(text)]
    stop = 0
    for call in _CALL.finditer(blanked):
        name, start = call[1], call.start()
        if start < stop:
            raise pointing("One step cannot stand inside another. List each choice in the outer one.", text, start)
        stop = closer[call.end() - 1] + 1
        arguments = split(text[call.end() : stop - 1], ",")
        if not all(arguments):
            raise pointing(f"{name}() has an empty choice. Write {name}(a, b).", text, start)
        check_number(len(arguments))
        if name != "sw" and (in_code[start] or is_outcome):
            raise pointing(f"{name}() adds terms. In an outcome or inside a function, use sw().", text, start)
        before, after = blanked[:start].rstrip()[-1:], blanked[stop:].lstrip()[:1]
        stands_alone = before in "~+|[" and after in "+-|~]" and not in_code[start]
        if name.endswith("0") and not stands_alone:
            raise pointing(f"{name}() must be a term of its own. Write {name}(a:x, b:x).", text, start)
        is_argument = in_code[start] and before in "(,=" and after in "),"
        yield _Step(start=start, stop=stop, choices=_choices(name, arguments, stands_alone or is_argument))


def _choices(name: str, arguments: list[str], stands_alone: bool) -> list[Variant]:
    choices = [Variant(text=_GAP, label="none")] if name.endswith("0") else []
    for position, argument in enumerate(arguments):
        adds = name.startswith("c") and position > 0
        text = " + ".join(arguments[: position + 1]) if adds else argument
        needs_brackets = not stands_alone and len(split(text, "+-*/%<>=&")) > 1
        choices.append(Variant(text=f"({text})" if needs_brackets else text, label=f"+ {argument}" if adds else text))
    return choices
