"""The covariance that estimation error alone puts between the atoms of a fit: the bias of the plug-in figures.

Atom a is linear in the outcome, Lₐy. With A the view's centred weights, the bias of Cov(a, b) is tr(Lₐ'A L_b Ω). It has
a part from the large effects' own fit b₀, and one that involves the few coefficients γ. The second is always exact, as
the sum over the columns h of H of Cov(atoms at h, atoms of the fit to ΩWh). The first comes from the inverse of the
reduced system where that is small, and otherwise from fits to random errors (Hutchinson's estimator).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.limited_mobility.atoms import Atoms, Forms
from hdfe_models.analysis.limited_mobility.design import Coefficients, indicators
from hdfe_models.analysis.limited_mobility.errors import CellErrors, ErrorCovariance
from hdfe_models.core.draws import DRAWS_PER_BLOCK, SIGN_PATTERNS, sign_codes
from hdfe_models.core.runtime import in_parallel, stop_if_abandoned
from hdfe_models.core.sparse_lanes import transposed_times
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.solver.exact import ExactProjection, averaging

_PROBE_TOL = 1e-4

# Each function gives the groups of all views in turn, shaped (groups, atoms, atoms).


def dense_part(atoms: Atoms, forms: Sequence[Forms], errors: ErrorCovariance) -> Floats | float:
    design = atoms.design

    def of_columns(first: int) -> Floats:
        unit = np.eye(design.rank, DRAWS_PER_BLOCK, -first)
        # With Ω = (left right' + right left') / 2, these are the fits to 2ΩWH.
        sides = [errors.left] if errors.right is errors.left else [errors.left, errors.right]
        products = design.dense_products(sides, unit * 2 / len(sides))
        alone, gamma = design.fit_products(list(zip(reversed(sides), products, strict=True)))
        del products
        # The covariance of b₀ and γ counts twice, once from each side.
        left, right = atoms.by_row(design.with_dense(None, unit)), atoms.by_row(design.with_dense(alone, gamma / 2))
        return np.concatenate([form.of_all(left, right).sum(axis=-1) for form in forms])

    return sum(map(of_columns, range(0, design.rank, DRAWS_PER_BLOCK)), 0.0)


def _level_sums(atoms: Atoms, errors: CellErrors) -> list[sparse.csr_array]:
    """For each side of the errors, its columns' weighted sums by level."""
    weighted = sparse.diags_array(atoms.design.totals) @ atoms.design.levels.design
    sides = [errors.left] if errors.right is errors.left else [errors.left, errors.right]
    return in_parallel(lambda side: side.T.tocsr() @ weighted, sides, len(errors.keys))


def _forms_at(atoms: Atoms, forms: Sequence[Forms], fits: Sequence[Coefficients]) -> Floats:
    """Of one fit with itself, or of one with another; summed over the lanes."""
    stop_if_abandoned()
    if not atoms.explainers:
        return np.concatenate([form.of_large(fits[0], fits[-1]).sum(axis=-1) for form in forms])
    values = [atoms.by_row(fit) for fit in fits]
    return np.concatenate([form.of_all(values[0], values[-1]).sum(axis=-1) for form in forms])


def probed_part(
    atoms: Atoms,
    forms: Sequence[Forms],
    errors: CellErrors,
    factors: Floats | None,
    probing: Probing,
    tick: Callable[[], None],
) -> list[Floats]:
    """One estimate per fold of the probes. Each sees its own fold's leverages, so their spread holds that noise too."""
    design, sides = atoms.design, _level_sums(atoms, errors)
    primary = design.solver.terms[0].groups
    # What the primary term leaves of a probe's sum of squares, were each column within one cell.
    scale = float(
        design.totals * (1 - design.totals / primary.sums(design.totals)[primary.codes]) @ _squares(errors.left)
    )
    spare: list[list[Floats]] = []

    def of_fold(task: tuple[int, range]) -> Floats:
        matrices, total = list(sides), []
        if factors is not None:
            matrices[-1] = _with_rows_scaled(sides[-1], np.append(factors[task[0]], 1)[errors.blocks])
        try:
            blocks = spare.pop()
        except IndexError:
            blocks = [design.new_levels() for _ in sides]
        for number in task[1]:
            codes = sign_codes(errors.keys, probing.seed, number, 1)
            fits = [
                design.fit_sums(transposed_times(matrix, SIGN_PATTERNS, block, codes), _PROBE_TOL, scale)
                for matrix, block in zip(matrices, blocks, strict=True)
            ]
            total.append(_forms_at(atoms, forms, fits))
            tick()
        spare.append(blocks)
        return np.mean(total, axis=0) / DRAWS_PER_BLOCK

    return in_parallel(of_fold, enumerate(probing.folds()), design.cells.size)


def _squares(matrix: sparse.csr_array) -> Floats:
    return sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape) @ np.ones(matrix.shape[1])


def _with_rows_scaled(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def exhaustive_part(atoms: Atoms, forms: Sequence[Forms], errors: CellErrors) -> Floats:
    """One probe for each of the errors' columns, which is exact for any atoms."""
    design, sides, count = atoms.design, _level_sums(atoms, errors), len(errors.keys)

    def of_columns(first: int) -> Floats:
        unit = np.eye(count, DRAWS_PER_BLOCK, -first)
        fits = [design.fit_sums(transposed_times(side, unit, design.new_levels()), design.tol) for side in sides]
        return _forms_at(atoms, forms, fits)

    return np.sum(in_parallel(of_columns, range(0, count, DRAWS_PER_BLOCK), design.cells.size), axis=0)


def exact_part(atoms: Atoms, forms: Sequence[Forms], errors: CellErrors, projection: ExactProjection) -> Floats:
    """The unknowns φ beyond the primary term are `response` @ within'W errors, and the primary term is
    its mean error less `projection.means` @ φ."""
    design, layout = atoms.design, atoms.design.solver.layout
    response = projection.inverse.copy()
    blocks = {
        term.name: response[:, layout.block(index)]
        for index, term in enumerate(layout.terms)
        if index != layout.primary
    }
    design.structure.center(blocks | {design.structure.intercepts[0].name: np.empty((len(response), 0))})
    response = response.T

    def symmetric(one: sparse.csr_array, two: sparse.csr_array) -> sparse.csr_array:
        return ((one @ errors.left) @ (two @ errors.right).T + (one @ errors.right) @ (two @ errors.left).T) / 2

    scores, means = (
        (sparse.diags_array(design.totals) @ projection.within).T.tocsr(),
        averaging(projection.groups, design.totals),
    )
    of_unknowns = response @ symmetric(scores, scores).toarray() @ response.T
    with_scores, of_means = symmetric(means, scores), symmetric(means, means)

    def on_unknowns(index: int) -> sparse.csr_array:
        if index == layout.primary:
            return -projection.means[projection.groups.codes]
        chosen = np.zeros(layout.size)
        chosen[layout.block(index)] = 1
        return projection.design @ sparse.diags_array(chosen)

    def in_group(points: sparse.csr_array, shares: Floats) -> Floats:
        loadings, on_means = [points @ each for each in by_cell], points @ indicators(projection.groups)
        pulled = [(sparse.diags_array(shares) @ each).T.tocsr() for each in loadings]
        centres, mean_centre = np.array([shares @ each for each in loadings]), shares @ on_means
        noise, large = np.zeros((atoms.membership.shape[1],) * 2), len(loadings)
        noise[:large, :large] = [[(one @ two).multiply(of_unknowns).sum() for two in loadings] for one in pulled]
        noise[:large, :large] -= centres @ of_unknowns @ centres.T
        crossed = on_means @ with_scores
        shared = np.array([(one @ crossed).multiply(response).sum() for one in pulled]) - centres @ response @ (
            mean_centre @ with_scores
        )
        noise[:large, layout.primary] += shared
        noise[layout.primary, :large] += shared
        noise[layout.primary, layout.primary] += (
            shares @ (on_means @ of_means).multiply(on_means).sum(axis=1) - mean_centre @ of_means @ mean_centre
        )
        return noise

    by_cell, noises = [on_unknowns(index) for index in range(len(layout.terms))], []
    for lens in (form.cell_lens for form in forms):
        points, weights = lens.matrix(design.cells.size), or_ones(lens.weights, lens.count)
        noises += [in_group(points[members], weights[members] / weights[members].sum()) for members in lens.members]
    return np.array(noises)
