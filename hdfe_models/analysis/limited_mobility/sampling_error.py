"""The sampling covariance of leave-out variances and covariances (Kline, Saggio and Sølvsten 2020).

The units are those in which the weights are one. A corrected figure is y'Cy, with B the plug-in form, M = I - P, and

    C = B - (ΛM + MΛ') / 2,    Λ_g = B_gg (I - P_gg)⁺.

Its variance is 4 μ'CΩCμ + 2 tr(CΩCΩ), which is estimated by `linear` - `quadratic`, with

    linear = 4 (Cy)'Ω̃(Cy),    quadratic = Var(v'Cv) over draws v ~ N(0, Ω̃).

Ω̃ smooths the blocks' variances over their leverage and weight. Within cells, the residuals themselves stand for the
errors. Λ and `quadratic` leave out the few columns H, and the explained parts, whose share is of order 1 / N.
The normal interval needs B's top eigenvalue to have a small share of the sum of their squares; a bottleneck breaks
that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY, Probing
from hdfe_models.analysis.limited_mobility.atoms import Atoms, Forms
from hdfe_models.analysis.limited_mobility.design import in_lanes, indicators
from hdfe_models.analysis.limited_mobility.errors import LeaveOutErrors
from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys, normals, signs
from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import chunks, in_parallel
from hdfe_models.core.types import Bools, Floats
from hdfe_models.solver.functionals import effect_functionals

_TOL = 1e-3
_PER_BIN, _MOST_BINS = 60, 30  # blocks in a bin, and bins along each of leverage and weight
_POWER_STEPS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplingError:
    """Covariances of the figures: the upper triangle of the parts' covariances, row by row, and then Var(y)."""

    linear: Floats
    quadratic: Floats

    def variances(self, gradients: Floats) -> Floats:
        """Of gradients @ figures. The quadratic part is a floor, as it is in truth."""
        linear, quadratic = (
            np.einsum("ge,ef,gf->g", gradients, each, gradients) for each in (self.linear, self.quadratic)
        )
        return np.maximum(linear - quadratic, quadratic)


class ErrorsOfFigures:
    def __init__(self, atoms: Atoms, errors: LeaveOutErrors, probing: Probing, tick: Callable[[], None]) -> None:
        self._atoms, self._errors, self._seed, self._tick = atoms, errors, probing.seed, tick
        self._design = design = atoms.design
        assert design.block_of is not None
        self._blocks, self._root = design.block_of, np.sqrt(design.totals)
        self._rounds = range(int(np.clip(probing.blocks // 4, 4, 32)))
        self._mean_direction = self._root / np.sqrt(self._blocks.sums(design.totals))[self._blocks.codes]
        self._to_means = indicators(self._blocks, self._mean_direction).T.tocsr()
        outcome = design.fit.outcome()
        outcome -= np.average(outcome, weights=design.weights)
        self._outcome, self._residual, self._left_out = (
            self._root * (design.to_cells @ rows)
            for rows in (outcome, design.fit.estimate.residual, errors.residuals.left_out)
        )
        self._of_means, self._of_deviations = self._smoothed_variances()

        self._figures = list(combinations_with_replacement(range(len(atoms.membership)), 2))
        self._large_pairs = list(combinations_with_replacement(range(len(atoms.large)), 2))
        # Each figure as a sum of covariances of large effects. Var(y) has none.
        mix = atoms.membership
        self._of_pairs = np.array(
            [
                [mix[a, i] * mix[b, j] + (i != j) * mix[a, j] * mix[b, i] for i, j in self._large_pairs]
                for a, b in self._figures
            ]
            + [[0] * len(self._large_pairs)]
        )

    def _smoothed_variances(self) -> tuple[Floats, Floats]:
        """By block: of its mean, and of its cells about that. ê r is steadier than y r, and as good once averaged."""
        design, blocks, slack = self._design, self._blocks, self._errors.residuals.mean_slack
        products = (self._to_means @ self._residual) * (self._to_means @ self._left_out)
        weights, pooled = blocks.sums(design.totals), design.fit.estimate.statistics["scale"]
        of_means = _binned_means(products, slack > FITTED_EXACTLY, weights, slack, pooled)
        cell_slack = self._errors.leverages.pairs.matrix(self._errors.leverages.slack)
        free = np.round(blocks.sums((self._errors.leverages.inverse_slack * cell_slack).sum(axis=1))) - (
            slack > FITTED_EXACTLY
        )
        between_cells = (blocks.sums(self._residual * self._left_out) - products) / np.maximum(free, 1)
        return of_means, _binned_means(between_cells, free > 0, weights, slack, pooled)

    def _scaled(self, cells: Floats) -> Floats:
        """Ω̃^½ cells."""
        means, deviations = (np.sqrt(each)[:, None] for each in (self._of_means, self._of_deviations))
        return deviations[self._blocks.codes] * cells + self._to_means.T @ (
            (means - deviations) * (self._to_means @ cells)
        )

    def _residualised(self, cells: Floats) -> Floats:
        """M cells."""
        work = np.array(cells.T / self._root, order="C")
        self._design.solver.project(work, tol=_TOL)
        return (work * self._root).T

    def _functional(self, atom: int, on_cells: Floats) -> Floats:
        """Lₐ' on_cells, for a large effect."""
        design, term = self._design, self._design.solver.terms[atom]
        levels = {term.name: np.ascontiguousarray((indicators(term.groups).T @ on_cells).T)}
        return (effect_functionals(design.structure, design.solver, levels, _TOL) / self._root).T

    def of_view(self, form: Forms, values: Floats) -> list[SamplingError]:
        """For each group of the view. `values` holds the parts by row, and then the outcome."""
        forms = [self._block_forms(form, group) for group in range(len(form.cell_lens.members))]
        quadratics = self._quadratic(form, forms)
        return [
            SamplingError(linear=self._linear(form, group, values, forms[group]), quadratic=quadratics[group])
            for group in range(len(forms))
        ]

    def _block_forms(self, form: Forms, group: int) -> list[sparse.csr_array]:
        """B_gg for each pair of large effects, as the mean of (Lₐ'A^½q)(L_b'A^½q)' over probes q."""
        lens, pairs, design = form.cell_lens, self._errors.leverages.pairs, self._design
        assert lens.points is not None
        shares, to_cells = lens.shares(group)[:, None], lens.matrix(design.cells.size).T.tocsr()
        keys, root = distinct(group_keys(design.fit.sample.keys, lens.points)), np.sqrt(shares)

        def of_round(number: int) -> Floats:
            drawn = root * signs(keys, self._seed, number, 3).T
            on_cells = to_cells @ (drawn - shares * drawn.sum(axis=0))
            sides = [np.ascontiguousarray(self._functional(atom, on_cells)) for atom in range(len(self._atoms.large))]
            ones, twos = (
                (sides, sides)
                if len(pairs.one) == len(self._root)
                else ([side[cells] for side in sides] for cells in (pairs.one, pairs.two))
            )
            self._tick()
            return np.array(
                [
                    np.einsum("nd,nd->n", ones[i], twos[j]) + np.einsum("nd,nd->n", ones[j], twos[i])
                    for i, j in self._large_pairs
                ]
            )

        total = np.sum(in_parallel(of_round, self._rounds, len(self._root)), axis=0)
        return [pairs.matrix(entries / (2 * DRAWS_PER_BLOCK * len(self._rounds))) for entries in total]

    def _quadratic(self, form: Forms, block_forms: list[list[sparse.csr_array]]) -> list[Floats]:
        design, inverse = self._design, self._errors.leverages.inverse_slack

        def of_round(number: int) -> Floats:
            drawn = self._scaled(normals(design.keys, self._seed, number, 4).T)
            fitted = design.fit_cells(drawn / self._root[:, None], _TOL)
            residual = design.levels.design @ fitted.levels
            residual *= -self._root[:, None]
            residual += drawn
            plug_in, left_out = form.of_large(fitted, fitted), inverse @ residual
            self._tick()
            return np.array(
                [
                    [
                        plug_in[group, i, j] - np.einsum("nd,nd->d", drawn, each @ left_out)
                        for (i, j), each in zip(self._large_pairs, forms, strict=True)
                    ]
                    for group, forms in enumerate(block_forms)
                ]
            )

        draws = np.concatenate(in_parallel(of_round, range(2 * len(self._rounds)), len(self._root)), axis=-1)
        return [self._of_pairs @ np.atleast_2d(np.cov(each)) @ self._of_pairs.T for each in draws]

    def _linear(self, form: Forms, group: int, values: Floats, block_forms: list[sparse.csr_array]) -> Floats:
        design, errors = self._design, self._errors
        assert design.blocks is not None
        on_cells, within_cells = self._plug_in_gradients(form, group, values)
        inverse = errors.leverages.inverse_slack
        correction = np.column_stack([each @ self._left_out for each in block_forms])
        correction += self._residualised(np.column_stack([inverse @ (each @ self._outcome) for each in block_forms]))
        scaled = self._scaled(on_cells - correction @ self._of_pairs.T / 2)

        # The variances that stand in for fitted means are noisy too.
        is_fitted = errors.residuals.mean_slack <= FITTED_EXACTLY
        spread = is_fitted * (errors.deviations - (errors.deviations[is_fitted].mean() if is_fitted.any() else 0))
        stand_ins = np.column_stack([spread * (self._to_means @ (each @ self._mean_direction)) for each in block_forms])
        return (
            4 * (scaled.T @ scaled + within_cells.T @ within_cells)
            + self._of_pairs @ (stand_ins.T @ stand_ins) @ self._of_pairs.T
        )

    def _plug_in_gradients(self, form: Forms, group: int, values: Floats) -> tuple[Floats, Floats]:
        """By for each figure: its value on the cells, and by block its product with the residuals within cells."""
        atoms, design, lens = self._atoms, self._design, form.view.of_rows
        assert design.blocks is not None
        shares = lens.shares(group)
        points = values if lens.averaging is None else np.array([lens.averaging @ column for column in values])
        pulls = (points - (points @ shares)[:, None]) * shares
        pulls = pulls if lens.averaging is None else np.array([column @ lens.averaging for column in pulls])

        # Entry [e, a, b] weighs atom a's pull by part b, in figure e.
        mix = np.zeros((len(self._figures), atoms.membership.shape[1], len(atoms.membership)))
        for figure, (a, b) in enumerate(self._figures):
            mix[figure, :, b] += atoms.membership[a] / 2
            mix[figure, :, a] += atoms.membership[b] / 2
        terms = design.fit.terms
        on_levels: dict[str, Floats] = {}
        for atom, name in enumerate([*atoms.effects, *atoms.explainers]):
            pulled = pulls[:-1] if atom < len(atoms.effects) else atoms.explainers[name].transposed(pulls[:-1])
            on_levels[name] = on_levels.get(name, 0) + terms[name].sums(pulled, None).T @ mix[:, atom].T
        on_slopes = np.zeros((len(design.regressors), len(self._figures)))
        for atom, columns in enumerate(atoms.regressors, len(atoms.effects) + len(atoms.explainers)):
            on_slopes[columns] = design.regressors[columns] @ pulls[:-1].T @ mix[:, atom].T
        on_means, on_gamma = design.split_functional(on_levels, on_slopes, _TOL / 10)

        residual = design.fit.estimate.residual
        deviations = residual - (self._residual / self._root)[design.cells.codes]
        on_cells = np.column_stack([on_means, design.cells.sums(pulls[-1])])
        within_cells = np.zeros((design.blocks.size, len(self._figures) + 1))
        within_cells[:, -1] = design.blocks.sums(pulls[-1], deviations)
        groupings = [indicators(design.cells), indicators(design.blocks, deviations)]
        for figures in chunks(len(self._figures), DRAWS_PER_BLOCK) if design.rank else ():
            sums = design.dense_products(groupings, in_lanes(on_gamma[:, figures]))
            on_cells[:, figures] += sums[0][:, : figures.stop - figures.start]
            within_cells[:, figures] = sums[1][:, : figures.stop - figures.start]
        return on_cells / self._root[:, None], within_cells

    def gradient_of_variance(self, atom: int) -> Floats:
        """The figures that sum to the variance of the parts which hold this atom."""
        holds = self._atoms.membership[:, atom] != 0
        return np.array([holds[a] * holds[b] * (2 - (a == b)) for a, b in self._figures] + [0], float)

    def top_eigenvalue_share(self, form: Forms, atom: int) -> float:
        """λ₁² / Σλ² of B for one large effect's variance, by subspace iteration."""
        design, lens = self._design, form.cell_lens
        term, shares, points = design.solver.terms[atom], lens.shares(0)[:, None], lens.matrix(design.cells.size)

        def times_form(cells: Floats) -> Floats:
            effects = design.fit_cells(cells / self._root[:, None], _TOL).effects[term.name][:, : cells.shape[1]]
            values = points @ np.take(effects, term.groups.codes, axis=0)
            self._tick()
            return self._functional(atom, points.T @ (shares * (values - shares.T @ values)))

        first = image = times_form(signs(design.keys, self._seed, 0, 5).T)
        for _ in range(_POWER_STEPS):
            values, vectors = np.linalg.eigh(image.T @ image)
            kept = values > 1e-10 * values.max()
            basis = image @ (vectors[:, kept] / np.sqrt(values[kept]))
            image = times_form(basis)
        values, vectors = np.linalg.eigh(image.T @ image)
        top = image @ vectors[:, -1] / np.sqrt(values[-1])
        rest = np.sum(first**2) - np.sum((top @ first) ** 2)
        return float(values[-1] / (values[-1] + rest / DRAWS_PER_BLOCK))


def _binned_means(values: Floats, is_known: Bools, weights: Floats, slack: Floats, default: float) -> Floats:
    """The mean of the known values in each block's bin of weight and slack; for the others, in that of weight alone."""
    count = int(np.count_nonzero(is_known))
    if count < _PER_BIN // 4:
        return np.full(len(values), default)
    bins = int(np.clip(np.sqrt(count / _PER_BIN), 1, _MOST_BINS))

    def binned(by: Floats) -> Groups:
        rounded = by.astype(np.float32).round(5)  # so that rounding, which depends on row order, cannot split ties
        edges = np.unique(np.quantile(rounded[is_known], np.arange(1, bins) / bins, method="lower"))
        return Groups(np.searchsorted(edges, rounded).astype(np.int32), len(edges) + 1)

    def means(groups: Groups, prior: Floats | float) -> Floats:
        """Five blocks at the wider mean steady a thin bin."""
        sums, counts = groups.sums(values * is_known)[groups.codes], groups.sums(is_known.astype(float))[groups.codes]
        return (sums + 5 * prior) / (counts + 5)

    by_weight = binned(weights / weights.mean())
    coarse = means(by_weight, float(values[is_known].mean()))
    return np.maximum(np.where(is_known, means(by_weight.cross(binned(slack)), coarse), coarse), 0)
