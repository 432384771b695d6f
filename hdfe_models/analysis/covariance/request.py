"""The user's covariance keywords, checked, and the clusters that they name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools
from hdfe_models.errors import OptionError, check_choice, check_count
from hdfe_models.inference.covariance import CLUSTERED, KINDS, NEWEY_WEST, OVER_TIME
from hdfe_models.sample.ids import code_ids, cross
from hdfe_models.sample.sample import Sample

_ASK_FOR_PANEL = "Pass panel=('worker', 'year') to the model."


@dataclass(frozen=True, eq=False)
class Request:
    kind: str = "nonrobust"
    groups: dict[str, Any] = field(default_factory=dict)  # by label: a column name, or one value per row
    probing: Probing = field(default_factory=Probing)
    lags: int | None = None

    @classmethod
    def read(
        cls,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        cluster: Any,
        seed: int = 0,
        progress: bool | None = None,
    ) -> "Request":
        keywords = dict(cov_kwds or {})
        if cluster is not None and "groups" in keywords:
            raise OptionError("The clusters are given twice. Use cluster= or cov_kwds={'groups': ...}, not both.")
        groups = keywords.pop("groups", cluster)
        kind = cov_type or ("nonrobust" if groups is None else "cluster")
        kind = {known.lower(): known for known in KINDS}.get(str(kind).lower(), kind)
        check_choice("cov_type", kind, KINDS)
        if kind in OVER_TIME and (groups is not None or "time" in keywords):
            raise OptionError(f"cov_type={kind!r} takes no clusters, groups or time. {_ASK_FOR_PANEL}")
        lags = keywords.pop("maxlags", None) if kind in OVER_TIME else None
        if lags is not None:
            check_count("maxlags", lags, 0)
        if kind in CLUSTERED and groups is None:
            raise OptionError(
                f"cov_type={kind!r} needs the groups. Pass cluster='firm', or cov_kwds={{'groups': 'firm'}}."
            )
        if kind not in CLUSTERED and groups is not None:
            raise OptionError(f"Clusters do not go with cov_type={kind!r}. Leave cov_type out, or the clusters.")
        if unknown := keywords.keys() - ({"draws", "exact"} if kind in ("HC2", "HC3") else set()):
            raise OptionError(
                f"cov_kwds has {sorted(unknown)}, which cov_type={kind!r} does not use. "
                "It takes 'groups' for clusters, 'draws' and 'exact' for HC2 and HC3, and 'maxlags' for the hac kinds."
            )
        return cls(
            kind=kind,
            groups={} if groups is None else _labelled(groups),
            probing=Probing(seed=seed, progress=progress, **keywords),
            lags=None if lags is None else int(lags),
        )

    def panel_columns(self, sample: Sample) -> list[str]:
        """Those that the covariance needs, the time last."""
        if self.kind not in OVER_TIME:
            return []
        if sample.scope.panel is None:
            raise OptionError(f"cov_type={self.kind!r} needs the units and periods. {_ASK_FOR_PANEL}")
        names = sample.scope.panel.names
        return [names.unit, names.time] if self.kind == NEWEY_WEST else [names.time]

    def missing_rows(self, sample: Sample) -> dict[str, Bools]:
        """The cluster and panel variables that are missing somewhere."""
        found = {}
        for name, given in (self.groups | {name: name for name in self.panel_columns(sample)}).items():
            if isinstance(given, str) and sample.factors(given) in sample.groupings:
                continue
            coded = _coded(sample, name, given)
            if (missing := coded.codes < 0).any() and (isinstance(given, str) or len(given) == len(missing)):
                found[name] = missing
            elif isinstance(given, str):
                sample.groupings[sample.factors(given)] = coded.take(sample.rows)
        return found

    def clusters(self, sample: Sample) -> dict[str, Groups]:
        return {
            name: sample.groups(given) if isinstance(given, str) else sample.restrict(_coded(sample, name, given), name)
            for name, given in self.groups.items()
        }


def _labelled(groups: Any) -> dict[str, Any]:
    if hasattr(groups, "columns"):
        return {str(name): groups[name] for name in groups.columns}
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    if isinstance(groups, list | tuple) and not len(groups):
        raise OptionError("The list of clusters is empty. Name a column, as in cluster='firm'.")
    several = (
        isinstance(groups, list | tuple) and len(groups) <= 10 and all(hasattr(item, "__len__") for item in groups)
    )
    found = {}
    for position, item in enumerate(groups if several else [groups], 1):
        name = item if isinstance(item, str) else str(getattr(item, "name", None) or "group")
        found[f"{name} {position}" if name in found and not isinstance(item, str) else name] = item
    return found


def _coded(sample: Sample, name: str, given: Any) -> Groups:
    frame = sample.frame
    if isinstance(given, str):
        return cross([code_ids(frame.column(factor)) for factor in sample.factors(given)])
    if np.ndim(given) == 1 and len(given) == sample.size != frame.size:  # one value per row that was used
        if isinstance(given, pd.Series) and given.index.is_unique and sample.index.isin(given.index).all():
            given = given.reindex(sample.index)
        own, codes = code_ids(pd.Series(given)), np.full(frame.size, -1, np.int32)
        codes[sample.selection.alive] = own.codes
        return Groups(codes, own.size)
    return code_ids(frame.aligned(given, name))
