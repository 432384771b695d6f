"""The first stages of a random-effects model with instruments."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, FormulaError
from hdfe_models.estimators.control_function import (
    FirstStage,
    check_instruments,
    first_stage,
    first_stage_noise,
    sargan,
)
from hdfe_models.estimators.estimate import Estimate
from hdfe_models.estimators.mixed import Gls
from hdfe_models.fits.base import terms_of
from hdfe_models.fits.control_notes import (
    chosen_controls_notes,
    consequence_notes,
    flag_nonnormal,
    terms_note,
    warn_if_weak,
)
from hdfe_models.fits.first_stages import strength_test, warn_of_undefined
from hdfe_models.inference.covariance import Covariance
from hdfe_models.report.record import FIRST_STAGE_F, OVERIDENTIFICATION, Convergence, Record
from hdfe_models.sample.build import FIRST_STAGE_CONTROLS
from hdfe_models.sample.columns import Column
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.ids import sorted_if_possible
from hdfe_models.sample.sample import Sample
from hdfe_models.solver.terms import Term

_MOST_LEVELS, _FEWEST_WORKERS = 100, 20
NORMALITY = "normality:"


@dataclass(frozen=True, eq=False)
class ControlPart:
    """The control functions' share of the fit."""

    worker: str
    by_worker: Floats


class Controls:
    """One control function per endogenous regressor, from a first stage with one row per worker."""

    def __init__(self, sample: Sample) -> None:
        plain = [term for term in terms_of(sample, random=True) if len(sample.factors(term.name)) == 1]
        if not plain:
            raise DataError("A control function needs a random worker effect. Add re(worker).")
        worker = max(plain, key=lambda term: (term.size, term.name))
        self._worker, self._workers = worker.name, worker.groups
        first = worker.groups.first_rows()

        def by_worker(column: Column) -> Floats | None:
            values = column.array(sample.size)
            return values[first] if worker.groups.is_constant(values) else None

        # An instrument may correlate with anything in the second stage, so by default all of that enters the first.
        is_chosen = FIRST_STAGE_CONTROLS in sample.parts
        controls = sample.columns(FIRST_STAGE_CONTROLS if is_chosen else "regressors")
        _check_controls(sample, controls if is_chosen else [])
        exogenous, averaged = {INTERCEPT: np.ones(worker.size)}, {}
        for column in controls:
            if (constant := by_worker(column)) is not None:
                exogenous[column.name] = constant
            else:
                name = f"mean({column.name})"
                exogenous[name] = averaged[name] = worker.groups.means(column.array(sample.size), sample.frequency)
        self.notes = []
        for term in [] if is_chosen else terms_of(sample):
            if (shares := _level_shares(sample, term, worker.groups)) is None:
                self.notes.append(
                    f"The first stage leaves out the {term.name} effect, which has too many or too small levels."
                )
            exogenous |= shares or {}
        instruments = {
            column.name: worker.groups.means(column.array(sample.size), sample.frequency)
            for column in sample.columns("instruments")
        }
        names, inputs = [*exogenous, *instruments], np.array([*exogenous.values(), *instruments.values()])
        self._stages: list[FirstStage] = []
        self._endogenous = sample.columns("endogenous")
        for column in sample.columns("endogenous"):
            values = by_worker(column)
            if values is None:
                raise DataError(
                    f"{column.name} varies within a {worker.name}, but the control function's first stage has "
                    f"one row per {worker.name}. Use one value each, such as the highest, or fixed effects with 2SLS."
                )
            self._stages.append(first_stage(inputs, values, sample.formula.ordered))
        excluded = check_instruments(self._stages, len(exogenous))
        for column, stage in zip(self._endogenous, self._stages, strict=True):
            self.notes.append(terms_note(column.name, [names[position] for position in stage.kept if position]))
            if not is_chosen:
                values = column.array(sample.size)[first]
                self.notes += consequence_notes(column.name, values, inputs[excluded], averaged)
        if is_chosen:
            self.notes += chosen_controls_notes(sample, controls)
        self._instruments = inputs[excluded]
        self.dropped = {names[at]: why for at, why in self._stages[0].dropped.items() if at >= len(exogenous)}
        endogenous = [column.name for column in sample.columns("endogenous")]
        self.columns = [
            Column(name=f"control({name})", term=f"control({name})", values=stage.control, source=worker.groups.codes)
            for name, stage in zip(endogenous, self._stages, strict=True)
        ]
        self.records = {name: _record(name, stage, names) for name, stage in zip(endogenous, self._stages, strict=True)}
        self._tests = {
            FIRST_STAGE_F + name: strength_test(record, [self._stages[0].kept.index(column) for column in excluded])
            for name, record in self.records.items()
        }
        for name, stage in zip(endogenous, self._stages, strict=True):
            self.notes += warn_if_weak(name, self._tests[FIRST_STAGE_F + name])
            if stage.normality is not None:
                self._tests[NORMALITY + name] = replace(stage.normality, name=f"First-stage normality ({name})")
                self.notes += flag_nonnormal(name, stage.normality)

    def completed(self, estimate: Estimate, columns: list[Column], gls: Gls) -> tuple[Estimate, ControlPart]:
        """Add the first stage's error to the covariance, and the tests."""
        stages, needed = self._stages, self._endogenous + self.columns
        if [columns[position] for position in estimate.kept[-len(needed) :]] != needed:
            raise DataError(
                "An endogenous regressor is collinear with its control function or the other terms, so the "
                "instruments do not identify it. Choose other instruments."
            )
        loadings, sandwich = estimate.params[-len(stages) :], estimate.sandwich
        noise = sandwich.bread @ first_stage_noise(gls.columns, gls, self._workers, stages, loadings) @ sandwich.bread.T
        tests = estimate.tests | self._tests
        if len(self._instruments) > len(stages):
            tests[OVERIDENTIFICATION] = sargan(self._instruments, gls, self._workers, stages, loadings)
        self.notes += warn_of_undefined(tests.values())
        part = ControlPart(worker=self._worker, by_worker=loadings @ np.array([stage.control for stage in stages]))
        return replace(estimate, sandwich=replace(sandwich, extra=noise), tests=tests), part


def _check_controls(sample: Sample, controls: list[Column]) -> None:
    taken = {column.name for column in sample.columns("outcome", "endogenous", "instruments")}
    if repeated := [column.name for column in controls if column.name in taken]:
        raise FormulaError(
            f"first_stage_controls has {', '.join(repeated)}, which the formula uses as the outcome, an endogenous "
            "regressor or an instrument. Leave it out of the controls."
        )


def _level_shares(sample: Sample, term: Term, workers: Groups) -> dict[str, Floats] | None:
    """Each worker's mean of each of a fixed effect's dummies, if the first stage can bear them."""
    if term.size > _MOST_LEVELS:
        return None
    shares = np.array([workers.means(term.expand(dummy), sample.frequency) for dummy in np.eye(term.size)])
    if np.count_nonzero(shares, axis=1).min() < _FEWEST_WORKERS:
        return None
    factors = next(effect.factors for effect in sample.formula.effects if effect.name == term.name)
    codes = sorted_if_possible(pd.Series(range(term.size), sample.levels(factors)))  # row order must not pick the base
    return {f"mean({term.name}[{level}])": shares[code] for level, code in codes.items()}


def _record(outcome: str, stage: FirstStage, names: list[str]) -> Record:
    workers, cuts = len(stage.control), len(stage.params) - len(stage.kept)
    df = workers - len(stage.params)
    return Record(
        method="ordered_probit" if cuts else "ols",
        formula=f"{outcome} ~ {' + '.join(names[column] for column in stage.kept if column)}",
        outcome=outcome,
        names=(*(names[column] for column in stage.kept), *(f"cut {number}" for number in range(1, cuts + 1))),
        params=stage.params,
        covariance=Covariance(matrix=stage.covariance, kind="HC1", df=None if cuts else df),
        nobs=workers,
        df_resid=df,
        statistics=stage.statistics,
        convergence=Convergence(iterations=stage.iterations, accuracy=0.0, tol=1e-6),
        rows_in_data=workers,
        dropped={names[at]: why for at, why in stage.dropped.items() if not names[at].startswith("mean(")},
    )
