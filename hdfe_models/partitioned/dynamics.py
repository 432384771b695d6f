"""Whether a fit has a lagged outcome beside effects of the panel's units, and so Nickell bias."""

from collections.abc import Sequence

import numpy as np

from hdfe_models.analysis.dynamics.model import lags_among
from hdfe_models.core.types import Bools, Keys
from hdfe_models.partitioned.pieces import Codes, Piece
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.shuffle import id_hashes
from hdfe_models.sample.columns import Column

# By effect, the lowest and the highest hash of a unit in each level. They are equal if the level has one unit.
Ranges = dict[Factors, tuple[Keys, Keys]]


def outcome_lags(columns: Sequence[Column]) -> set[int]:
    """The positions of the columns that lag the last one."""
    return set(lags_among(columns, columns[-1]))


def unit_ranges(codes: Codes, piece: Piece, plan: Plan, dead: dict[Factors, Bools]) -> Ranges:
    assert plan.panel is not None and piece.frame is not None
    alive, ranges = codes.alive(plan, dead), {}
    units = id_hashes([piece.frame[plan.panel.unit]])[alive]
    for factors in plan.effects.values():
        groups = codes.groups[factors]
        lowest, highest = np.full(groups.size, np.iinfo(np.uint64).max), np.zeros(groups.size, np.uint64)
        np.minimum.at(lowest, groups.codes[alive], units)
        np.maximum.at(highest, groups.codes[alive], units)
        if factors == plan.primary:  # its levels stay here, and one with several units speaks for all
            lowest, highest = np.zeros(1, np.uint64), np.array([(lowest < highest).any()], np.uint64)
        ranges[factors] = lowest, highest
    return ranges


def unite_ranges(one: Ranges, two: Ranges) -> Ranges:
    return {key: (np.minimum(low, two[key][0]), np.maximum(high, two[key][1])) for key, (low, high) in one.items()}


def within_units(ranges: Ranges) -> set[Factors]:
    return {factors for factors, (lowest, highest) in ranges.items() if not (lowest < highest).any()}
