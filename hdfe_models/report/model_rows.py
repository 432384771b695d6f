"""The rows of a regression table, with one cell per model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_models.errors import OptionError, check_choice
from hdfe_models.formula.names import Identity, identity, pieces, term_identity, variable_identity
from hdfe_models.report import numbers
from hdfe_models.report.grid import INDENT, Row, by_column
from hdfe_models.report.labels import CORRECTION_LABELS, METHODS, STATISTICS, covariance_label, statistic
from hdfe_models.report.markup import join
from hdfe_models.report.numbers import Cell, Number, alike, fixed, number
from hdfe_models.report.prose import TIMES, Labeller
from hdfe_models.report.record import OUTCOME_MEAN, WEIGHT_TITLES, Record

_Term = frozenset[tuple[str, bool]]  # each variable, and whether it is a category

_TITLES = STATISTICS | {OUTCOME_MEAN: "Mean of outcome"}
_LIKELIHOODS = ("llf", "aic", "bic")
STATISTIC_NAMES = ("nobs", "variances", "tests", *_TITLES)


@dataclass(frozen=True, kw_only=True)
class Style:
    label_of: Labeller
    errors: str | None
    alpha: float
    star_levels: Sequence[float]
    digits: int


def coefficient_rows(records: Sequence[Record], rows: Mapping[str, list[str]], style: Style) -> list[Row]:
    tables = [dict(zip(record.names, record.coefficients(style.alpha).itertuples(), strict=True)) for record in records]
    lines: list[Row] = []
    for title, candidates in rows.items():
        pairs: list[tuple[Cell, Cell]] = []
        for estimates in tables:
            present = [name for name in candidates if name in estimates]
            if len(present) > 1:
                raise OptionError(f"rename gives {' and '.join(present)} of one model the same name. Keep them apart.")
            pairs.append(_estimate_cells(estimates[present[0]], style) if present else ("", ""))
        if any(upper for upper, _ in pairs):
            lines.append([style.label_of(title), *(upper for upper, _ in pairs)])
            lines += [["", *(lower for _, lower in pairs)]] if style.errors else []
    return lines


def _estimate_cells(row: Any, style: Style) -> tuple[Cell, Cell]:
    estimate, error, low, high = alike([row.estimate, row.se, row.low, row.high], row.se, style.digits)
    below = {"se": f"({error})", "t": f"({fixed(row.t, 2)})", "p": f"({fixed(row.p, 3)})", "ci": f"[{low}, {high}]"}
    lower = "(n/a)" if math.isnan(row.se) else Number(below[style.errors or "se"])
    return Number(estimate, numbers.stars(row.p, style.star_levels)), lower


def hidden_dummies(records: Sequence[Record], shown: set[str], label_of: Labeller) -> dict[str, list[str]]:
    """A title for each categorical term that is hidden under some coding, and its coefficients in all models."""
    terms: dict[_Term, list[str]] = {}
    for name in dict.fromkeys(name for record in records for name in record.names):
        terms.setdefault(_term_of(name), []).append(name)
    titles: dict[str, list[str]] = {}
    for names in terms.values():
        factors = list(pieces(names[0]))
        by_coding: dict[frozenset[str], list[str]] = {}
        for name in names:
            by_coding.setdefault(term_identity(name), []).append(name)
        if any(map(shown.isdisjoint, by_coding.values())) and any(level is not None for _, level in factors):
            kind = " dummies" if all(level is not None for _, level in factors) else " interactions"
            title = join(TIMES, (_variable(factor, label_of) for factor, _ in factors)) + kind
            titles.setdefault(title, []).extend(names)
    return titles


def _term_of(name: str) -> _Term:
    return frozenset((variable_identity(factor), level is not None) for factor, level in pieces(name))


def _variable(factor: str, label_of: Labeller) -> str:
    label = label_of(factor)
    is_coded = label == factor and factor.startswith("C(")
    return factor[2:-1].split(",")[0] if is_coded and "(" not in factor[2:].split(",")[0] else label


def indicator_rows(records: Sequence[Record], indicators: Mapping[str, list[str]]) -> list[Row]:
    """A model that absorbs a term's dummies has them too."""

    def has(record: Record, names: list[str]) -> bool:
        fixed_effects = (effect.name for effect in record.effects if not effect.random and "[" not in effect.name)
        absorbed = {frozenset((variable, True) for variable, _ in _term_of(name)) for name in fixed_effects}
        is_absorbed = bool(names) and set(map(_term_of, names)) <= absorbed
        return is_absorbed or not set(names).isdisjoint(record.names)

    return [
        [title, *("Yes" if has(record, names) else "No" for record in records)] for title, names in indicators.items()
    ]


def effect_rows(records: Sequence[Record], label_of: Labeller) -> list[Row]:
    spellings: dict[Identity, str] = {}
    columns = [
        {spellings.setdefault(identity(effect.name), effect.name): effect for effect in record.effects}
        for record in records
    ]
    rows: list[Row] = []
    for name in spellings.values():
        effects = [column.get(name) for column in columns]
        kinds = ["" if effect is None else "Random" if effect.random else "Fixed" for effect in effects]
        rows.append([_effect_title(name, label_of), *kinds])
        rows.append(
            [INDENT + "Levels", *("" if effect is None else numbers.count(effect.levels) for effect in effects)]
        )
    return rows


def _effect_title(name: str, label_of: Labeller) -> str:
    """The brackets of `job[tenure]` hold a slope, not a level."""
    label, slope = label_of(name), list(pieces(name))[-1][1]
    if slope is None or not label.endswith(f" = {slope}"):
        return label
    return join(TIMES, [label_of(name.removesuffix(f"[{slope}]")), label_of(slope)])


def labelled_covariance(record: Record, label_of: Labeller) -> str:
    clusters, plain = record.covariance.clusters, covariance_label(record.covariance)
    names = " and ".join(clusters)
    if not clusters or f"by {names}" not in plain:
        return plain
    before, _, after = plain.partition(f"by {names}")
    return before + "by " + join(" and ", map(label_of, clusters)) + after


def weights_of(record: Record, label_of: Labeller) -> str:
    """From the record's notes, which have named the weights since the first file format."""
    described = []
    for title, suffix in zip(WEIGHT_TITLES, ("", " (frequency)"), strict=True):
        for note in record.notes:
            if note.startswith(f"{title}: "):
                name = note.removeprefix(f"{title}: ").removesuffix(".")
                described.append(("Yes" if name == "given" else label_of(name)) + suffix)
    return join(", ", described)


def design_rows(records: Sequence[Record], everywhere: Sequence[Record], label_of: Labeller) -> list[Row]:
    """`everywhere` has the models of all panels, which decide the rows that are needed."""

    def method(record: Record) -> str:
        return METHODS.get(record.method, (record.method,))[0]

    def errors(record: Record) -> str:
        text = labelled_covariance(record, label_of)
        is_plainly_clustered = record.covariance.clusters and text.startswith("clustered by ")
        if is_plainly_clustered and text.endswith(label_of(list(record.covariance.clusters)[-1])):
            return "by " + join(" and ", map(label_of, record.covariance.clusters))
        return text

    rows: list[Row] = []
    if {method(record) for record in everywhere} != {"OLS"}:
        rows.append(["Estimator", *map(method, records)])
    if any(record.correction for record in everywhere):
        rows.append(["Bias correction", *(CORRECTION_LABELS.get(each.correction or "", "None") for each in records)])
    if any(weights_of(record, label_of) for record in everywhere):
        rows.append(["Weights", *(weights_of(record, label_of) or "None" for record in records)])
    if len({covariance_label(record.covariance) for record in everywhere}) > 1:
        rows.append(["Standard errors", *map(errors, records)])
    return rows


def extra_row(title: str, values: Sequence[Any], columns: int, digits: int) -> Row:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != columns:
        raise OptionError(f"The extra row {title!r} needs one value for each of the {columns} columns.")
    cells = (number(float(value), digits) if isinstance(value, float | np.floating) else value for value in values)
    return [str(title), *(cell if isinstance(cell, Number) else "" if cell is None else str(cell) for cell in cells)]


def statistic_rows(records: Sequence[Record], name: str, style: Style) -> list[Row]:
    check_choice("stats", name, STATISTIC_NAMES)
    return by_column([_statistic_cells(record, name, style) for record in records])


def _statistic_cells(record: Record, name: str, style: Style) -> dict[str, Cell]:
    if name == "nobs":
        return {"Observations": statistic(name, record.nobs)}
    if name == "variances":
        frame = record.frames.get("variance_components")
        variances = {} if frame is None else frame["variance"].to_dict()
        return {"Var(" + style.label_of(part) + ")": number(value, style.digits) for part, value in variances.items()}
    if name == "tests":
        return _test_cells(record, style.label_of)
    value = _value(record, name)
    if value is None or (name == "rsquared_within" and not record.names):
        return {}
    return {_TITLES[name]: statistic(name, value, style.digits)._replace(centred=name in _LIKELIHOODS)}


def _test_cells(record: Record, label_of: Labeller) -> dict[str, Cell]:
    cells: dict[str, Cell] = {}
    for key, test in record.tests.items():
        variable, title = key.partition(":")[2], test.name
        if variable and title.endswith(f"({variable})"):
            title = title.removesuffix(f"{variable})") + label_of(variable) + ")"
        if key == "likelihood_ratio":
            continue
        if test.df_denom and key != "mover_stayer":
            cells[title] = Number(fixed(test.statistic, 1), centred=abs(test.statistic) >= 1000)
        else:
            cells[title + ", p"] = Number(fixed(test.pvalue, 3))
    return cells


def _value(record: Record, name: str) -> float | None:
    statistics = record.statistics
    if name in statistics or name not in ("aic", "bic") or "llf" not in statistics or record.method not in METHODS:
        return statistics.get(name)
    parameters = record.nobs - record.df_resid + statistics.get("variance_parameters", 0)
    return -2 * statistics["llf"] + (2 if name == "aic" else math.log(record.nobs)) * parameters
