"""Classes of firms with similar pay distributions (Bonhomme, Lamadon and Manresa 2019).

With F_j the share of firm j's rows at or below each of the outcome's twentieths, and n_j its rows, k-means minimises

    Σ n_j ‖F_j - centre of j's class‖².

scipy assigns the points. Its own k-means takes no weights, so the centres are updated here.
"""

import numpy as np
import pandas as pd
import scipy

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import DataError, counted
from hdfe_models.sample.frames import Frame, require_numbers
from hdfe_models.sample.ids import code_ids

_BINS, _STARTS, _MOST_STEPS = 20, 20, 300
_MOST_SEARCHED = 4000  # beyond this many firms, the starts compete on a sample
_LEAST_GAIN = 1e-6


def firm_classes(frame: Frame, outcome: str, firm: str, classes: int, seed: int) -> pd.Series:
    pay, coded = require_numbers(frame.column(outcome)).astype(float, copy=False), code_ids(frame.column(firm))
    if infinite := np.count_nonzero(np.isinf(pay)):
        raise DataError(f"{outcome!r} is infinite in {counted(infinite, 'row')}. Set those values to missing.")
    rows = np.flatnonzero((coded.codes >= 0) & ~np.isnan(pay))
    if not len(rows):
        raise DataError(f"No row has both {outcome} and {firm}. Check those columns.")
    pay, firms = pay[rows], coded.take(rows)
    points, point_of = _distinct(_distribution_functions(pay, firms))
    if len(points) < classes:
        raise DataError(
            f"The firms have only {counted(len(points), 'distinct distribution')} of {outcome}, too few for "
            f"{classes:,} classes. Ask for fewer classes."
        )
    sizes = firms.totals(None).astype(float)
    point_sizes = np.bincount(point_of, sizes).astype(float)
    class_of = _k_means(points, point_sizes, classes, np.random.default_rng(seed))[point_of]
    mean_pay = np.bincount(class_of, firms.sums(pay)) / np.bincount(class_of, sizes)
    rank = np.argsort(np.argsort(mean_pay, kind="stable"))
    code_of = np.full(coded.size + 1, -1, np.int32)  # the last is for missing ids
    code_of[coded.codes[rows[firms.first_rows()]]] = rank[class_of]
    numbered = pd.Categorical.from_codes(code_of[coded.codes], np.arange(1, classes + 1), ordered=True)
    return pd.Series(numbered, frame.index, name=f"{firm}_class")


def _distribution_functions(pay: Floats, firms: Groups) -> Floats:
    cuts = np.quantile(pay, np.arange(1, _BINS) / _BINS, method="inverted_cdf")
    cells = firms.codes.astype(np.int64) * _BINS + np.searchsorted(cuts, pay)
    below = np.bincount(cells, minlength=firms.size * _BINS).reshape(-1, _BINS).cumsum(axis=1)
    return below[:, :-1] / below[:, -1:]


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """Sorted by value, so that neither the order of the rows nor the firms' ids reach the random starts."""
    order = np.lexsort(points.T)
    ordered = points[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    point_of = np.empty(len(points), np.int64)
    point_of[order] = np.cumsum(is_new) - 1
    return ordered[is_new], point_of


def _k_means(points: Floats, sizes: Floats, classes: int, rng: np.random.Generator) -> Ints:
    searched, weights = points, sizes
    if len(points) > _MOST_SEARCHED:
        drawn, times = np.unique(rng.choice(len(points), _MOST_SEARCHED, p=sizes / sizes.sum()), return_counts=True)
        if len(drawn) >= classes:
            searched, weights = points[drawn], times.astype(float)
    runs = (_lloyd(searched, weights, _spread_centres(searched, weights, classes, rng)) for _ in range(_STARTS))
    _, centres, _ = min(runs, key=lambda run: run[0])
    return _lloyd(points, sizes, centres)[2]


def _spread_centres(points: Floats, sizes: Floats, classes: int, rng: np.random.Generator) -> Floats:
    """k-means++ (Arthur and Vassilvitskii 2007)."""
    chosen, nearest, odds = [], np.full(len(points), np.inf), sizes
    for _ in range(classes):
        chosen.append(rng.choice(len(points), p=odds / odds.sum()))
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        odds = sizes * nearest
    return points[chosen]


def _lloyd(points: Floats, sizes: Floats, centres: Floats) -> tuple[float, Floats, Ints]:
    """The loss, the centres and each point's class. No class is left empty."""
    columns, classes, previous = np.ascontiguousarray(points.T), len(centres), np.inf
    for _ in range(_MOST_STEPS):
        class_of, distances = scipy.cluster.vq.vq(points, centres, check_finite=False)
        losses = sizes * distances**2
        for empty in np.flatnonzero(np.bincount(class_of, minlength=classes) == 0):
            has_company = np.bincount(class_of)[class_of] > 1
            class_of[np.argmax(np.where(has_company, losses, -1))] = empty
        centres = np.ascontiguousarray(Groups(class_of.astype(np.int32), classes).means(columns, sizes).T)
        loss = float(losses.sum())
        if loss >= (1 - _LEAST_GAIN) * previous:
            break
        previous = loss
    return loss, centres, class_of
