"""How fixed terms overlap: their rank, and one normalisation of their coefficients."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from hdfe_models.core.groups import Components, Groups, components, count_components
from hdfe_models.core.types import Floats, Ints
from hdfe_models.solver.rank import refined_rank
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.terms import Term, by_size

_NO_VARIATION = 1e-22  # squared, relative to the slope variable's own size
_MOST_HIDDEN_REDUNDANCIES = 20
RECOVERY_TOL = 1e-11


def pairwise_rank(sizes: Mapping[str, int], shared: Callable[[str, str], int]) -> int:
    """Levels, less the most that each term shares with any one before it; largest term first.

    Exact for two intercept terms, and never too low for more.
    """
    names = list(sizes)
    return sum(
        sizes[name] - max((shared(earlier, name) for earlier in names[:position]), default=0)
        for position, name in enumerate(names)
    )


def center_effects(
    coefficients: Mapping[str, Floats], totals: Mapping[str, Floats], linked: Callable[[str, str], Components]
) -> None:
    """Give each intercept term mean zero within every component that it shares with a larger one.

    The terms come largest first, and the largest ends up with the constant. Works in place, on
    coefficients shaped (columns, levels); the largest term's may be left empty.
    """
    names = list(coefficients)
    for position in range(len(names) - 1, 0, -1):
        name = names[position]
        effects = coefficients[name]
        for _ in range(200):
            moved = 0.0
            for larger in reversed(names[:position]):
                shared = linked(larger, name)
                means = Groups(shared.of_right, shared.count).means(effects, totals[name])
                effects -= means[:, shared.of_right]
                if coefficients[larger].size:
                    coefficients[larger][...] += means[:, shared.of_left]
                moved = max(moved, np.abs(means).max(initial=0))
            if moved <= 1e-13 * np.abs(effects).max(initial=0) or position == 1:
                break


class Structure:
    """The fixed terms of a model. `active` is what the solver gets: no term that another spans, and
    slope variables made orthogonal, within each level, to the terms before them."""

    def __init__(self, terms: Sequence[Term], weights: Floats | None) -> None:
        self.terms, self.weights = {term.name: term for term in terms}, weights
        self._components: dict[tuple[str, str], Components] = {}
        self._shared: dict[tuple[str, str], int] = {}
        self._ranks: dict[frozenset[str], int] = {}
        self._loadings: list[tuple[str, str, Floats]] = []
        self.spanned: dict[str, str] = {}
        self.intercepts: list[Term] = []
        for term in (terms[index] for index in by_size(terms) if terms[index].values is None):
            spanning = next((larger for larger in self.intercepts if larger.groups.within(term.groups)), None)
            if spanning is None:
                self.intercepts.append(term)
            else:
                self.spanned[term.name] = spanning.name
        self.slopes: list[Term] = []
        for term in (terms[index] for index in by_size(terms) if terms[index].values is not None):
            self.slopes.append(self._orthogonal(term))
        self.active = self.intercepts + self.slopes

    def _remainder(self, term: Term, groups: Groups) -> tuple[Floats, list[tuple[str, str, Floats]]]:
        """What the terms so far with these groups leave of a slope variable, and its loadings on them."""
        assert term.values is not None
        values, loadings = term.values.copy(), []
        size = groups.sums(values * values, self.weights)
        same = [other for other in self.terms.values() if other.groups is groups and other.values is None]
        for earlier in same + [other for other in self.slopes if other.groups is groups]:
            squares = earlier.sums(earlier.expand(np.ones(groups.size)), self.weights)
            loading = earlier.sums(values, self.weights) / np.where(squares > 0, squares, 1)
            values -= earlier.expand(loading)
            loadings.append((term.name, earlier.name, loading))
        values[(groups.sums(values * values, self.weights) <= _NO_VARIATION * size)[groups.codes]] = 0
        return values, loadings

    def _orthogonal(self, term: Term) -> Term:
        """A slope that a finer effect spans, as worker:firm[year] spans worker[age], is left with zeros."""
        for finer in dict.fromkeys(other.groups for other in self.intercepts + self.slopes):
            if finer is not term.groups and finer.within(term.groups) and not self._remainder(term, finer)[0].any():
                return Term(name=term.name, groups=term.groups, values=np.zeros(len(finer.codes)))
        values, loadings = self._remainder(term, term.groups)
        self._loadings += loadings
        return Term(name=term.name, groups=term.groups, values=values)

    def components(self, larger: str, smaller: str) -> Components:
        if (larger, smaller) not in self._components:
            self._components[larger, smaller] = components(self.terms[larger].groups, self.terms[smaller].groups)
        return self._components[larger, smaller]

    def _count_shared(self, earlier: str, name: str) -> int:
        if (earlier, name) not in self._shared:
            one, two = self.terms[earlier], self.terms[name]
            if two.values is None:
                count = count_components(one.groups, two.groups)
            elif one.values is not None:
                count = count_components(one.groups, two.groups) if one.values is two.values else 0
            elif one.groups is not two.groups and one.groups.is_constant(two.values):
                # As in worker[year] + year: a common slope is already among the year effects.
                linked = components(two.groups, one.groups)
                count = len(np.unique(linked.of_left[self._varying[name]]))
            else:
                count = 0
            self._shared[earlier, name] = count
        return self._shared[earlier, name]

    @cached_property
    def _varying(self) -> dict[str, Ints]:
        """The levels whose slope is identified."""
        return {
            term.name: np.flatnonzero(term.groups.sums(np.abs(term.expand(np.ones(term.size))))) for term in self.slopes
        }

    def rank(self, without: Collection[str] = ()) -> int:
        """Never too low; rank.py says where it is exact."""
        key = frozenset(without)
        if key not in self._ranks:
            terms = [term for term in self.active if term.name not in key]
            self._ranks[key] = refined_rank(terms, self._counted_rank(key))
        return self._ranks[key]

    def _counted_rank(self, without: Collection[str]) -> int:
        sizes = {term.name: term.size for term in self.intercepts} | {
            name: len(levels) for name, levels in self._varying.items()
        }
        kept = {name: size for name, size in sizes.items() if name not in without}
        return pairwise_rank(kept, lambda earlier, name: min(self._count_shared(earlier, name), sizes[name]))

    def mobility_groups(self, terms: int = 2) -> int:
        """The most components that any two of the largest intercept terms form."""
        names = [term.name for term in self.intercepts[:terms]]
        return max((self._count_shared(*pair) for pair in combinations(names, 2)), default=1)

    def rank_outside(self, clusters: Collection[Groups]) -> int:
        """The rank without the terms that are nested in a cluster variable; the constant stays."""
        nested = [term.name for term in self.active if any(term.groups.within(groups) for groups in clusters)]
        keeps_constant = bool(self.intercepts) and all(term.name in nested for term in self.intercepts)
        return self.rank(nested) + keeps_constant

    def anchors(self) -> dict[str, Floats]:
        """A unit ridge on one level per redundancy, which fixes the determinant and leaves the fit alone."""
        anchors = {term.name: np.zeros(term.size) for term in self.active}
        for position, term in enumerate(self.intercepts[1:], 1):
            options = (self.components(larger.name, term.name) for larger in self.intercepts[:position])
            finest = max(options, key=lambda option: option.count)
            anchors[term.name][Groups(finest.of_right, finest.count).first_rows()] = 1
        for name, levels in self._varying.items():
            anchors[name] += 1
            anchors[name][levels] = 0
        rng = np.random.default_rng(0)
        # Beyond pairs, as in worker + year + age, redundancies show as coefficients that a fit cannot recover.
        for _ in range(_MOST_HIDDEN_REDUNDANCIES if len(self.active) > 2 else 0):
            ridges: list[float | Floats] = [ridge if ridge.any() else 0.0 for ridge in anchors.values()]
            drawn = [rng.normal(size=len(ridge)) * (ridge == 0) for ridge in anchors.values()]
            fit = np.sum([term.expand(effects) for term, effects in zip(self.active, drawn, strict=True)], axis=0)
            _, recovered = Solver(self.active, ridges=ridges).residual(fit, RECOVERY_TOL)
            misses = [np.abs(one - two) for one, two in zip(drawn, recovered, strict=True)][1:]
            worst = int(np.argmax([miss.max() for miss in misses]))
            if misses[worst].max() < 1e-4:
                break
            anchors[self.active[worst + 1].name][misses[worst].argmax()] = 1
        return anchors

    @cached_property
    def _totals(self) -> dict[str, Floats]:
        return {term.name: term.groups.totals(self.weights) for term in self.intercepts}

    def center(self, named: Mapping[str, Floats]) -> None:
        center_effects({term.name: named[term.name] for term in self.intercepts}, self._totals, self.components)

    def normalized(self, coefficients: Sequence[Floats]) -> dict[str, Floats]:
        """The solver's coefficients, shaped (columns, levels), as users see them, in formula order."""
        named = {term.name: effects.copy() for term, effects in zip(self.active, coefficients, strict=True)}
        for slope, earlier, loading in reversed(self._loadings):
            shift = loading * named[slope]
            if earlier in self.spanned:
                inner = self.terms[self.spanned[earlier]]
                earlier, shift = inner.name, shift[:, self.terms[earlier].groups.codes[inner.groups.first_rows()]]
            named[earlier] -= shift
        self.center(named)
        for spanning in dict.fromkeys(self.spanned.values()):
            named |= self._split(spanning, named[spanning])
        return {name: named[name] for name in self.terms}

    def _split(self, spanning: str, coefficients: Floats) -> dict[str, Floats]:
        """Give the terms that `spanning` spans all that they can explain; it keeps the orthogonal rest."""
        first, totals = self.terms[spanning].groups.first_rows(), self._totals[spanning]
        parts = Structure([self.terms[name].take(first) for name, by in self.spanned.items() if by == spanning], totals)
        mean = coefficients @ totals[:, None] / totals.sum()
        rest = coefficients - mean
        projection = Solver(parts.active, totals).project(rest, coefficients=True, tol=RECOVERY_TOL)
        return parts.normalized(projection.coefficients) | {spanning: rest + mean}

    def recover(self, solver: Solver, column: Floats) -> dict[str, Floats]:
        """The normalised effects that best fit one column."""
        return self.recover_in_place(solver, np.array(column, float))

    def recover_in_place(self, solver: Solver, column: Floats, start: Floats | None = None) -> dict[str, Floats]:
        """Overwrites the column. `start` is a guess at the solver's α₂."""
        tol, guess = min(RECOVERY_TOL, solver.precision.tol), None if start is None else solver.start_at(start[None])
        named = self.normalized(solver.project(column[None], coefficients=True, start=guess, tol=tol).coefficients)
        return {name: effects[0] for name, effects in named.items()}

    def null_direction(self, solver: Solver) -> dict[str, Floats]:
        """Random coefficients whose fit is zero on every row. What they leave unchanged is identified."""
        rng = np.random.default_rng(0)
        drawn = {name: rng.normal(size=term.size) for name, term in self.terms.items()}
        for name, term in self.terms.items():
            if term.values is not None:
                drawn[name] /= np.abs(term.values).max() or 1
        fit = np.sum([term.expand(drawn[name]) for name, term in self.terms.items()], axis=0)
        return {name: drawn[name] - recovered for name, recovered in self.recover(solver, fit).items()}

    def undetermined_share(self, null: Mapping[str, Floats]) -> float:
        """The share of rows with an effect that neither the data nor the normalisation pins down."""
        if self.slopes or len(self.intercepts) < 3:
            return 0.0
        left = {term.name: null[term.name].copy()[None] for term in self.intercepts}
        for name, spanning in self.spanned.items():
            left[spanning] += null[name][self.terms[name].groups.codes[self.terms[spanning].groups.first_rows()]]
        self.center(left)
        shares = [0.0]
        for term in self.intercepts:
            if np.ptp(left[term.name]) > 1e-4:
                by_row = term.expand(left[term.name][0])
                typical = np.quantile(by_row, 0.5, method="inverted_cdf")
                shares.append(float(np.mean(np.abs(by_row - typical) > 1e-4)))
        return float(max(shares))
