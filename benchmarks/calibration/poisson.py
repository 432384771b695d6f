"""Poisson slopes, for counts and for earnings with zeros."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks.calibration.study import IF_INDEPENDENT, NEVER, Estimate, Test
from benchmarks.registers import errors, register

TITLE = "Poisson"


def study(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate | Test]:
    panel = register(rng, workers=1000, firms=60)
    mean = np.exp(0.1 * panel.x + panel.theta + panel.psi)
    shock = np.maximum(1 + errors(rng, panel, sd=0.3, **kind), 0)
    panel["hires"] = rng.poisson(2 * mean * shock)
    panel["pay"] = 3e4 * mean * shock * (rng.random(len(panel)) < 0.9)
    rows: dict[str, Estimate | Test] = {}
    for label, outcome in {"Counts": "hires", "Earnings": "pay"}.items():
        res = hm.model(f"poisson({outcome}) ~ x | worker + firm", panel).fit()
        rows |= {
            f"{label}, HC1": Estimate.of(res, "x", 0.1, valid=IF_INDEPENDENT),
            f"{label}, clustered": Estimate.of(res.get_robustcov_results(cluster="worker"), "x", 0.1),
            f"{label}, non-robust": Estimate.of(res.get_robustcov_results("nonrobust"), "x", 0.1, valid=NEVER),
        }
    return rows
