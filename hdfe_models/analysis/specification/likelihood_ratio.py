"""The likelihood-ratio test of nested models: 2 (llf_full - llf_null) against χ².

A variance that the null puts at zero makes the distribution a mixture (Self and Liang 1987).
"""

import numpy as np

from hdfe_models.analysis.specification.pairs import (
    Fitted,
    effect_probes,
    expand_in,
    fixed_effects,
    matching_rows,
    same_outcomes,
    same_weights,
)
from hdfe_models.core.types import Ints
from hdfe_models.errors import OptionError
from hdfe_models.fits.base import Fit, terms_of
from hdfe_models.inference.tests import HypothesisTest, boundary_test, chi_squared
from hdfe_models.report.record import Record
from hdfe_models.sample.engines import INTERCEPT

_NAME = "Likelihood-ratio test"


def likelihood_ratio_test(larger: Fitted, smaller: Fitted) -> HypothesisTest:
    full, null = larger.record, smaller.record
    rows = _check_comparable(larger, smaller)
    if larger.fit is None or smaller.fit is None or rows is None:
        lacking = _lacking_by_name(full, null)
        advice = " Other spellings of the same terms are recognised only with both fits' rows in memory."
    else:
        lacking, advice = _lacking_by_span(larger.fit, smaller.fit, rows), ""
    slopes = null.df_resid - full.df_resid
    variances = len(_random_effects(full)) - len(_random_effects(null))
    if lacking or min(slopes, variances) < 0 or not slopes + variances:
        cause = f", which lacks {', '.join(lacking)}" if lacking else ""
        raise OptionError(
            f"The other model is not nested in this one{cause}. Call lr_test on the larger model.{advice}"
        )
    if full.method != "reml":
        statistic = 2 * (full.statistics["llf"] - null.statistics["llf"])
    elif slopes:
        raise OptionError(
            "REML likelihoods with different fixed parts are not comparable. Fit both with method='ifgls'."
        )
    else:
        # A REML likelihood depends on how the fixed part is coded. Its gain over no random effects does not.
        statistic = full.tests["likelihood_ratio"].statistic - null.tests["likelihood_ratio"].statistic
    return (boundary_test if variances else chi_squared)(_NAME, statistic, slopes + variances)


def _check_comparable(larger: Fitted, smaller: Fitted) -> Ints | None:
    """Returns the larger model's rows among the other's, where they can be matched."""
    full, null = larger.record, smaller.record
    same_method = full.method == ("ifgls" if null.method == "ols" else null.method) and "llf" in null.statistics
    rows, same_rows = None, (full.nobs, full.outcome) == (null.nobs, null.outcome)
    if larger.fit is not None and smaller.fit is not None:
        rows = matching_rows(larger.fit.sample, smaller.fit.sample)
        same_rows &= same_outcomes(larger.fit.sample, smaller.fit.sample)
    if not (same_method and same_rows):
        raise OptionError(
            "The two likelihoods are not comparable. Fit both by the same method, on the same rows and outcome."
        )
    if not same_weights(larger, smaller, rows):
        raise OptionError("Likelihoods under different weights are not comparable. Give both fits the same weights.")
    return rows


def _random_effects(record: Record) -> dict[frozenset[str], str]:
    return {frozenset(effect.name.split(":")): f"re({effect.name})" for effect in record.effects if effect.random}


def _lacking_by_name(full: Record, null: Record) -> list[str]:
    absorbed, random = fixed_effects(full), _random_effects(full)
    columns = {frozenset(name.split(":")) for name in (*full.names, *full.dropped, *[INTERCEPT] * bool(absorbed))}
    return [
        *(name for name in null.names if frozenset(name.split(":")) not in columns),
        *(name for factors, name in fixed_effects(null).items() if not any(factors <= finer for finer in absorbed)),
        *(name for factors, name in _random_effects(null).items() if factors not in random),
    ]


def _lacking_by_span(full: Fit, null: Fit, rows: Ints) -> list[str]:
    probes = effect_probes(null, 1)
    names, lacking = [*(column.name for column in null.columns), *probes], []
    if names:
        columns = np.vstack([null.sample.stack(null.columns), *probes.values()])[:, rows]
        lacking = [name for name, spanned in zip(names, expand_in(full, columns).spanned, strict=True) if not spanned]
    offered = [term.groups for term in terms_of(full.sample, random=True)]
    for term in terms_of(null.sample, random=True):
        groups = term.groups.take(rows)
        if not any(groups.size == other.size and groups.within(other) for other in offered):
            lacking.append(f"re({term.name})")
    return lacking
