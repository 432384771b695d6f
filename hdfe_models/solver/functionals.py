"""Linear combinations of the normalised effects, as weights on the rows.

With Z the active terms' design and W the weights, the effects of a column y are N (Z'WZ)⁻ Z'W y, where N is
`Structure.normalized`. So for level weights c,

    c'effects(y) = a'y,    a = W Z (Z'WZ)⁻ N'c,

and the combination's variance is a'Ωa for errors of covariance Ω (Kline, Saggio and Sølvsten 2020). The system is
that of solver.py, with the `targets` N'c in place of Z'Wx.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hdfe_models.core.groups import Groups
from hdfe_models.core.lanes import new_block
from hdfe_models.core.types import Floats
from hdfe_models.solver.elimination import lane_plan, to_block
from hdfe_models.solver.reduced import lane_dots
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import RECOVERY_TOL, Structure
from hdfe_models.solver.terms import Term

_RIDGE = 1e-8  # relative to each level's weight
_MOST_CENTERINGS = 200


def effect_functionals(
    structure: Structure, solver: Solver, level_weights: Mapping[str, Floats], tol: float = RECOVERY_TOL
) -> Floats:
    """The rows a, shaped (combinations, rows), for which a @ y is Σ level_weights[name] @ effects of y [name].

    `level_weights` are shaped (combinations, levels), and a term left out counts as zero. The rows' weights are
    part of a. Where neither the data nor the normalisation pins a combination down (see `undetermined_share`),
    a is that of the nearest combination that they do.
    """
    count = len(next(iter(level_weights.values())))
    targets = _targets(structure, level_weights, count)
    # Judged against the weights as given, a target that the normalisation cancels to rounding counts as solved.
    scale = np.zeros(count)
    for name, weights in level_weights.items():
        squares = _squares(structure.terms[name], structure.weights)
        scale += np.einsum("cl,cl,l->c", weights, weights, 1 / np.where(squares > 0, squares, np.inf))

    rows = np.zeros((count, solver.layout.rows))
    lanes, blocks = lane_plan(count)
    for block in blocks:
        _fill(rows[block], solver, [target[block] for target in targets], scale[block], lanes, tol)
    if structure.weights is not None:
        rows *= structure.weights
    return rows


def _squares(term: Term, weights: Floats | None) -> Floats:
    return term.groups.totals(weights) if term.values is None else term.sums(term.values, weights)


def _targets(structure: Structure, level_weights: Mapping[str, Floats], count: int) -> list[Floats]:
    """N'c by active term: the steps of `Structure.normalized`, transposed and in reverse."""
    named = {name: np.zeros((count, term.size)) for name, term in structure.terms.items()}
    for name, weights in level_weights.items():
        named[name] += weights
    for spanning in dict.fromkeys(structure.spanned.values()):
        named[spanning] += _through_split(structure, spanning, named)
    _through_centering(structure, named)
    for slope, earlier, loading in structure._loadings:
        if earlier in structure.spanned:
            inner = structure.terms[structure.spanned[earlier]].groups
            outer = structure.terms[earlier].groups.take(inner.first_rows())
            named[slope] -= loading * outer.sums(named[structure.spanned[earlier]])
        else:
            named[slope] -= loading * named[earlier]
    for term in structure.slopes:
        named[term.name][:, _squares(term, None) == 0] = 0  # the solver holds such a slope at zero
    return [named[term.name] for term in structure.active]


def _through_split(structure: Structure, spanning: str, named: Mapping[str, Floats]) -> Floats:
    """What the terms inside `spanning` add to its own weights."""
    first, totals = structure.terms[spanning].groups.first_rows(), structure._totals[spanning]
    terms = [structure.terms[name].take(first) for name, by in structure.spanned.items() if by == spanning]
    net = {term.name: named[term.name] - term.sums(named[spanning], None) for term in terms}
    if not any(weights.any() for weights in net.values()):
        return np.zeros_like(named[spanning])
    parts = Structure(terms, totals)
    added = effect_functionals(parts, Solver(parts.active, totals), net)
    return added - added.sum(axis=1, keepdims=True) * totals / totals.sum()


def _through_centering(structure: Structure, named: Mapping[str, Floats]) -> None:
    """In place: within each component, a smaller term's weights come to sum to the larger one's."""
    names = [term.name for term in structure.intercepts]
    for position, name in enumerate(names[1:], 1):
        weights, totals = named[name], structure._totals[name]
        links = []
        for larger in names[:position]:
            shared = structure.components(larger, name)
            links.append(
                (Groups(shared.of_right, shared.count), Groups(shared.of_left, shared.count).sums(named[larger]))
            )
        for _ in range(_MOST_CENTERINGS):
            moved = 0.0
            for component, wanted in links:
                shift = ((wanted - component.sums(weights)) / component.sums(totals))[:, component.codes] * totals
                weights += shift
                moved = max(moved, np.abs(shift).max(initial=0))
            if moved <= 1e-13 * np.abs(weights).max(initial=0) or position == 1:
                break


def _fill(rows: Floats, solver: Solver, targets: list[Floats], scale: Floats, lanes: int, tol: float) -> None:
    """Write Z (Z'WZ)⁻ targets into rows of zeros."""
    layout = solver.layout
    primary = None
    if layout.primary is not None and targets[layout.primary].any():
        primary = solver.terms[layout.primary].expand(targets[layout.primary] * solver.elimination.inverse)
    if layout.size:
        reduced = np.hstack([targets[index] for index in layout.others])
        if primary is not None:
            for index in layout.others:
                reduced[:, layout.block(index)] -= solver.terms[index].sums(primary, solver.weights)
        rhs, floor = to_block(reduced, lanes), to_block(scale[:, None], lanes)[0]
        solution = _solve(solver, rhs, floor, tol)
        solver.elimination.sweep(rows, lanes, -solution)
        if layout.order is not None:
            rows[:, layout.order] = rows.copy()
    if primary is not None:
        rows += primary


def _solve(solver: Solver, rhs: Floats, scale: Floats, tol: float) -> Floats:
    def error(energy: Floats, explained: Floats) -> Floats:
        return np.sqrt(np.abs(energy) / np.maximum(scale + np.abs(explained), 1e-300))

    def attempt(using: Solver, tolerance: float) -> tuple[Floats, Floats, int]:
        precision = replace(using.precision, tol=tolerance)
        solution, iterations = using.system.solve(rhs, error, precision)
        product = new_block(*rhs.shape)
        using.system.multiply(solution, product)
        return solution, using.system.energy(rhs - product), iterations

    solution, energy, iterations = attempt(solver, tol)
    acceptable = 10 * max(tol, solver.precision.tol)
    # A target outside the range of S sends the iterates off along the null space, which inflates b'x but not b'M⁻¹b.
    if (error(energy, solver.system.energy(rhs)) <= max(acceptable, 1e-6)).all():
        return solution
    # Under a faint ridge that part of the target stays in the null space, which Z then removes.
    ridges: list[float | Floats] = [_RIDGE * _squares(term, solver.weights) for term in solver.terms]
    if solver.layout.primary is not None:
        ridges[solver.layout.primary] = 0.0
    solution, energy, iterations = attempt(solver.rebuilt(solver.weights, ridges), RECOVERY_TOL)
    reached = float(error(energy, lane_dots(rhs, solution)).max())
    if not reached <= max(acceptable, 1e-6):
        raise solver.precision.failure(reached, iterations)
    return solution
