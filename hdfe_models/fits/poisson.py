"""The Poisson family: fit, and fit again without any rows that turn out to be separated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import UnsupportedError
from hdfe_models.estimators.basis import ABSORBED, CONSTANT
from hdfe_models.estimators.estimate import residual_df
from hdfe_models.estimators.poisson import Maximum, PoissonProblem, poisson
from hdfe_models.estimators.problem import Problem
from hdfe_models.fits.base import Fit, LeastSquaresFit, terms_of
from hdfe_models.fits.separation import rebuilt_without
from hdfe_models.sample.columns import bases_of
from hdfe_models.sample.poisson import PoissonOptions
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure

SEPARATES = "no slope is left once the separated zeros are gone (separation)"
_COLLINEAR_AFTERWARDS = "collinear once the separated zeros are gone (separation)"


@dataclass(eq=False, kw_only=True)
class PoissonFit(Fit):
    """`solver` has the weights of the last Newton step, which include the mean."""

    has_t_tests = False

    mean: Floats
    log_mean: Floats
    separating: tuple[str, ...]  # the columns that lost their slope with the separated rows

    def dropped(self) -> dict[str, str]:
        dropped = super().dropped()
        has_variation = {name for name, why in dropped.items() if why not in (ABSORBED, CONSTANT)}
        return dropped | {
            name: _COLLINEAR_AFTERWARDS if name in has_variation else SEPARATES for name in self.separating
        }

    def least_squares(self, purpose: str) -> LeastSquaresFit:
        raise UnsupportedError(
            f"{purpose} holds for least squares, not for a Poisson model. Fit a linear model for it."
        )

    def fitted(self) -> Floats:
        return self.mean

    @cached_property
    def _index_solver(self) -> Solver:
        """Without the mean in its weights, so that levels with small outcomes are recovered as well as any."""
        return self.solver.rebuilt(self.sample.weights)

    def _fixed_effects(self) -> dict[str, Floats]:
        if not self.structure.terms or self.estimate.fixed_part is None:
            return {}
        return self.structure.recover(self._index_solver, self.estimate.fixed_part - self.index())

    @cached_property
    def null_direction(self) -> dict[str, Floats]:
        return self.structure.null_direction(self._index_solver) if len(self.structure.terms) > 1 else {}


def options_of(sample: Sample) -> PoissonOptions:
    assert isinstance(sample.options, PoissonOptions)
    return sample.options


def fit_poisson(whole: Sample, precision: Precision, maxiter: int, tick: Callable[[], None]) -> PoissonFit:
    sample, start = whole, None
    separated: Ints = np.empty(0, np.int32)
    estimable: list[str] = []
    offset = options_of(whole).total_offset(whole.scope, whole.selection.alive)
    while True:
        problem = _problem(sample, offset, precision)
        answer = poisson(problem, start, maxiter, tick)
        if isinstance(answer, Maximum):
            break
        estimable = estimable or [sample.explanatory[position].name for position in answer.kept]
        separated = np.union1d(separated, sample.rows[answer.rows])
        means = np.full(whole.frame.size, problem.outcome.mean())
        means[sample.rows] = answer.mean
        del problem, answer
        sample = rebuilt_without(whole, separated)
        start = means[sample.rows]
    estimated = {sample.explanatory[position].name for position in answer.estimate.kept}
    residual_df(sample.nobs, len(estimated) + problem.structure.rank())
    return PoissonFit(
        method="ppml",
        sample=sample,
        structure=problem.structure,
        solver=answer.solver,
        estimate=answer.estimate,
        explanatory=sample.explanatory,
        mean=answer.mean,
        log_mean=answer.index,
        separating=tuple(name for name in estimable if name not in estimated),
    )


def _problem(sample: Sample, offset: Floats | None, precision: Precision) -> PoissonProblem:
    regressors, terms = sample.explanatory, terms_of(sample)

    def fill(out: Floats) -> None:
        in_parallel(lambda position: regressors[position].fill(out[position]), range(len(regressors)), sample.size)

    linear = Problem(
        columns=np.empty((len(regressors) + 1, sample.size)),
        terms=terms,
        weights=sample.weights,
        precision=precision,
        intercept=sample.intercept,
        bases=bases_of(regressors),
    )
    return PoissonProblem(
        linear=linear,
        fill=fill,
        outcome=sample.outcome.array(sample.size),
        offset=None if offset is None else offset[sample.rows],
        structure=Structure(terms, sample.weights),
    )
