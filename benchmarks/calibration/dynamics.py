"""A lagged outcome's coefficient on registers with 2-5 usable rows per worker."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks import registers
from benchmarks.calibration.study import IF_INDEPENDENT, NEVER, Estimate, Test

TITLE = "Dynamics, ρ = 0.4"
RHO, SECOND_RHO = 0.4, 0.2
TWO_WAY, MATCH = "worker + firm", "worker:firm"


def with_wages(panel: pd.DataFrame, shocks: np.ndarray, second: float = 0.0) -> pd.DataFrame:
    """The process starts at its long-run mean, plus a shock."""
    level, step = (panel.theta + panel.psi).to_numpy(), panel.step.to_numpy()
    y = level + 0.1 * panel.x.to_numpy() + shocks
    for position in range(step.max() + 1):
        rows = np.flatnonzero(step == position)
        for back, rho in ((1, RHO), (2, second)):
            y[rows] += rho * (y[rows - back] if position >= back else level[rows] / (1 - RHO - second))
    return panel.assign(y=y)


def fit(panel: pd.DataFrame, effects: str, lags: str = "L(y)", **keywords: Any) -> Any:
    return hm.model(f"y ~ {lags} + x | {effects}", panel, panel=("worker", "year"), **keywords).fit()


def study(rng: np.random.Generator, errors: dict[str, Any]) -> dict[str, Estimate | Test]:
    """A fit without a root leaves its rows out, and is counted in the last."""
    panel = registers.register(rng, rows=(3, 6))
    shocks = registers.errors(rng, panel, **errors)
    plain, rows = with_wages(panel, shocks), dict[str, Estimate | Test]()
    fits = {effects: fit(plain, effects) for effects in (TWO_WAY, MATCH)}
    for effects, results in fits.items():
        rows[f"Least squares, {effects}"] = Estimate.of(results, "L(y)", RHO, valid=NEVER)
        for method in ("jackknife", "hk", "bootstrap"):
            corrected = results.bias_correct(method, draws=16, progress=False)
            rows[f"{method}, {effects}"] = Estimate.of(corrected, "L(y)", RHO, valid=NEVER)

    is_short, trend = panel.length.to_numpy() <= 4, 2 ** (panel.year.to_numpy() / 9)
    weights = (1 + 2 * is_short) * rng.uniform(0.5, 1.5, len(panel)) * (1 + panel.step / 3)
    longer = registers.register(rng, rows=(4, 7))
    two_lags = with_wages(longer, registers.errors(rng, longer, **errors), SECOND_RHO)
    fits |= {
        "weights": fit(plain.assign(w=weights), MATCH, weights="w"),
        "variance ×4 over time": fit(with_wages(panel, shocks * trend), MATCH),
        "short histories twice as noisy": fit(with_wages(panel, shocks * (1 + is_short)), MATCH),
        "10% gaps, trend and noisy short histories": fit(
            with_wages(panel, shocks * trend * (1 + is_short))[rng.random(len(panel)) > 0.1], TWO_WAY
        ),
        "two lags": fit(two_lags, TWO_WAY, "L(y) + L(y, 2)"),
        "measurement error of s.d. 0.1": fit(plain.assign(y=plain.y + rng.normal(0, 0.1, len(panel))), TWO_WAY),
    }
    solved = 0
    for title, results in fits.items():
        valid = NEVER if title.startswith("measurement") else IF_INDEPENDENT
        with suppress(hm.ConvergenceError):
            corrected, solved = results.bias_correct(progress=False), solved + 1
            rows[f"Moment, {title}"] = Estimate.of(corrected, "L(y)", RHO, valid=valid, most_bias=0.01)
            if title == "two lags":
                rows["Moment, second lag"] = Estimate.of(corrected, "L(y, 2)", SECOND_RHO, valid=valid, most_bias=0.01)
            if title == TWO_WAY:
                rows["Moment, slope of x"] = Estimate.of(corrected, "x", 0.1, valid=valid, most_bias=0.01)
            rows[f"Serial test, {title}"] = Test(pvalue=corrected.serial_correlation_test().pvalue, valid=valid)
    rows["Moment, share of fits without a root"] = Estimate(error=1 - solved / len(fits), valid=IF_INDEPENDENT)
    return rows
