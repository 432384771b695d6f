"""The summary of one fitted model."""

from itertools import zip_longest

from hdfe_models.errors import counted
from hdfe_models.report.grid import Grid
from hdfe_models.report.labels import CORRECTION_LABELS, METHODS, STATISTICS, covariance_label, statistic
from hdfe_models.report.numbers import Cell, Number, count, fixed, number
from hdfe_models.report.record import INDICATORS, Record
from hdfe_models.report.table import Table


def summarize(record: Record, alpha: float, digits: int) -> Table:
    grids = [_overview(record, digits), _coefficients(record, alpha, digits), _effects(record, digits), _tests(record)]
    notes = [f"Formula: {record.formula}", f"Standard errors: {covariance_label(record.covariance, counts=True)}."]
    if record.rows_dropped:
        reasons = "; ".join(f"{reason}: {rows:,}" for reason, rows in record.rows_dropped.items())
        lost = sum(record.rows_dropped.values())
        notes.append(f"Dropped {lost:,} of {counted(record.rows_in_data, 'row')} ({reasons}).")
        if record.rows_dropped.keys() & {"not connected", "not leave-out connected"}:
            notes.append("For what keep= cost in workers, firms and variance, see .sample.summary().")
    if INDICATORS in record.frames and (is_reference := record.frames[INDICATORS]["reference"]).any():
        notes.append(f"Reference: {', '.join(is_reference.index[is_reference])}.")
    notes += [f"Dropped {name}: {reason}." for name, reason in record.dropped.items()]
    title = METHODS[record.method][1]
    if record.correction:
        title += f", bias-corrected ({CORRECTION_LABELS[record.correction]})"
    return Table([grid for grid in grids if grid.rows], title, notes=[*notes, *record.notes])


def _overview(record: Record, digits: int) -> Grid:
    facts: list[tuple[str, Cell]] = [
        ("Outcome", record.outcome),
        ("Observations", count(record.nobs)),
        ("Residual df", count(record.df_resid)),
        ("Covariance", record.covariance.kind),
    ]
    shown = (name for name in STATISTICS if name in record.statistics)
    facts += [(STATISTICS[name], statistic(name, record.statistics[name], digits)) for name in shown]
    half = (len(facts) + 1) // 2
    pairs = zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
    return Grid([], [[[*left, *right] for left, right in pairs]], "lrlr")


def _coefficients(record: Record, alpha: float, digits: int) -> Grid:
    ratio = "z" if record.covariance.df is None else "t"
    titles = [
        "",
        "Estimate",
        "Std. error",
        ratio,
        f"P>|{ratio}|",
        f"{100 * alpha / 2:g}%",
        f"{100 - 100 * alpha / 2:g}%",
    ]
    rows: list[list[Cell]] = [
        [
            name,
            *(number(value, digits) for value in (row.estimate, row.se)),
            Number(fixed(row.t, 2)) if abs(row.t) < 1e6 else number(row.t),
            Number(fixed(row.p, 3)),
            *(number(value, digits) for value in (row.low, row.high)),
        ]
        for name, row in zip(record.names, record.coefficients(alpha).itertuples(), strict=True)
    ]
    return Grid([[(title, 1) for title in titles]], [rows], "lrrrrrr")


def _effects(record: Record, digits: int) -> Grid:
    titles = ["Effect", "Type", "Levels"]
    rows: list[list[Cell]] = [[e.name, "random" if e.random else "fixed", count(e.levels)] for e in record.effects]
    if (variances := record.frames.get("variance_components")) is not None:
        titles += ["Variance", "Std. error"]
        rows.append(["residual", "", ""])
        for row in rows:
            row += (
                [number(value, digits) for value in variances.loc[row[0], ["variance", "se"]]]
                if row[0] in variances.index
                else ["", ""]
            )
    return Grid([[(title, 1) for title in titles]], [rows], "l" + "r" * (len(titles) - 1))


def _tests(record: Record) -> Grid:
    rows: list[list[Cell]] = [
        [
            test.name,
            test.distribution.replace("inf", "∞"),
            Number(fixed(test.statistic, 2)),
            Number(fixed(test.pvalue, 3)),
        ]
        for test in record.tests.values()
    ]
    return Grid([[(title, 1) for title in ("Test", "Distribution", "Statistic", "p")]], [rows], "lrrr")
