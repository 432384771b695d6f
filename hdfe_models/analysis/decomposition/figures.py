"""Everything that a decomposition reports, as a function of its parts' covariances, with errors by the delta method."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hdfe_models.analysis.decomposition.parts import RESIDUAL
from hdfe_models.analysis.decomposition.request import Decomposed
from hdfe_models.core.types import Floats
from hdfe_models.errors import OptionError, suggest


def as_figures(cov: Floats) -> Floats:
    """The upper triangle without the residual, and then the outcome's variance, as `SamplingError` counts them."""
    return np.r_[cov[:-1, :-1][np.triu_indices(len(cov) - 1)], cov.sum()]


def correlations(cov: pd.DataFrame) -> pd.DataFrame:
    """A corrected variance can be negative, and its correlations are then NaN."""
    variances = np.diag(cov)
    deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
    return cov / np.outer(deviations, deviations)


class Figures:
    """`members` lists each reported part, subtotals included, with the parts that it sums."""

    def __init__(self, parts: Decomposed, subtotals: Mapping[str, str | Sequence[str]] | None) -> None:
        self._parts, names = parts, list(parts.cov.index)
        self.members: dict[str, list[str]] = {}
        for name in names[:-1]:
            self.members |= {total: halves for total, halves in parts.totals.items() if halves[0] == name} | {
                name: [name]
            }
        known = self.members | {RESIDUAL: [RESIDUAL]}
        for title, listed in (subtotals or {}).items():
            if title in known:
                raise OptionError(f"The name {title!r} is taken by another part. Choose another name in subtotals=.")
            summed = [listed] if isinstance(listed, str) else list(listed)
            for name in summed:
                if name not in known:
                    raise OptionError(f"subtotals names {name!r}, which is not a part. {suggest(name, known)}")
            self.members[title] = [part for name in summed for part in known[name]]
        self.members[RESIDUAL] = [RESIDUAL]
        self._sums = np.array([np.isin(names, summed) for summed in self.members.values()], float)

    def pairs(self) -> list[tuple[str, str]]:
        """Each part with itself, and each pair. The residual's covariances count only where they are not zero."""
        cov, names = self._parts.cov, list(self._parts.cov.index)
        noise = 1e-9 * cov.to_numpy().sum()
        pairs = [(one, two) for position, one in enumerate(names) for two in names[position + 1 :]]
        return [(name, name) for name in names] + [
            (one, two) for one, two in pairs if two != RESIDUAL or abs(cov.loc[one, two]) > noise
        ]

    def with_totals(self, cov: pd.DataFrame) -> pd.DataFrame:
        return self._labelled(self._sums @ cov.to_numpy() @ self._sums.T)

    def _labelled(self, square: Floats) -> pd.DataFrame:
        return pd.DataFrame(square, list(self.members), list(self.members))

    def simulation_error(self) -> pd.DataFrame:
        estimates = np.array([self.with_totals(estimate) for estimate in self._parts.estimates])
        if len(estimates) < 2:  # one imputation has an error that cannot be told
            return self._labelled(np.full((len(self._sums),) * 2, np.nan if len(estimates) else 0.0))
        return self._labelled(estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates)))

    def table(self) -> pd.DataFrame:
        """Estimates and errors, by kind ("cov", "corr", "share" or "variance share") and the one or two parts."""
        names, basic = list(self.members), list(self._parts.cov.index)
        size = len(basic)
        # The derivative of each covariance in the figures. The residual's variance is what the others leave.
        rows, columns = np.triu_indices(size - 1)
        slopes = np.zeros((size, size, len(rows) + 1))
        slopes[rows, columns, range(len(rows))] = slopes[columns, rows, range(len(rows))] = 1
        slopes[-1, -1] = np.eye(len(rows) + 1)[-1] - slopes.sum(axis=(0, 1))
        joint = np.concatenate(
            [self._parts.cov.to_numpy()[..., None], slopes], axis=-1
        )  # each value, then its gradient
        cov = np.einsum("ai,ijf,bj->abf", self._sums, joint, self._sums, optimize=True)
        with_outcome, variance = self._sums @ joint.sum(axis=1), joint.sum(axis=(0, 1))

        def ratio(top: Floats, bottom: Floats) -> Floats:
            return np.r_[top[0], top[1:] - top[0] * bottom[1:] / bottom[0]] / bottom[0]

        def root_of_product(one: Floats, two: Floats) -> Floats:
            value = np.sqrt(one[0] * two[0]) if one[0] > 0 and two[0] > 0 else np.nan
            return value * np.r_[1, (one[1:] / one[0] + two[1:] / two[0]) / 2]

        figures = {}
        with np.errstate(all="ignore"):
            for a, one in enumerate(names):
                figures["share", one, ""] = ratio(with_outcome[a], variance)
                for b, two in enumerate(names):
                    figures["cov", one, two] = cov[a, b]
                    figures["corr", one, two] = ratio(cov[a, b], root_of_product(cov[a, a], cov[b, b]))
                    figures["variance share", one, two] = ratio((1 if a == b else 2) * cov[a, b], variance)
        stacked, error = np.array(list(figures.values())), self._parts.sampling_error
        errors = np.nan if error is None else np.sqrt(np.maximum(error.variances(stacked[:, 1:]), 0))
        return pd.DataFrame({"estimate": stacked[:, 0], "se": errors}, pd.MultiIndex.from_tuples(figures)).sort_index()
