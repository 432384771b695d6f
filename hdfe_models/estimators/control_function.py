"""Control functions for worker-level endogenous regressors (Nilsen, Raknerud and Skjerpen 2016, §2.3).

The first stage has one row per worker. In the paper, `endogenous` is S, `columns` is U, `control` is κ and
`loadings` is π:

    endogenous = params' columns + control                       (eq. 16 and 20)
    control    = E[latent error | category], if ordered          (eq. 24; see ordered_probit.py)
    y          = Xβ + loadings' control + effects + error        (eq. 21; fitted by mixed.py)

The paper's errors take the control as known. Here worker j moves a first stage's parameters by influence_j, and so
worker i's control by gradient_i' influence_j. With sums_i the weighted sum of worker i's whitened regressors, the
covariance of the second stage's scores gains Σ_j part_j part_j', where

    part_j = Σ_stages π (Σ_i sums_i gradient_i') influence_j
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from hdfe_models.core.groups import Groups
from hdfe_models.core.linalg import gram
from hdfe_models.core.types import Floats, weighted
from hdfe_models.errors import DataError
from hdfe_models.estimators.estimate import residual_df
from hdfe_models.estimators.linear import too_few_instruments
from hdfe_models.estimators.mixed import Gls
from hdfe_models.estimators.ordered_probit import ordered_probit
from hdfe_models.estimators.probit_normality import normality_test
from hdfe_models.estimators.problem import Problem
from hdfe_models.inference.tests import HypothesisTest, chi_squared, quadratic_form, undefined
from hdfe_models.solver.reduced import Precision

_MOST_CATEGORIES = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage:
    kept: list[int]  # of the columns; any parameters beyond them are thresholds
    dropped: dict[int, str]
    params: Floats
    covariance: Floats  # robust to heteroskedasticity
    statistics: dict[str, float]
    control: Floats  # by worker
    influence: Floats  # (parameters, workers), in any one parametrisation shared with `gradient`
    gradient: Floats  # of the control
    iterations: int = 0
    normality: HypothesisTest | None = None  # of an ordered probit, where the data can tell


def first_stage(columns: Floats, endogenous: Floats, ordered: bool) -> FirstStage:
    """`columns` are worker-level: a constant, the exogenous regressors and the instruments."""
    linear = Problem(
        columns=np.vstack([columns, endogenous]), terms=[], weights=None, precision=Precision(), intercept=0
    ).solve()
    regression, workers = linear.regression, len(endogenous)
    basis = regression.orthonormal(linear.stored)
    factor = workers / residual_df(workers, len(regression.kept))
    if not ordered:
        control = linear.residual()
        influence = basis * control * np.sqrt(factor)
        covariance = regression.to_params @ gram(influence) @ regression.to_params.T
        statistics = regression.statistics(workers, 0, 0.0)
        return FirstStage(
            kept=regression.kept,
            dropped=regression.dropped,
            params=regression.params,
            covariance=covariance,
            statistics=statistics,
            control=control,
            influence=influence,
            gradient=-basis,
        )

    values, category = np.unique(endogenous, return_inverse=True)
    if not 2 <= len(values) <= _MOST_CATEGORIES:
        raise DataError(
            f"ordered() needs 2 to {_MOST_CATEGORIES} categories, but the variable has {len(values):,}. "
            "For a continuous variable, leave ordered() out."
        )
    probit = ordered_probit(category, basis[1:] * np.sqrt(workers))
    slopes, cuts = len(basis) - 1, len(values) - 1
    to_params = np.zeros((slopes + cuts, slopes + cuts))
    to_params[:slopes, :slopes] = regression.to_params[1:, 1:] * np.sqrt(workers)
    to_params[slopes:, :slopes] = -regression.to_params[0, 1:] * np.sqrt(workers)  # the constant moves the thresholds
    to_params[slopes:, slopes:] = np.eye(cuts)
    influence = probit.influence * np.sqrt(factor)
    return FirstStage(
        kept=regression.kept[1:],
        dropped=regression.dropped,
        params=to_params @ probit.params,
        covariance=to_params @ gram(influence) @ to_params.T,
        statistics={"llf": probit.llf, "prsquared": 1 - probit.llf / probit.null_llf},
        control=probit.residual,
        influence=influence,
        gradient=probit.residual_gradient,
        iterations=probit.iterations,
        normality=normality_test(category, basis[1:] * np.sqrt(workers), probit.params),
    )


def check_instruments(stages: Sequence[FirstStage], first_instrument: int) -> list[int]:
    """The columns of the instruments that add something."""
    instruments = [column for column in stages[0].kept if column >= first_instrument]
    if len(instruments) < len(stages):
        raise too_few_instruments(len(stages), len(instruments))
    return instruments


def first_stage_noise(
    rows: Floats, gls: Gls, workers: Groups, stages: Sequence[FirstStage], loadings: Floats
) -> Floats:
    """The covariance that estimating the controls adds to rows @ W @ errors."""
    sums = workers.sums(rows, gls.solver.weights)
    parts = [pi * (sums @ stage.gradient.T) @ stage.influence for pi, stage in zip(loadings, stages, strict=True)]
    return gram(np.sum(parts, axis=0))


def sargan(
    instruments: Floats, gls: Gls, workers: Groups, stages: Sequence[FirstStage], loadings: Floats
) -> HypothesisTest:
    """The score test that the worker-level instruments have no effect of their own."""
    standard = (instruments - instruments.mean(axis=1, keepdims=True)) / instruments.std(axis=1, keepdims=True)
    rows = np.take(standard, workers.codes, axis=1)
    whitened, pulled = gls.whiten(rows), weighted(rows, gls.solver.weights)
    information = pulled @ whitened.T
    # One direction per endogenous regressor is spent on estimating it.
    _, directions = eigh((information + information.T) / 2, gram(standard))
    free = directions[:, len(stages) :]
    covariance = gls.scale * information + first_stage_noise(whitened, gls, workers, stages, loadings)
    statistic, df = quadratic_form(free.T @ pulled @ gls.residual, free.T @ covariance @ free)
    test = chi_squared("Sargan overidentification", statistic, free.shape[1])
    return test if df == test.df else undefined(test)
