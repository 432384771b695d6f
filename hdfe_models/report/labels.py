"""What methods, statistics and covariances are called in print."""

from hdfe_models.errors import counted
from hdfe_models.inference.covariance import CLUSTERED, DRISCOLL_KRAAY, LEAVE_OUT, NEWEY_WEST, Covariance
from hdfe_models.report.numbers import Number, count, fixed, number

# The short name for table rows, and the title of a summary.
METHODS = {
    "ols": ("OLS", "Least squares"),
    "2sls": ("2SLS", "Two-stage least squares"),
    "cmd": ("CMD", "Classical minimum distance"),
    "feiv": ("FEIV", "Spell fixed effects IV"),
    "fils": ("FILS", "Censored regression by fill-in iterated least squares"),
    "tobit": ("Tobit", "Censored regression by maximum likelihood"),
    "ppml": ("Poisson", "Poisson pseudo-maximum likelihood"),
    "reml": ("REML", "Random effects by restricted maximum likelihood"),
    "ifgls": ("IFGLS", "Random effects by iterated feasible GLS"),
    "ordered_probit": ("Ordered probit", "Ordered probit"),
}
# The choices of the linear model's bias_correct, and then every correction that results can carry.
CORRECTIONS = {"jackknife": "Jackknife", "hk": "HK", "bootstrap": "Bootstrap", "moment": "Moment"}
CORRECTION_LABELS = CORRECTIONS | {"analytical": "Analytical"}
STATISTICS = {
    "rsquared": "R²",
    "rsquared_adj": "Adjusted R²",
    "rsquared_within": "Within R²",
    "prsquared": "Pseudo R²",
    "sigma": "σ",
    "sigma_movers": "σ, movers",
    "sigma_stayers": "σ, stayers",
    "spell_variance": "Var(spell)",
    "censored_share": "Censored share",
    "effective_f": "Effective F",
    "deviance": "Deviance",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


def statistic(name: str, value: float, digits: int = 3) -> Number:
    if name in ("llf", "aic", "bic", "deviance"):
        return Number(fixed(value, 1))
    if name == "nobs":
        return count(value)
    return Number(fixed(value, digits)) if "squared" in name or name == "censored_share" else number(value, digits)


def covariance_label(covariance: Covariance, counts: bool = False) -> str:
    if covariance.kind == LEAVE_OUT:
        return "leave-out"
    if title := {NEWEY_WEST: "Newey-West", DRISCOLL_KRAAY: "Driscoll-Kraay"}.get(covariance.kind):
        return f"{title} ({counted(covariance.lags or 0, 'lag')})"
    if covariance.kind not in CLUSTERED:
        return "non-robust" if covariance.kind == "nonrobust" else f"robust ({covariance.kind})"
    names = [f"{name} ({size:,})" if counts else name for name, size in covariance.clusters.items()]
    label = f"clustered by {' and '.join(names)}" if names else "clustered"
    return f"jackknife (CR3), {label}" if covariance.kind == "CR3" else label
