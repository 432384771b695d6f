"""Leave-out figures against those of the true effects, on the leave-out set."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks.calibration.study import ALWAYS, IF_EQUAL, IF_INDEPENDENT, NEVER, Estimate
from benchmarks.registers import errors, register

TITLE = "Decompositions"


def study(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate]:
    df = register(rng, 4000, 200)
    df["y"] = 0.05 * df.x + 0.02 * df.tenure + df.theta + df.psi + errors(rng, df, **kind)
    df["late"] = df.year > 4
    res = hm.model("y ~ x + tenure | worker + firm", df, keep="leave_out").fit()
    df, parts = df[res.sample.mask], res.variance_decomposition("leave_out", errors=True, by="late")
    truth = df[["theta", "psi"]].cov(ddof=0)

    def figure(of: Any, name: str, true: float, valid: tuple[str, ...] = ALWAYS) -> Estimate:
        low, high = of.conf_int().loc[name]
        return Estimate(error=(low + high) / 2 - true, covers=bool(low <= true <= high), valid=valid)

    return {
        "Var(firm), plug-in": Estimate(error=parts.plug_in.firm.firm - truth.psi.psi, valid=NEVER),
        "Var(firm), homoskedastic": Estimate(
            error=res.variance_decomposition("homoskedastic").cov.firm.firm - truth.psi.psi, valid=IF_EQUAL
        ),
        "Var(firm), leave-out": figure(parts, "Var(firm)", truth.psi.psi),
        "Var(firm), later years": figure(parts.by_group[True], "Var(firm)", df.psi[df.late].var(ddof=0)),
        "Cov(worker, firm)": figure(parts, "Cov(worker, firm)", truth.theta.psi),
        "Var(worker)": figure(parts, "Var(worker)", truth.theta.theta, IF_INDEPENDENT),
        "Corr(worker, firm)": figure(parts, "Corr(worker, firm)", df.theta.corr(df.psi), IF_INDEPENDENT),
        "Var(firm) / Var(y)": figure(parts, "Var(firm) / Var(y)", truth.psi.psi / df.y.var(ddof=0)),
        "Var(regressors)": figure(parts, "Var(regressors)", np.var(0.05 * df.x + 0.02 * df.tenure)),
    }
