"""The limited-mobility bias of a variance decomposition.

A plug-in variance or covariance is a quadratic form b'Ab in the estimates b = S⁻X'Wy. Its bias is tr(BΩ), with
B = WXS⁻AS⁻X'W and Ω the errors' covariance. The two corrections differ only in how they estimate Ω:

    "homoskedastic"  Ω = σ²W⁻¹, with σ² = RSS / (N - K)         Andrews, Gill, Schank and Upward (2008)
    "leave_out"      σᵢ² = wᵢ (yᵢ - ȳ) êᵢ / (1 - Pᵢᵢ)            Kline, Saggio and Sølvsten (2020)

With matches left out, i runs over match means. `slack` is 1 - Pᵢᵢ, and `products` holds the numerators.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hdfe_models.analysis.covariance.leverage import (
    FITTED_EXACTLY,
    FullDesign,
    Probing,
    Slack,
    exact_slack,
    per_copy,
    probed_slack,
    probed_squares,
)
from hdfe_models.analysis.decomposition.estimation_noise import ErrorVariances, ProbedNoise, exact_noise
from hdfe_models.analysis.decomposition.parts import Members
from hdfe_models.core.draws import DRAWS_PER_BLOCK, distinct, group_keys
from hdfe_models.core.groups import Groups
from hdfe_models.core.progress import Progress
from hdfe_models.core.runtime import in_parallel
from hdfe_models.core.types import Floats, or_ones
from hdfe_models.errors import DataError, UnsupportedError, counted, warn
from hdfe_models.fits.base import Fit
from hdfe_models.sample.graphs import weak_links
from hdfe_models.solver.solver import Solver


@dataclass(frozen=True, kw_only=True)
class Correction:
    kind: str
    unit: str  # what is left out
    centering: str
    probing: Probing


@dataclass(frozen=True, eq=False)
class Bias:
    names: list[str]  # the effects; the groups of regressors follow them
    replicates: Floats  # independent estimates, shaped (replicates, parts, parts); just one if exact
    draws: int


class _LeaveOut:
    """Unbiased variances from leave-out residuals, by row or by match."""

    def __init__(self, fit: Fit, matches: Groups | None, centering: str) -> None:
        self.matches, self.frequency = matches, fit.sample.frequency
        self.pooled = fit.estimate.statistics["scale"]
        self.unestimated = 0
        weights, residual, outcome = or_ones(fit.sample.weights, fit.sample.size), fit.estimate.residual, fit.outcome()
        outcome -= np.average(outcome, weights=weights)
        self.products = weights * outcome * residual
        if matches is not None:
            self.mean_products = matches.sums(outcome, weights) * matches.means(residual, weights)
            self.deviation_products = matches.sums(self.products) - self.mean_products
            self.copies = matches.totals(self.frequency)
            if centering == "LeaveOutTwoWay":
                # That package centres after weighting, which is unbiased too but depends on the outcome's level.
                root = np.sqrt(matches.sums(weights))
                scaled = root * matches.means(fit.outcome(), weights)
                self.mean_products = (scaled - scaled.mean()) * root * matches.means(residual, weights)

    def by_row(self, slack: Floats) -> Floats:
        slack = per_copy(slack, self.frequency)
        self.unestimated = int(np.count_nonzero(slack <= FITTED_EXACTLY))
        return _ratio(self.products / or_ones(self.frequency, len(slack)), slack, self.pooled)

    def by_match(self, of_means: Floats, within: Floats) -> tuple[Floats, Floats]:
        """A stayer's mean is fitted exactly, so it takes the variance of the deviations from it."""
        deviations = _ratio(self.deviation_products, within, self.pooled)
        self.unestimated = int(np.count_nonzero((of_means <= FITTED_EXACTLY) & (within <= FITTED_EXACTLY)))
        return _ratio(self.mean_products, of_means, deviations), deviations

    def variances(self, slack: Slack, collapsed: bool) -> ErrorVariances:
        if self.matches is None:
            return ErrorVariances(self.by_row(slack.of_rows))
        if collapsed:
            return ErrorVariances(self.by_match(slack.of_rows, self.copies - 1)[0])
        assert slack.of_blocks is not None and slack.within_blocks is not None
        means, deviations = self.by_match(slack.of_blocks, slack.within_blocks + self.copies - self.matches.counts())
        return ErrorVariances(deviations[self.matches.codes], self.matches, means)


def _ratio(top: Floats, slack: Floats, fallback: float | Floats) -> Floats:
    return np.where(slack > FITTED_EXACTLY, top / np.maximum(slack, FITTED_EXACTLY), fallback)


def _checked_matches(fit: Fit, unit: str) -> Groups:
    sample = fit.sample
    workers, firms = sample.workers_and_firms("The leave-out correction")
    links = weak_links(workers, firms)
    bridges = links.bridges if unit == "match" else links.bridges & (links.matches.totals(sample.frequency) == 1)
    seen_once = np.count_nonzero(workers.totals(sample.frequency) == 1)
    if bridges.any() or seen_once:
        raise DataError(
            f"The leave-out correction needs every effect to stay identified when one {unit} is left out, but "
            f"{np.count_nonzero(bridges) + seen_once:,} of them each hold the sample together. "
            "Fit again with keep='leave_out'."
        )
    return links.matches


def _collapse(fit: Fit, design: FullDesign, matches: Groups) -> FullDesign:
    """One row per match: the same fit, when nothing in the design varies within a match."""
    first, keys = matches.first_rows(), distinct(group_keys(fit.sample.keys, matches))
    solver = Solver([term.take(first) for term in design.solver.terms], matches.sums(design.weights))
    return FullDesign(
        solver=solver, regressors=np.empty((0, matches.size)), basis=np.empty((0, matches.size)), keys=lambda: keys
    )


def limited_mobility_bias(fit: Fit, correction: Correction, groups: Sequence[list[int]]) -> Bias:
    probing, unit = correction.probing, correction.unit
    design, structure = FullDesign.of(fit, "A corrected variance decomposition"), fit.structure
    if structure.slopes or structure.spanned or not structure.intercepts:
        raise UnsupportedError(
            "A corrected variance decomposition needs plain effects, with no slopes and none nested in another. "
            "Write them as in '| worker + firm + year'."
        )
    leave_out, blocks, collapsed = None, None, False
    if correction.kind == "leave_out":
        matches = _checked_matches(fit, unit)
        blocks = matches if unit == "match" else None
        leave_out = _LeaveOut(fit, blocks, correction.centering)
        if blocks is not None and not fit.columns and all(blocks.within(term.groups) for term in structure.active):
            design, blocks, collapsed = _collapse(fit, design, matches), None, True
    pooled = ErrorVariances(np.full(len(design.weights), fit.estimate.statistics["scale"]))

    if projection := design.exact_projection(probing.exact):
        errors = leave_out.variances(exact_slack(projection, blocks), collapsed) if leave_out else pooled
        replicates, draws = [exact_noise(projection, design, structure, groups, errors)], 0
    else:
        design.keys()
        noise = ProbedNoise(design, structure, groups)

        def replicate(fold: range) -> Floats:
            errors = pooled
            if leave_out:
                squares = probed_squares(design, blocks, fold, probing.seed, bar.advance)
                errors = leave_out.variances(probed_slack(squares, blocks, len(fold) * DRAWS_PER_BLOCK), collapsed)
            return noise.average(errors, fold, probing.seed, bar.advance)

        with Progress("Bias correction", probing.blocks * (2 if leave_out else 1), probing.progress) as bar:
            replicates = in_parallel(replicate, probing.folds(), len(design.weights))
        draws = probing.blocks * DRAWS_PER_BLOCK
    if leave_out and leave_out.unestimated:
        warn(
            f"Further effects or regressors fit {counted(leave_out.unestimated, 'left-out unit')} exactly, so "
            "the pooled residual variance stands in there. Pool rare levels of those effects to avoid this."
        )
    return Bias(names=[term.name for term in design.solver.terms], replicates=np.array(replicates), draws=draws)


def correct(
    matrix: Floats, fit: Fit, parts: Mapping[str, Members], correction: Correction
) -> tuple[Floats, Floats, int]:
    """The corrected covariance, its simulation error, and the number of draws."""
    with_columns = [title for title, members in parts.items() if members.columns]
    bias = limited_mobility_bias(fit, correction, [parts[title].columns for title in with_columns])
    membership = np.array(
        [
            [name in members.effects for name in bias.names] + [title == other for other in with_columns]
            for title, members in parts.items()
        ],
        float,
    )
    replicates = np.zeros((len(bias.replicates), *matrix.shape))
    replicates[:, :-1, :-1] = membership @ bias.replicates @ membership.T
    # The noise in the fitted parts is what the residual lost.
    replicates[:, -1, -1] = -replicates.sum(axis=(1, 2))
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)) if bias.draws else np.zeros(matrix.shape)
    return matrix - replicates.mean(axis=0), error, bias.draws
