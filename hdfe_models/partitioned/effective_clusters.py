"""The effective clusters of analysis/clusters/effective.py, in one pass over the partitions."""

from typing import Any

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.partitioned import blocks
from hdfe_models.partitioned.fit import PartitionedFit
from hdfe_models.partitioned.plan import Plan


def effective_counts(fit: PartitionedFit, checked: list[int]) -> dict[str, dict[int, float]]:
    """By cluster variable and coefficient."""
    plan, regression = fit.sample.plan, fit.regression
    tasks = fit.sample.map(_parts, plan=plan, projector=fit.projector, bread=regression.bread[checked])
    whole, partial = fit.sample.runner.fold(tasks, blocks.add_scores)
    squares = whole | {name: np.sum(parts**2, axis=1) for name, (_, parts) in partial.items()}
    variances = regression.unscaled.diagonal()[checked]
    return {name: dict(zip(checked, variances**2 / squares[name], strict=True)) for name in plan.clusters}


def _parts(
    block: blocks.Block, plan: Plan, projector: blocks.Projector, bread: Floats
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parts' squares for clusters that lie whole in this partition, and the parts for those that do not."""
    influence = bread @ projector.project(block)[0][: bread.shape[1]]
    whole, partial = {}, {}
    for name, factors in plan.clusters.items():
        present = block.groups[factors].take(np.arange(influence.shape[1]))
        parts = present.sums(influence**2, block.weights)
        if factors == plan.primary:
            whole[name] = np.sum(parts**2, axis=1)
        else:
            partial[name] = block.groups[factors].codes[None, present.first_rows()], parts
    return whole, partial
