"""Bias of the variance decompositions under low mobility: `python -m benchmarks.replicate_leave_out`."""

from typing import Any

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import arguments, replicator

CORRECTIONS: dict[str, dict[str, Any]] = {
    "plug-in": {},
    "homoskedastic": {"correction": "homoskedastic"},
    "leave row out": {"correction": "leave_out", "leave_out": "row"},
    "leave match out": {"correction": "leave_out"},
    "leave match out, 48 draws": {"correction": "leave_out", "exact": False, "draws": 48},
    "leave match out, LeaveOutTwoWay's centering": {"correction": "leave_out", "centering": "LeaveOutTwoWay"},
}


def replicate(seed: int) -> dict[Any, float]:
    """Errors are larger in small firms, and the outcome is at the level of log annual earnings."""
    panel = hm.simulate(3000, 400, 5, move=0.06, error_sd=0.3, heteroskedastic=True, seed=seed)
    panel["y"] = 10 + panel["true_worker"] + panel["true_firm"] + panel["true_error"]
    res = hm.model("y ~ 1 | worker + firm", panel, keep="leave_out").fit()
    truth, found = panel[res.sample.mask].filter(like="true_").cov(ddof=0)["true_firm"], {}
    for title, keywords in CORRECTIONS.items():
        cov = res.variance_decomposition(**keywords).cov["firm"]
        found |= {f"{title} {name}": cov[name] - truth[f"true_{name}"] for name in ("firm", "worker")}
    return found


def main() -> None:
    with replicator() as run:
        draws = run(replicate, arguments(__doc__, 300, []).replications)
    rows = [
        [
            title,
            *(
                f"{draws[f'{title} {name}'].mean():z.5f} ({draws[f'{title} {name}'].sem():.5f})"
                for name in ("firm", "worker")
            ),
        ]
        for title in CORRECTIONS
    ]
    print_table(["Correction", "Bias of Var(firm)", "Bias of Cov(worker, firm)"], rows)


if __name__ == "__main__":
    main()
