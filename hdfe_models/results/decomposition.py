"""The result of a variance decomposition."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.figures import Figures
from hdfe_models.analysis.decomposition.parts import RESIDUAL
from hdfe_models.analysis.decomposition.request import Decomposed
from hdfe_models.errors import UnavailableError
from hdfe_models.inference.tests import critical_value
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import Cell, Number, count, fixed, number
from hdfe_models.report.regression_table import check_alpha
from hdfe_models.report.table import Summarized, Table

_TITLES = {None: "plug-in", "homoskedastic": "homoskedastic correction", "leave_out": "leave-out correction"}


def _correlations(cov: pd.DataFrame) -> pd.DataFrame:
    """A corrected variance can be negative, and its correlations are then NaN."""
    variances = np.diag(cov)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return cov / np.outer(deviations, deviations)


class VarianceDecomposition(Summarized):
    """The outcome's variance, split among regressors, effects and the residual."""

    def __init__(
        self,
        outcome: str,
        correction: str | None,
        parts: Decomposed,
        subtotals: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        self._outcome, self._correction, self._parts, self._subtotals = (
            outcome,
            correction,
            parts,
            dict(subtotals or {}),
        )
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
        terms = {_term_name(a, b): (1 if a == b else 2) * cov.loc[a, b] for a, b in self._pairs()}
        return (pd.Series(terms) / self.variance).rename("variance share")

    @property
    def cov(self) -> pd.DataFrame:
        """The parts' covariances. An effect that was split appears both whole and in its two parts."""
        return self._figures.with_totals(self._parts.cov)

    @property
    def corr(self) -> pd.DataFrame:
        """The parts' correlations."""
        return _correlations(self.cov)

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
            value: VarianceDecomposition(self.outcome, self.correction, parts, self._subtotals)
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
        rows |= {f"{_term_name(a, b)} / Var({self.outcome})": ("variance share", a, b) for a, b in self._pairs()}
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

    def _with_outcome(self) -> pd.Series:
        """Each part's covariance with the outcome."""
        return self.cov[self._parts.cov.columns].sum(axis=1)

    def _pairs(self) -> list[tuple[str, str]]:
        """Each part with itself, and each pair. The residual's covariances count only where they are not zero."""
        cov, names = self._parts.cov, list(self._parts.cov.index)
        pairs = [(a, b) for position, a in enumerate(names) for b in names[position + 1 :]]
        return [(name, name) for name in names] + [
            (a, b) for a, b in pairs if b != RESIDUAL or abs(cov.loc[a, b]) > 1e-9 * self.variance
        ]

    def summary(self, digits: int = 4) -> Table:
        """Shares, variances and correlations; a correction is shown beside the plug-in figures."""
        cov, figures, has_errors = self.cov, self._figures.table(), self._parts.sampling_error is not None

        def percent(value: float) -> Number:
            return Number(fixed(100 * value, 1) + "%")

        def moment(value: float) -> Number:
            is_plain = abs(value) >= 10**-digits or abs(value) < 1e-12 * self.variance
            return Number(fixed(value, digits)) if is_plain else number(value, digits)

        of_parts = figures.loc[[("share", name, "") for name in cov.index]]
        shares: dict[str, list[Cell]] = {"Share": [*map(percent, of_parts["estimate"]), percent(1)]}
        if has_errors:
            shares["Std. error"] = [*map(percent, of_parts["se"]), ""]
        shares["Variance"] = [moment(value) for value in [*np.diag(cov), self.variance]]
        index = pd.Index([*cov.index, self.outcome], name="Part")
        grids = [Grid.of_frame(pd.DataFrame(shares, index), total=True), self._correlation_grid("Correlations")]
        if self._parts.plug_in is not None:
            frames = {"Plug-in": self.plug_in, "Corrected": cov} | ({"Std. error": self.bse} if has_errors else {})
            frames |= {"Simulation error": self.simulation_error} if self._parts.estimates else {}
            rows = {_moment_name(a, b): [frame.loc[a, b] for frame in frames.values()] for a, b in self._pairs()}
            plain = _correlations(self.plug_in)
            for a, b in (pair for pair in self._pairs() if pair[0] != pair[1] and has_errors):
                row = [plain.loc[a, b], *figures.loc[("corr", a, b)]]
                rows[f"Corr({a}, {b})"] = row + [np.nan] * (len(frames) - len(row))
            grids.append(Grid.of_frame(pd.DataFrame(list(rows.values()), list(rows), list(frames)), formatter=moment))
        if self._parts.moments is not None and self._parts.moments.shape[1] > 2:
            grids.append(self._moments_grid("Means and standard deviations"))
        return Table(
            grids, f"Variance decomposition of {self.outcome} ({_TITLES[self.correction]})", notes=self._footer()
        )

    def _footer(self) -> list[str]:
        return [f"A share is Cov({self.outcome}, part) / Var({self.outcome}). N = {self.nobs:,}.", *self._parts.notes]

    def _correlation_grid(self, title: str = "") -> Grid:
        cov = self.cov
        with_outcome = self._with_outcome().to_numpy()
        joint = np.block([[self.variance, with_outcome], [with_outcome[:, None], cov.to_numpy()]])
        corr = _correlations(pd.DataFrame(joint)).where(np.tri(len(joint), dtype=bool))
        corr.index = pd.Index(f"({at}) {name}" for at, name in enumerate([self.outcome, *cov.index], 1))
        corr.columns = pd.Index(f"({at})" for at in range(1, len(joint) + 1))
        return Grid.of_frame(corr.iloc[:, :-1], title, lambda value: Number(fixed(value, 2)))

    def _moments_grid(self, title: str = "") -> Grid:
        return Grid.of_frame(self.moments, title, lambda value: Number(fixed(value, 3)))

    def correlation_table(self) -> Table:
        """The correlations alone, with the outcome's among them."""
        return Table([self._correlation_grid()], notes=self._parts.notes)

    def moments_table(self) -> Table:
        """The means and standard deviations alone."""
        return Table([self._moments_grid()], notes=self._parts.notes)

    def _table_column(self, digits: int) -> list[dict[str, Cell]]:
        cov, corr = self.cov, self.corr
        pairs = [(a, b) for a, b in self._pairs() if a != b]
        return [
            {
                f"Share of {name}": Number(fixed(100 * value / self.variance, 1) + "%")
                for name, value in self._with_outcome().items()
            },
            {_moment_name(name, name): number(cov.loc[name, name], digits) for name in cov.index},
            {f"Corr({a}, {b})": Number(fixed(corr.loc[a, b], digits)) for a, b in pairs},
            {"Correction": (self.correction or "none").replace("_", "-"), "Observations": count(self.nobs)},
        ]

    def plot(self, ax: Any = None) -> Any:
        """The shares as bars, beside the plug-in shares if they were corrected."""
        shares = {"Corrected": self.shares}
        if self._parts.plug_in is not None:
            shares = {"Plug-in": self._parts.plug_in.sum(axis=1) / self.variance} | shares
        return plots.bars(100 * pd.DataFrame(shares), f"Share of the variance of {self.outcome} (%)", 1, ax)


def _moment_name(one: str, two: str) -> str:
    return f"Var({one})" if one == two else f"Cov({one}, {two})"


def _term_name(one: str, two: str) -> str:
    return _moment_name(one, two) if one == two else f"2 {_moment_name(one, two)}"
