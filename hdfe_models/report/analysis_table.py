"""Decompositions and descriptions side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hdfe_models.errors import OptionError, check_choice
from hdfe_models.report.estimates import Estimate, Labeller, Title, errors_note, shared_decimals
from hdfe_models.report.grid import Grid, Header, runs
from hdfe_models.report.markup import join
from hdfe_models.report.numbers import Cell
from hdfe_models.report.table import Table

Section = Mapping[Title, Estimate | Cell]


@dataclass(frozen=True, kw_only=True)
class Column:
    sections: Mapping[str, Section]
    headings: Sequence[Title] = ()  # under the item's name, from the top down
    is_spread: bool = False  # goes with the errors


@dataclass(frozen=True, kw_only=True)
class Block:
    """What one item adds to a table."""

    columns: Sequence[Column]
    over: Sequence[Title] = ()  # headings above its name
    on_request: Sequence[str] = ()  # the sections that only `stats` shows
    definitions: Mapping[str, Title] = field(default_factory=dict)  # notes by section, naming only the outcome
    errors_are: Title | None = None  # as in "clustered by firm"
    notes: Sequence[Title] = ()
    last: Sequence[Title] = ()  # rows that close their section, whatever other items add


def analysis_table(
    items: list[Any],
    names: list[str] | None,
    *,
    digits: int,
    errors: str | None,
    alpha: float,
    label_of: Labeller,
    caption: str | None,
    label: str | None,
    notes: Sequence[str],
    stats: Sequence[str] | None = None,
) -> Table:
    if len({type(item) for item in items}) > 1:
        raise OptionError("One table takes one kind of decomposition. Make a table for each kind.")
    blocks = [item._table_column(digits) for item in items]
    if names is None and (len(blocks) > 1 or not any(column.headings for column in blocks[0].columns)):
        names = [f"({position})" for position in range(1, len(blocks) + 1)]
    grid, standard = lay_out(blocks, names, digits=digits, errors=errors, alpha=alpha, label_of=label_of, stats=stats)
    return Table([grid], caption, label, [*standard, *notes])


def lay_out(
    blocks: Sequence[Block],
    names: Sequence[str] | None,
    *,
    digits: int,
    errors: str | None,
    alpha: float,
    label_of: Labeller,
    stats: Sequence[str] | None = None,
) -> tuple[Grid, list[str]]:
    """The grid and its notes."""
    by_block = [[column for column in block.columns if errors or not column.is_spread] for block in blocks]
    columns = [column for shown in by_block for column in shown]
    known = list(dict.fromkeys(name for column in columns for name in column.sections))
    for name in stats or ():
        check_choice("stats", name, known)
    chosen = [name for name in known if name not in blocks[0].on_request] if stats is None else list(stats)
    last = {title for block in blocks for title in block.last}
    sections: list[list[list[Cell]]] = []
    has_errors = False
    for name in chosen:
        cells = [column.sections.get(name, {}) for column in columns]
        sections.append([])
        for title in sorted(_merged_titles(cells), key=last.__contains__):
            upper, lower = _rows([section.get(title, "") for section in cells], digits, errors, alpha)
            sections[-1] += [[title.labelled(label_of), *upper], *([["", *lower]] if any(lower) else [])]
            has_errors |= any(lower)

    notes = [_errors_note(blocks, errors, alpha, label_of)] if errors and has_errors else []
    for name in chosen:
        definitions = list({block.definitions[name]: None for block in blocks if name in block.definitions})
        general = definitions[0].about("outcome") if len(definitions) > 1 else None
        notes += [(general or definition).labelled(label_of) for definition in definitions[:1]]
    notes += _notes(blocks, names, label_of, with_kinds=bool(errors and has_errors))
    headers = _headers(blocks, by_block, names, label_of)
    return Grid(headers, [section for section in sections if section], "l" + "c" * len(columns)), notes


def _merged_titles(sections: Sequence[Section]) -> list[Title]:
    """A row that earlier columns lack goes in after the one that precedes it in its own."""
    merged: list[Title] = []
    for section in sections:
        position = len(merged) if section.keys().isdisjoint(merged) else 0
        for title in section:
            if title in merged:
                position = max(position, merged.index(title) + 1)
            else:
                merged.insert(position, title)
                position += 1
    return merged


def _rows(
    entries: Sequence[Estimate | Cell], digits: int, errors: str | None, alpha: float
) -> tuple[list[Cell], list[Cell]]:
    decimals = iter(shared_decimals([entry for entry in entries if isinstance(entry, Estimate)], digits))
    pairs = [
        entry.cells(next(decimals), errors, alpha) if isinstance(entry, Estimate) else [entry, ""] for entry in entries
    ]
    return [upper for upper, _ in pairs], [lower for _, lower in pairs]


def _headers(
    blocks: Sequence[Block], by_block: Sequence[Sequence[Column]], names: Sequence[str] | None, label_of: Labeller
) -> list[Header]:
    def heading(titles: Sequence[Title], position: int) -> str:
        return titles[position].labelled(label_of) if position < len(titles) else ""

    headers: list[Header] = [
        runs([heading(block.over, position) for block, shown in zip(blocks, by_block, strict=True) for _ in shown])
        for position in range(max(len(block.over) for block in blocks))
    ]
    if names is not None:
        headers.append([(name, len(shown)) for name, shown in zip(names, by_block, strict=True)])
    for position in range(max(len(column.headings) for shown in by_block for column in shown)):
        headers.append(
            [run for shown in by_block for run in runs([heading(each.headings, position) for each in shown])]
        )
    return [[("", 1), *header] for header in headers]


def _errors_note(blocks: Sequence[Block], errors: str, alpha: float, label_of: Labeller) -> str:
    kinds = {block.errors_are for block in blocks if block.errors_are}
    kind = ", " + kinds.pop().labelled(label_of) if len(kinds) == 1 else ""
    return errors_note(errors, alpha) + kind + "."


def _notes(blocks: Sequence[Block], names: Sequence[str] | None, label_of: Labeller, with_kinds: bool) -> list[str]:
    """A paragraph of the notes on all columns, then one for each set of columns that has its own."""
    kinds_differ = with_kinds and len({block.errors_are for block in blocks if block.errors_are}) > 1
    holders: dict[Title, list[int]] = {}
    for position, block in enumerate(blocks):
        kind = [Title("Errors are {}.", block.errors_are)] if kinds_differ and block.errors_are else []
        for note in dict.fromkeys([*kind, *block.notes]):
            holders.setdefault(note, []).append(position)
    paragraphs: dict[str, list[str]] = {}
    for note, positions in holders.items():
        is_common = len(positions) == len(blocks)
        prefix = join(", ", [names[position] for position in positions]) + ": " if names and not is_common else ""
        paragraphs.setdefault(prefix, []).append(note.labelled(label_of))
    return [prefix + join(" ", paragraphs[prefix]) for prefix in sorted(paragraphs, key=bool)]
