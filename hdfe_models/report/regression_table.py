"""Several models side by side."""

from collections.abc import Iterable, Mapping, Sequence
from string import ascii_uppercase
from typing import Any

from hdfe_models.errors import OptionError, check_choice, check_count, warn
from hdfe_models.report import model_rows
from hdfe_models.report.adapters import record_of
from hdfe_models.report.analysis_table import analysis_table
from hdfe_models.report.grid import Grid, Header, Row, runs
from hdfe_models.report.labels import covariance_label
from hdfe_models.report.model_rows import Style
from hdfe_models.report.prose import labeller
from hdfe_models.report.record import Record
from hdfe_models.report.selection import Pattern, listed, matching, select
from hdfe_models.report.table import Table

Panels = dict[str, list[Record]]  # by heading; a table without panels has one, under ""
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
    indicate: Mapping[str, Pattern | Sequence[Pattern]] | bool = True,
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
        Results from this package or from statsmodels. A dict's keys name the columns. A dict of
        lists, as in ``{"Men": fits, "Women": others}``, gives Panels A and B. Variance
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
        Labels for variables, used for outcomes, effects, tests and coefficients, also inside
        interactions, powers, lags and logs. Blank and unused ones are passed over.
    indicate : dict or bool
        Rows of Yes and No in place of coefficients: ``{"Controls": ["age", "C(educ)"]}``. A categorical
        term that `keep` or `drop` hides gets such a row by itself, unless this is False.
    errors : {"se", "t", "p", "ci", None}
        What stands under each estimate.
    alpha : float
        One minus the level of the intervals.
    stars : bool or list of float
        Significance levels; True means 0.1, 0.05 and 0.01.
    digits : int
        Decimals. A small error gets more, to keep its significant digits, and its estimate the same.
    stats : list of str, optional
        Statistics such as ``"nobs"``, ``"rsquared_adj"``, ``"llf"``, ``"aic"``, ``"outcome_mean"``,
        ``"variances"`` and ``"tests"``. By default, each model's usual ones.
    extra_rows : dict, optional
        Rows of your own, with one value per column.
    caption, label, notes : str, optional
        The label is for LaTeX's ``\\ref``. Notes may be a list. Any text may be `latex`.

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
    label_of = labeller({} if labels is None else labels)
    panels, names = _panels(results, names)
    if "" in panels and all(hasattr(item, "_table_column") for item in panels[""]):
        unusable = {"groups": groups, "keep": keep, "drop": drop, "order": order, "rename": rename}
        for option, value in (unusable | {"extra_rows": extra_rows}).items():
            if value is not None:
                warn(f"{option} applies to tables of models, and does nothing here. Use labels and stats.")
        return analysis_table(
            panels[""],
            names,
            digits=digits,
            errors=errors,
            alpha=alpha,
            label_of=label_of,
            caption=caption,
            label=label,
            notes=listed(notes),
            stats=None if stats is None else listed(stats),
        )
    levels = sorted((0.1, 0.05, 0.01) if stars is True else stars or (), reverse=True)
    style = Style(label_of=label_of, errors=errors, alpha=alpha, star_levels=levels, digits=digits)
    panels = {heading: list(map(record_of, items)) for heading, items in panels.items()}
    records = [record for panel in panels.values() for record in panel]
    columns = len(records) // len(panels)

    asked = {} if isinstance(indicate, bool) else indicate
    indicators = {str(title): matching(records, patterns) for title, patterns in asked.items()}
    hidden = [pattern for patterns in (drop, *asked.values()) for pattern in listed(patterns)]
    rows = select(records, keep, hidden, order, rename)
    if indicate is not False:
        covered = {name for group in (*rows.values(), *indicators.values()) for name in group}
        indicators |= model_rows.hidden_dummies(records, covered, label_of)
    extra = [model_rows.extra_row(title, values, columns, digits) for title, values in (extra_rows or {}).items()]
    sections = _sections(panels, rows, indicators, extra, _statistics(stats, records, style), style)
    grid = Grid(_headers(panels, names, groups, style), sections, "l" + "c" * columns)
    return Table([grid], caption, label, [*_standard_notes(records, style), *listed(notes)])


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


def _panels(results: Any, names: Sequence[str] | None) -> tuple[dict[str, list[Any]], list[str] | None]:
    """Each panel's results under its heading, and the columns' names."""
    is_nested = isinstance(results, Mapping) and all(
        isinstance(each, list | tuple | Mapping) for each in results.values()
    )
    if not is_nested or not results:
        items, names = _named(results, names)
        return {"": items}, names
    if len(results) > len(ascii_uppercase):
        raise OptionError(f"There are {len(results)} panels, and letters for 26. Make several tables.")
    named = [_named(panel, names) for panel in results.values()]
    if len(sizes := {len(items) for items, _ in named}) > 1:
        raise OptionError(f"Panels share their columns, but these have {sorted(sizes)} models. Give each as many.")
    if len(titles := {tuple(given) for _, given in named if given}) > 1:
        raise OptionError("The panels name their columns differently. Give them the same keys, or pass names.")
    headings = (f"Panel {letter}: " + str(title) for letter, title in zip(ascii_uppercase, results, strict=False))
    return dict(zip(headings, (items for items, _ in named), strict=True)), list(titles.pop()) if titles else None


def _statistics(stats: Sequence[str] | None, records: list[Record], style: Style) -> Sequence[str]:
    for name in listed(stats):
        if name not in ("variances", "tests") and not model_rows.statistic_rows(records, name, style):
            warn(f"stats has {name!r}, which none of these results hold, so the table has no such row.")
    return _DEFAULT_STATISTICS if stats is None else listed(stats)


def _outcomes(panels: Panels, style: Style) -> list[list[str]]:
    return [[style.label_of(record.outcome) for record in panel] for panel in panels.values()]


def _is_shared(by_panel: Sequence[object]) -> bool:
    return all(each == by_panel[0] for each in by_panel)


def _sections(
    panels: Panels,
    rows: dict[str, list[str]],
    indicators: dict[str, list[str]],
    extra: list[Row],
    stats: Sequence[str],
    style: Style,
) -> list[list[Row]]:
    everywhere = [record for panel in panels.values() for record in panel]

    def statistics(panel: list[Record]) -> list[Row]:
        return [row for name in stats for row in model_rows.statistic_rows(panel, name, style)]

    effects = [model_rows.effect_rows(panel, style.label_of) for panel in panels.values()]
    dummies = [model_rows.indicator_rows(panel, indicators) for panel in panels.values()]
    design = [model_rows.design_rows(panel, everywhere, style.label_of) for panel in panels.values()]
    if "" in panels:
        coefficients = model_rows.coefficient_rows(everywhere, rows, style)
        return [coefficients, effects[0] + dummies[0], design[0] + extra + statistics(everywhere)]
    # What holds for every panel is said once, at the foot.
    outcomes: list[list[Row]] = [[["Outcome", *titles]] for titles in _outcomes(panels, style)]
    varying = [kind for kind in (effects, dummies, design) if not _is_shared(kind)]
    foot = [row for kind in (effects, dummies, design) if _is_shared(kind) for row in kind[0]]
    sections = []
    for position, (heading, panel) in enumerate(panels.items()):
        section: list[Row] = [[heading], *([] if _is_shared(outcomes) else outcomes[position])]
        section += model_rows.coefficient_rows(panel, rows, style)
        sections.append([*section, *(row for kind in varying for row in kind[position]), *statistics(panel)])
    return [*sections, foot + extra]


def _headers(panels: Panels, names: list[str] | None, groups: Any, style: Style) -> list[Header]:
    outcomes, headers = _outcomes(panels, style), []
    columns = len(outcomes[0])
    if groups is not None:
        spans = list(groups.items()) if isinstance(groups, Mapping) else runs(list(groups))
        if any(not isinstance(span, int) or span < 1 for _, span in spans) or sum(s for _, s in spans) != columns:
            raise OptionError(f"groups must cover the {columns} columns, as {{'Men': 2, 'Women': 2}} covers four.")
        headers.append([(str(title), span) for title, span in spans])
    if _is_shared(outcomes):
        merged = runs(outcomes[0])
        headers.insert(0 if len(merged) == 1 else len(headers), merged)
    if names is not None:
        headers.append([(name, 1) for name in names])
    headers.append([(f"({column})", 1) for column in range(1, columns + 1)])
    return [[("", 1), *header] for header in headers]


def _standard_notes(records: list[Record], style: Style) -> list[str]:
    notes = []
    if style.errors:
        below = _BELOW.get(style.errors, f"{100 * (1 - style.alpha):g}% confidence intervals in brackets")
        if _is_shared([covariance_label(record.covariance) for record in records]):
            below = f"{below}, " + model_rows.labelled_covariance(records[0], style.label_of)
        notes.append(below + ".")
    if style.star_levels:
        notes.append(", ".join(f"{'*' * rank} p<{level:g}" for rank, level in enumerate(style.star_levels, 1)) + ".")
    return notes
