"""Least squares under each covariance, clusters of very unequal size, and 2SLS with strong and weak instruments."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks.calibration.study import ALWAYS, IF_EQUAL, IF_INDEPENDENT, NEVER, Estimate, Test
from benchmarks.registers import errors, register

TITLE = "Least squares and 2SLS"
SLOPE = 0.1
# With worker effects in histories this short, HC0 is too small and HC3 too large by construction.
COVARIANCES = {"nonrobust": IF_EQUAL, "HC0": NEVER, "HC1": IF_INDEPENDENT, "HC2": IF_INDEPENDENT, "HC3": NEVER}


def study(rng: np.random.Generator, noise: dict[str, Any]) -> dict[str, Estimate | Test]:
    panel = register(rng)
    effects, error = panel.theta + panel.psi, errors(rng, panel, **noise)
    # A regressor that persists within matches, or persistent errors would do no harm.
    panel["x"] = panel.psi + errors(rng, panel, sd=1, persistence=0.8)
    panel["y"] = SLOPE * panel.x + effects + error
    ols = hm.model("y ~ x | worker + firm", panel).fit()
    rows: dict[str, Estimate | Test] = {
        f"OLS, {kind}": Estimate.of(ols.get_robustcov_results(kind), "x", SLOPE, valid=valid)
        for kind, valid in COVARIANCES.items()
    }
    for label, keywords in (
        ("CR1 by worker", {"cluster": "worker"}),
        ("CR1 by 100 unequal firms", {"cluster": "firm"}),
        ("CR1 by worker and firm", {"cluster": ["worker", "firm"]}),
        ("CR3 by firm", {"cov_type": "CR3", "cluster": "firm"}),
    ):
        rows[f"OLS, {label}"] = Estimate.of(ols.get_robustcov_results(**keywords), "x", SLOPE)
    bootstrap = ols.wild_bootstrap_test(f"x = {SLOPE}", cluster="firm", draws=999, seed=int(rng.integers(2**31)))
    rows["Wild bootstrap by firm"] = Test(pvalue=bootstrap.pvalue)

    panel[["z1", "z2", "z3"]] = np.transpose([errors(rng, panel, sd=1, persistence=0.8) for _ in range(3)])
    confounded = (error + errors(rng, panel, sd=0.1, **noise)) / 0.18
    for label, strength, valid in (("strong", 0.3, ALWAYS), ("weak", 0.015, NEVER)):
        panel["d"] = strength * (panel.z1 + panel.z2 + panel.z3) + confounded
        panel["y"] = SLOPE * panel.d + effects + error
        iv = hm.model("y ~ [d ~ z1 + z2 + z3] | worker + firm", panel).fit(cluster="worker")
        rows[f"2SLS, {label}"] = Estimate.of(iv, "d", SLOPE, valid=valid)
        rows[f"Anderson-Rubin, {label}"] = Test(pvalue=iv.anderson_rubin(SLOPE).pvalue)
        rows[f"Hansen's J, {label}"] = Test(pvalue=iv.overidentification.pvalue, valid=valid)
        sargan = iv.get_robustcov_results("nonrobust").overidentification
        rows[f"Sargan, {label}"] = Test(pvalue=sargan.pvalue, valid=IF_EQUAL if valid else NEVER)
    return rows
