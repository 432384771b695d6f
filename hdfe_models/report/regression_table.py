"""Several models side by side."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from hdfe_models.errors import OptionError, check_choice, check_count, suggest
from hdfe_models.formula.names import Identity, find, identity, term_identity
from hdfe_models.report import numbers
from hdfe_models.report.adapters import record_of
from hdfe_models.report.analysis_table import analysis_table
from hdfe_models.report.grid import Grid, Header, by_column, runs
from hdfe_models.report.labels import CORRECTION_LABELS, METHODS, STATISTICS, covariance_label, statistic
from hdfe_models.report.markup import Latex, join
from hdfe_models.report.numbers import Cell, Number, decimal, fixed, number
from hdfe_models.report.record import Record
from hdfe_models.report.table import Table

Pattern = str | re.Pattern[str]
_BELOW = {"se": "Standard errors in parentheses", "t": "t statistics in parentheses", "p": "p-values in parentheses"}
_DEFAULT_STATISTICS = (
    "nobs",
    "rsquared",
    "rsquared_within",
    "prsquared",
    "variances",
    "sigma",
    "censored_share",
    "tests",
)


def table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    groups: Mapping[str, int] | Sequence[str] | None = None,
    keep: Pattern | Sequence[Pattern] | None = None,
    drop: Pattern | Sequence[Pattern] | None = None,
    order: Pattern | Sequence[Pattern] | None = None,
    rename: Mapping[str, str] | None = None,
    labels: Mapping[str, str] | None = None,
    errors: str | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    stats: Sequence[str] | None = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """Set fitted models side by side.

    Parameters
    ----------
    results : list or dict
        Results from this package or from statsmodels. A dict's keys name the columns. Variance
        decompositions, or Gelbach decompositions, can be set side by side too.
    names : list of str, optional
        Column names, shown above the column numbers.
    groups : dict or list, optional
        Titles over several columns: ``{"Men": 2, "Women": 2}``, or one title per column.
    keep, drop, order : str, pattern or list, optional
        Coefficients to show, to hide, and to put first. Each is a coefficient, a whole term such as
        ``"C(year)"``, a name with ``*`` as a wildcard, or a compiled regular expression.
    rename : dict, optional
        New names for coefficients. Those given the same name share a row.
    labels : dict, optional
        Labels for variables, used for outcomes, effects and coefficients, also inside interactions.
    errors : {"se", "t", "p", "ci", None}
        What stands under each estimate.
    alpha : float
        One minus the level of the intervals.
    stars : bool or list of float
        Significance levels; True means 0.1, 0.05 and 0.01.
    digits : int
        Decimals. Small values get more, to keep their significant digits.
    stats : list of str, optional
        Statistics such as ``"nobs"``, ``"rsquared_adj"``, ``"llf"``, ``"aic"``, ``"variances"`` and
        ``"tests"``. By default, each model's usual ones.
    extra_rows : dict, optional
        Rows of your own, with one value per column.
    caption, label, notes : str, optional
        The label is for LaTeX's ``\\ref``. Notes may be a list.

    Returns
    -------
    Table

    Examples
    --------
    >>> import hdfe_models as hm
    >>> df = hm.simulate(workers=500, firms=30)
    >>> fits = [hm.model(f"lnw ~ tenure | {fe}", df).fit() for fe in ("worker", "worker + firm")]
    >>> latex = hm.table(fits, labels={"tenure": "Tenure (years)"}).as_latex()
    >>> "Tenure (years)" in latex
    True
    """
    check_choice("errors", errors, (*_BELOW, "ci", None))
    check_count("digits", digits, 0)
    check_alpha(alpha)
    items, names = _named(results, names)
    if all(hasattr(item, "_table_column") for item in items):
        return analysis_table(
            items,
            names,
            digits=digits,
            errors=errors,
            alpha=alpha,
            label_of=labeller(labels or {}),
            caption=caption,
            label=label,
            notes=_listed(notes),
        )
    records = [record_of(item) for item in items]
    levels = sorted((0.1, 0.05, 0.01) if stars is True else stars or (), reverse=True)
    label_of = labeller(labels or {})

    sections = [
        _coefficient_rows(records, select(records, keep, drop, order, rename), label_of, errors, alpha, levels, digits),
        _effect_rows(records, label_of),
        _design_rows(records, label_of)
        + [[str(title), *_extra_cells(title, values, records, digits)] for title, values in (extra_rows or {}).items()]
        + _statistic_rows(records, _DEFAULT_STATISTICS if stats is None else _listed(stats), label_of, digits),
    ]
    standard = []
    if errors:
        below = _BELOW.get(errors, f"{100 * (1 - alpha):g}% confidence intervals in brackets")
        kinds = {covariance_label(record.covariance) for record in records}
        standard.append(f"{below}, {_labelled_covariance(records[0], label_of)}." if len(kinds) == 1 else f"{below}.")
    if levels:
        standard.append(", ".join(f"{'*' * rank} p<{level:g}" for rank, level in enumerate(levels, 1)) + ".")
    grid = Grid(_headers(records, names, groups, label_of), sections, "l" + "c" * len(records))
    return Table([grid], caption, label, [*standard, *_listed(notes)])


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1, as 0.05 does for 95% intervals, not {alpha!r}.")


def _named(results: Any, names: Sequence[str] | None) -> tuple[list[Any], list[str] | None]:
    if isinstance(results, Mapping):
        results, names = list(results.values()), names or list(results)
    items = list(results) if isinstance(results, Iterable) else [results]
    if not items:
        raise OptionError("There are no results to show. Pass a list of fitted models.")
    if names is not None and len(names) != len(items):
        raise OptionError(f"There are {len(names)} names for {len(items)} models. Give one each.")
    return items, None if names is None else [str(name) for name in names]


def named_records(results: Any, names: Sequence[str] | None) -> tuple[list[Record], list[str] | None]:
    items, names = _named(results, names)
    return [record_of(item) for item in items], names


def select(
    records: Sequence[Record], keep: Any, drop: Any, order: Any = None, rename: Mapping[str, str] | None = None
) -> dict[str, list[str]]:
    """Each row's name, and the coefficients that may fill it."""
    known = list(dict.fromkeys(name for record in records for name in record.names))
    known.sort(key=lambda name: name in ("Intercept", "const"))
    unestimated = [name for record in records for name in record.dropped]

    def matching(patterns: Any) -> list[str]:
        found = []
        for pattern in _listed(patterns):
            hits = [name for name in known + unestimated if _matches(pattern, name)]
            if not hits:
                raise OptionError(f"No coefficient matches {pattern!r}. {suggest(pattern, known)}")
            found += hits
        return [name for name in dict.fromkeys(found) if name in known]

    hidden = matching(drop)
    shown = [name for name in (known if keep is None else matching(keep)) if name not in hidden]
    rows: dict[str, list[str]] = {}
    spellings: dict[Identity, str] = {}
    for name in dict.fromkeys([name for name in matching(order) if name in shown] + shown):
        spelling = spellings.setdefault(identity(name), name)
        if any({name, spelling} <= set(record.names) for record in records):  # synonyms that one model tells apart
            spelling = name
        typed = find(name, rename or {})
        rows.setdefault(spelling if typed is None else (rename or {})[typed], []).append(name)
    return rows


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | re.Pattern) else list(value)


def _matches(pattern: Pattern, name: str) -> bool:
    if isinstance(pattern, re.Pattern):
        return bool(pattern.search(name))
    if identity(pattern) in (identity(name), frozenset((factor, None) for factor in term_identity(name))):
        return True
    if pattern.startswith("i(") and "::" in name and term_identity(pattern) == term_identity(name):
        return True
    wildcard = re.escape(pattern).replace(r"\*", ".*") if "**" not in pattern else re.escape(pattern)
    return any(re.fullmatch(wildcard, text) for text in (name, re.sub(r"\[[^\]]*\]", "", name)))


def labeller(labels: Mapping[str, str]) -> Callable[[str], str]:
    def label_of(name: str) -> str:
        if isinstance(name, Latex):
            return name
        if (typed := find(name, labels)) is not None:
            return str(labels[typed])
        parts = re.split(r":(?![^\[(]*[\])])", name)
        if len(parts) > 1 and any(label_of(part) != part for part in parts):
            return join(" × ", map(label_of, parts))
        level = re.fullmatch(r"(?:C\(([^,()]+)(?:,.*)?\)|([^\[\]]+))\[(?:T\.)?(.*)\]", name)
        if level and (variable := level[1] or level[2]) in labels:
            return labels[variable] + f" = {level[3]}"
        return name

    return label_of


def _headers(
    records: list[Record], names: list[str] | None, groups: Any, label_of: Callable[[str], str]
) -> list[Header]:
    headers = []
    if groups is not None:
        spans = list(groups.items()) if isinstance(groups, Mapping) else runs(list(groups))
        if any(not isinstance(span, int) or span < 1 for _, span in spans) or sum(s for _, s in spans) != len(records):
            raise OptionError(f"groups must cover the {len(records)} columns, as {{'Men': 2, 'Women': 2}} covers four.")
        headers.append([(str(title), span) for title, span in spans])
    outcomes = runs([label_of(record.outcome) for record in records])
    headers.insert(0 if len(outcomes) == 1 else len(headers), outcomes)
    if names is not None:
        headers.append([(name, 1) for name in names])
    headers.append([(f"({column})", 1) for column in range(1, len(records) + 1)])
    return [[("", 1), *header] for header in headers]


def _coefficient_rows(
    records: list[Record],
    rows: dict[str, list[str]],
    label_of: Callable[[str], str],
    errors: str | None,
    alpha: float,
    levels: Sequence[float],
    digits: int,
) -> list[list[Cell]]:
    tables, lines = [record.coefficients(alpha) for record in records], []
    for title, candidates in rows.items():
        upper: list[Cell] = [label_of(title)]
        lower: list[Cell] = [""]
        for estimates in tables:
            present = [name for name in candidates if name in estimates.index]
            if len(present) > 1:
                raise OptionError(f"rename gives {' and '.join(present)} of one model the same name. Keep them apart.")
            if not present:
                upper.append("")
                lower.append("")
                continue
            row = estimates.loc[present[0]]
            upper.append(Number(decimal(row["estimate"], digits), numbers.stars(row["p"], levels)))
            if errors == "ci":
                lower.append(Number(f"[{decimal(row['low'], digits)}, {decimal(row['high'], digits)}]"))
            elif errors:
                text = decimal(row["se"], digits) if errors == "se" else fixed(row[errors], 2 if errors == "t" else 3)
                lower.append(Number(f"({text})"))
        lines += [upper, lower] if errors else [upper]
    return lines


def _effect_rows(records: list[Record], label_of: Callable[[str], str]) -> list[list[Cell]]:
    spellings: dict[Identity, str] = {}
    columns = [
        {spellings.setdefault(identity(effect.name), effect.name): effect for effect in record.effects}
        for record in records
    ]
    rows: list[list[Cell]] = []
    for name in dict.fromkeys(name for column in columns for name in column):
        effects = [column.get(name) for column in columns]
        rows.append([label_of(name), *("" if own is None else "Random" if own.random else "Fixed" for own in effects)])
        rows.append(["\u2003Levels", *("" if own is None else numbers.count(own.levels) for own in effects)])
    return rows


def _labelled_covariance(record: Record, label_of: Callable[[str], str]) -> str:
    clusters = record.covariance.clusters
    return f"clustered by {' and '.join(map(label_of, clusters))}" if clusters else covariance_label(record.covariance)


def _design_rows(records: list[Record], label_of: Callable[[str], str]) -> list[list[Cell]]:
    rows: list[list[Cell]] = []
    methods = [METHODS.get(record.method, (record.method,))[0] for record in records]
    if set(methods) != {"OLS"}:
        rows.append(["Estimator", *methods])
    if any(record.correction for record in records):
        rows.append(
            ["Bias correction", *(CORRECTION_LABELS.get(record.correction or "", "None") for record in records)]
        )
    if len({covariance_label(record.covariance) for record in records}) > 1:
        kinds = [_labelled_covariance(record, label_of).replace("clustered by", "by") for record in records]
        rows.append(["Standard errors", *kinds])
    return rows


def _extra_cells(title: str, values: Sequence[Any], records: list[Record], digits: int) -> list[Cell]:
    if isinstance(values, str) or len(values) != len(records):
        raise OptionError(f"The extra row {title!r} needs one value for each of the {len(records)} columns.")
    return [
        number(value, digits) if isinstance(value, float) else "" if value is None else str(value) for value in values
    ]


def _statistic_rows(
    records: list[Record], stats: Sequence[str], label_of: Callable[[str], str], digits: int
) -> list[list[Cell]]:
    def cells(record: Record, name: str) -> dict[str, Cell]:
        if name == "nobs":
            return {"Observations": statistic(name, record.nobs)}
        if name == "variances":
            frame = record.frames.get("variance_components")
            variances = {} if frame is None else frame["variance"].to_dict()
            return {f"Var({label_of(effect)})": number(value, digits) for effect, value in variances.items()}
        if name == "tests":
            return {
                (test.name if test.df_denom else f"{test.name}, p"): Number(
                    fixed(test.statistic, 1) if test.df_denom else fixed(test.pvalue, 3)
                )
                for key, test in record.tests.items()
                if key != "likelihood_ratio"
            }
        return (
            {STATISTICS[name]: statistic(name, record.statistics[name], digits)}
            if name in record.statistics and (record.names or name != "rsquared_within")
            else {}
        )

    rows = []
    for name in stats:
        check_choice("stats", name, ("nobs", "variances", "tests", *STATISTICS))
        rows += by_column([cells(record, name) for record in records])
    return rows
