"""The reduced form of 2SLS, from which the statistics for weak instruments follow.

Take the q excluded instruments, made orthonormal once the effects and exogenous regressors are projected out. Regress
on them the structural residual and each of the m endogenous regressors; the coefficients are the columns of `loadings`.
A combination c of these variables has coefficients loadings c, with covariance V(c) = Σ c_i c_j covariances[i, j], and

    wald(c) = (loadings c)' V(c)⁻¹ (loadings c)

    effective F     π'π / trace V, for the one regressor's loadings π (Montiel Olea and Pflueger 2013)
    conditional F   wald(c) / (q - m + 1), where c leaves the residual of one regressor's 2SLS on the others
                    (Sanderson and Windmeijer 2016)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from hdfe_models.core.types import Floats
from hdfe_models.estimators.linear import Regression, regress
from hdfe_models.fits.base import FirstStages
from hdfe_models.inference.tests import quadratic_form
from hdfe_models.report.record import REDUCED_FORM, Record

_TOLERATED_BIAS = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedForm:
    loadings: Floats  # (q, 1 + m)
    covariances: Floats  # (1 + m, 1 + m, q, q), each block made symmetric

    @classmethod
    def estimate(cls, regressions: FirstStages, covariance_of: Callable[[Regression], Floats]) -> "ReducedForm":
        """`covariance_of` must be quadratic in the residual: that of a sum then gives the cross terms."""
        main, stages = regressions.main, list(regressions.stages.values())
        basis, is_excluded = main.basis, main.moment_rows >= regressions.exogenous
        of_outcome = regress(basis, main.outcome, range(main.instruments), main.instruments)
        residuals = np.array([stage.residual_combination for stage in (of_outcome, *stages)])
        variables = basis.coordinates[:, [main.outcome, *regressions.stages]].T
        slopes = main.params[[main.kept.index(column) for column in regressions.stages]]
        residuals[0] -= slopes @ residuals[1:]
        variables[0] -= slopes @ variables[1:]
        lengths = np.linalg.norm(residuals @ basis.coordinates.T, axis=1)
        lengths[lengths == 0] = 1

        def covariance(*summed: int) -> Floats:
            combination = np.sum([residuals[position] / lengths[position] for position in summed], axis=0)
            stage = replace(
                of_outcome,
                to_params=np.eye(len(is_excluded))[is_excluded],
                residual_combination=combination,
                residual_coordinates=basis.coordinates @ combination,
            )
            return covariance_of(stage)

        single = [covariance(position) for position in range(len(lengths))]
        blocks = np.array([single] * len(single))
        for one, two in combinations(range(len(single)), 2):
            blocks[one, two] = blocks[two, one] = (covariance(one, two) - single[one] - single[two]) / 2
        return cls(
            loadings=variables[:, main.moment_rows[is_excluded]].T,
            covariances=blocks * np.outer(lengths, lengths)[:, :, None, None],
        )

    @classmethod
    def read(cls, record: Record) -> "ReducedForm":
        values, variables = record.frames[REDUCED_FORM].to_numpy(), 1 + len(record.stages)
        instruments = values.shape[1]
        return cls(
            loadings=values[:variables].T,
            covariances=values[variables:].reshape(variables, variables, instruments, instruments),
        )

    def frame(self) -> pd.DataFrame:
        """As records and saved files hold it."""
        instruments = len(self.loadings)
        values = np.vstack([self.loadings.T, self.covariances.reshape(-1, instruments)])
        return pd.DataFrame(values, columns=[str(position) for position in range(instruments)])

    def wald(self, combination: Floats) -> float:
        """NaN unless the covariance is positive definite, which a multiway one need not be."""
        covariance = np.einsum("i,j,ijab->ab", combination, combination, self.covariances)
        statistic, rank = quadratic_form(self.loadings @ combination, covariance)
        return statistic if rank == len(covariance) else np.nan

    def conditional_wald(self, regressor: int) -> float:
        others = [column for column in range(1, self.loadings.shape[1]) if column != 1 + regressor]
        lengths = np.linalg.norm(self.loadings[:, others], axis=0)
        combination = np.eye(self.loadings.shape[1])[1 + regressor]
        combination[others] = -np.linalg.lstsq(self.loadings[:, others] / lengths, self.loadings @ combination)[0]
        combination[others] /= lengths
        return self.wald(combination)

    def effective_f(self) -> tuple[float, float]:
        """The statistic, and its simplified 5% critical value for a bias of 10% of the worst case."""
        spectrum, threshold = np.linalg.eigvalsh(self.covariances[1, 1]), 1 / _TOLERATED_BIAS
        if (trace := spectrum.sum()) <= 0:
            return np.inf if trace == 0 else np.nan, np.nan
        shares = spectrum / trace
        df = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares.max())
        return float(np.sum(self.loadings[:, 1] ** 2) / trace), float(special.chndtrix(0.95, df, threshold * df) / df)
