"""What the errors of spell FEIV leave out, and how few clusters carry them.

The effective clusters are those of clusters/effective.py. But a regressor that is constant within spells does not
escape their effects, of which a cluster's spells have a `shared` variance in common. So a cluster's part is

    part = Σ variance_parts + shared ((Σ loadings)² - Σ loadings²),

which grows with the square of its size.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hdfe_models.analysis.clusters.effective import checked_coefficients, few_cluster_notes
from hdfe_models.core.groups import Groups
from hdfe_models.estimators.feiv import SpellEstimate
from hdfe_models.sample.sample import Sample

INDEPENDENT_SPELLS = "These errors treat as independent "
_REMEDY = "Random effects, as in '| re(worker) + re(firm)', weigh large and small firms more evenly."


def spell_notes(
    estimate: SpellEstimate, sample: Sample, clusters: Mapping[str, Groups], names: Sequence[str]
) -> list[str]:
    spells, checked = estimate.spell.groups, checked_coefficients(names)
    whole = {name: groups for name, groups in clusters.items() if spells.within(groups)}
    counts = {name: _effective_counts(estimate, checked, groups) for name, groups in whole.items()}
    notes = few_cluster_notes(counts, {name: groups.size for name, groups in whole.items()}, names, _REMEDY)
    if not estimate.loadings.any():
        return notes
    sides = _sides(estimate, sample)
    unclustered = [name for name in sides if not any(sample.groups(name).within(each) for each in whole.values())]
    consequence = "so they may be far too small for a regressor that is constant within spells"
    if clusters and not whole:
        notes.append(f"{INDEPENDENT_SPELLS}the rows of a spell, {consequence}. Cluster by worker and firm.")
    elif unclustered:
        notes.append(
            f"{INDEPENDENT_SPELLS}the spells that share their {' or '.join(unclustered)}, {consequence}. "
            f"Pass cluster={sides}."
        )
    elif not sides and not clusters:
        notes.append(f"{INDEPENDENT_SPELLS}all levels of {estimate.spell.name}, {consequence} if those share a firm.")
    return notes


def _sides(estimate: SpellEstimate, sample: Sample) -> list[str]:
    """The variables whose levels hold several whole spells: the spell's own factors, or the network's."""
    spells = estimate.spell.groups
    factors = next(effect.factors for effect in sample.formula.effects if effect.name == estimate.spell.name)
    candidates = {name: sample.groups(name) for name in (factors if len(factors) > 1 else sample.network)}
    return [name for name, groups in candidates.items() if 1 < groups.size < spells.size and spells.within(groups)]


def _effective_counts(estimate: SpellEstimate, checked: list[int], clusters: Groups) -> dict[int, float]:
    of_spells = Groups(clusters.codes[estimate.spell.groups.first_rows()], clusters.size)
    loadings = estimate.loadings[checked]
    parts = of_spells.sums(estimate.variance_parts[checked])
    parts += _shared_variance(estimate, of_spells) * (of_spells.sums(loadings) ** 2 - of_spells.sums(loadings**2))
    return {position: float(row.sum() ** 2 / (row @ row)) for position, row in zip(checked, parts, strict=True)}


def _shared_variance(estimate: SpellEstimate, of_spells: Groups) -> float:
    """The mean product of two spells' residuals. Each cluster counts once, as the largest pull the fit towards them."""
    residual, sizes = estimate.spell_residual, of_spells.counts().astype(float)
    products, has_pairs = of_spells.sums(residual) ** 2 - of_spells.sums(residual**2), sizes > 1
    if not has_pairs.any():
        return 0.0
    mean = np.mean(products[has_pairs] / (sizes * (sizes - 1))[has_pairs])
    return float(np.clip(mean, 0, estimate.statistics["spell_variance"]))
