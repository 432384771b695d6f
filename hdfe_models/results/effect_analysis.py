"""What can be done with the effects of any fitted model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hdfe_models.analysis.covariance.leverage import Probing
from hdfe_models.analysis.decomposition.request import Split
from hdfe_models.analysis.effects.correlation import correlate
from hdfe_models.analysis.effects.names import resolve_effect
from hdfe_models.analysis.limited_mobility.correction import Correction
from hdfe_models.analysis.mobility.sorting import mover_paths, sorting_shares
from hdfe_models.errors import (
    InputTypeError,
    OptionError,
    check_choice,
    check_count,
    counted,
    warn,
)
from hdfe_models.fits.base import Completed, Imputing
from hdfe_models.report import plots
from hdfe_models.results.base import FitType, Results
from hdfe_models.results.decomposition import VarianceDecomposition
from hdfe_models.results.effect_regressions import EffectRegressions
from hdfe_models.results.members import Effects


class EffectsResults(EffectRegressions[FitType]):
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
        given: str | None = None,
        imputations: int = 5,
        errors: bool = False,
        subtotals: Mapping[str, str | Sequence[str]] | None = None,
    ) -> VarianceDecomposition:
        """Split the outcome's variance among the regressors, each effect and the residual.

        Parameters
        ----------
        correction : {None, "homoskedastic", "leave_out"}
            Remove the limited-mobility bias. For least squares and censored outcomes.
        groups : dict, optional
            Named groups of regressors or effects, as in ``{"time": ["year"], "career": ["tenure"]}``.
        observed : dict, optional
            Split effects into an observed and an unobserved part, as in ``{"worker": "female + C(educ)"}``.
        level : str, optional
            A column such as ``"firm"``: take the moments over its levels' means, each level counting once.
        by : str, optional
            A column, such as a period, for each of whose values `by_group` has a whole decomposition.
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
        given, imputations
            For a censored outcome, which is completed `imputations` times over all rows, as by `impute`.
            The covariates of `observed` are given too, and each cell of `by` has its own variances.
        errors : bool
            With "leave_out", add standard errors: `bse`, `conf_int` and those in the summary.
        subtotals : dict, optional
            Sums of parts to report beside them, as in ``{"employer": ["firm", "job"]}``.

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
        if errors and correction != "leave_out":
            raise OptionError(
                "errors=True needs the leave-out correction. Write variance_decomposition('leave_out', errors=True)."
            )
        settings = None
        if correction:
            probing = Probing(draws=draws, seed=seed, exact=exact, progress=progress)
            settings = Correction(kind=correction, unit=leave_out, centering=centering, probing=probing, errors=errors)
        level = None if level == "row" else level
        imputing = Imputing(draws=imputations, given=given, seed=seed, progress=progress)
        parts = self._source.decompose(
            Split(
                correction=settings,
                groups=groups,
                observed=observed,
                level=level,
                by=by,
                weights=weights,
                imputing=imputing,
            )
        )
        return VarianceDecomposition(self._record.outcome, correction, parts, subtotals)

    def correlate_effects(
        self,
        effect: str,
        other: Results,
        other_effect: str,
        *,
        level: str | None = None,
        given: str | None = None,
        imputations: int = 5,
        seed: int = 0,
    ) -> float:
        """Correlate an effect of this model with an effect of another, matched by id over this model's rows.

        With `level`, both are first averaged over that column's levels, which count by their size.
        Rows whose id the other model lacks are left out, with a warning. Censored outcomes are completed first,
        with `given`, `imputations` and `seed` as in `variance_decomposition`.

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
        effect, imputing = resolve_effect(effect, fit.terms), Imputing(draws=imputations, given=given, seed=seed)
        ours = fit.completed(imputing if fit.hides_outcomes or not other._source.hides_outcomes else Imputing())
        count, theirs = other._source.completed_effects(imputing)
        if other._record.statistics.get("censored_share") and not other._source.hides_outcomes:
            warn("The other fit is censored but has no rows to complete, so its top effects are missing or too low.")
        return correlate(
            ours, effect, lambda number: Effects(theirs(number))[other_effect], count, None if level == "row" else level
        )

    def plot_sorting(
        self, bins: int = 10, ax: Any = None, *, given: str | None = None, imputations: int = 5, seed: int = 0
    ) -> Any:
        """A heat map of the observations by worker-effect and firm-effect quantile.

        `given`, `imputations` and `seed` are for a censored outcome, as in `variance_decomposition`.
        """
        check_count("bins", bins, 2)
        completed = self._fit("plot_sorting").completed(Imputing(draws=imputations, given=given, seed=seed))
        ax = plots.sorting(sum(sorting_shares(fit, bins) for fit in completed) / completed.count, ax)
        return _marked(ax, completed)

    def plot_movers(self, window: int = 2, origins: Sequence[int] = (1, 4), ax: Any = None) -> Any:
        """Movers' outcomes for `window` periods on each side of a move, by firm-effect quartile. Needs `panel`."""
        check_count("window", window, 1)
        completed = self._fit("plot_movers").completed(Imputing())
        paths = pd.concat(mover_paths(fit, window) for fit in completed).groupby(["origin", "destination"]).mean()
        ax = plots.mover_paths(paths[paths.index.isin(origins, level="origin")], self._record.outcome, ax)
        return _marked(ax, completed)


def _marked(ax: Any, completed: Completed) -> Any:
    if completed.is_imputed:
        ax.set_title(
            f"Censored values completed {counted(completed.count, 'time')}, assuming normal tails", fontsize="small"
        )
    return ax
