"""The named parts that a fit is split into: groups of regressors and effects, and the residual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hdfe_models.core.types import Floats, weighted
from hdfe_models.errors import OptionError, suggest
from hdfe_models.fits.base import Fit
from hdfe_models.formula.names import find
from hdfe_models.sample.columns import Column, linear_index
from hdfe_models.sample.engines import INTERCEPT

RESIDUAL, REGRESSORS = "residual", "regressors"


@dataclass
class Members:
    """What one named part consists of."""

    columns: list[int] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    explained: str | None = None  # plus this effect's fit on covariates
    unexplained: str | None = None  # less this one's


def assign(
    groups: Mapping[str, str | Sequence[str]] | None,
    columns: Mapping[int, Column],
    effects: Iterable[str],
    ignorable: Iterable[str] = (),
    by_term: bool = False,
) -> dict[str, Members]:
    """The user's groups, then what they leave: each effect alone, and the regressors together or by term."""
    parts: dict[str, Members] = {}
    effects, ignorable = list(effects), set(ignorable)
    spellings = {*effects, *ignorable, *(name for column in columns.values() for name in (column.name, column.term))}
    taken: set[int | str] = set()
    for title, names in (groups or {}).items():
        members = parts[title] = Members()
        for typed in [names] if isinstance(names, str) else names:
            name = find(typed.replace("^", ":"), spellings) or typed
            found = [position for position, column in columns.items() if name in (column.name, column.term)]
            if not found and name not in effects and name not in ignorable:
                known = dict.fromkeys([*(column.term for column in columns.values()), *effects])
                raise OptionError(
                    f"groups names {name!r}, which is not among the terms to split. {suggest(name, known)}"
                )
            items: list[int | str] = [*found] or ([name] if name in effects else [])
            if taken.intersection(items):
                raise OptionError(f"{name!r} is in two groups. Put it in one.")
            taken.update(items)
            members.columns += found
            members.effects += [name] if items and not found else []
    rest: dict[str, Members] = {}
    for position, column in columns.items():
        if position not in taken:
            title = column.term if by_term else f"other {REGRESSORS}" if groups else REGRESSORS
            rest.setdefault(title, Members()).columns.append(position)
    for name in effects:
        if name not in taken:
            rest.setdefault(name, Members()).effects.append(name)
    if clash := parts.keys() & {*rest, RESIDUAL} or rest.keys() & {RESIDUAL}:
        raise OptionError(f"The name {clash.pop()!r} is taken by another part. Choose another name in groups=.")
    return parts | rest


def parts_of(fit: Fit, groups: Mapping[str, str | Sequence[str]] | None) -> dict[str, Members]:
    columns = {position: column for position, column in enumerate(fit.columns) if column.name != INTERCEPT}
    return assign(
        groups, columns, fit.terms, (name for column in fit.explanatory for name in (column.name, column.term))
    )


class RowValues:
    """The parts by row, built for any stretch of rows, so that a large sample never holds them all."""

    def __init__(self, fit: Fit, parts: Mapping[str, Members], explained: Mapping[str, Floats]) -> None:
        self._fit, self._parts, self._explained, self._effects = fit, list(parts.values()), explained, fit.effects
        columns, params = fit.columns, fit.estimate.params
        self._indices = [
            linear_index([columns[position] for position in members.columns], params[members.columns], fit.sample.size)
            if members.columns
            else None
            for members in self._parts
        ]

    def __call__(self, rows: slice = slice(None)) -> Floats:
        """The residual comes last."""
        residual = self._fit.estimate.residual[rows]
        values = np.zeros((len(self._parts) + 1, len(residual)))
        for part, members, index in zip(values, self._parts, self._indices, strict=False):
            if index is not None:
                part += index[rows]
            for name in members.effects:
                term = self._fit.terms[name]
                part += weighted(
                    self._effects[name].take(term.groups.codes[rows]),
                    None if term.values is None else term.values[rows],
                )
            if members.explained:
                part += self._explained[members.explained][rows]
            if members.unexplained:
                part -= self._explained[members.unexplained][rows]
        values[-1] = residual
        return values
