"""Errors of the firm effects, of their regressions, and of a gap in premiums."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks import registers
from benchmarks.calibration.study import IF_EQUAL, IF_INDEPENDENT, NEVER, Estimate

TITLE = "What is built on effects"
FORMULA = "y ~ x | worker + firm"


def study(rng: np.random.Generator, errors: dict[str, Any]) -> dict[str, Estimate]:
    panel = registers.register(rng)
    panel["y"] = 0.1 * panel.x + panel.theta + panel.psi + registers.errors(rng, panel, **errors)
    res = hm.model(FORMULA, panel, keep="connected").fit()
    pruned = hm.model(FORMULA, panel, keep="leave_out").fit()
    used, rows = panel[res.sample.mask], {}

    # Firm size is drawn apart from the firm effects, so among all firms their slope is zero.
    for by in ("row", "level"):
        rows[f"Projection by {by}, leave_out"] = _held_fixed(pruned, panel, by)
        sampled = res.regress_effects("firm", "lnsize", by=by)
        rows[f"Projection by {by}, default"] = Estimate.of(sampled, "lnsize", 0.0)
        as_data = sampled.get_robustcov_results(cluster="firm" if by == "row" else None)
        rows[f"Projection by {by}, effects as data"] = Estimate.of(as_data, "lnsize", 0.0, valid=NEVER)

    rows["Projection by level, leave_out, only connected"] = _held_fixed(res, panel, "level", valid=IF_INDEPENDENT)

    firm = rng.choice(res.effects["firm"].index)
    error = res.effects["firm"][firm] - (used.psi[used.firm == firm].iloc[0] - used.psi.mean())
    classical, robust = (fit.effects_bse["firm"][firm] for fit in (res, res.get_robustcov_results()))
    rows["A firm's effect, non-robust"] = Estimate(error=error, covers=abs(error) < 1.96 * classical, valid=IF_EQUAL)
    rows["A firm's effect, robust"] = Estimate(error=error, covers=abs(error) < 1.96 * robust)
    return rows | _gap(panel)


def _held_fixed(res: Any, panel: Any, by: str, **targets: Any) -> Estimate:
    units = panel[res.sample.mask].drop_duplicates(None if by == "row" else "firm")
    fixed = res.regress_effects("firm", "lnsize", by=by, cov_type="leave_out")
    return Estimate.of(fixed, "lnsize", np.polyfit(units.lnsize, units.psi, 1)[0], **targets)


def _gap(panel: Any) -> dict[str, Estimate]:
    """The second group gets 80% of each premium. The truth is the same split without errors."""
    panel = panel.assign(premium=panel.psi * np.where(panel.worker % 2, 0.8, 1))
    panel["y"] += panel.premium - panel.psi
    fits = [hm.model(FORMULA, panel[panel.worker % 2 == group], keep="leave_out").fit() for group in (0, 1)]
    shared = fits[0].effects["firm"].index.intersection(fits[1].effects["firm"].index)
    reference = shared[: len(shared) // 4]
    gap = hm.premium_gap(*fits, reference=reference)
    a, b = (panel[panel.worker % 2 == group][fit.sample.mask] for group, fit in enumerate(fits))
    base = np.mean(np.concatenate([side.psi[side.firm.isin(reference)] for side in (a, b)]))
    mean_a, mean_b = (side.psi[side.firm.isin(shared)].mean() - base for side in (a, b))
    return {
        "Gap in premiums": Estimate.of(gap, "gap", mean_a - 0.8 * mean_b),
        "Sorting": Estimate.of(gap, "sorting_b", 0.8 * (mean_a - mean_b)),
        "Pay-setting": Estimate.of(gap, "pay_setting_a", 0.2 * mean_a),
    }
