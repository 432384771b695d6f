"""Least squares and two-stage least squares, from the basis of the projected columns.

The columns are ordered exogenous regressors, instruments, endogenous regressors, outcome. Let X be the kept
regressors and y the outcome, projected off the effects; W the weights; and Q the basis vectors that span the exogenous
regressors and instruments, with Q'WQ = I. Least squares is the case in which Q spans X.

    Q'WX      = rotation upper                   a QR factorisation of `coordinates`
    to_params = upper⁻¹ rotation'
    params    = to_params Q'Wy = (X'WQ Q'WX)⁻¹ X'WQ Q'Wy
    unscaled  = to_params to_params'             times scale = rss / df_resid, the classical covariance

With moments = Q'W residual, Sargan's (1958) statistic is free_rows moments'moments / rss. Hansen's (1982) J is the
least value over the slopes of moments' meat⁻¹ moments, with the meat taken in Q.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdfe_models.core.linalg import upper_inverse
from hdfe_models.core.types import Floats, Ints, weighted
from hdfe_models.errors import DataError, counted
from hdfe_models.estimators.basis import ABSORBED, Basis, projected_column
from hdfe_models.estimators.estimate import residual_df
from hdfe_models.inference.covariance import Sandwich
from hdfe_models.inference.tests import quadratic_form, relative_rank


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    """One regression among the basis's columns. Nothing here has the length of the data."""

    basis: Basis
    outcome: int
    kept: list[int]
    dropped: dict[int, str]
    params: Floats
    instruments: int  # the leading columns, whose products with the residual are the scores
    to_params: Floats  # from coordinates in the instruments' basis vectors
    residual_combination: Floats  # of the projected columns
    residual_coordinates: Floats

    @property
    def rss(self) -> float:
        return float(self.residual_coordinates @ self.residual_coordinates)

    @property
    def bread(self) -> Floats:
        return self.to_params @ self.basis.to_basis[self.moment_rows, : self.instruments]

    @property
    def unscaled(self) -> Floats:
        """The classical covariance over the error variance."""
        return self.to_params @ self.to_params.T

    def orthonormal(self, stored: Floats) -> Floats:
        """The basis vectors that the instruments span, as a new array."""
        return self.basis.to_basis[self.moment_rows, : self.instruments] @ stored[: self.instruments]

    def residual(self, stored: Floats) -> Floats:
        return projected_column(self.basis, stored, self.residual_combination)

    def sandwich(self, stored: Floats, residual: Floats, weights: Floats | None, scale: float) -> Sandwich:
        return Sandwich(
            design=stored[: self.instruments],
            residual=weighted(residual, weights),
            bread=self.bread,
            classical=scale * self.unscaled,
        )

    def statistics(self, nobs: int, effects_rank: int, log_weights: float) -> dict[str, float]:
        df_resid = residual_df(nobs, len(self.kept) + effects_rank)
        moments, rss = self.basis.moments, np.float64(self.rss)
        if not moments.centered and not effects_rank:  # dummies without an intercept still hold a constant
            ones = np.linalg.lstsq(self.basis.coordinates[:, self.kept].T, moments.sums[self.kept])[0]
            moments = replace(moments, centered=bool(ones @ ones > (1 - 1e-10) * moments.weight))
        projected_outcome = self.basis.coordinates[:, self.outcome]
        with np.errstate(all="ignore"):
            unexplained = rss / moments.variation[self.outcome]
            measures = {
                "rsquared": 1 - unexplained,
                "rsquared_adj": 1 - unexplained * (nobs - moments.centered) / df_resid,
                "scale": rss / df_resid,
                "ssr": rss,
                "outcome_mean": moments.shift[self.outcome] + moments.sums[self.outcome] / moments.weight,
                "llf": -nobs / 2 * (np.log(2 * np.pi * rss / nobs) + 1) + log_weights / 2,
            } | ({"rsquared_within": 1 - rss / (projected_outcome @ projected_outcome)} if effects_rank else {})
        return {name: float(value) for name, value in measures.items()}

    @property
    def moment_rows(self) -> Ints:
        """The basis vectors that the instruments span."""
        return np.flatnonzero(self.basis.coordinates.diagonal()[: self.instruments])

    def aliases(self) -> dict[int, Floats]:
        """Each collinear column that was dropped, as a combination of the kept ones, up to a constant."""
        collinear = [column for column, why in self.dropped.items() if why != ABSORBED]
        if not collinear:
            return {}
        kept, dropped = self.basis.coordinates[:, self.kept], self.basis.coordinates[:, collinear]
        lengths = np.linalg.norm(kept, axis=0)
        shares = np.linalg.lstsq(kept / lengths, dropped)[0]
        shares[np.abs(shares) < 1e-6 * np.linalg.norm(dropped, axis=0)] = 0
        return dict(zip(collinear, shares.T / lengths, strict=True))

    def overidentification(
        self, free_rows: int, meat: Floats | None, exogenous: int, clusters: int | None
    ) -> tuple[float, int]:
        """Sargan's statistic, or Hansen's J given the scores' cross-products; NaN where those are singular.

        `free_rows` is the observations less the effects' rank; with all of them, short panels over-reject.
        """
        rows = self.moment_rows
        moments, df = self.residual_coordinates[rows], len(rows) - len(self.kept)
        if not df or not self.rss:
            return np.nan, df
        if meat is None:
            return float(free_rows * (moments @ moments) / self.rss), df
        # A singular block of the exogenous regressors alone, as from dummies for the clusters, does no harm.
        to_moments, included = self.basis.to_basis[rows, : self.instruments], int(np.count_nonzero(rows < exogenous))
        relative = to_moments @ meat @ to_moments.T * free_rows / self.rss
        rank = relative_rank(relative)
        # With one moment per cluster, J stays near their number whatever the data.
        if rank - relative_rank(relative[:included, :included]) < len(rows) - included or rank == clusters:
            return np.nan, df
        # J at the efficient estimate depends only on the moments that the slopes cannot move.
        free = np.linalg.qr(self.basis.coordinates[rows][:, self.kept], mode="complete")[0][:, len(self.kept) :]
        to_free = free.T @ to_moments
        statistic, _ = quadratic_form(free.T @ moments, to_free @ meat @ to_free.T)
        return statistic, df


def regress(basis: Basis, outcome: int, regressors: Sequence[int], instruments: int) -> Regression:
    """Regress one column on others, with the first `instruments` columns as instruments."""
    kept, dropped = basis.independent(regressors)
    coordinates = basis.coordinates
    rows = np.flatnonzero(coordinates.diagonal()[:instruments])
    if len(rows) < len(kept):
        endogenous = sum(column >= instruments for column in kept)
        raise too_few_instruments(endogenous, len(rows) - len(kept) + endogenous)
    rotation, upper = np.linalg.qr(coordinates[rows][:, kept])
    if (upper.diagonal() ** 2 <= basis.moments.noise[kept]).any():
        raise DataError("The instruments are unrelated to an endogenous regressor. Choose others.")
    inverse = upper_inverse(upper)
    shifted = inverse @ (rotation.T @ coordinates[rows, outcome])
    combination = np.zeros(len(coordinates))
    combination[outcome], combination[kept] = 1, -shifted
    unshift, offset = basis.unshift(kept, outcome)
    params, to_params = unshift @ shifted + offset, unshift @ inverse @ rotation.T
    return Regression(
        basis=basis,
        outcome=outcome,
        kept=kept,
        dropped=dropped,
        params=params,
        instruments=instruments,
        to_params=to_params,
        residual_combination=combination,
        residual_coordinates=coordinates @ combination,
    )


def least_squares(basis: Basis) -> Regression:
    """The last column on all the others."""
    last = len(basis.coordinates) - 1
    return regress(basis, last, range(last), last)


def two_stage(basis: Basis, exogenous: int, excluded: int) -> tuple[Regression, dict[int, Regression]]:
    """The structural equation, and the first stage of each endogenous column that it keeps, if any."""
    instruments, outcome = exogenous + excluded, len(basis.coordinates) - 1
    main = regress(basis, outcome, [*range(exogenous), *range(instruments, outcome)], instruments)
    endogenous = [column for column in main.kept if column >= instruments]
    return main, {column: regress(basis, column, range(instruments), instruments) for column in endogenous}


def too_few_instruments(endogenous: int, instruments: int) -> DataError:
    return DataError(
        f"Too few instruments: {counted(endogenous, 'endogenous regressor')} but {counted(instruments, 'instrument')} "
        "with variation beyond the effects and the other regressors. Add instruments."
    )
