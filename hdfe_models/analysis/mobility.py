"""Who moves, and between which firms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_models.analysis.fit import Fit
from hdfe_models.core.groups import Groups, components
from hdfe_models.core.types import Bools, Floats, Ints, or_ones
from hdfe_models.errors import DataError, UnsupportedError
from hdfe_models.inference.covariance import Counts, Sandwich, meats, robust
from hdfe_models.inference.tests import HypothesisTest, f_test, quadratic_form
from hdfe_models.sample.panel import histories
from hdfe_models.sample.sample import Sample

_FEWEST_PER_JOB = 30


@dataclass(frozen=True, eq=False)
class Moves:
    employers: Ints  # by worker
    movers: Ints  # by firm

    @classmethod
    def count(cls, workers: Groups, firms: Groups) -> "Moves":
        first = workers.cross(firms).first_rows()
        employers = np.bincount(workers.codes[first], minlength=workers.size)
        return cls(
            employers, np.bincount(firms.codes[first[employers[workers.codes[first]] > 1]], minlength=firms.size)
        )

    @property
    def is_mover(self) -> Bools:
        return self.employers > 1


def group_table(workers: Groups, firms: Groups, moves: Moves) -> tuple[pd.DataFrame, Ints]:
    """The mobility groups from the largest down, and each row's group, counted from one."""
    found = components(workers, firms)
    of_rows = found.of_right[firms.codes]
    members = {
        "rows": of_rows,
        "workers": found.of_left,
        "movers": found.of_left[moves.is_mover],
        "firms": found.of_right,
    }
    table = pd.DataFrame({name: np.bincount(codes, minlength=found.count) for name, codes in members.items()})
    table = table.sort_values(list(members), ascending=False, kind="stable")
    number = np.argsort(table.index.to_numpy()) + 1
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="group")), number[of_rows]


@dataclass(frozen=True, eq=False)
class Careers:
    """The sample's rows in order of worker and time."""

    order: Ints
    starts: Ints
    periods: Ints  # in that order

    @classmethod
    def of(cls, sample: Sample, purpose: str) -> "Careers":
        panel = sample.scope.panel
        if panel is None:
            raise UnsupportedError(f"{purpose} needs the panel structure. Pass panel=('worker', 'year') to the model.")
        periods = panel.periods[sample.rows]
        order, starts = histories(sample.groups(panel.names.unit), periods)
        return cls(order, starts, periods[order])

    @property
    def unit(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def changes(self, firms: Groups) -> Bools:
        """Where a row's employer differs from that of the worker's previous row."""
        employer, unit = firms.codes[self.order], self.unit
        return np.r_[False, (employer[1:] != employer[:-1]) & (unit[1:] == unit[:-1])]


def job_order_test(fit: Fit) -> HypothesisTest:
    """Do residuals differ between a worker's first, second and later jobs? Clustered by worker."""
    careers = Careers.of(fit.sample, "The job-order test")
    changes = careers.changes(fit.sample.workers_and_firms("The job-order test")[1])
    moves, unit = np.cumsum(changes), careers.unit
    job: Ints = moves - moves[careers.starts[unit]]
    last = int(np.count_nonzero(np.bincount(job[changes]) >= _FEWEST_PER_JOB)) or int(job.max() > 0)
    if not last:
        raise DataError("No worker changes employer, so there is no job order to test.")
    jobs = Groups(np.minimum(job, last).astype(np.int32), last + 1)
    weights, residual = (
        or_ones(fit.sample.weights, fit.sample.size)[careers.order],
        fit.estimate.residual[careers.order],
    )
    means = jobs.means(residual, weights)
    contrasts = np.hstack([-np.ones((last, 1)), np.eye(last)])
    design = (jobs.codes == np.arange(jobs.size)[:, None]).astype(float)
    sandwich = Sandwich(design, weights * (residual - means[jobs.codes]), contrasts / jobs.sums(weights), None)
    clusters = {"worker": Groups(unit.astype(np.int32), len(careers.starts) - 1)}
    counts, size = Counts(fit.sample.nobs, jobs.size, jobs.size), clusters["worker"].size
    covariance = robust("cluster", sandwich.bread, meats(sandwich, clusters, None), counts, {"worker": size})
    return f_test("Job-order test of match effects", *quadratic_form(contrasts @ means, covariance), size - 1)


def _ranked_effects(fit: Fit, name: str, bins: int) -> Ints:
    """Each row's bin of an effect, with about equal weight in each bin."""
    if name not in fit.terms:
        raise UnsupportedError(f"This plot needs an effect for {name!r}. Absorb both, as in '| worker + firm'.")
    groups, order = fit.terms[name].groups, np.argsort(fit.effects[name], kind="stable")
    totals = groups.totals(fit.sample.weights)[order]
    bin_of = np.empty(groups.size, np.int64)
    bin_of[order] = (np.cumsum(totals) - totals / 2) / totals.sum() * bins
    return bin_of[groups.codes]


def sorting_shares(fit: Fit, bins: int) -> pd.DataFrame:
    """The share of rows in each pair of worker-effect and firm-effect bins."""
    fit.sample.workers_and_firms("The sorting plot")
    worker, firm = fit.sample.network[:2]
    cells = _ranked_effects(fit, worker, bins) * bins + _ranked_effects(fit, firm, bins)
    shares = np.bincount(cells, fit.sample.weights, bins * bins).reshape(bins, bins)
    ranks = pd.RangeIndex(1, bins + 1)
    return pd.DataFrame(shares / shares.sum(), index=ranks.rename(worker), columns=ranks.rename(firm))


def mover_paths(fit: Fit, window: int) -> pd.DataFrame:
    """Mean outcomes around a move, by the firm-effect quartiles of origin and destination.

    Regressors and further effects are taken off. A move counts if the worker is seen in every period of
    the window at the old firm before it, and at the new firm after it.
    """
    sample = fit.sample
    careers = Careers.of(sample, "The movers' plot")
    changes = careers.changes(sample.workers_and_firms("The movers' plot")[1])
    quartile = _ranked_effects(fit, sample.network[1], 4)[careers.order] + 1
    others: Floats = fit.index()
    for name in fit.terms.keys() - set(sample.network[:2]):
        others += fit.terms[name].expand(fit.effects[name])
    outcome = (fit.fitted() + fit.latent_errors()[0] - others + others.mean())[careers.order]

    offsets, unit = np.arange(-window, window), careers.unit
    moves = np.flatnonzero(changes)
    moves = moves[(moves >= window) & (moves + window <= len(unit))]
    around = moves[:, None] + offsets
    steady = (unit[around] == unit[moves, None]) & (careers.periods[around] == careers.periods[moves, None] + offsets)
    around = around[steady.all(axis=1) & (changes[around[:, 1:]].sum(axis=1) == 1)]
    if not len(around):
        raise DataError(f"No mover is seen for {window} periods on both sides of a move. Use a smaller window.")
    keys = [pd.Index(quartile[around[:, 0]], name="origin"), pd.Index(quartile[around[:, -1]], name="destination")]
    weights = pd.Series(or_ones(sample.weights, sample.size)[careers.order][around[:, window]])
    sums = pd.DataFrame(outcome[around], columns=offsets).mul(weights, axis=0).groupby(keys).sum()
    return sums.div(weights.groupby(keys).sum(), axis=0)
