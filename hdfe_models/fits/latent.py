"""A censored sample as completed outcomes, and as the least-squares fits of those."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdfe_models.core.draws import row_keys
from hdfe_models.core.groups import Groups, components
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats, Ints, or_ones
from hdfe_models.errors import DataError, OptionError, counted, warn
from hdfe_models.estimators.basis import project
from hdfe_models.estimators.latent.chain import Completions, complete
from hdfe_models.estimators.latent.model import LatentModel, Slopes
from hdfe_models.estimators.linear import least_squares
from hdfe_models.estimators.problem import Problem
from hdfe_models.fits.base import Completed, Fit, Imputing, terms_of
from hdfe_models.fits.linear import absorber, fit_least_squares
from hdfe_models.fits.separation import SEPARATES
from hdfe_models.sample.build import build_sample
from hdfe_models.sample.columns import Column
from hdfe_models.sample.covariates import covariate_columns
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.selection import SEPARATED
from hdfe_models.solver.reduced import Precision
from hdfe_models.solver.solver import Solver
from hdfe_models.solver.structure import Structure
from hdfe_models.solver.terms import Term

_MOST_COPIES, _MOST_CELLS, _FEWEST_UNCENSORED = 10**8, 200, 20
_TRAIT_SHARE = 0.8  # of a covariate's variance that must lie between levels, for it to describe them
_LEVELS_PER_TRAIT = 3
_UNLINKED_SHARE = 0.1  # of the rows; beyond it the note becomes a warning


@dataclass(frozen=True, eq=False, kw_only=True)
class _Drawn:
    completions: Completions
    covariates: tuple[str, ...]


class LatentOutcomes:
    """Over all rows, also those of the levels that the censored fit dropped."""

    def __init__(self, fitted: Sample, precision: Precision, dropped: Mapping[str, str]) -> None:
        self._precision, self._separated = precision, fitted.selection.dropped.get(SEPARATED, 0)
        self._separating = {name for name, why in dropped.items() if why == SEPARATES}
        if fitted.options.censored_levels == "drop" and fitted.selection.dropped:
            options = replace(fitted.options, censored_levels="prior")
            fitted = build_sample(fitted.formula, fitted.scope, options, fitted.required)
        if fitted.frequency is not None and fitted.nobs > _MOST_COPIES:
            raise DataError(f"Each of the {fitted.nobs:,} observations needs a draw of its own. Use weights= instead.")
        self.sample = sample = fitted.expanded()
        assert sample.limits is not None
        self._outcome = np.clip(sample.outcome.array(sample.size), sample.limits.lower, sample.limits.upper)
        self._side = sample.limits.side(self._outcome)
        self._censored = np.flatnonzero(self._side)
        self._drawn: dict[tuple[object, ...], _Drawn] = {}

    @cached_property
    def _absorbing(self) -> tuple[Structure, Solver]:
        return absorber(self.sample, self._precision)

    def outcomes(self, imputing: Imputing) -> tuple[Callable[[int], Floats], tuple[str, ...]]:
        """The completed outcome by the imputation's number, and what it assumes."""
        drawn = self._draws(imputing)

        def outcome(number: int) -> Floats:
            values = self._outcome.copy()
            values[self._censored] = drawn.completions.hidden[number]
            return values

        return outcome, self._notes(imputing, drawn)

    def fits(self, imputing: Imputing) -> Completed:
        outcome, notes = self.outcomes(imputing)

        def fit(number: int) -> Fit:
            return fit_least_squares(
                self.sample.with_outcome(outcome(number)), self._precision, absorbing=self._absorbing
            )

        return Completed(count=imputing.draws, fit=fit, notes=notes, is_imputed=True)

    def _draws(self, imputing: Imputing) -> _Drawn:
        columns = [column for text in imputing.studied for column in covariate_columns(self.sample, text)]
        if imputing.given:
            columns += covariate_columns(self.sample, imputing.given, option="given")
        columns = sorted({column.name: column for column in columns}.values(), key=lambda column: column.name)
        contents = ((column.name, zlib.crc32(column.array(self.sample.size).tobytes())) for column in columns)
        key = (imputing.by, imputing.seed, *contents)
        if key not in self._drawn or len(self._drawn[key].completions.hidden) < imputing.draws:
            model = self._model(columns, imputing.by)
            with Progress("Completing censored outcomes", show=imputing.progress) as bar:
                completions = complete(model, imputing.draws, imputing.seed, bar.advance)
            self._drawn[key] = _Drawn(
                completions=completions, covariates=tuple(dict.fromkeys(column.term for column in columns))
            )
        return self._drawn[key]

    def _model(self, given: list[Column], by: str | None) -> LatentModel:
        sample = self.sample
        workers, others = self._terms()
        cells = self._cells(by)
        named = {column.name: column for column in [*given, *sample.explanatory] if column.name not in self._separating}
        columns = sample.stack(self._informative([named[name] for name in sorted(named)]))
        level_traits = self._level_traits(columns, workers, others)
        columns = np.vstack([columns, np.arange(1, cells.size)[:, None] == cells.codes]) if cells.size > 1 else columns
        traits = np.vstack([np.ones(workers.size), workers.groups.means(columns), np.log(workers.groups.counts())])
        sampling = None if sample.weights is None else sample.weights / sample.weights.mean()
        # What only `given`, `by` and the weights tell apart must not share a key.
        keys = sample.keys
        if given or cells.size > 1 or sampling is not None:
            keys = row_keys(
                [self._outcome, *columns, or_ones(sampling, sample.size)],
                [workers.groups, *(term.groups for term in others)],
                sample.size,
                None,
            )
        return LatentModel(
            outcome=self._outcome,
            censored=self._censored,
            side=self._side[self._censored].astype(float),
            workers=workers.groups,
            terms=others,
            slopes=self._slopes(columns, workers),
            traits=self._standardised(traits),
            cells=cells,
            sampling=sampling,
            keys=keys,
            level_traits=level_traits,
        )

    def _terms(self) -> tuple[Term, list[Term]]:
        """The effect that is integrated out, and the others.

        A crossed effect, such as a match or firm:year, brings its factors along. Without them the prior would take a
        firm's years as unrelated, and shrink each towards the mean of all firms.
        """
        sample, structure = self.sample, self._absorbing[0]
        intercepts = {term.name: term for term in terms_of(sample) if term.values is None}
        sides = [Term(name, sample.groups(name)) for name in sample.network[:2]]
        intercepts |= {
            side.name: side for side in sides if any(term.groups.within(side.groups) for term in intercepts.values())
        }
        ranked = sorted(
            intercepts.values(), key=lambda term: (not sides or term.name != sides[0].name, -term.size, term.name)
        )
        workers, *others = ranked or [Term("", Groups(np.zeros(sample.size, np.int32), 1))]
        crossed = {effect.name: effect.factors for effect in sample.formula.effects if len(effect.factors) > 1}
        factors = {name for term in [workers, *others] for name in crossed.get(term.name, ())}
        others += [Term(name, sample.groups(name)) for name in sorted(factors - intercepts.keys())]
        # The finer effects go last, or a match would take its firm's share.
        others.sort(key=lambda term: (term.groups.within(workers.groups), term.name in crossed))
        return workers, others + [term for term in structure.slopes if term.values is not None and term.values.any()]

    def _level_traits(self, columns: Floats, workers: Term, others: list[Term]) -> dict[str, Floats]:
        """For each effect that crosses the workers, its levels' means of the covariates that describe them."""
        by_term, centres, variances = {}, columns.mean(axis=1, keepdims=True), columns.var(axis=1)
        for term in others if len(columns) else ():
            if term.values is not None or term.groups.within(workers.groups):
                continue
            means = term.groups.means(columns) - centres
            traits = means[means**2 @ term.groups.counts() >= _TRAIT_SHARE * self.sample.size * variances]
            if 0 < _LEVELS_PER_TRAIT * len(traits) < term.size:
                by_term[term.name] = self._standardised(np.vstack([np.ones(term.size), traits]))[1:]
        return by_term

    def _cells(self, by: str | None) -> Groups:
        if by is None:
            return Groups(np.zeros(self.sample.size, np.int32), 1)
        cells, labels = self.sample.ranked_groups(by)
        if cells.size > _MOST_CELLS:
            raise OptionError(
                f"by={by!r} has {cells.size:,} values, above the {_MOST_CELLS} that get their own variances. Pool them."
            )
        uncensored = cells.sums(1.0 * (self._side == 0))
        if uncensored.min() < _FEWEST_UNCENSORED:
            raise DataError(
                f"The cell {by} = {labels[uncensored.argmin()]} has {counted(uncensored.min(), 'uncensored row')}, "
                "too few for variances of its own. Pool it with another."
            )
        return cells

    def _informative(self, columns: list[Column]) -> list[Column]:
        """Without those that are constant, or that vary only among censored rows, whose slope nothing bounds."""
        kept, seen = [], self._side == 0
        for column in columns:
            values = column.array(self.sample.size)
            if np.ptp(values[seen]):
                kept.append(column)
            elif np.ptp(values):
                warn(
                    f"{column.name} varies only among censored rows, so the imputations leave it out. "
                    "Its gap is not identified."
                )
        return kept

    def _slopes(self, columns: Floats, workers: Term) -> Slopes:
        structure, solver = self._absorbing
        stacked = np.vstack([columns, self._outcome])
        if not structure.intercepts:
            solver = Solver([workers, *structure.slopes], self.sample.weights, self._precision)
        basis, _ = project(stacked, solver, has_constant=True, intercept=None)
        regression = least_squares(basis)
        weights = or_ones(self.sample.weights, self.sample.size)
        return Slopes(
            regressors=(columns - columns.mean(axis=1, keepdims=True))[regression.kept],
            at_limits=regression.params,
            response=regression.bread @ stacked[:-1, self._censored] * weights[self._censored],
            root=regression.to_params * np.sqrt(weights.mean()),
        )

    def _standardised(self, traits: Floats) -> Floats:
        count = traits.shape[1]
        solved = Problem(
            columns=np.vstack([traits, np.zeros(count)]), terms=[], weights=None, precision=self._precision, intercept=0
        ).solve()
        return solved.regression.orthonormal(solved.stored) * np.sqrt(count)

    def _notes(self, imputing: Imputing, drawn: _Drawn) -> tuple[str, ...]:
        sample = self.sample
        separated = self._separated
        share = np.average(self._side != 0, weights=sample.weights)
        known = ", ".join(["the regressors", *drawn.covariates, "the other effects"])
        cells = f", with variances by {imputing.by}" if imputing.by else ""
        use = "are combined by Rubin's rules" if imputing.draws > 1 else "is taken as data"
        return (
            f"The outcome is the latent one, over all {counted(sample.size, 'observation')}: {share:.1%} are censored. "
            f"{counted(imputing.draws, 'imputation')} (seed {imputing.seed}, after {drawn.completions.burn_in} sweeps) "
            f"{use}.",
            f"Beyond the limit, errors and effects are assumed normal given {known}{cells}. A heavier tail makes "
            "the variances too small, and a gap by any other covariate is understated: name it in given=.",
            *self._unlinked_notes(),
            *(
                [f"Left out {counted(separated, 'censored row')} that a regressor predicts perfectly."]
                if separated
                else []
            ),
        )

    def _unlinked_notes(self) -> list[str]:
        """Firms that only always-censored workers link are compared through the prior, not the data."""
        intercepts = self._absorbing[0].intercepts
        if len(intercepts) < 2:
            return []
        workers, firms = (term.groups for term in intercepts[:2])
        rows = np.flatnonzero((workers.sums(1.0 * (self._side == 0)) > 0)[workers.codes])
        lost = _outside_largest(workers.take(rows), firms.take(rows)) - _outside_largest(workers, firms, rows)
        if lost <= 0:
            return []
        note = (
            f"{lost / len(rows):.1%} of the rows that inform the effects lie in levels of "
            f"{intercepts[1].name} that are "
            "connected only through always-censored ones. Their gap to the rest comes from the prior."
        )
        if lost > _UNLINKED_SHARE * len(rows):
            warn(note)
        return [note]


def _outside_largest(workers: Groups, firms: Groups, rows: Ints | slice = slice(None)) -> int:
    sizes = np.bincount(components(workers, firms).of_right[firms.codes[rows]])
    return int(sizes.sum() - sizes.max())
