"""To and from other packages' results."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import InputTypeError
from hdfe_models.inference.covariance import Covariance
from hdfe_models.report.labels import STATISTICS, covariance_label
from hdfe_models.report.record import Convergence, Record


def record_of(results: Any) -> Record:
    """The record of our results, or one made from statsmodels'."""
    if isinstance(own := getattr(results, "_record", None), Record):
        return own
    if not all(hasattr(results, name) for name in ("params", "bse", "model")):
        advice = " Call .fit() on it first." if hasattr(results, "fit") else ""
        raise InputTypeError(f"Expected results from hdfe_models or statsmodels, not {type(results).__name__}.{advice}")
    params = results.params
    names = params.index if isinstance(params, pd.Series) else results.model.exog_names
    df = getattr(results, "df_resid_inference", None) or getattr(results, "df_resid", None)
    kind = getattr(results, "cov_type", "nonrobust")
    errors = np.diag(np.asarray(results.bse, float) ** 2)
    shown = ("rsquared", "rsquared_adj", "prsquared", "llf", "aic", "bic")
    return Record(
        method=type(results.model).__name__,
        formula=str(getattr(results.model, "formula", "")),
        outcome=str(results.model.endog_names),
        names=tuple(map(str, names)),
        params=np.asarray(params, float),
        covariance=Covariance(errors, kind, df if getattr(results, "use_t", False) else None),
        nobs=int(results.nobs),
        df_resid=int(getattr(results, "df_resid", 0)),
        statistics={name: float(getattr(results, name)) for name in shown if name != "bic" and hasattr(results, name)},
        convergence=Convergence(0, 0.0, 0.0),
    )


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
