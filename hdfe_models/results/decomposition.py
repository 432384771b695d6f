"""The result of a variance decomposition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.variance import Decomposed
from hdfe_models.errors import UnavailableError
from hdfe_models.report import plots
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import Cell, Number, count, fixed, number
from hdfe_models.report.table import Summarized, Table

_TITLES = {None: "plug-in", "homoskedastic": "homoskedastic correction", "leave_out": "leave-out correction"}


def _correlations(cov: pd.DataFrame) -> pd.DataFrame:
    """A corrected variance can be negative, and its correlations are then NaN."""
    variances = np.diag(cov)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return cov / np.outer(deviations, deviations)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VarianceDecomposition(Summarized):
    """The outcome's variance, split among regressors, effects and the residual.

    Attributes
    ----------
    outcome : str
    nobs : int
        The observations, workers or firms that the moments are taken over.
    correction : str or None
    draws : int
        The random draws behind the correction; zero if it is exact.
    """

    outcome: str
    nobs: int
    correction: str | None
    draws: int
    _parts: Decomposed

    def _with_totals(self, cov: pd.DataFrame) -> pd.DataFrame:
        members: dict[str, list[str]] = {}
        for name in cov.index:
            members |= {total: parts for total, parts in self._parts.totals.items() if parts[0] == name} | {
                name: [name]
            }
        sums = pd.DataFrame([cov.index.isin(parts) for parts in members.values()], list(members), cov.index, float)
        return sums @ cov @ sums.T

    @property
    def variance(self) -> float:
        """The outcome's variance."""
        return float(self._parts.cov.to_numpy().sum())

    @property
    def shares(self) -> pd.Series:
        """Cov(outcome, part) / Var(outcome) for each part. They sum to one."""
        return (self._parts.cov.sum(axis=1) / self.variance).rename("share")

    @property
    def cov(self) -> pd.DataFrame:
        """The parts' covariances. An effect that was split appears both whole and in its two parts."""
        return self._with_totals(self._parts.cov)

    @property
    def corr(self) -> pd.DataFrame:
        """The parts' correlations."""
        return _correlations(self.cov)

    @property
    def plug_in(self) -> pd.DataFrame:
        """The covariances before any correction."""
        return self.cov if self._parts.plug_in is None else self._parts.plug_in.copy()

    @property
    def simulation_error(self) -> pd.DataFrame:
        """The standard error that random projection and imputation add to each covariance; zero without them."""
        return 0 * self.cov.abs() if self._parts.simulation_error is None else self._parts.simulation_error.copy()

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
        names = [name for name in self._parts.cov.index if name != "residual"]
        return [(name, name) for name in self._parts.cov.index] + [
            (a, b) for at, a in enumerate(names) for b in names[at + 1 :]
        ]

    def summary(self, digits: int = 4) -> Table:
        """Shares, variances and correlations; a correction is shown beside the plug-in figures."""
        cov, with_outcome = self.cov, self._with_outcome()
        shares = pd.DataFrame(
            {"Share": [Number(fixed(100 * value / self.variance, 1) + "%") for value in [*with_outcome, self.variance]]}
        )
        shares.index = pd.Index([*cov.index, self.outcome], name="Part")
        shares["Variance"] = [
            Number(fixed(value, digits)) if abs(value) >= 10**-digits else number(value, digits)
            for value in [*np.diag(cov), self.variance]
        ]
        grids = [Grid.of_frame(shares, total=True), self._correlation_grid("Correlations")]
        if self._parts.plug_in is not None:
            figures = {"Plug-in": self._parts.plug_in, "Corrected": cov} | (
                {"Simulation error": self.simulation_error} if self.draws else {}
            )
            rows = {_moment_name(a, b): [frame.loc[a, b] for frame in figures.values()] for a, b in self._pairs()}
            table = pd.DataFrame(list(rows.values()), list(rows), list(figures))
            grids.append(Grid.of_frame(table, formatter=lambda value: number(value, digits)))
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
