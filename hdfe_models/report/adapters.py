"""To and from other packages' results."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import InputTypeError
from hdfe_models.inference.covariance import Covariance
from hdfe_models.report.labels import STATISTICS, covariance_label
from hdfe_models.report.record import OUTCOME_MEAN, WEIGHT_TITLES, Convergence, Record


def record_of(results: Any) -> Record:
    """The record of our results, or one made from statsmodels'."""
    if isinstance(own := getattr(results, "_record", None), Record):
        return own
    if not all(hasattr(results, name) for name in ("params", "bse", "model")):
        advice = " Call .fit() on it first." if hasattr(results, "fit") else ""
        raise InputTypeError(f"Expected results from hdfe_models or statsmodels, not {type(results).__name__}.{advice}")
    return _from_statsmodels(results)


def _from_statsmodels(results: Any) -> Record:
    model, method = results.model, type(results.model).__name__
    if np.ndim(results.params) != 1:
        raise InputTypeError(
            f"{method} has several equations, and a column of a table holds one. "
            "Use its own summary(), or fit one equation at a time."
        )
    is_mixed = hasattr(results, "fe_params")  # its `params` go on with variances, divided by the residual's
    params, errors = (results.fe_params, results.bse_fe) if is_mixed else (results.params, results.bse)
    names = params.index if isinstance(params, pd.Series) else model.exog_names[: len(params)]
    df = getattr(results, "df_resid_inference", None) or getattr(results, "df_resid", None)
    is_weighted = method == "WLS" or any(
        np.ptp(getattr(model, name, 1)) > 0 for name in ("freq_weights", "var_weights")
    )
    return Record(
        method=method,
        formula=str(getattr(model, "formula", "")),
        outcome=str(model.endog_names),
        names=tuple(map(str, names)),
        params=np.asarray(params, float),
        covariance=Covariance(
            matrix=np.diag(np.asarray(errors, float) ** 2),
            kind=_covariance_kind(results),
            df=df if getattr(results, "use_t", False) else None,
        ),
        nobs=int(getattr(results, "nobs", len(model.endog))),
        df_resid=int(getattr(results, "df_resid", 0)),
        statistics=_statistics_of(results),
        convergence=Convergence(iterations=0, accuracy=0.0, tol=0.0),
        notes=(f"{WEIGHT_TITLES[0]}: given.",) if is_weighted else (),
        frames={"variance_components": _variances_of(results)} if is_mixed else {},
    )


def _covariance_kind(results: Any) -> str:
    if type(results.model).__name__ == "RLM":
        return str(getattr(results, "fit_options", {}).get("cov", "H1"))
    if type(results.model).__name__ == "PHReg" and results.model.groups is not None:
        return "cluster"
    return getattr(results, "cov_type", "nonrobust")


def _statistics_of(results: Any) -> dict[str, float]:
    # GLM's `bic` is of the deviance.
    attributes = {name: name for name in ("rsquared", "rsquared_adj", "prsquared", "llf", "aic")}
    attributes["bic"] = "bic_llf" if hasattr(type(results.model), "estimate_tweedie_power") else "bic"
    statistics = {}
    for name, attribute in attributes.items():
        with suppress(AttributeError, NotImplementedError, TypeError):
            statistics[name] = float(getattr(results, attribute))
    model = results.model
    if np.ndim(model.endog) == 1:
        weights = model.weights if type(model).__name__ == "WLS" else getattr(model, "iweights", 1)
        statistics[OUTCOME_MEAN] = float(np.average(model.endog, weights=weights if np.ndim(weights) else None))
    return {name: value for name, value in statistics.items() if not np.isnan(value)}


def _variances_of(results: Any) -> pd.DataFrame:
    """MixedLM's, on the outcome's scale."""
    random = pd.DataFrame(results.cov_re)
    variances = dict(zip(map(str, random.index), np.diag(random), strict=True))
    variances |= dict(zip(results.model.exog_vc.names, results.vcomp, strict=True))
    return pd.DataFrame({"variance": variances | {"residual": results.scale}})


def effect_rows(record: Record) -> dict[str, str]:
    return {f"{effect.name} {'RE' if effect.random else 'FE'}": "Yes" for effect in record.effects}


class MaketablesExtractor:
    """Reads our results for maketables, which would otherwise take them for statsmodels' and lose the effects."""

    def can_handle(self, results: Any) -> bool:
        return isinstance(getattr(results, "_record", None), Record)

    def coef_table(self, results: Any) -> pd.DataFrame:
        names = {"estimate": "b", "low": "ci95l", "high": "ci95u"}
        return record_of(results).coefficients().rename(columns=names).rename_axis("Coefficient")

    def depvar(self, results: Any) -> str:
        return record_of(results).outcome

    def fixef_string(self, results: Any) -> str | None:
        effects = record_of(results).effects
        return "+".join(f"re({effect.name})" if effect.random else effect.name for effect in effects) or None

    def _statistics(self, results: Any) -> dict[str, Any]:
        record = record_of(results)
        keys = {"rsquared": "r2", "rsquared_adj": "adj_r2", "rsquared_within": "r2_within", "llf": "ll"}
        found = {keys.get(name, name): value for name, value in record.statistics.items()}
        return found | {"N": record.nobs, "se_type": covariance_label(record.covariance)}

    def stat(self, results: Any, key: str) -> Any:
        return self._statistics(results).get(key)

    def supported_stats(self, results: Any) -> set[str]:
        return set(self._statistics(results))

    def vcov_info(self, results: Any) -> dict[str, Any]:
        covariance = record_of(results).covariance
        return {"vcov_type": covariance.kind, "clustervar": "+".join(covariance.clusters) or None}

    def stat_labels(self, results: Any) -> dict[str, str]:
        return {name: STATISTICS[name] for name in ("sigma", "censored_share")}

    def var_labels(self, results: Any) -> None:
        return None

    default_stat_keys = sample_split = var_labels


def _for_stargazer(results: Any) -> dict[str, Any]:
    record = record_of(results)
    table, statistics = record.coefficients(), record.statistics
    return {
        "dependent_variable": record.outcome,
        "cov_names": np.array(record.names, object),
        "cov_values": table["estimate"],
        "cov_std_err": table["se"],
        "p_values": table["p"],
        "conf_int_low_values": table["low"],
        "conf_int_high_values": table["high"],
        "nobs": record.nobs,
        "r2": statistics.get("rsquared"),
        "r2_adj": statistics.get("rsquared_adj"),
        "resid_std_err": np.sqrt(statistics["scale"]) if "scale" in statistics else None,
        "degree_freedom": len(record.names),
        "degree_freedom_resid": record.df_resid,
        "pseudo_r2": None,
        "f_statistic": None,
        "f_p_value": None,
    }


def register_with_table_packages(results_class: type) -> None:
    """Register once the user imports maketables or stargazer, before or after us. We import neither."""
    from wrapt import register_post_import_hook

    def with_maketables(module: Any) -> None:
        # Its public register_extractor appends, behind the statsmodels extractor that claims our results.
        getattr(module, "_EXTRACTOR_REGISTRY", []).insert(0, MaketablesExtractor())

    def with_stargazer(module: Any) -> None:
        try:
            from stargazer.translators import register_class
        except ImportError:  # before 0.0.7, stargazer takes statsmodels' results only
            return
        register_class(results_class, _for_stargazer)

    hooks: dict[str, Callable[[Any], None]] = {
        "maketables.extractors": with_maketables,
        "stargazer.stargazer": with_stargazer,
    }
    for name, hook in hooks.items():
        register_post_import_hook(hook, name)
