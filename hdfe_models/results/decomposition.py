"""The result of a variance decomposition."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from hdfe_models.analysis.decomposition.figures import Figures, correlations
from hdfe_models.analysis.decomposition.request import Decomposed
from hdfe_models.errors import UnavailableError, check_choice, check_count
from hdfe_models.inference.tests import critical_value
from hdfe_models.report import plots
from hdfe_models.report.analysis_table import Block
from hdfe_models.report.estimates import ERRORS, Title
from hdfe_models.report.regression_table import check_alpha, labeller
from hdfe_models.report.table import Summarized, Table
from hdfe_models.results.decomposition_tables import DecompositionTables

_TITLES = {None: "plug-in", "homoskedastic": "homoskedastic correction", "leave_out": "leave-out correction"}


class VarianceDecomposition(Summarized):
    """The outcome's variance, split among regressors, effects and the residual."""

    def __init__(
        self,
        outcome: str,
        correction: str | None,
        parts: Decomposed,
        subtotals: Mapping[str, str | Sequence[str]] | None = None,
        group: Hashable | None = None,
    ) -> None:
        self._outcome, self._correction, self._parts = outcome, correction, parts
        self._subtotals, self._group = dict(subtotals or {}), group
        self._figures = Figures(parts, subtotals)

    @property
    def outcome(self) -> str:
        return self._outcome

    @property
    def correction(self) -> str | None:
        return self._correction

    @property
    def nobs(self) -> int:
        """The observations, workers or firms that the moments are taken over."""
        return self._parts.nobs

    @property
    def draws(self) -> int:
        """The random draws behind the correction, in each imputation if there are several; zero if it is exact."""
        return self._parts.draws

    @property
    def variance(self) -> float:
        """The outcome's variance."""
        return float(self._parts.cov.to_numpy().sum())

    @property
    def shares(self) -> pd.Series:
        """Cov(outcome, part) / Var(outcome) for each part. They sum to one."""
        return (self._parts.cov.sum(axis=1) / self.variance).rename("share")

    @property
    def variance_shares(self) -> pd.Series:
        """Var(part) / Var(outcome) for each part, and 2 Cov / Var(outcome) for each pair. They sum to one."""
        cov = self._parts.cov
        terms = {_term_name(a, b): (1 if a == b else 2) * cov.loc[a, b] for a, b in self._figures.pairs()}
        return (pd.Series(terms) / self.variance).rename("variance share")

    @property
    def cov(self) -> pd.DataFrame:
        """The parts' covariances. An effect that was split appears both whole and in its two parts."""
        return self._figures.with_totals(self._parts.cov)

    @property
    def corr(self) -> pd.DataFrame:
        """The parts' correlations."""
        return correlations(self.cov)

    @property
    def plug_in(self) -> pd.DataFrame:
        """The covariances before any correction."""
        return self.cov if self._parts.plug_in is None else self._figures.with_totals(self._parts.plug_in)

    @property
    def simulation_error(self) -> pd.DataFrame:
        """The standard error that random projection and imputation add to each covariance; zero without them."""
        return self._figures.simulation_error()

    @property
    def by_group(self) -> dict[Hashable, "VarianceDecomposition"]:
        """A whole decomposition for each value of `by`, from the effects of the one fit."""
        if not self._parts.by_group:
            raise UnavailableError("by_group needs groups. Write variance_decomposition(by='period').")
        return {
            value: VarianceDecomposition(self.outcome, self.correction, parts, self._subtotals, value)
            for value, parts in self._parts.by_group.items()
        }

    @property
    def bse(self) -> pd.DataFrame:
        """The standard error of each entry of `cov`."""
        names = list(self._figures.members)
        return self._with_errors("bse").loc["cov", "se"].unstack().loc[names, names]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals, in columns 0 and 1, for the variances, covariances, correlations and both kinds of
        share."""
        check_alpha(alpha)
        names = list(self._figures.members)
        pairs = [(a, b) for position, a in enumerate(names[:-1]) for b in names[position + 1 : -1]]
        rows = {_moment_name(a, b): ("cov", a, b) for a, b in [*zip(names, names, strict=True), *pairs]}
        rows |= {f"Corr({a}, {b})": ("corr", a, b) for a, b in pairs}
        rows |= {f"Share of {name}": ("share", name, "") for name in names}
        rows |= {
            f"{_term_name(a, b)} / Var({self.outcome})": ("variance share", a, b) for a, b in self._figures.pairs()
        }
        table = self._with_errors("conf_int").loc[list(rows.values())].set_axis(list(rows))
        margin = critical_value(alpha, None) * table["se"]
        return pd.DataFrame({0: table["estimate"] - margin, 1: table["estimate"] + margin})

    def _with_errors(self, member: str) -> pd.DataFrame:
        if self._parts.sampling_error is None:
            raise UnavailableError(f"{member} needs variance_decomposition('leave_out', errors=True).")
        return self._figures.table()

    @property
    def moments(self) -> pd.DataFrame:
        """Plug-in means and standard deviations of the outcome and the parts, by subgroup and overall."""
        if self._parts.moments is None:
            raise UnavailableError("Means by subgroup are not computed for a Dask frame.")
        return self._parts.moments.copy()

    @property
    def _tables(self) -> DecompositionTables:
        return DecompositionTables(self.outcome, self._parts, self._figures)

    def summary(
        self,
        digits: int = 4,
        *,
        errors: str | None = "se",
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
    ) -> Table:
        """Both kinds of share, variances and correlations; a correction is shown beside the plug-in figures.

        The keywords are those of `hm.table`. Errors need ``variance_decomposition("leave_out", errors=True)``.
        """
        check_count("digits", digits, 0)
        check_choice("errors", errors, ERRORS)
        check_alpha(alpha)
        label_of = labeller(labels or {})
        grids, notes = self._tables.summary(digits, errors, alpha, label_of)
        title = Title(f"Variance decomposition of {{}} ({_TITLES[self.correction]})", self._tables.outcome)
        return Table(grids, title.labelled(label_of), notes=notes)

    def correlation_table(self, *, labels: Mapping[str, str] | None = None) -> Table:
        """The correlations alone, with the outcome's among them."""
        return Table([self._tables.correlation_grid(labeller(labels or {}))], notes=self._parts.notes)

    def moments_table(self, *, labels: Mapping[str, str] | None = None) -> Table:
        """The means and standard deviations alone."""
        return Table([self._tables.moments_grid(self.moments, labeller(labels or {}))], notes=self._parts.notes)

    def _table_column(self, digits: int) -> Block:
        return self._tables.block(self.correction, self._group)

    def plot(self, ax: Any = None) -> Any:
        """The shares as bars, beside the plug-in shares if they were corrected, with 95% intervals if any."""
        shares, margins = {"Corrected": self.shares}, None
        if self._parts.plug_in is not None:
            shares = {"Plug-in": self._parts.plug_in.sum(axis=1) / self.variance} | shares
        label = f"Share of the variance of {self._tables.outcome} (%)"
        if self._parts.sampling_error is not None:
            errors = self._figures.table().loc[[("share", name, "") for name in self.shares.index], "se"]
            margins = 100 * critical_value(0.05, None) * errors.set_axis(self.shares.index)
            label += ", with 95% intervals"
        return plots.bars(100 * pd.DataFrame(shares), label, 1, ax, margins)


def _moment_name(one: str, two: str) -> str:
    return f"Var({one})" if one == two else f"Cov({one}, {two})"


def _term_name(one: str, two: str) -> str:
    return _moment_name(one, two) if one == two else f"2 {_moment_name(one, two)}"
