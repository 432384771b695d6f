"""Tables 1 and 2 of Carneiro, Portugal, Raposo and Rodrigues (2021), at T = 10."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import Replicate, arguments, covers, replicator

WORKERS, FIRMS, PERIODS = 1600, 200, 10
RHOS, EFFECTS = (0.1, 0.3, 0.5, 0.7, 0.9), ("worker + firm", "worker:firm")
METHODS = ("ls", "jackknife", "hk", "bootstrap")
# The paper's biases in thousandths, by table and share of movers: one row per ρ, METHODS for each of EFFECTS.
PAPER = {
    (1, 0.1): [
        [-132, -2, -35, -17, -176, -70, -84, -34],
        [-161, 0, -47, -31, -211, -78, -102, -53],
        [-187, 1, -56, -52, -241, -84, -116, -77],
        [-199, 13, -49, -77, -253, -71, -108, -101],
        [-145, 72, 31, -64, -183, 15, -12, -79],
    ],
    (1, 0.25): [
        [-130, 0, -33, -16, -244, -163, -159, -76],
        [-158, 2, -43, -30, -288, -186, -187, -102],
        [-183, 4, -52, -50, -325, -202, -208, -130],
        [-194, 17, -44, -75, -337, -191, -201, -150],
        [-140, 74, 36, -62, -250, -75, -85, -109],
    ],
    (2, 0.1): [
        [-89, 64, 12, 29, -169, -64, -76, -28],
        [-112, 71, 7, 19, -198, -70, -88, -46],
        [-135, 69, 1, -1, -220, -69, -92, -65],
        [-150, 61, 5, -35, -216, -45, -68, -80],
        [-114, 76, 65, -42, -143, -31, 33, -55],  # as printed; the jackknife's -31 looks like a sign slip
    ],
    (2, 0.25): [
        [-54, 106, 50, 68, -221, -142, -134, -55],
        [-76, 113, 47, 61, -255, -156, -150, -73],
        [-103, 106, 37, 38, -277, -159, -155, -90],
        [-130, 81, 27, -7, -273, -137, -130, -100],
        [-116, 74, 63, -39, -195, -46, -25, -71],
    ],
}


def draw_panel(rho: float, move: float, seed: int, match_sd: float = 0) -> pd.DataFrame:
    """The paper's process from w = 0."""
    rng, shape = np.random.default_rng([seed, round(100 * rho), round(100 * move)]), (WORKERS, PERIODS)
    worker, year = np.indices(shape)
    sizes = rng.lognormal(0, 1, FIRMS)
    last_move = np.maximum.accumulate((rng.random(shape) < move) * year, axis=1)
    firm = np.take_along_axis(rng.choice(FIRMS, shape, p=sizes / sizes.sum()), last_move, axis=1)
    alpha = rng.normal(0, 0.5, WORKERS)[worker]
    w = alpha + rng.normal(0, 0.5, FIRMS)[firm] + rng.normal(0, match_sd, (WORKERS, FIRMS))[worker, firm]
    w += rng.normal(size=shape)
    for period in range(1, PERIODS):
        w[:, period] += rho * w[:, period - 1]
    return pd.DataFrame({"worker": worker.ravel(), "firm": firm.ravel(), "year": year.ravel(), "w": w.ravel()})


def replicate(
    methods: tuple[str, ...], rho: float, move: float, design: dict[str, float], seed: int
) -> dict[Any, float]:
    panel, found = draw_panel(rho, move, seed, **design), {}
    for effects in EFFECTS:
        res = hm.model(f"w ~ L(w) | {effects}", panel, panel=("worker", "year")).fit()
        for method in methods:
            try:
                own = res if method == "ls" else res.bias_correct(method, draws=48, seed=seed)
            except hm.ConvergenceError:
                continue
            key = f"{effects} {method}"
            found |= {
                key: own.params["L(w)"] - rho,
                f"{key} cover": covers(own, "L(w)", rho),
            }
    return found


def paper_tables(run: Replicate, count: int) -> None:
    for table in (1, 2):
        rows, gaps, error, missing = [], [], 0.0, 0
        for move, (position, rho) in product((0.1, 0.25), enumerate(RHOS)):
            design = {"match_sd": 0.5 * (table == 2)}
            draws = run(partial(replicate, METHODS, rho, move, design), count // 10)
            moments = run(partial(replicate, ("moment",), rho, move, design), count // 5)
            for effects, theirs in zip(EFFECTS, np.reshape(PAPER[table, move][position], (2, 4)) / 1000, strict=True):
                own, moment = draws[[f"{effects} {method}" for method in METHODS]], moments[f"{effects} moment"]
                gaps.append(np.abs(own.mean() - theirs).max())
                error, missing = max(error, own.sem().max()), missing + moment.isna().sum()
                pairs = (f"{paper:z.3f} / {ours:z.3f}" for paper, ours in zip(theirs, own.mean(), strict=True))
                rows.append(
                    [
                        effects,
                        f"{move:.0%}",
                        rho,
                        *pairs,
                        f"{moment.mean():z.3f}",
                        f"{moments[f'{effects} moment cover'].mean():.1%}",
                    ]
                )
        print_table(
            [f"Table {table}", "Move", "ρ", "LS", "Jackknife", "HK", "Bootstrap", "Moment", "Its coverage"],
            sorted(rows, key=lambda row: row[0]),
        )
        print(
            f"\nLargest gap to the paper {max(gaps):.3f}; Monte Carlo error at most {error:.3f}; "
            f"{missing} moment fits without a root."
        )


def main() -> None:
    chosen = arguments(__doc__, 500, ["tables"])
    with replicator() as run:
        paper_tables(run, chosen.replications)


if __name__ == "__main__":
    main()
