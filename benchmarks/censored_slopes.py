"""Bias and coverage of FILS, Tobit and `bias_correct` on top-coded registers: `python -m benchmarks.censored_slopes`.

Each panel has 2,000 workers with 2-5 rows each, 100 firms, and errors with a standard deviation of 0.15.
The designs other than "equal" get half of the replications.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import arguments, covers, replicator
from benchmarks.registers import errors, register

SLOPES, SIGMA = {"x": 0.1, "tenure": 0.03}, 0.15
ERRORS: dict[str, dict[str, Any]] = {
    "equal": {},
    "unequal": {"unequal": True},
    "persistent": {"persistence": 0.5},
    "weighted": {},  # with lognormal sampling weights that vary by row
}
SHARES = {"equal": (0.1, 0.25, 0.4), "unequal": (0.1, 0.4), "persistent": (0.1, 0.4), "weighted": (0.25,)}
COVARIANCES: dict[str, dict[str, str]] = {
    "non-robust": {"cov_type": "nonrobust"},
    "HC1": {"cov_type": "HC1"},
    "by worker": {"cluster": "worker"},
    "by firm": {"cluster": "firm"},
}
FILS_EVERY = 4  # FILS is the slow one, and its bias shows in fewer panels


def replicate(design: str, share: float, seed: int) -> dict[Any, float]:
    rng = np.random.default_rng([seed, round(100 * share)])
    panel = register(rng)
    latent = (
        panel.theta + panel.psi + panel[list(SLOPES)] @ pd.Series(SLOPES) + errors(rng, panel, SIGMA, **ERRORS[design])
    )
    panel = panel.assign(y=latent, cap=latent.quantile(1 - share), w=rng.lognormal(0, 0.5, len(panel)))
    weights = "w" if design == "weighted" else None
    model = hm.model("censored(y, upper=cap) ~ x + tenure | worker + firm", panel, weights=weights)
    fits = {"Tobit": model.fit("tobit")}
    fits["Corrected"] = fits["Tobit"].bias_correct()
    if seed % FILS_EVERY == 0:
        fits["FILS"] = model.fit(seed=seed)
    measures: dict[Any, float] = {}
    for method, res in fits.items():
        measures |= {f"{method} {name}": res.params[name] / truth for name, truth in SLOPES.items()}
        measures[f"{method} σ"] = res.sigma / SIGMA
    for kind, keywords in COVARIANCES.items():
        res = fits["Corrected"].get_robustcov_results(**keywords)
        measures[kind] = float(np.mean([covers(res, name, truth) for name, truth in SLOPES.items()]))
        measures[f"σ {kind}"] = abs(res.sigma - SIGMA) <= 1.96 * res.sigma_se
    return measures


def main() -> None:
    chosen, bias, coverage = arguments(__doc__, 400, list(ERRORS)), [], []
    with replicator() as run:
        for design in chosen.parts:
            for share in SHARES[design]:
                count = chosen.replications if design == "equal" else chosen.replications // 2
                draws, case = run(partial(replicate, design, share), count), [design, f"{share:.0%}"]
                for method in ("FILS", "Tobit", "Corrected"):
                    ratios = [draws[f"{method} {name}"] for name in (*SLOPES, "σ")]
                    bias.append([*case, method, *(f"{ratio.mean():.3f} ({ratio.sem():.3f})" for ratio in ratios)])
                shares = (f"{draws[kind].mean():.1%} / {draws[f'σ {kind}'].mean():.1%}" for kind in COVARIANCES)
                coverage.append([*case, *shares])
    print("Estimate over truth, with its Monte Carlo error")
    print_table(["Errors", "Top-coded", "Method", *SLOPES, "σ"], bias)
    print("Coverage of corrected 95% intervals: slopes / σ")
    print_table(["Errors", "Top-coded", *COVARIANCES], coverage)


if __name__ == "__main__":
    main()
