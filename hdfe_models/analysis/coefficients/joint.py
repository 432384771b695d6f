"""Which coefficients are tested together: all the slopes, or those of one term."""

import numpy as np

from hdfe_models.formula.names import pieces, term_identity
from hdfe_models.inference.tests import HypothesisTest, f_test, quadratic_form
from hdfe_models.report.record import Record
from hdfe_models.sample.engines import INTERCEPT

_TITLE = "All slopes"


def slopes_test(record: Record) -> HypothesisTest:
    """Wald's F that every slope is zero, given the constant and the effects. NaN if the covariance is singular."""
    df = record.covariance.df
    if _has_hidden_constant(record):
        unexplained, slopes = np.float64(1 - record.statistics["rsquared"]), len(record.names) - 1
        is_classical = record.covariance.kind == "nonrobust" and record.method == "ols"
        return f_test(_TITLE, (1 / unexplained - 1) * record.df_resid if is_classical else np.nan, slopes, df)
    is_ordered = record.method == "ordered_probit"
    tested = [
        position
        for position, name in enumerate(record.names)
        if name != INTERCEPT and not (is_ordered and name.startswith("cut "))
    ]
    wald, rank = quadratic_form(record.params[tested], record.covariance.matrix[np.ix_(tested, tested)])
    return f_test(_TITLE, wald if tested and rank == len(tested) else np.nan, len(tested), df)


def _has_hidden_constant(record: Record) -> bool:
    """As in `0 + C(g)`. The adjustment of R² tells whether the fit found one."""
    if record.effects or INTERCEPT in record.names or "rsquared_adj" not in record.statistics:
        return False
    unexplained, adjusted = (1 - record.statistics[name] for name in ("rsquared", "rsquared_adj"))
    return unexplained > 0 and adjusted / unexplained * record.df_resid < record.nobs - 0.5


def positions_by_term(names: tuple[str, ...]) -> dict[str, list[int]]:
    """In order of first appearance. A column and its dummies are different terms."""
    labels: dict[object, str] = {}
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        factors = list(pieces(name))
        expanded = frozenset(factor for factor, level in factors if level is not None)
        texts = [factor for factor, _ in factors]
        label = f"i({', '.join(texts)})" if name.startswith(f"{texts[0]}::") else ":".join(texts)
        terms.setdefault(labels.setdefault((term_identity(name), expanded), label), []).append(position)
    return terms
