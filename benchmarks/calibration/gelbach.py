"""Gelbach's parts against their values in the population of workers and firms."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks import registers
from benchmarks.calibration.study import ALWAYS, IF_EQUAL, IF_INDEPENDENT, NEVER, Estimate

TITLE = "Gelbach"
SLOPE, RHO = 0.05, 0.4
_LARGE = {"workers": 1_000_000, "firms": 200_000}


def with_wages(panel: pd.DataFrame, shocks: np.ndarray, rho: float) -> pd.DataFrame:
    """With `rho`, a history starts at its long-run mean, and its first row serves only as a lag."""
    wages = (panel.theta + panel.psi + SLOPE * panel.x).to_numpy() * (1 - rho) + shocks
    step = panel.step.to_numpy()
    wages[step == 0] = ((wages - shocks) / (1 - rho) + shocks)[step == 0]
    for position in range(1, step.max() + 1):
        rows = np.flatnonzero(step == position)
        wages[rows] += rho * wages[rows - 1]
    return panel.assign(y=wages)


@cache
def static_population() -> dict[str, float]:
    """x = ψ + a standard normal, whatever the mobility; Cov(θ, ψ) is taken from a very large register."""
    panel = registers.register(np.random.default_rng(0), **_LARGE)
    variance = 1 + 0.2**2
    parts = {"worker": np.cov(panel.theta, panel.psi)[0, 1] / variance, "firm": 0.2**2 / variance}
    return parts | {"change": sum(parts.values()), "base": SLOPE + sum(parts.values()), "full": SLOPE}


@cache
def dynamic_population() -> dict[str, float]:
    rng = np.random.default_rng(0)
    panel = registers.register(rng, rows=(5, 8), **_LARGE)
    panel = with_wages(panel, registers.errors(rng, panel), RHO)
    used = panel.assign(lag=panel.y.shift(), one=1.0)[panel.step > 0]
    slopes = np.linalg.lstsq(used[["lag", "x", "one"]], (1 - RHO) * used[["theta", "psi"]])[0][0]
    return {"worker": slopes[0], "firm": slopes[1], "change": slopes.sum(), "base": RHO + slopes.sum(), "full": RHO}


def rows_of(label: str, parts: Any, truth: dict[str, float], valid: dict[str, tuple[str, ...]]) -> dict[str, Estimate]:
    """`valid` also chooses the quantities."""
    name = parts.contributions.index[0]
    estimates = {source: (parts.contributions.loc[name, source], parts.bse.loc[name, source]) for source in parts.bse}
    estimates["base"] = parts.base_params[name], parts.base_bse[name]
    estimates["full"] = parts.full_params[name], parts.full_bse[name]
    estimates["change"] = parts.change[name], parts.change_bse[name]
    rows = {}
    for quantity, errors in valid.items():
        estimate, bse = estimates[quantity]
        error = float(estimate - truth[quantity])
        least = 0.9 if quantity in parts.bse else 0.92
        rows[f"{label}: {quantity}"] = Estimate(
            error=error, covers=bool(abs(error) <= 1.96 * bse), valid=errors, least_coverage=least
        )
    return rows


def study(rng: np.random.Generator, errors: dict[str, Any]) -> dict[str, Estimate]:
    rows, everything = {}, dict.fromkeys(["worker", "firm", "base", "full", "change"], ALWAYS)
    for move in (0.03, 0.10):
        panel = registers.register(rng, move=move)
        panel = with_wages(panel, registers.errors(rng, panel, **errors), 0.0)
        res = hm.model("y ~ x | worker + firm", panel, keep="connected").fit()
        # The fit's own default errors are classical.
        rows |= rows_of(f"{move:.0%} move", res.gelbach("y ~ x"), static_population(), everything | {"full": IF_EQUAL})
        clustered = res.gelbach("y ~ x", cluster="worker")
        rows |= rows_of(f"{move:.0%} move, by worker", clustered, static_population(), everything)

    panel = registers.register(rng, rows=(5, 8))
    panel = with_wages(panel, registers.errors(rng, panel, **errors), RHO)
    res = hm.model("y ~ L(y) + x | worker + firm", panel, panel=("worker", "year"), keep="connected").fit()
    # The jackknife, like HK and the bootstrap, needs longer histories than registers have.
    for correction, valid in {"moment": IF_INDEPENDENT, "jackknife": NEVER}.items():
        parts = res.gelbach("y ~ L(y) + x", correction=correction)
        rows |= rows_of(
            f"Lag, {correction}", parts, dynamic_population(), dict.fromkeys(["worker", "firm", "change"], valid)
        )
    return rows
