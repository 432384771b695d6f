"""What can be done with the effects of any fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.analysis.decomposition.limited_mobility import Correction
from hdfe_models.analysis.decomposition.variance import Split
from hdfe_models.analysis.effects.correlation import correlate
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.effects.second_stage import default_covariance, second_stage
from hdfe_models.analysis.mobility.sorting import mover_paths, sorting_shares
from hdfe_models.errors import (
    InputTypeError,
    check_choice,
    check_count,
)
from hdfe_models.report import plots
from hdfe_models.results.base import FitType, Results
from hdfe_models.results.decomposition import VarianceDecomposition


class EffectsResults(Results[FitType]):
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
        settings = None
        if correction:
            probing = Probing(draws=draws, seed=seed, exact=exact, progress=progress)
            settings = Correction(kind=correction, unit=leave_out, centering=centering, probing=probing)
        level = None if level == "row" else level
        parts = self._source.decompose(
            Split(correction=settings, groups=groups, observed=observed, level=level, by=by, weights=weights)
        )
        return VarianceDecomposition(
            outcome=self._record.outcome, nobs=parts.nobs, correction=correction, draws=parts.draws, _parts=parts
        )

    def regress_effects(self, effect: str, covariates: str, *, by: str = "row", **fit_keywords: Any) -> Any:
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

        Returns
        -------
        FixedEffectsResults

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
            fit_keywords |= default_covariance(fit, effect, by == "level")
        clusters = Request.read(None, None, fit_keywords.get("cluster")).groups.values()
        names = [name for name in clusters if isinstance(name, str)]
        stage = second_stage(fit, effect, covariates, by == "level", names)
        model = self._source.in_memory("regress_effects").linear_model(stage.formula, stage.data, **stage.keywords)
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
        effect, theirs = resolve_effect(effect, fit.terms), other.effects[other_effect]
        correlation = correlate(fit, effect, theirs, None if level == "row" else level)
        for results in (self, other):
            results._source.warn_if_incomparable("The correlation")
        return correlation

    def plot_sorting(self, bins: int = 10, ax: Any = None) -> Any:
        """A heat map of the observations by worker-effect and firm-effect quantile."""
        check_count("bins", bins, 2)
        fit = self._fit("plot_sorting")
        fit.warn_if_incomparable("The sorting plot")
        return plots.sorting(sorting_shares(fit, bins), ax)

    def plot_movers(self, window: int = 2, origins: Sequence[int] = (1, 4), ax: Any = None) -> Any:
        """Movers' outcomes for `window` periods on each side of a move, by firm-effect quartile. Needs `panel`."""
        check_count("window", window, 1)
        fit = self._fit("plot_movers")
        fit.warn_if_incomparable("The movers' plot")
        paths = mover_paths(fit, window)
        return plots.mover_paths(paths[paths.index.isin(origins, level="origin")], self._record.outcome, ax)
