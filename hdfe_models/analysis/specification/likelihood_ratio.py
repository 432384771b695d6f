"""The likelihood-ratio test of nested models: 2 (llf_full - llf_null) against χ².

A variance that the null puts at zero makes the distribution a mixture (Self and Liang 1987).
"""

from hdfe_models.errors import OptionError
from hdfe_models.inference.tests import HypothesisTest, boundary_test, chi_squared
from hdfe_models.report.record import Record


def likelihood_ratio_test(full: Record, null: Record) -> HypothesisTest:
    methods = {full.method, "ifgls" if null.method == "ols" else null.method}
    if len(methods) > 1 or (full.nobs, full.outcome) != (null.nobs, null.outcome):
        raise OptionError(
            "The two likelihoods are not comparable. Fit both by the same method, on the same rows and outcome."
        )
    fixed = [
        (set(record.names), {effect.name for effect in record.effects if not effect.random}) for record in (full, null)
    ]
    if full.method == "reml" and fixed[0] != fixed[1]:
        raise OptionError(
            "REML likelihoods with different fixed parts are not comparable. Fit both with method='ifgls'."
        )
    random = [{effect.name for effect in record.effects if effect.random} for record in (full, null)]
    df = null.df_resid - full.df_resid + len(random[0]) - len(random[1])
    if df < 1 or not random[1] <= random[0]:
        raise OptionError("The other model is not nested in this one. Call lr_test on the larger model.")
    test = boundary_test if random[0] != random[1] else chi_squared
    return test("Likelihood-ratio test", 2 * (full.statistics["llf"] - null.statistics["llf"]), df)
