"""The cross-products of scores that are correlated over time (Newey and West 1987).

Over all pairs of rows r, s of one unit, with score = design residual,

    meat = Σ max(1 - |period_r - period_s| / (lags + 1), 0) score_r score_s'

Driscoll and Kraay (1998) take the sums of each period's scores as the rows of a single unit.
"""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.linalg import row_chunks
from hdfe_models.core.types import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Histories:
    """Rows in order of unit and period, and the unit and period of each. No pair of those is repeated."""

    rows: Ints
    units: Ints
    periods: Ints


def bartlett_meat(design: Floats, residual: Floats, histories: Histories, lags: int) -> Floats:
    reach = min(lags, int(np.bincount(histories.units).max()) - 1)  # in rows
    half = np.zeros((len(design), len(design)))
    for chunk in row_chunks(design):
        span = slice(max(chunk.start - reach, 0), chunk.stop)
        rows, units, periods = histories.rows[span], histories.units[span], histories.periods[span]
        scores = design.take(rows, axis=1) * residual[rows]
        earlier = scores / 2
        for back in range(1, min(reach, len(rows) - 1) + 1):
            weights = np.maximum(1 - (periods[back:] - periods[:-back]) / (lags + 1), 0)
            earlier[:, back:] += scores[:, :-back] * (weights * (units[back:] == units[:-back]))
        overlap = chunk.start - span.start
        half += scores[:, overlap:] @ earlier[:, overlap:].T
    return half + half.T
