"""The errors of Gelbach's parts: each one's influence, summed within clusters and squared.

Workers and firms are both samples, and noise in one effect passes into the other. So every quantity is clustered by
the `shared` variables at once: the user's, and the large effects (Cameron, Gelbach and Miller 2011). Its variance is
never less than under one of them alone, nor than under a `small` effect that it contains.

A level that holds a `share` of the weight pulls the fit towards itself, so the square of its total is divided by
1 - share. Where a few levels hold much of it, the variance is itself noisy. The errors of whatever contains an
effect are then widened so that ±1.96 of them is a 95% t interval, with the degrees of freedom of Bell and McCaffrey
(2002), as in Imbens and Kolesár (2016).
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from hdfe_models.analysis.gelbach.setup import AddedEffects
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.fits.base import Fit
from hdfe_models.inference.covariance import subsets
from hdfe_models.inference.tests import critical_value

_FEW_LEVELS = 20
_FEW_EFFECTIVE_LEVELS = 50


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sum:
    """One term of inclusion-exclusion."""

    sign: int
    names: tuple[str, ...]
    groups: Groups | None  # of the cells; None for the cells themselves
    factors: Floats | float
    widening: float = 1.0  # of the variance of what contains an effect


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustering:
    base: Fit
    shared: dict[str, Groups]
    small: dict[str, Groups]  # effects with too few levels to cluster other parts by
    effects: Collection[str]  # those of `shared` that are effects

    @classmethod
    def of(cls, base: Fit, full: Fit, added: AddedEffects, chosen: Mapping[str, Groups]) -> "Clustering":
        effects = {side.name: side.groups for side in added.sides}
        effects |= {name: groups for name, groups in added.levels.items() if name not in added.of_match}
        if effects and not added.match:
            # The added effects are estimated from changes within the largest one, even if the base model has it.
            effects |= {term.name: term.groups for term in full.structure.intercepts[:1]}
        large = {name: groups for name, groups in effects.items() if groups.size >= _FEW_LEVELS}
        shared: dict[str, Groups] = {}
        for name, groups in [*large.items(), *chosen.items(), *full.estimate.sandwich.default_clusters.items()]:
            if not any(groups is other for other in shared.values()):
                shared[f"{name} (given)" if name in shared else name] = groups
        small = {name: groups for name, groups in added.levels.items() if 1 < groups.size < _FEW_LEVELS}
        return cls(base=base, shared=shared, small=small, effects=large.keys())

    @property
    def description(self) -> str:
        return f"clustered by {' and '.join(self.shared)}" if self.shared else "robust"

    def concentrated(self) -> dict[str, float]:
        """The effects whose weight lies in few levels, with the number of equal levels that they amount to."""
        effects = {name: groups for name, groups in self.shared.items() if name in self.effects} | self.small
        totals = {name: groups.totals(self.base.sample.weights) for name, groups in effects.items()}
        counts = {name: float(weights.sum() ** 2 / np.sum(weights**2)) for name, weights in totals.items()}
        return {name: count for name, count in counts.items() if count < _FEW_EFFECTIVE_LEVELS}

    @cached_property
    def _cells(self) -> Groups:
        """The rows that share every cluster. One pass over the rows then serves all the variables."""
        if not self.shared:
            return Groups(np.arange(self.base.sample.size, dtype=np.int32), self.base.sample.size)
        return reduce(Groups.cross, self.shared.values())

    @cached_property
    def _sums(self) -> list[_Sum]:
        first, weights = self._cells.first_rows(), self._cells.totals(self.base.sample.weights)
        of_cells = {name: Groups(groups.codes[first], groups.size) for name, groups in self.shared.items()}
        sums = []
        for sign, names in subsets(list(of_cells)):
            groups = None if len(names) == len(of_cells) > 1 else reduce(Groups.cross, map(of_cells.__getitem__, names))
            size = self._cells.size if groups is None else groups.size
            if groups is not None and len(names) == 1 and names[0] in self.effects:
                factors, widening = _level_factors(groups.sums(weights))
                sums.append(_Sum(sign=sign, names=names, groups=groups, factors=factors, widening=widening))
            else:
                sums.append(_Sum(sign=sign, names=names, groups=groups, factors=size / (size - 1)))
        return sums

    def _shared_variance(self, totals: Floats, effects: Collection[str]) -> Floats:
        sample = self.base.sample
        if not self.shared:
            factor = sample.nobs / (sample.nobs - self.base.parameters)
            return _squares(totals, factor if sample.frequency is None else factor / sample.frequency)
        multiway, one_way = np.zeros(len(totals)), []
        for term in self._sums:
            squares = _squares(totals if term.groups is None else term.groups.sums(totals), term.factors)
            squares *= term.widening if effects else 1
            multiway += term.sign * squares
            one_way += [squares] if len(term.names) == 1 else []
        return np.max([multiway, *one_way], axis=0) * self._for_parameters

    @cached_property
    def _for_parameters(self) -> float:
        parameters = len(self.base.estimate.kept) + self.base.structure.rank_outside(self.shared.values())
        return (self.base.sample.nobs - 1) / (self.base.sample.nobs - parameters)

    def variances(self, influence: Callable[[Groups], list[Floats]], contents: list[Collection[str]]) -> list[Floats]:
        """`influence` sums each quantity's by any groups, and `contents` names the effects in each."""
        variances = list(map(self._shared_variance, influence(self._cells), contents))
        for name, groups in self.small.items():
            factors, widening = _level_factors(groups.totals(self.base.sample.weights))
            for variance, totals, effects in zip(variances, influence(groups), contents, strict=True):
                if name in effects:
                    np.maximum(variance, widening * _squares(totals, factors), out=variance)
        return variances


def _level_factors(weights: Floats) -> tuple[Floats, float]:
    shares = weights / weights.sum()
    widening = critical_value(0.05, _satterthwaite_df(shares)) / critical_value(0.05, None)
    return 1 / (1 - shares), widening**2


def _satterthwaite_df(shares: Floats) -> float:
    """Of the CR2 variance of a weighted mean of independent levels: tr(AC)² / tr(ACAC).

    A is diagonal, and C = I - 1s' - s1' + (s's) 11' is the covariance of the levels' deviations from that mean.
    """
    scale, sides = shares**2 / (1 - shares), np.column_stack([np.ones(len(shares)), shares])
    low_rank = np.array([[shares @ shares, -1], [-1, 0]])
    once, twice = (low_rank @ (sides.T * power) @ sides for power in (scale, scale**2))
    return float((scale.sum() + once.trace()) ** 2 / (scale @ scale + 2 * twice.trace() + (once @ once).trace()))


def _squares(totals: Floats, factors: Floats | float) -> Floats:
    if isinstance(factors, np.ndarray):
        return np.einsum("cg,cg,g->c", totals, totals, factors)
    return factors * np.einsum("cg,cg->c", totals, totals)
