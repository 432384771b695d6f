"""How a variance decomposition is printed."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.figures import Figures, correlations
from hdfe_models.analysis.decomposition.parts import RESIDUAL
from hdfe_models.analysis.decomposition.request import Decomposed
from hdfe_models.report.analysis_table import Block, Column, Section
from hdfe_models.report.estimates import Estimate, Labeller, Symmetric, Title, Verbatim
from hdfe_models.report.grid import Grid, runs
from hdfe_models.report.numbers import Cell, Number, count, fixed

_MOST_PAIRS, _SMALL_SHARE = 10, 0.005
_TOTAL = Title("Total variance")
_LATENT_NOTE = "The outcome is the latent one"


class DecompositionTables:
    def __init__(self, outcome: str, parts: Decomposed, figures: Figures) -> None:
        self._parts, self._figures = parts, figures
        is_latent = any(note.startswith(_LATENT_NOTE) for note in parts.notes)
        self.outcome = Title("latent {}" if is_latent else "{}", outcome)
        self._variance = float(parts.cov.to_numpy().sum())
        self._names = list(figures.members)
        self._has_errors = parts.sampling_error is not None

    @cached_property
    def _estimates(self) -> dict[tuple[str, str, str], tuple[float, float]]:
        return {key: (value, error) for key, value, error in self._figures.table().itertuples()}

    def _estimate(self, kind: str, one: str, two: str = "", times: int = 1) -> Estimate:
        value, error = self._estimates[kind, one, two]
        scale = self._variance if kind == "cov" else 1.0
        return Estimate(value=times * value, error=times * error, scale=scale, is_share="share" in kind)

    def _part(self, name: str) -> Title:
        for effect, halves in self._parts.totals.items():
            if name in halves:
                return Title("{}" + name.removeprefix(effect), effect)
        return Title("{}", name)

    def _term(self, one: str, two: str) -> Title:
        if one == two:
            return Title("Var({})", self._part(one))
        return Symmetric("2 Cov({}, {})", self._part(one), self._part(two))

    def _correlation(self, one: str, two: str) -> Title:
        return Symmetric("Corr({}, {})", self._part(one), self._part(two))

    @cached_property
    def _pairs(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """The pairs of different parts that get a row; and, where there are many, the slight ones that share one."""
        pairs = [(one, two) for one, two in self._figures.pairs() if one != two]
        slight = [pair for pair in pairs if abs(self._estimates[("variance share", *pair)][0]) < _SMALL_SHARE]
        slight = slight if len(pairs) > _MOST_PAIRS and len(slight) > 1 else []
        return [pair for pair in pairs if pair not in slight], slight

    def _with_wholes(self, pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """An effect that was split is also correlated as a whole."""
        whole = {half: effect for effect, halves in self._parts.totals.items() for half in halves}
        wholes = [(whole.get(one, one), whole.get(two, two)) for one, two in pairs]
        return list(dict.fromkeys([*((one, two) for one, two in wholes if one != two), *pairs]))

    def _terms(self) -> list[tuple[str, str]]:
        return [(name, name) for name in self._parts.cov.index] + self._pairs[0]

    def _slight_covariances(self, cov: pd.DataFrame) -> float:
        return 2 * sum(cov.loc[pair] for pair in self._pairs[1])

    def _definitions(self) -> dict[str, Title]:
        outcome = self.outcome
        return {
            "shares": Title("A share is Cov({}, part) / Var({}).", outcome, outcome),
            "variance_shares": Title(
                "A variance share is Var(part) / Var({}), or 2 Cov / Var({}) for a pair.", outcome, outcome
            ),
        }

    def block(self, correction: str | None, group: Hashable | None) -> Block:
        """A column for `hm.table`."""
        variance, parts = self._variance, self._parts
        variances = {self._term(name, name): self._estimate("cov", name, name) for name in self._names}
        variances[_TOTAL] = Estimate(value=variance, scale=variance)
        variance_shares = {
            Title("{} / total", self._term(*pair)): self._estimate("variance share", *pair) for pair in self._terms()
        }
        if self._pairs[1]:
            slight = Estimate(value=self._slight_covariances(parts.cov) / variance, is_share=True)
            variance_shares[Title("Other covariances / total")] = slight
        pairs = [(one, two) for one, two in self._figures.pairs() if one != two]
        sections: dict[str, Section] = {
            "shares": {Title("Share of {}", self._part(name)): self._estimate("share", name) for name in self._names},
            "variances": variances,
            "covariances": {self._term(*pair): self._estimate("cov", *pair, times=2) for pair in pairs},
            "variance_shares": variance_shares,
            "correlations": {
                self._correlation(*pair): self._estimate("corr", *pair) for pair in self._with_wholes(pairs)
            },
            "nobs": {
                Title("Correction"): (correction or "none").replace("_", "-"),
                Title("Observations"): count(parts.nobs),
            },
        }
        over = [self.outcome]
        notes: list[Title] = list(map(Verbatim, parts.notes))
        if group is not None and parts.moments is not None:
            # The group's own note would come once for each column, so a heading takes its place.
            subgroup = parts.moments.columns[0][0]
            over.append(Title("{}", subgroup.removesuffix(f" = {group}")))
            notes = [Title("Each group has the effects of the whole fit."), *notes[1:]]
        return Block(
            columns=[Column(sections=sections)],
            over=over,
            on_request=("covariances", "variance_shares"),
            definitions=self._definitions(),
            notes=notes,
            last=[Title("Share of {}", RESIDUAL), Title("Var({})", RESIDUAL), _TOTAL],
        )

    def summary(
        self, digits: int, errors: str | None, alpha: float, label_of: Labeller
    ) -> tuple[list[Grid], list[str]]:
        errors = errors if self._has_errors else None
        printer = _Printer(digits, errors, alpha, label_of)
        grids = [self._shares_grid(printer), self._terms_grid(printer), self.correlation_grid(label_of, "Correlations")]
        if self._parts.moments is not None and self._parts.moments.shape[1] > 2:
            grids.append(self.moments_grid(self._parts.moments, label_of, "Means and standard deviations"))
        notes = [definition.labelled(label_of) for definition in self._definitions().values()]
        return grids, [*notes, f"N = {self._parts.nobs:,}.", *self._parts.notes]

    def _shares_grid(self, printer: "_Printer") -> Grid:
        rows = [
            (self._part(name), [self._estimate("share", name), self._estimate("cov", name, name)])
            for name in self._names
        ]
        total = [Estimate(value=1, is_share=True), Estimate(value=self._variance, scale=self._variance)]
        return printer.grid(["Part", "Share", "Variance"], [rows, [(self.outcome, total)]])

    def _terms_grid(self, printer: "_Printer") -> Grid:
        """The variances and covariances that sum to the outcome's variance, with a correction beside the plug-in."""
        parts, variance, nothing = self._parts, self._variance, Estimate(value=np.nan)
        plug_in = parts.cov if parts.plug_in is None else parts.plug_in
        simulated = self._figures.simulation_error()

        def moment(value: float) -> Estimate:
            return Estimate(value=value, scale=variance)

        terms = []
        for one, two in self._terms():
            times = 1 if one == two else 2
            row = [moment(times * plug_in.loc[one, two]), self._estimate("cov", one, two, times)]
            row += [moment(times * simulated.loc[one, two]), self._estimate("variance share", one, two)]
            terms.append((self._term(one, two), row))
        if self._pairs[1]:
            before, after = self._slight_covariances(plug_in), self._slight_covariances(parts.cov)
            share = Estimate(value=after / variance, is_share=True)
            terms.append((Title("Other covariances"), [moment(before), moment(after), nothing, share]))
        total = [moment(variance), moment(variance), nothing, Estimate(value=1, is_share=True)]
        sections = [terms, [(_TOTAL, total)]]
        if parts.plug_in is not None:
            plain = correlations(self._figures.with_totals(plug_in))
            sections.append(
                [
                    (
                        self._correlation(*pair),
                        [Estimate(value=plain.loc[pair]), self._estimate("corr", *pair), nothing, nothing],
                    )
                    for pair in self._with_wholes(self._pairs[0])
                ]
            )
        is_corrected = parts.plug_in is not None
        titles = ["Plug-in", "Corrected" if is_corrected else "Estimate", "Simulation error", "Variance share"]
        shown = [
            position for position, is_shown in enumerate([is_corrected, True, bool(parts.estimates), True]) if is_shown
        ]
        return printer.grid(
            ["", *(titles[position] for position in shown)],
            [[(title, [row[position] for position in shown]) for title, row in rows] for rows in sections],
        )

    def correlation_grid(self, label_of: Labeller, title: str = "") -> Grid:
        cov = self._figures.with_totals(self._parts.cov)
        with_outcome = cov[self._parts.cov.columns].sum(axis=1).to_numpy()
        joint = np.block([[self._variance, with_outcome], [with_outcome[:, None], cov.to_numpy()]])
        corr = correlations(pd.DataFrame(joint)).to_numpy()
        names = [self.outcome, *map(self._part, self._names)]
        rows: list[list[Cell]] = []
        for line, name in enumerate(names):
            cells: list[Cell] = [
                Number(fixed(value, 2)) if column <= line else "" for column, value in enumerate(corr[line, :-1])
            ]
            rows.append([Title(f"({line + 1}) {{}}", name).labelled(label_of), *cells])
        header = [("", 1), *((f"({column})", 1) for column in range(1, len(names)))]
        return Grid([header], [rows], "l" + "r" * (len(names) - 1), title)

    def moments_grid(self, moments: pd.DataFrame, label_of: Labeller, title: str = "") -> Grid:
        decimals = Estimate(value=0, scale=min(np.sqrt(self._variance), 1)).decimals(3)
        rows: list[list[Cell]] = [
            [self._part(name).labelled(label_of), *(Number(fixed(value, decimals)) for value in values)]
            for name, *values in moments.itertuples()
        ]
        groups = [_subgroup(group).labelled(label_of) for group, _ in moments.columns]
        headers = [[("", 1), *runs(groups)], [("", 1), *((figure, 1) for _, figure in moments.columns)]]
        return Grid(headers, [rows], "l" + "r" * moments.shape[1], title)


def _subgroup(text: str) -> Title:
    variable, equals, value = text.partition(" = ")
    return Title("{} = {}", variable, Verbatim(value)) if equals else Verbatim(text)


class _Printer:
    """Sets each error beside its estimate, in a column that only appears if it holds any."""

    def __init__(self, digits: int, errors: str | None, alpha: float, label_of: Labeller) -> None:
        self._digits, self._errors, self._alpha, self._label_of = digits, errors, alpha, label_of

    def grid(self, titles: Sequence[str], sections: Sequence[Sequence[tuple[Title, Sequence[Estimate]]]]) -> Grid:
        printed = [[self._row(title, estimates) for title, estimates in rows] for rows in sections if rows]
        is_used = [any(row[column] for rows in printed for row in rows) for column in range(2 * len(titles) - 1)]
        beside = {"se": "Std. error", "t": "z", "p": "P>|z|", "ci": f"{100 * (1 - self._alpha):g}% interval", None: ""}
        header = [titles[0], *(text for title in titles[1:] for text in (title, beside[self._errors]))]
        return Grid(
            [[(text, 1) for text, is_kept in zip(header, is_used, strict=True) if is_kept]],
            [
                [[cell for cell, is_kept in zip(row, is_used, strict=True) if is_kept] for row in rows]
                for rows in printed
            ],
            "l" + "r" * (sum(is_used) - 1),
        )

    def _row(self, title: Title, estimates: Sequence[Estimate]) -> list[Cell]:
        row: list[Cell] = [title.labelled(self._label_of)]
        for estimate in estimates:
            value, beside = estimate.texts(estimate.decimals(self._digits), self._errors, self._alpha)
            row += [Number(text) if text else "" for text in (value, beside.strip("()"))]
        return row
