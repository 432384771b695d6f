"""A correction for limited mobility, from the request to each group's bias and sampling error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_models.analysis.covariance.leverage import FITTED_EXACTLY, Probing
from hdfe_models.analysis.decomposition.parts import Members, RowValues
from hdfe_models.analysis.decomposition.views import View
from hdfe_models.analysis.effects.explained import Explainer
from hdfe_models.analysis.limited_mobility import bias
from hdfe_models.analysis.limited_mobility.atoms import Atoms, Forms
from hdfe_models.analysis.limited_mobility.design import CollapsedDesign
from hdfe_models.analysis.limited_mobility.errors import (
    LeaveOutErrors,
    estimate_errors,
    homoskedastic_errors,
)
from hdfe_models.analysis.limited_mobility.sampling_error import ErrorsOfFigures, SamplingError
from hdfe_models.core.draws import DRAWS_PER_BLOCK
from hdfe_models.core.groups import Groups
from hdfe_models.core.progress import Progress
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError, counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.sample.graphs import weak_links
from hdfe_models.sample.sample import Sample

_MOST_EXHAUSTIVE = 2e6  # rows times probes
_SMALL_DENSE_PART = 200_000  # rows times columns
_BOTTLENECK = 0.1  # Kline, Saggio and Sølvsten's threshold for the top eigenvalue's share


@dataclass(frozen=True, kw_only=True)
class Correction:
    kind: str
    unit: str  # what is left out
    centering: str
    probing: Probing
    errors: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrected:
    """For the groups of all views in turn."""

    bias: Floats  # independent estimates, shaped (estimates, groups, parts, parts); just one if exact
    shares: Floats  # of the estimates in their mean
    draws: int
    errors: list[SamplingError] | None
    notes: list[str]


def correct(
    fit: Fit,
    correction: Correction,
    parts: Mapping[str, Members],
    explainers: Mapping[str, Explainer],
    views: Sequence[View],
    row_values: RowValues,
) -> Corrected:
    plain, probing = fit.least_squares("A corrected variance decomposition"), correction.probing
    design = CollapsedDesign(plain, _blocks(fit, correction.unit) if correction.kind == "leave_out" else None)
    atoms, projection = Atoms(design, parts, explainers), design.exact_projection(probing.exact)
    forms, notes = [Forms(atoms, view) for view in views], []
    with Progress("Bias correction", show=probing.progress) as bar:
        if design.blocks is None:
            errors, leave_out = homoskedastic_errors(design), None
        else:
            errors = leave_out = estimate_errors(
                design, probing, projection, correction.centering, correction.unit == "row", bar.advance
            )
            notes = _leave_out_notes(fit, leave_out, correction.unit)
        at_cells, draws, shares = errors.at_cells(), 0, np.ones(1)
        if projection and not explainers:
            estimates = [bias.exact_part(atoms, forms, at_cells, projection)]
        elif projection and (probing.exact or len(at_cells.keys) * fit.sample.size <= _MOST_EXHAUSTIVE):
            estimates = [bias.exhaustive_part(atoms, forms, at_cells)]
        else:
            factors = None if leave_out is None else leave_out.leverages.fold_factors
            estimates = bias.probed_part(atoms, forms, at_cells, factors, probing, bar.advance)
            draws, shares = (
                probing.blocks * DRAWS_PER_BLOCK,
                np.array([len(fold) for fold in probing.folds()]) / probing.blocks,
            )
        del at_cells
        # The leverages' noise reaches the dense part too, but in a large sample it is far below all other noise.
        folds = leave_out.by_fold() if leave_out and 0 < design.rank * fit.sample.size <= _SMALL_DENSE_PART else []
        of_atoms = np.array(estimates) + np.array([bias.dense_part(atoms, forms, each) for each in folds or [errors]])
        notes.append(f"The correction uses {draws} random draws." if draws else "The correction is exact.")

        sampling = None
        if correction.errors and leave_out is not None:
            _require_comparable(fit)
            figures = ErrorsOfFigures(atoms, leave_out, probing, bar.advance)
            values = row_values()
            fit.sample.outcome.fill(values[-1])
            sampling = [error for form in forms for error in figures.of_view(form, values)]
            notes += _error_notes(atoms, figures, forms[0], sampling[0])
    return Corrected(
        bias=atoms.membership @ of_atoms @ atoms.membership.T, shares=shares, draws=draws, errors=sampling, notes=notes
    )


def _blocks(fit: Fit, unit: str) -> Groups:
    sample = fit.sample
    workers, firms = sample.workers_and_firms("The leave-out correction")
    if sample.options.keep != "leave_out":
        _require_no_bridges(sample, workers, firms, unit)
    return workers.cross(firms) if unit == "match" else Groups(np.arange(sample.size, dtype=np.int32), sample.size)


def _require_no_bridges(sample: Sample, workers: Groups, firms: Groups, unit: str) -> None:
    links = weak_links(workers, firms)
    bridges = links.bridges if unit == "match" else links.bridges & (links.matches.totals(sample.frequency) == 1)
    seen_once = np.count_nonzero(workers.totals(sample.frequency) == 1)
    if bridges.any() or seen_once:
        raise DataError(
            f"The leave-out correction needs every effect to stay identified when one {unit} is left out, but "
            f"{np.count_nonzero(bridges) + seen_once:,} of them each hold the sample together. "
            "Fit again with keep='leave_out'."
        )


def _leave_out_notes(fit: Fit, errors: LeaveOutErrors, unit: str) -> list[str]:
    notes, worker = [f"Each {unit} is left out in turn."], fit.sample.network[0]
    if errors.unestimated:
        warn(
            f"Further effects or regressors fit {counted(errors.unestimated, 'left-out unit')} exactly, so "
            "the pooled residual variance stands in there. Pool rare levels of those effects to avoid this."
        )
    is_fitted = errors.residuals.mean_slack <= FITTED_EXACTLY
    if unit == "match" and is_fitted.any():
        notes.append(
            f"{is_fitted.mean():.0%} of the matches, the stayers', cannot be left out. "
            f"If errors are positively correlated "
            f"within a match, Var({worker}) is only an upper bound, and correlations with it are nearer zero "
            f"than the truth."
        )
    if count := len(errors.residuals.null_blocks):
        notes.append(
            f"The pooled variance stands in for {counted(count, 'rare level')} that one {unit} alone identifies."
        )
    return notes


def _require_comparable(fit: Fit) -> None:
    structure = fit.structure
    is_apart = structure.mobility_groups(len(structure.intercepts)) > 1
    if is_apart or (len(structure.intercepts) > 2 and structure.undetermined_share(fit.null_direction) > 0.01):
        raise DataError(
            "The data does not separate the effects, so their variances have no standard errors. Fit with "
            "keep='leave_out' and all the large effects in network=, or drop a redundant effect."
        )


def _error_notes(atoms: Atoms, figures: ErrorsOfFigures, form: Forms, error: SamplingError) -> list[str]:
    notes = ["Standard errors hold the workers, the firms and their matches fixed."]
    for atom, name in list(enumerate(atoms.large))[1:]:
        share = figures.top_eigenvalue_share(form, atom)
        if share <= _BOTTLENECK:
            notes.append(
                f"The top eigenvalue's share for Var({name}) is {share:.3f}, below {_BOTTLENECK}: no bottleneck."
            )
            continue
        notes.append(
            f"The network has a bottleneck: one contrast of {name} effects has a share of {share:.2f} in the noise of "
            f"Var({name}), above {_BOTTLENECK}. Its normal interval, and the covariances', may be unreliable."
        )
        # Where the signal dwarfs the noise, as with a few large firms, the interval holds all the same.
        gradient = figures.gradient_of_variance(atom)[None]
        if share * (gradient @ error.quadratic @ gradient.T).item() > _BOTTLENECK * error.variances(gradient).item():
            warn(notes[-1])
    return notes
