"""Which effects `keep=` connects, chosen by the rules of the fit in memory."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.errors import OptionError
from hdfe_models.partitioned.column_types import conformed, plain
from hdfe_models.partitioned.plan import Factors, Plan
from hdfe_models.partitioned.runner import Runner
from hdfe_models.partitioned.scope import PartitionFrame
from hdfe_models.partitioned.shuffle import columns_of, id_hashes
from hdfe_models.partitioned.survey import Survey
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.ids import code_ids
from hdfe_models.sample.network import MOST_PERIODS, WORKERS_TRIED, default_network

# With more rows than this, the workers that are tried must meet some period twice, so further rows tell nothing.
_MOST_ROWS_TRIED = 2 * WORKERS_TRIED * MOST_PERIODS


def with_network(data: Any, plan: Plan, survey: Survey, runner: Runner) -> Plan:
    if not plan.connects or plan.network:
        return plan
    effects = list(plan.effects.values())
    network = effects
    if len(effects) > 2 or any(len(factors) > 1 for factors in effects):
        names = list(dict.fromkeys(name for factors in effects for name in factors))
        worker = max(names, key=lambda name: survey.size((name,)))
        types = {name: survey.types[name] for name in names}
        last_hash = survey.sketches[worker,][:WORKERS_TRIED][-1]
        partitions = plan.select(data, names).to_delayed()
        some = runner.map(_some_histories, partitions, types=types, worker=worker, last_hash=last_hash)
        sizes = {factors: round(survey.size(factors)) for factors in survey.sketches}
        (network,) = runner.gather(runner.map(_choose, [runner.combined(some, _joined)], plan=plan, sizes=sizes))
    if len(network) < 2:
        raise OptionError(f"keep={plan.options.keep!r} needs two effects, or network=('worker', 'firm').")
    return replace(plan, network=tuple(network))


def _some_histories(
    partition: pd.DataFrame, types: dict[str, Any], worker: str, last_hash: np.uint64
) -> pd.DataFrame | None:
    if not len(partition):
        return None
    columns = columns_of(partition, list(types), ())
    rows = np.flatnonzero(id_hashes([plain(columns[worker])]) <= last_hash)[:_MOST_ROWS_TRIED]
    return pd.DataFrame({name: conformed(column, types[name]).array.take(rows) for name, column in columns.items()})


def _joined(one: pd.DataFrame, two: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([one, two], ignore_index=True).iloc[:_MOST_ROWS_TRIED]


def _choose(histories: pd.DataFrame, plan: Plan, sizes: dict[Factors, int]) -> list[Factors]:
    """From some workers' rows, and the whole frame's numbers of levels."""
    names = list(histories.columns)
    absent = {plan.panel.unit, plan.panel.time} - set(names) if plan.panel else ()
    scope = Scope(PartitionFrame(histories.assign(**dict.fromkeys(absent, 0))), {}, plan.panel)
    coded = {name: code_ids(scope.frame.column(name)) for name in names}
    ids = {name: Groups(groups.codes, max(groups.size, sizes[name,])) for name, groups in coded.items()}
    groupings = {factors: Groups(np.empty(0, np.int32), size) for factors, size in sizes.items()}
    return default_network(plan.formula, scope, groupings, ids)
