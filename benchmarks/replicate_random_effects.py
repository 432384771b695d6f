"""Table 3 of Nilsen, Raknerud and Skjerpen (2016) on simulated data."""

from typing import Any

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import arguments, covers, replicator

RETURN_TO_SCHOOL = 0.06
CONTROLS = "female + age + tenure + x"
SCHOOLING = {
    "plain": "school",
    "linear": "[school ~ father + mother]",
    "ordered": "[ordered(school) ~ father + mother]",
}
EFFECTS = {"RENO": "re(worker)", "RERE": "re(worker) + re(firm)", "REFE": "re(worker) + firm"}


def six_columns() -> None:
    panel = hm.simulate(37_562, 2162, 5, move=0.08, gaps=0.05, sorting=0, job_sd=0, selection=0.3)
    fits = [
        hm.model(f"lnw ~ {SCHOOLING[kind]} + {CONTROLS} | {effects}", panel).fit("ifgls")
        for effects in EFFECTS.values()
        for kind in ("plain", "ordered")
    ]
    print(
        hm.table(
            fits, groups=dict.fromkeys(EFFECTS, 2), order=["control(school)", "school"], drop="Intercept", stars=False
        ).as_markdown()
    )


def replicate(seed: int) -> dict[Any, float]:
    panel, found = hm.simulate(2000, 100, 4, sorting=0, job_sd=0, selection=0.6, seed=seed), {}
    for kind, school in SCHOOLING.items():
        res = hm.model(f"lnw ~ {school} + {CONTROLS} | {EFFECTS['RERE']}", panel).fit()
        found |= {
            f"{kind} bias": res.params["school"] - RETURN_TO_SCHOOL,
            f"{kind} cover": covers(res, "school", RETURN_TO_SCHOOL),
            f"{kind} clustered": covers(res.get_robustcov_results(cluster="worker"), "school", RETURN_TO_SCHOOL),
            f"{kind} sargan": res.overidentification is not None and res.overidentification.pvalue < 0.05,
        }
    return found


def main() -> None:
    chosen = arguments(__doc__, 500, ["table", "coverage"])
    if "table" in chosen.parts:
        six_columns()
    if "coverage" in chosen.parts:
        with replicator() as run:
            draws = run(replicate, chosen.replications)
        rows = [
            [kind, f"{draws[f'{kind} bias'].mean():z.4f} ({draws[f'{kind} bias'].sem():.4f})"]
            + [f"{draws[f'{kind} {share}'].mean():.1%}" for share in ("cover", "clustered", "sargan")]
            for kind in SCHOOLING
        ]
        print_table(["Schooling", "Bias", "Coverage", "Coverage, clustered", "Sargan rejects at 5%"], rows)


if __name__ == "__main__":
    main()
