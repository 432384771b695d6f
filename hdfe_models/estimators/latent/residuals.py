"""What the regressors and effects, θ aside, leave of y*. Each change to it is one pass over the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import in_parallel, kernel, spans, thread_count
from hdfe_models.core.types import Floats, Ints, or_empty
from hdfe_models.solver.terms import Term


class Residuals:
    """Split into `level`, each worker's mean under the rows' precisions, and `within`. Rows are in order of worker."""

    def __init__(self, outcome: Floats, workers: Groups, cells: Groups) -> None:
        self.within, self.level, self.totals = outcome.copy(), np.zeros(workers.size), np.empty(workers.size)
        self.precision: Floats = np.ones(cells.size)  # by cell. `totals` sums it by worker
        self._starts, self._cells = workers.starts(), cells.codes
        self._spans = spans(workers.size, thread_count(len(outcome)))

    def _run(self, function: Callable[..., Any], *arguments: Any, sums: tuple[int, ...] = (0,)) -> Floats:
        def run(span: tuple[int, int]) -> Floats:
            out = np.zeros(sums)
            function(*span, self._starts, self._cells, self.precision, self.within, self.totals, *arguments, out)
            return out

        return np.sum(in_parallel(run, self._spans), axis=0)

    def subtract(self, regressors: Floats, slopes: Floats) -> None:
        """Also brings the split up to date, after a change to `within` or `precision`."""
        self._run(_subtract_regressors, self.level, regressors, slopes)

    def subtract_step(self, term: Term, step: Floats, levels: Floats, by_worker: Floats) -> tuple[float, float]:
        """`levels` includes the step, and their means go into `by_worker`. Returns the weighted sum of squares of
        their deviations from those means, and the deviations' product with `within`."""
        squares, product = self._run(
            _subtract_step, self.level, term.groups.codes, or_empty(term.values), step, levels, by_worker, sums=(2,)
        )
        return squares, product

    def perturbed_score(
        self, term: Term, normals: Floats, on_means: Floats, share: Floats, precision: Floats
    ) -> Floats:
        """Z'W (within + on_means + noise), under the `precision` that the effect's posterior was built from."""
        return self._run(
            _perturbed_score,
            term.groups.codes,
            or_empty(term.values),
            normals,
            on_means,
            share,
            precision,
            sums=(term.size,),
        )

    def squares_and_freedom(self, sampling: Floats | None) -> Floats:
        """By cell: the sum of squares within workers, and its expectation over σ²."""
        return self._run(_squares_and_freedom, or_empty(sampling), sums=(2, len(self.precision)))


@kernel
def _subtract_regressors(
    start: int,
    stop: int,
    starts: Ints,
    cells: Ints,
    precision: Floats,
    within: Floats,
    totals: Floats,
    level: Floats,
    regressors: Floats,
    slopes: Floats,
    unused: Floats,
) -> None:
    for column in range(len(slopes)):
        values, slope = regressors[column], slopes[column]
        for row in range(np.uint64(starts[start]), np.uint64(starts[stop])):
            within[row] -= slope * values[row]
    for worker in range(start, stop):
        first, last = np.uint64(starts[worker]), np.uint64(starts[worker + 1])
        total = pull = 0.0
        for row in range(first, last):
            total += precision[cells[row]]
            pull += precision[cells[row]] * within[row]
        totals[worker] = total
        level[worker] += pull / total
        for row in range(first, last):
            within[row] -= pull / total


@kernel
def _subtract_step(
    start: int,
    stop: int,
    starts: Ints,
    cells: Ints,
    precision: Floats,
    within: Floats,
    totals: Floats,
    level: Floats,
    codes: Ints,
    values: Floats,
    step: Floats,
    levels: Floats,
    by_worker: Floats,
    sums: Floats,
) -> None:
    squares = product = 0.0
    for worker in range(start, stop):
        first, last = np.uint64(starts[worker]), np.uint64(starts[worker + 1])
        mean_step = mean = 0.0
        for row in range(first, last):
            weight = precision[cells[row]] * (values[row] if len(values) else 1.0)
            mean_step += weight * step[codes[row]]
            mean += weight * levels[codes[row]]
        mean_step, mean = mean_step / totals[worker], mean / totals[worker]
        level[worker] += mean_step
        by_worker[worker] = mean
        for row in range(first, last):
            value = values[row] if len(values) else 1.0
            within[row] -= value * step[codes[row]] - mean_step
            deviation = value * levels[codes[row]] - mean
            squares += precision[cells[row]] * deviation * deviation
            product += precision[cells[row]] * deviation * within[row]
    sums[0], sums[1] = squares, product


@kernel
def _perturbed_score(
    start: int,
    stop: int,
    starts: Ints,
    cells: Ints,
    latest: Floats,
    within: Floats,
    totals: Floats,
    codes: Ints,
    values: Floats,
    normals: Floats,
    on_means: Floats,
    share: Floats,
    precision: Floats,
    score: Floats,
) -> None:
    """One normal per row serves twice: its deviations perturb the within part, and its sums the means."""
    root = np.sqrt(precision)
    for worker in range(start, stop):
        first, last = np.uint64(starts[worker]), np.uint64(starts[worker + 1])
        total = noise = drift = 0.0
        for row in range(first, last):
            total += precision[cells[row]]
            noise += root[cells[row]] * normals[row]
            drift += precision[cells[row]] * within[row]
        common = (on_means[worker] + (np.sqrt(share[worker]) - 1) * noise - drift) / total
        for row in range(first, last):
            pull = precision[cells[row]] * (within[row] + common) + root[cells[row]] * normals[row]
            score[codes[row]] += pull * values[row] if len(values) else pull


@kernel
def _squares_and_freedom(
    start: int,
    stop: int,
    starts: Ints,
    cells: Ints,
    precision: Floats,
    within: Floats,
    totals: Floats,
    sampling: Floats,
    sums: Floats,
) -> None:
    for worker in range(start, stop):
        inverse = 1 / totals[worker]
        for row in range(np.uint64(starts[worker]), np.uint64(starts[worker + 1])):
            weight = sampling[row] if len(sampling) else 1.0
            sums[0, cells[row]] += weight * within[row] * within[row]
            sums[1, cells[row]] += weight * (1 - precision[cells[row]] * inverse)
