"""Which workers are in which firms, and what a move does to their pay (Card, Heining and Kline 2013)."""

import numpy as np
import pandas as pd

from hdfe_models.analysis.mobility.careers import Careers
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import DataError, UnsupportedError
from hdfe_models.fits.base import Fit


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
    fit.warn_if_incomparable("The sorting plot")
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
    assert sample.scope.panel is not None
    sample.scope.panel.check_step("The movers' plot")
    changes = careers.changes(sample.workers_and_firms("The movers' plot")[1])
    fit.warn_if_incomparable("The movers' plot")
    quartile = _ranked_effects(fit, sample.network[1], 4)[careers.order] + 1
    others: Floats = fit.index()
    for name in fit.terms.keys() - set(sample.network[:2]):
        others += fit.terms[name].expand(fit.effects[name])
    outcome = (fit.outcome() - others + others.mean())[careers.order]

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
