"""Table 3 of Nilsen, Raknerud and Skjerpen (2016) on simulated data."""

import hdfe_models as hm

CONTROLS = "female + age + tenure + x"
SCHOOLING = {
    "plain": "school",
    "ordered": "[ordered(school) ~ father + mother]",
}
EFFECTS = {"RENO": "re(worker)", "RERE": "re(worker) + re(firm)", "REFE": "re(worker) + firm"}


def main() -> None:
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


if __name__ == "__main__":
    main()
