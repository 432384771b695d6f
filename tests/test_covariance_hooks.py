"""What a family may add to the covariance engine: its own tests, and default clusters."""

from dataclasses import replace

import numpy as np

import hdfe_models as hm
from hdfe_models.analysis.covariance.estimator import estimator_for
from hdfe_models.analysis.covariance.request import Request
from hdfe_models.fits.base import Fit
from hdfe_models.inference.tests import chi_squared

FORMULA = "lnw ~ x | worker + firm"


def test_a_fits_own_tests_follow_the_covariance(monkeypatch):
    def tests_under(fit, covariance_of):
        variance = covariance_of(fit.estimate.sandwich, 1).matrix[0, 0]
        return {"slope": chi_squared("Slope", fit.estimate.params[0] ** 2 / variance, 1)}

    monkeypatch.setattr(Fit, "tests_under", tests_under)
    plain = hm.model(FORMULA, hm.simulate()).fit()
    for res in (plain, plain.get_robustcov_results(cluster="firm")):
        np.testing.assert_allclose(res._record.tests["slope"].statistic, res.tvalues["x"] ** 2)


def test_several_default_clusters():
    res = hm.model(FORMULA, hm.simulate()).fit(cluster=["worker", "firm"])
    fit = res._fit("test")
    sandwich = replace(fit.estimate.sandwich, units={name: fit.sample.groups(name) for name in ("worker", "firm")})
    fit = replace(fit, estimate=replace(fit.estimate, sandwich=sandwich))
    np.testing.assert_allclose(estimator_for(fit, Request(kind="HC1"))(sandwich, 1)[0].matrix, res.cov_params())
