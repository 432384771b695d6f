"""Minimum distance, the mover-stayer test and spell FEIV."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks.calibration.study import IF_EQUAL, NEVER, Estimate, Test
from benchmarks.registers import errors, register

TITLE = "Movers and spells"


def study(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate | Test]:
    panel = register(rng, sorting=0)
    panel["trait"] = rng.normal(size=100)[panel.firm]
    panel["y"] = 0.1 * panel.x + 0.05 * panel.trait + panel.theta + panel.psi + errors(rng, panel, **kind)
    pooled = hm.model("y ~ x + tenure | worker + firm", panel)
    cmd, clustered = pooled.fit("cmd"), pooled.fit("cmd", cluster="worker")
    spells = hm.model("y ~ x + college + trait | worker:firm", panel)
    feiv = spells.fit("feiv")
    return {
        "CMD": Estimate.of(cmd, "x", 0.1, valid=IF_EQUAL),
        "CMD, clustered": Estimate.of(clustered, "x", 0.1),
        "Mover-stayer": Test(pvalue=cmd.mover_stayer_test.pvalue, valid=IF_EQUAL),
        "Mover-stayer, clustered": Test(pvalue=clustered.mover_stayer_test.pvalue),
        "FEIV, varying regressor": Estimate.of(feiv, "x", 0.1),
        "FEIV, worker's trait": Estimate.of(feiv, "college", 0.3),
        "FEIV, firm's trait": Estimate.of(feiv, "trait", 0.05),
        "FEIV, firm's trait, non-robust": Estimate.of(
            spells.fit("feiv", cov_type="nonrobust"), "trait", 0.05, valid=NEVER
        ),
    }
