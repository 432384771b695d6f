import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import log_ndtr

import hdfe_models as hm
from benchmarks.registers import errors, register
from hdfe_models.errors import UnavailableError
from hdfe_models.estimators.tobit_bias import expectations
from hdfe_models.solver import effect_noise
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* censored throughout")
TEXT = "censored(lnw, upper=cap) ~ x + tenure | worker + firm"


def by_quadrature(index, lower, upper):
    """The expectations at σ = 1, from numerical derivatives of the log-likelihood."""
    nodes, masses = np.polynomial.legendre.leggauss(80)
    low, high = max(lower, index - 9), min(upper, index + 9)
    y, step = (low + high + (high - low) * nodes) / 2, 2e-3
    tails = stats.norm.cdf([lower - index, index - upper])
    chances = np.r_[masses * (high - low) / 2 * stats.norm.pdf(y - index), tails]

    def derivative(in_m, in_sigma, m=index, sigma=1.0):
        if in_m:
            return (derivative(in_m - 1, in_sigma, m + step) - derivative(in_m - 1, in_sigma, m - step)) / (2 * step)
        if in_sigma:
            return (derivative(0, in_sigma - 1, m, sigma + step) - derivative(0, in_sigma - 1, m, sigma - step)) / (
                2 * step
            )
        return np.r_[-(((y - m) / sigma) ** 2) / 2 - np.log(sigma), log_ndtr([(low - m) / sigma, (m - high) / sigma])]

    return {
        "index_information": -chances @ derivative(2, 0),
        "cross_information": -chances @ derivative(1, 1),
        "sigma_information": -chances @ derivative(0, 2),
        "index_feedback": chances @ (derivative(2, 0) * derivative(1, 0)),
        "sigma_feedback": chances @ (derivative(1, 1) * derivative(1, 0)),
        "index_bend": chances @ derivative(3, 0) / 2,
        "sigma_bend": chances @ derivative(2, 1) / 2,
    }


@given(st.floats(-3, 3), st.sampled_from([-np.inf, -1.0]), st.sampled_from([0.5, np.inf]))
def test_expectations_equal_quadrature(index, lower, upper):
    ours = expectations(np.array([2 * index]), 2.0, np.array([2 * lower]), np.array([2 * upper]))
    for name, value in by_quadrature(index, lower, upper).items():
        assert getattr(ours, name)[0] == pytest.approx(value, abs=2e-4), name


@pytest.mark.parametrize("weights", [None, "w"])
def test_equals_the_dense_formula(small, weights):
    floor = small.lnw.quantile(0.1)
    res = hm.model(TEXT.replace("upper", f"lower={floor}, upper"), small, weights=weights).fit("tobit")
    df, sigma = small[res.sample.mask], res.sigma
    w = (df.w / df.w.mean()).to_numpy() if weights else np.ones(len(df))
    means = expectations(res.fittedvalues.to_numpy(), sigma, np.full(len(df), floor), df.cap.to_numpy())
    z, x = np.hstack([dense.dummies(df, "worker"), dense.dummies(df, "firm")]), df[["x", "tenure"]].to_numpy()
    working = w * means.index_information
    g = z @ np.linalg.pinv(z.T * working @ z, 1e-11, hermitian=True) @ z.T
    x, k = x - g * working @ x, g @ (w * means.cross_information)
    feedback, bend = w * w * g.diagonal(), w * (g**2 @ (working * w))
    shift = feedback * means.index_feedback + bend * means.index_bend
    cross = x.T @ (w * means.cross_information)
    information = np.block([[x.T * working @ x, cross[:, None]], [cross, w @ means.sigma_information - working @ k**2]])
    of_sigma = feedback @ means.sigma_feedback + bend @ means.sigma_bend - k @ shift
    bias = np.linalg.solve(information, np.r_[shift @ x, of_sigma])
    corrected = res.bias_correct()
    np.testing.assert_allclose(corrected.params, res.params - sigma * bias[:2], rtol=1e-5)
    assert corrected.sigma == pytest.approx(sigma / np.sqrt(1 + 2 * bias[2] - 2 / len(df)), rel=1e-6)


@pytest.mark.filterwarnings("ignore:No row reaches")
@pytest.mark.parametrize("effects", ["", "| worker", "| worker + firm + year", "| worker + firm[age]", "| job[age]"])
def test_without_censoring_it_is_least_squares(small, effects):
    linear = hm.model(f"lnw ~ x + tenure {effects}", small).fit()
    res = hm.model(f"censored(lnw, upper=99) ~ x + tenure {effects}", small).fit("tobit").bias_correct()
    np.testing.assert_allclose(
        [*res.params, res.scale, res.rsquared], [*linear.params, linear.scale, linear.rsquared], 1e-6
    )
    np.testing.assert_allclose(res.bse, linear.bse, rtol=1e-6)
    np.testing.assert_allclose(res.get_robustcov_results().bse, linear.get_robustcov_results().bse, rtol=1e-6)
    assert res.sigma_se == pytest.approx(res.sigma / np.sqrt(2 * res.df_resid))


@pytest.mark.parametrize("weights", [None, "w"])
def test_recovers_the_truth_on_a_register(weights):
    rng = np.random.default_rng(0)
    df = register(rng, workers=12_000)
    df["lnw"] = df.theta + df.psi + 0.1 * df.x + 0.03 * df.tenure + errors(rng, df)
    df = df.assign(cap=df.lnw.quantile(0.7), w=rng.lognormal(0, 0.5, len(df)))
    tobit = hm.model(TEXT, df, weights=weights).fit("tobit")
    res = tobit.bias_correct()
    assert tobit.sigma < 0.13
    assert res.sigma == pytest.approx(0.15, rel=0.02)
    assert (np.abs(res.params - [0.1, 0.03]) < 3 * res.bse).all()


def test_one_answer_from_either_method_side_or_treatment_of_levels(small):
    res = hm.model(TEXT, small).fit("tobit").bias_correct()
    mirrored = hm.model(TEXT.replace("upper", "lower"), small.assign(lnw=-small.lnw, cap=-small.cap)).fit("tobit")
    prior = hm.model(TEXT, small, censored_levels="prior").fit("tobit")
    for other, sign in ((hm.model(TEXT, small).fit(), 1), (mirrored, -1), (prior, 1)):
        other = other.bias_correct()
        np.testing.assert_allclose(
            [*sign * other.params, *other.bse, other.sigma], [*res.params, *res.bse, res.sigma], 1e-4
        )


@pytest.mark.parametrize("weights", [None, "w"])
def test_frequency_weights_are_copies(small, weights):
    counted, copied = (
        hm.model(TEXT, df, weights=weights, freq_weights=counts, singletons="keep")
        .fit("tobit", cov_type="HC1")
        .bias_correct()
        for df, counts in ((small, "n"), (small.loc[small.index.repeat(small.n)], None))
    )
    np.testing.assert_allclose(
        *([*res.params, *res.bse, res.sigma, res.sigma_se, res.rsquared] for res in (counted, copied)), rtol=1e-5
    )


def test_probes_agree_with_exact_leverages_in_any_row_order(monkeypatch):
    df = hm.simulate(1500, 150, 5, move=0.3)
    df["w"] = np.random.default_rng(0).uniform(0.3, 3, len(df))
    fits = [hm.model(TEXT, rows, weights="w").fit("tobit") for rows in (df, df[::-1])]
    exact = fits[0].bias_correct()
    monkeypatch.setattr(effect_noise, "is_cheap", lambda *_: False)
    probed, backwards = (res.bias_correct() for res in fits)
    assert "random probes" in probed.summary().as_text()
    assert 0 < abs(probed.sigma - exact.sigma) < 0.1 * exact.sigma_se
    assert (np.abs(probed.params - exact.params) < 0.05 * exact.bse).all()
    assert backwards.sigma == pytest.approx(probed.sigma, rel=1e-6)


def test_effects_and_predictions_go_with_the_corrected_values(small):
    res = hm.model(TEXT, small).fit().bias_correct()
    df = small[res.sample.mask]
    index = df[["x", "tenure"]] @ res.params + df.worker.map(res.effects["worker"]) + df.firm.map(res.effects["firm"])
    for values in (res.fittedvalues, res.predict(df), np.minimum(df.lnw, df.cap) - res.resid):
        np.testing.assert_allclose(values, index, atol=1e-7)
    depth = (index - df.cap) / res.sigma
    np.testing.assert_allclose(res.predict(which="probability"), stats.norm.cdf(depth), atol=1e-6)
    score = pd.Series(
        np.where(df.lnw >= df.cap, stats.norm.pdf(depth) / stats.norm.cdf(depth), res.resid / res.sigma), df.index
    )
    for effect in ("worker", "firm"):
        np.testing.assert_allclose(score.groupby(df[effect]).sum(), 0, atol=1e-4)


def test_results_summarise_tabulate_save_and_load(small, tmp_path):
    plain = hm.model(TEXT, small).fit(cov_type="HC0")
    res = plain.bias_correct()
    assert (plain.correction, res.correction, res.cov_type) == (None, "analytical", "HC1")
    assert "See bias_correct()" in " ".join(plain.summary().as_text().split())
    text = res.summary().as_text()
    assert "bias-corrected (Analytical)" in " ".join(text.split())
    assert "bias_correct" not in text
    assert "Analytical" in hm.table([plain, res]).as_text()
    assert res.bias_correct() is res
    res.save(tmp_path / "corrected.hdfe")
    loaded = hm.load(tmp_path / "corrected.hdfe")
    assert (loaded.summary().as_text(), loaded.correction, loaded.sigma_se) == (text, "analytical", res.sigma_se)
    with pytest.raises(UnavailableError, match="llf"):
        _ = res.llf
