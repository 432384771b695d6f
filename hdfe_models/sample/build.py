"""Settle the rows first, then build the columns."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Bools, Floats, Ints, weighted
from hdfe_models.errors import DataError, FormulaError, OptionError, counted, warn
from hdfe_models.formula.parser import parse
from hdfe_models.formula.spec import Formula
from hdfe_models.sample.design import Design, infinite_error
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import require_numbers
from hdfe_models.sample.graphs import Matches
from hdfe_models.sample.ids import code_ids, cross
from hdfe_models.sample.limits import Limits
from hdfe_models.sample.network import default_network, warn_if_still_apart
from hdfe_models.sample.options import Options
from hdfe_models.sample.sample import Part, Sample, factors_of
from hdfe_models.sample.selection import Selection, irregular_values

FIRST_STAGE_CONTROLS = "first_stage_controls"  # a part of the sample that the formula does not have


def build_sample(
    formula: Formula, scope: Scope, options: Options, required: Mapping[str, Bools] | None = None
) -> Sample:
    """`required` holds the missing rows of further variables, such as the clusters."""
    inputs = Inputs(formula, scope, options)
    for name, missing in (required or {}).items():
        inputs.selection.drop_missing(name, missing)
    complete = inputs.selection
    defined: Ints = np.empty(0, np.int32)
    while True:
        complete.require_rows()
        sample = _settle(inputs, copy.deepcopy(complete))
        undefined = _undefined_terms(sample.parts, sample.rows, complete)
        if not undefined:
            break
        for term, rows in undefined.items():
            if np.isin(rows, defined).any():
                raise DataError(f"{term} is missing in further rows each time some go. Compute it as a column first.")
            complete.drop_missing(term, np.isin(np.arange(scope.frame.size), rows))
        defined = sample.rows
    for name, infinite in inputs.infinite.items():  # a computed term may be infinite in rows that go anyway
        if infinite[complete.alive if name in scope.frame else sample.rows].any():
            raise infinite_error(name, int(np.count_nonzero(infinite & complete.alive)))
    if required is None:
        check_outcome_is_apart(formula)
        warn_if_still_apart(sample)
    sample.required = required or {}
    return sample


def designs_of(formula: Formula, scope: Scope, engine: str) -> dict[str, Design]:
    return {part: Design(formula, part, scope, engine) for part in formula.terms}


def _controls_design(text: str, scope: Scope, engine: str) -> Design:
    formula = parse(f"_ ~ {text.strip().removeprefix('~')}")
    if formula.effects or formula.endogenous:
        raise FormulaError("first_stage_controls takes plain terms, as in 'C(cohort)', with no '|' and no instruments.")
    return Design(formula, "regressors", scope, engine)


def check_outcome_is_apart(formula: Formula) -> None:
    (outcome,) = formula.terms["outcome"]
    for part, terms in formula.terms.items():
        if part != "outcome" and any(outcome.members <= term.members for term in terms):
            warn(f"The outcome {outcome.text} is also among the {part}. Remove it there, or lag it: L({outcome.text}).")


class Inputs:
    """A formula's variables over the whole frame, and the rows that have all of them."""

    def __init__(self, formula: Formula, scope: Scope, options: Options) -> None:
        self.formula, self.scope, self.options = formula, scope, options
        frame = scope.frame
        self.selection = selection = Selection(frame.size, options.missing == "raise")
        selection.require_rows()
        self.designs = designs_of(formula, scope, options.engine)
        if options.first_stage_controls is not None:
            self.designs[FIRST_STAGE_CONTROLS] = _controls_design(options.first_stage_controls, scope, options.engine)
        if options.subset is not None:
            selection.drop(~subset_mask(options.subset, scope), "subset")

        slopes = {effect.slope: scope.evaluate(effect.slope) for effect in formula.effects if effect.slope}
        self.slopes = {text: require_numbers(series).astype(float, copy=False) for text, series in slopes.items()}
        variables = {name: series for design in self.designs.values() for name, series in design.required().items()}
        variables |= slopes
        named = [factors_of(name, frame) for name in options.network or ()]
        wanted = list(dict.fromkeys([effect.factors for effect in formula.effects] + named))
        id_names = list(dict.fromkeys(name for factors in wanted for name in factors))
        id_columns = [frame.column(name) for name in id_names]
        tasks = [(code_ids, series) for series in id_columns] + [(irregular_values, s) for s in variables.values()]
        # On fewer rows these tasks are mostly Python, which threads only slow down.
        found: list[Any] = in_parallel(lambda task: task[0](task[1]), tasks, frame.size // 4)
        ids = dict(zip(id_names, found, strict=False))
        irregular = dict(zip(variables, found[len(ids) :], strict=True))
        for name, (missing, _) in irregular.items():
            selection.drop_missing(name, missing)
        for name, groups in ids.items():
            selection.drop_missing(name, groups.codes < 0 if groups.codes.min() < 0 else None)
        self.groupings = {factors: cross([ids[name] for name in factors]) for factors in wanted}
        self.network = named or default_network(formula, scope, self.groupings, ids)
        self.groupings |= {factors: ids[factors[0]] for factors in self.network if factors not in self.groupings}

        self.limits = None if formula.censoring is None else Limits.read(formula.censoring, scope)
        if self.limits is not None:
            selection.drop_missing("The censoring limit", np.isnan(self.limits.lower) | np.isnan(self.limits.upper))
        self.frequency = self._weights(options.freq_weights, "freq_weights")
        analytic = self._weights(options.weights, "weights")
        self.weights = self.frequency if analytic is None else weighted(analytic, self.frequency)
        for name, values in options.required(scope, selection.alive).items():
            selection.drop_missing(name, np.isnan(values))
        self.infinite = {name: rows for name, (_, rows) in irregular.items() if rows is not None}

    def _weights(self, given: Any, role: str) -> Floats | None:
        if given is None:
            return None
        series = self.scope.frame.aligned(given, role)
        weights = require_numbers(series).astype(float)
        self.selection.drop_missing(str(series.name), np.isnan(weights))
        used = weights[self.selection.alive]
        name = role if series.name == role else f"{role} ({series.name})"
        for fault, rows in (("negative", used < 0), ("infinite", np.isinf(used))):
            if rows.any():
                raise DataError(f"The {name} are {fault} in {counted(rows.sum(), 'row')}. Fix or drop those rows.")
        if role == "freq_weights" and (used != np.round(used)).any():
            raise DataError(f"The {name} must be whole numbers, as they count rows. Use weights= for others.")
        self.selection.drop(weights == 0, "zero weight")
        return weights

    def outcome(self, selection: Selection) -> Floats:
        """The outcome over the frame, on the selected rows only."""
        rows, values = selection.rows(), np.zeros(self.scope.frame.size)
        values[rows] = self.designs["outcome"].build(rows)[0][0].array(len(rows))
        return values


def subset_mask(subset: Any, scope: Scope) -> Bools:
    frame = scope.frame
    if isinstance(subset, pd.Index) and subset.dtype.kind != "b":
        return np.asarray(frame.index.isin(subset))
    series = scope.evaluate(subset, condition=True) if isinstance(subset, str) else frame.aligned(subset, "subset")
    values = require_numbers(series).astype(float)
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise OptionError("subset must be true or false in each row, or an expression such as 'age >= 25'.")
    return values == 1


def _settle(inputs: Inputs, selection: Selection) -> Sample:
    formula, options = inputs.formula, inputs.options
    network = inputs.network
    identified = _prune(inputs, selection, [inputs.groupings[factors] for factors in network])

    rows, groupings = _sorted_rows(inputs, selection)
    parts = {name: Part(design, *design.build(rows)) for name, design in inputs.designs.items()}
    if len(parts["outcome"].columns) != 1:
        raise FormulaError(f"The outcome {formula.outcome!r} must give one numeric column.")
    return Sample(
        formula=formula,
        options=options,
        scope=inputs.scope,
        selection=selection,
        rows=rows,
        parts=parts,
        slopes={text: values[rows] for text, values in inputs.slopes.items()},
        weights=None if inputs.weights is None else inputs.weights[rows],
        frequency=None if inputs.frequency is None else inputs.frequency[rows],
        limits=None if inputs.limits is None else inputs.limits.take(rows),
        network=tuple(":".join(factors) for factors in network),
        groupings=groupings,
        identified=None if identified is None else identified[rows],
    )


def _prune(inputs: Inputs, selection: Selection, network: list[Groups]) -> Bools | None:
    """Apply each rule until none drops a row. Returns the identified rows under a prior."""
    formula, options, frequency = inputs.formula, inputs.options, inputs.frequency
    if options.keep != "all" and len(network) < 2:
        raise OptionError(f"keep={options.keep!r} needs two effects, or network=('worker', 'firm').")
    intercepts = {effect.name: inputs.groupings[effect.factors] for effect in formula.effects if effect.slope is None}
    drops_singletons = options.singletons == "drop" and not formula.has_random_effects
    needs_outcome = options.keep != "all" or inputs.limits is not None
    outcome = inputs.outcome(selection) if needs_outcome else np.empty(0)
    side = None
    if inputs.limits is not None and formula.censoring is not None:
        rows = selection.rows()
        if np.isfinite(outcome).all():  # otherwise this pass only finds the undefined rows
            inputs.limits.take(rows).check(outcome[rows], formula.censoring)
            side = inputs.limits.side(outcome)
    rule = options.rule(lambda: outcome if needs_outcome else inputs.outcome(selection))
    matches = Matches(*network[:2]) if options.keep == "leave_out" else None
    while True:
        if drops_singletons:
            selection.drop_singletons(list(intercepts.values()), frequency)
        if matches is not None and len(network) == 2:
            lost = selection.keep_linked(matches, frequency, outcome)
        else:
            lost = 0 if options.keep == "all" else selection.keep_connected(network, frequency, outcome)
        if matches is not None:
            lost += selection.drop_cut_workers(matches, frequency)
        if side is not None and options.censored_levels == "drop":
            lost += selection.drop_censored_levels(intercepts, side)
        if rule is not None:
            lost += rule(selection, list(intercepts.values()))
        if not lost:
            break
    if side is None or options.censored_levels == "drop":
        return None
    finite = copy.deepcopy(selection)
    while finite.drop_censored_levels(intercepts, side):
        pass
    selection.censored_levels = finite.censored_levels
    return finite.alive


def _sorted_rows(inputs: Inputs, selection: Selection) -> tuple[Ints, dict[tuple[str, ...], Groups]]:
    """The selected rows in order of the largest effect, which the solver eliminates. Demeaning needs no order."""
    formula, alive = inputs.formula, selection.alive
    candidates = [inputs.groupings[effect.factors] for effect in formula.effects if effect.slope is None]
    iterates = inputs.options.iterates or formula.has_random_effects or inputs.limits is not None
    is_demeaned_once = len(formula.effects) == 1 and not iterates and inputs.options.panel is None
    rows = selection.rows() if is_demeaned_once or not candidates else _largest(candidates, alive).order(alive)[0]
    taken = in_parallel(lambda groups: groups.take(rows), inputs.groupings.values(), len(rows))
    return rows, dict(zip(inputs.groupings, taken, strict=True))


def _largest(candidates: list[Groups], alive: Bools) -> Groups:
    """The one with most levels left. A wrong guess costs time only: the solver then sorts again."""
    top = max(groups.size for groups in candidates)
    close = [groups for groups in candidates if 2 * groups.size > top]
    return (
        close[0]
        if len(close) == 1
        else max(close, key=lambda groups: np.count_nonzero(Groups(groups.codes[alive], groups.size).counts()))
    )


def _undefined_terms(parts: dict[str, Part], rows: Ints, complete: Selection) -> dict[str, Ints]:
    """The frame's rows in which a computed term is NaN. An infinite one is an error."""
    undefined = {}
    for part in parts.values():
        for index, column in enumerate(part.columns):
            if column.source is not None or np.isfinite(column.values).all():
                continue
            if np.isinf(column.values).any():
                everywhere = part.design.build(complete.rows())[0]
                values = everywhere[index].values if len(everywhere) == len(part.columns) else column.values
                raise infinite_error(column.term, int(np.isinf(values).sum()))
            undefined[column.term] = (rows if column.target is None else rows[column.target])[np.isnan(column.values)]
    return undefined
