"""What can be done with the effects of any fitted model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdfe_models.analysis import decomposition, mobility
from hdfe_models.analysis.fit import Fit
from hdfe_models.analysis.leverage import Probing
from hdfe_models.analysis.limited_mobility import Correction
from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import (
    DataError,
    InputTypeError,
    OptionError,
    UnsupportedError,
    check_choice,
    check_count,
    counted,
    warn,
)
from hdfe_models.report import plots
from hdfe_models.results.base import Results
from hdfe_models.results.covariances import Request
from hdfe_models.results.decomposition import VarianceDecomposition
from hdfe_models.results.members import resolve_effect
from hdfe_models.results.second_stage import second_stage_model
from hdfe_models.sample.frames import require_numbers
from hdfe_models.sample.ids import match_levels, sorted_if_possible

if TYPE_CHECKING:
    from hdfe_models.results.fixed_effects import FixedEffectsResults


class EffectsResults(Results):
    """Results with effects to decompose, regress, correlate and plot."""

    def variance_decomposition(
        self,
        correction: str | None = None,
        *,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        observed: Mapping[str, str] | None = None,
        level: str | None = None,
        by: str | None = None,
        weights: Any = None,
        leave_out: str = "match",
        centering: str = "mean",
        draws: int = 200,
        exact: bool | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> VarianceDecomposition:
        """Split the outcome's variance among the regressors, each effect and the residual.

        Parameters
        ----------
        correction : {None, "homoskedastic", "leave_out"}
            Remove the limited-mobility bias. For least squares, by row, under the model's weights.
        groups : dict, optional
            Named groups of regressors or effects, as in ``{"time": ["year"], "career": ["tenure"]}``.
        observed : dict, optional
            Split effects into an observed and an unobserved part, as in ``{"worker": "female + C(educ)"}``.
        level : str, optional
            A column such as ``"firm"``: take the moments over its levels' means, each level counting once.
        by : str, optional
            A column by whose values `moments` reports means and standard deviations.
        weights : str or array, optional
            Replace the model's weights. With `level`, each level then counts by its total weight.
        leave_out : {"match", "row"}
            What is left out. A match allows errors to be correlated within it.
        centering : {"mean", "LeaveOutTwoWay"}
            With matches left out, centre the outcome at its mean, or as that package does, which
            reproduces its figures but makes them depend on the outcome's level.
        draws, exact, seed, progress
            The correction is exact where that is cheap, and otherwise uses `draws` random projections,
            rounded up to a multiple of eight. `exact` forces either way.

        Returns
        -------
        VarianceDecomposition

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure | worker + firm", hm.simulate(), keep="leave_out").fit()
        >>> parts = res.variance_decomposition("leave_out")
        >>> list(parts.shares.index), round(float(parts.shares.sum()), 9)
        (['regressors', 'worker', 'firm', 'residual'], 1.0)
        """
        check_choice("correction", correction, (None, "homoskedastic", "leave_out"))
        check_choice("leave_out", leave_out, ("match", "row"))
        check_choice("centering", centering, ("mean", "LeaveOutTwoWay"))
        level = None if level == "row" else level
        reweighted = bool(observed or level) or weights is not None
        if hasattr(self._source, "variance_decomposition") and not (correction or by or reweighted):
            return VarianceDecomposition(self._record.outcome, self.nobs, self._source.variance_decomposition(groups))
        fit = self._fit("This variance decomposition")
        if correction and reweighted:
            raise UnsupportedError(
                "A correction is by row and under the model's weights. Leave out observed, level and weights."
            )
        sample, parts = fit.sample, decomposition.parts_of(fit, groups)
        values, hidden = decomposition.row_values(fit, parts)
        row_weights = sample.weights if weights is None else _row_weights(fit, weights)
        totals = {}
        for name, covariates in (observed or {}).items():
            effect = resolve_effect(
                name, {title: None for title, members in parts.items() if members.effects == [title]}
            )
            values, totals[effect] = self._split(values, effect, covariates)
        units = None if level is None else sample.groups(level)
        matrix = decomposition.covariance(values, hidden, row_weights, units, weights is not None)

        notes = [f"Moments are over the means of each {level}."] if level else []
        if fit.blups and not (level or observed):
            matrix = decomposition.implied_by_variances(matrix, fit, parts)
            notes.append("Random effects enter with their variance components, uncorrelated with the rest.")
        elif fit.blups:
            notes.append("Random effects enter as BLUPs, which are shrunk towards zero.")
        if sample.limits is not None:
            notes.append("The outcome is the latent one, before censoring.")

        def labelled(square: Floats) -> pd.DataFrame:
            return pd.DataFrame(square, list(values), list(values))

        plug_in = error = None
        used = 0
        if correction:
            plug_in, probing = labelled(matrix), Probing(draws, seed, exact, progress)
            settings = Correction(correction, leave_out, centering, probing)
            matrix, noise, used = decomposition.correct(matrix, fit, parts, settings)
            error = labelled(noise)
            what = f"Each {leave_out} is left out in turn. " if correction == "leave_out" else ""
            notes.append(what + (f"The correction uses {used} random draws." if used else "The correction is exact."))
        fit.warn_if_incomparable("The variance decomposition")
        return VarianceDecomposition(
            self._record.outcome,
            self.nobs if units is None else units.size,
            labelled(matrix),
            correction,
            used,
            plug_in,
            error,
            totals,
            self._moments(values, hidden, row_weights, by),
            tuple(notes),
        )

    def _split(self, values: dict[str, Floats], effect: str, covariates: str) -> tuple[dict[str, Floats], list[str]]:
        fit = self._fit("observed")
        stage = second_stage_model(fit, effect, covariates, by_level=False).fit()._fit("observed")
        explained = np.full(fit.sample.frame.size, np.nan)
        explained[stage.sample.rows] = stage.fitted()
        explained = explained[fit.sample.rows]
        if missing := np.count_nonzero(np.isnan(explained)):
            warn(f"The covariates of {effect} are missing in {counted(missing, 'row')}; its mean stands in there.")
            explained[np.isnan(explained)] = np.nanmean(explained)
        halves = {f"{effect}: observed": explained, f"{effect}: unobserved": values[effect] - explained}
        split: dict[str, Floats] = {}
        for title, column in values.items():
            split |= halves if title == effect else {title: column}
        return split, list(halves)

    def _moments(
        self, values: dict[str, Floats], hidden: Floats | None, weights: Floats | None, by: str | None
    ) -> pd.DataFrame:
        fit = self._fit("moments")
        everything = {self._record.outcome: fit.fitted() + values[decomposition.RESIDUAL]} | values
        unseen = {} if hidden is None else dict.fromkeys((self._record.outcome, decomposition.RESIDUAL), hidden)
        if by is None:
            return decomposition.describe(everything, unseen, weights, None, [])
        groups = fit.sample.groups(by)
        if groups.size > 200:
            raise OptionError(f"by={by!r} has {groups.size:,} values, too many for a table. Did you mean level={by!r}?")
        order = sorted_if_possible(pd.Series(np.arange(groups.size), fit.sample.levels(fit.sample.factors(by))))
        ranked = Groups(np.argsort(order.to_numpy()).astype(np.int32)[groups.codes], groups.size)
        return decomposition.describe(everything, unseen, weights, ranked, [f"{by} = {value}" for value in order.index])

    def regress_effects(
        self, effect: str, covariates: str, *, by: str = "row", **fit_keywords: Any
    ) -> "FixedEffectsResults":
        """Regress an estimated effect on covariates from the model's data.

        Parameters
        ----------
        effect : str
        covariates : str
            A formula's right-hand side. It may absorb effects itself, as in ``"1 | occupation"``.
        by : {"row", "level"}
            By row, with the model's weights and errors clustered by the effect; or with one row per
            level, numeric covariates averaged, and HC1 errors.
        **fit_keywords
            Such as `cluster` or `cov_type`, to replace those defaults.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> res = hm.model("lnw ~ tenure | worker + firm", hm.simulate(), keep="connected").fit()
        >>> bool(res.regress_effects("worker", "female + C(educ)").params["female"] < 0)
        True
        """
        fit = self._fit("regress_effects")
        check_choice("by", by, ("row", "level"))
        effect = resolve_effect(effect, fit.terms)
        if all(fit_keywords.get(name) is None for name in ("cluster", "cov_type", "cov_kwds")):
            grouping = next(own.grouping for own in fit.sample.formula.effects if own.name == effect)
            fit_keywords |= {"cluster": grouping} if by == "row" else {"cov_type": "HC1"}
        clusters = Request.read(None, None, fit_keywords.get("cluster")).groups.values()
        model = second_stage_model(
            fit, effect, covariates, by == "level", [name for name in clusters if isinstance(name, str)]
        )
        fit.warn_if_incomparable("The regression of effects")
        return model.fit(**fit_keywords)

    def correlate_effects(self, effect: str, other: Results, other_effect: str, *, level: str | None = None) -> float:
        """Correlate an effect of this model with an effect of another, matched by id over this model's rows.

        With `level`, both are first averaged over that column's levels, which count by their size.
        Rows whose id the other model lacks are left out, with a warning.

        Examples
        --------
        >>> import hdfe_models as hm
        >>> df = hm.simulate()
        >>> wages = hm.model("lnw ~ tenure | worker + firm", df, keep="connected").fit()
        >>> sales = hm.model("lnsales ~ 1 | firm + year", df).fit()
        >>> wages.correlate_effects("firm", sales, "firm") > 0.5
        True
        """
        fit = self._fit("correlate_effects")
        if not isinstance(other, Results):
            raise InputTypeError(f"other must be results from this package, not {type(other).__name__}.")
        effect, theirs, sample = resolve_effect(effect, fit.terms), other.effects[other_effect], fit.sample
        codes = match_levels(theirs.index, sample.frame, theirs.index.names)[sample.rows]
        rows = np.flatnonzero(codes >= 0)
        if len(rows) < 2:
            raise DataError(f"The two models share no levels of {other_effect}. Check that the ids have the same type.")
        if len(rows) < sample.size:
            warn(
                f"Left out {counted(sample.size - len(rows), 'row')} with no {other_effect} effect in the other model."
            )
        for results in (self, other):
            if isinstance(results._source, Fit):
                results._source.warn_if_incomparable("The correlation")
        values = {
            "own": fit.effects[effect][fit.terms[effect].groups.codes[rows]],
            "other": theirs.to_numpy()[codes[rows]],
        }
        units = None if level in (None, "row") else sample.groups(str(level)).take(rows)
        cov = decomposition.covariance(
            values, None, None if sample.weights is None else sample.weights[rows], units, True
        )
        return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))

    def plot_sorting(self, bins: int = 10, ax: Any = None) -> Any:
        """A heat map of the observations by worker-effect and firm-effect quantile."""
        check_count("bins", bins, 2)
        fit = self._fit("plot_sorting")
        fit.warn_if_incomparable("The sorting plot")
        return plots.sorting(mobility.sorting_shares(fit, bins), ax)

    def plot_movers(self, window: int = 2, origins: Sequence[int] = (1, 4), ax: Any = None) -> Any:
        """Movers' outcomes for `window` periods on each side of a move, by firm-effect quartile. Needs `panel`."""
        check_count("window", window, 1)
        fit = self._fit("plot_movers")
        fit.warn_if_incomparable("The movers' plot")
        paths = mobility.mover_paths(fit, window)
        return plots.mover_paths(paths[paths.index.isin(origins, level="origin")], self._record.outcome, ax)


def _row_weights(fit: Fit, given: Any) -> Floats:
    sample = fit.sample
    weights = require_numbers(sample.frame.aligned(given, "weights")).astype(float)[sample.rows]
    if bad := np.count_nonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"The weights are missing, negative or infinite in {counted(bad, 'row')} of the sample. Fix those rows."
        )
    return weights if sample.frequency is None else weights * sample.frequency
