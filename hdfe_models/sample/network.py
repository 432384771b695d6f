"""Which effects are the workers and the firms, when `network=` does not say."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups, count_components
from hdfe_models.errors import warn
from hdfe_models.formula.spec import Formula
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.sample import Sample

Factors = tuple[str, ...]

_TIME_NAME = re.compile(
    r"(?:.*[_. ])?(?:year|yr|quarter|qtr|month|week|date|period|wave|season|time)s?|t", re.IGNORECASE
)
MOST_PERIODS, WORKERS_TRIED = 1000, 2000


def default_network(
    formula: Formula, scope: Scope, groupings: Mapping[Factors, Groups], ids: Mapping[str, Groups]
) -> list[Factors]:
    """The first two effects, passing over time; or the two sides of a match effect. The workers come first."""
    listed = [effect.factors for effect in formula.effects if effect.slope is None]
    if len(listed) > 2 or any(len(factors) > 1 for factors in listed):
        workers = max(ids.values(), key=lambda groups: groups.size)
        times = {name for factors in listed[:3] for name in factors if _is_time(name, ids[name], workers, scope)}
        timeless = [groupings[factors].size for factors in listed if not times & set(factors)]
        runner_up = sorted(timeless)[-2] if len(timeless) > 1 else 0

        def is_passed_over(factors: Factors) -> bool:
            """region:year is, but not firm:year beside worker and job, where it is the firm's effect."""
            is_small = groupings[factors].size < runner_up
            return set(factors) <= times or (bool(times & set(factors)) and is_small)

        others = [factors for factors in listed if not is_passed_over(factors)]
        if len(others) > 1 or (others and len(others[0]) == 2):
            listed = others
        is_match = len(listed[0]) == 2 and not (times & set(listed[0]) and len(listed) > 1)
        if is_match:
            return sorted(((name,) for name in listed[0]), key=lambda factors: -ids[factors[0]].size)
    return sorted(listed[:2], key=lambda factors: -groupings[factors].size) if len(listed) > 1 else []


def _is_time(name: str, levels: Groups, workers: Groups, scope: Scope) -> bool:
    if scope.panel is not None and name in (scope.panel.names.time, scope.panel.names.unit):
        return name == scope.panel.names.time
    dtype = scope.frame.column(name).dtype
    if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) or _TIME_NAME.fullmatch(name):
        return True
    if levels.size > MOST_PERIODS or levels is workers:
        return False
    # Under any other name: a worker meets each level once, and the longest histories meet many of them.
    rows = np.flatnonzero(workers.codes.view(np.uint32) < WORKERS_TRIED)
    some = workers.take(rows)
    cells = some.cross(Groups(levels.codes[rows], levels.size)).size
    return (
        len(rows) > some.size
        and cells - some.size > 0.9 * (len(rows) - some.size)
        and levels.size <= 3 * some.counts().max()
    )


def warn_if_still_apart(sample: Sample) -> None:
    """`keep=` connects the network, which need not be the two effects that matter most."""
    plain = [effect for effect in sample.formula.effects if effect.slope is None and not effect.random]
    if sample.options.keep == "all" or len(plain) < 2:
        return
    larger, smaller = sorted(plain, key=lambda effect: -sample.groups(effect.factors).size)[:2]
    one, two = sample.groups(larger.factors), sample.groups(smaller.factors)
    if {larger.name, smaller.name} <= set(sample.network) or one.within(two):
        return
    if (count := count_components(one, two)) > 1:
        warn(
            f"keep={sample.options.keep!r} connected {' and '.join(sample.network)}, but {larger.name} and "
            f"{smaller.name} still form {count:,} mobility groups. Pass network=({larger.name!r}, {smaller.name!r})."
        )
