"""One decomposition from those of several imputations, by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdfe_models.analysis.gelbach.decomposition import GelbachParts
from hdfe_models.inference.imputations import between_imputations


def pooled(each: Sequence[GelbachParts]) -> GelbachParts:
    """`full_bse` is the fit's own, and so pooled already."""

    def mean(values: list[Any]) -> Any:
        return sum(values) / len(each)

    def errors(estimates: list[Any], within: list[Any]) -> Any:
        between = between_imputations(np.array(estimates).reshape(len(each), -1)).diagonal()
        return np.sqrt(mean([error**2 for error in within]) + between.reshape(within[0].shape))

    contributions = [parts.contributions for parts in each]
    base, full = [parts.base_params for parts in each], [parts.full_params for parts in each]
    changes = [parts.base_params - parts.full_params for parts in each]
    return replace(
        each[0],
        contributions=mean(contributions),
        base_params=mean(base),
        full_params=mean(full),
        bse=errors(contributions, [parts.bse for parts in each]),
        base_bse=errors(base, [parts.base_bse for parts in each]),
        change_bse=errors(changes, [parts.change_bse for parts in each]),
        _notes=(*each[0]._notes, "The outcome rests on imputations, which are combined by Rubin's rules."),
    )
