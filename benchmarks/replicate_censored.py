"""Tables 1, 3, 4 and 6 of González de San Román and Rebollo-Sanz (2014): `python -m benchmarks.replicate_censored`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import arguments, covers, replicator

WORKERS, FIRMS = 1000, 20
# By table and setting: the paper's mean coefficient and σ for each method.
PAPER: dict[tuple[int, Any], dict[str, tuple[float, float]]] = {
    (1, (1000, 0.5)): {"fils": (1.0024, 2.0068), "tobit": (1.0019, 2.0025)},
    (1, (5000, 0.5)): {"fils": (1.0018, 2.0025), "tobit": (1.0012, 2.007)},
    (1, (1000, 0.25)): {"fils": (0.9948, 1.9977), "tobit": (0.9968, 1.9996)},
    (1, (5000, 0.25)): {"fils": (1.0013, 2.0016), "tobit": (1.0015, 2.0007)},
    (3, 10): {"fils": (0.0220, 2.0025), "tobit": (0.0176, 1.8911)},
    (3, 20): {"fils": (0.0193, 1.9897), "tobit": (0.0198, 1.9451)},
    (4, 10): {"fils": (0.0203, 1.9633), "tobit": (0.0215, 1.8938)},
    (4, 20): {"fils": (0.0203, 1.9867), "tobit": (0.0206, 1.9478)},
    (6, 10): {"fils": (0.0397, 0.4920), "ignored": (0.0299, 0.4308), "uncensored": (0.0402, 0.5001)},
}
TRUTH = {1: ("Intercept", 1.0), 3: ("age", 0.02), 4: ("age", 0.02), 6: ("age", 0.04)}
RIGHT_SIDE = {1: "1", 3: "age | worker", 4: "age | worker + firm", 6: "age | worker + firm"}


def draw_panel(table: int, setting: Any, rng: np.random.Generator) -> pd.DataFrame:
    if table == 1:
        rows, share = setting
        return pd.DataFrame({"y": rng.normal(1, 2, rows), "cap": 1 + 2 * {0.5: 0, 0.25: 0.67449}[share]})
    shape = (WORKERS, setting)
    worker, step = np.indices(shape)
    age, firm = rng.integers(18, 56, (WORKERS, 1)) + step, np.zeros(shape, int)
    alpha, beta, sigma = rng.uniform(0, 2, WORKERS), np.sort(rng.uniform(0, 2, FIRMS)), 2.0
    if table == 4:  # sorted on the worker effect, with noise from the second period on
        firm = (
            (alpha[:, None] + rng.normal(0, 0.1, shape) * (step > 0)).argsort(axis=0).argsort(axis=0) * FIRMS // WORKERS
        )
    elif table == 6:
        alpha, beta, sigma = rng.normal(0, 0.45, WORKERS), rng.normal(0, 0.45, FIRMS), 0.5
        last_move = np.maximum.accumulate((rng.random(shape) < 0.15) * step, axis=1)
        firm = np.take_along_axis(rng.integers(0, FIRMS, shape), last_move, axis=1)
    y = alpha[worker] + beta[firm] + TRUTH[table][1] * age + rng.normal(0, sigma, shape)
    return pd.DataFrame(
        {
            "worker": worker.ravel(),
            "firm": firm.ravel(),
            "age": age.ravel(),
            "y": y.ravel(),
            "cap": np.quantile(y, 0.75),
        }
    )


def replicate(table: int, setting: Any, seed: int) -> dict[Any, float]:
    panel, (name, truth), found = draw_panel(table, setting, np.random.default_rng([table, seed])), TRUTH[table], {}
    for method in PAPER[table, setting]:
        outcome = {"ignored": "np.minimum(y, cap)", "uncensored": "y"}.get(method, "censored(y, upper=cap)")
        res = hm.model(f"{outcome} ~ {RIGHT_SIDE[table]}", panel).fit(
            method if method in ("fils", "tobit") else "ols", seed=seed
        )
        found |= {
            f"{method} slope": res.params[name],
            f"{method} sigma": np.sqrt(res.scale),
            f"{method} cover": covers(res, name, truth),
        }
    return found


def main() -> None:
    chosen, rows = arguments(__doc__, 500, ["1", "3", "4", "6"]), []
    with replicator() as run:
        for (table, setting), methods in PAPER.items():
            if str(table) not in chosen.parts:
                continue
            draws = run(partial(replicate, table, setting), chosen.replications)
            design = f"N = {setting[0]:,}, {setting[1]:.0%} censored" if table == 1 else f"T = {setting}"
            for method, (slope, sigma) in methods.items():
                own = draws[f"{method} slope"]
                rows.append(
                    [
                        *(
                            table,
                            design,
                            method,
                            TRUTH[table][1],
                            f"{slope:.4f}",
                            f"{own.mean():.4f} ({own.sem():.4f})",
                        ),
                        *(
                            f"{sigma:.3f}",
                            f"{draws[f'{method} sigma'].mean():.3f}",
                            f"{draws[f'{method} cover'].mean():.1%}",
                        ),
                    ]
                )
    print_table(["Table", "Design", "Method", "Truth", "Paper", "Ours", "σ, paper", "σ, ours", "Coverage"], rows)


if __name__ == "__main__":
    main()
