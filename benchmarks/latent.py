"""How near completed wages come to the uncensored decomposition: `python -m benchmarks.latent`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.monte_carlo import arguments, replicator
from benchmarks.registers import errors, register

DESIGNS = {
    "Normal": {},
    "Skewed worker effects": {"skewed": True},
    "Unequal errors": {"unequal": True},
    "Unequal, persistent errors": {"unequal": True, "persistence": 0.6},
}
RELATIVE = ("Var(worker)", "Var(firm)", "College gap")


def figures(res, worker: str, firm: str, covariate: str, **completing) -> dict[str, float]:
    plain, corrected = (res.variance_decomposition(kind, **completing) for kind in (None, "leave_out"))
    return {
        "Corr, plug-in": plain.corr.loc[worker, firm],
        "Corr, leave-out": corrected.corr.loc[worker, firm],
        "Var(worker)": corrected.cov.loc[worker, worker],
        "Var(firm)": corrected.cov.loc[firm, firm],
        "College gap": res.regress_effects(worker, covariate).params[covariate],
    }


def gaps(share: float, design: str, seed: int) -> dict[str, float]:
    rng, options = np.random.default_rng(seed), dict(DESIGNS[design])
    df = register(rng, 12_000, 500)
    if options.pop("skewed", False):
        skewed = np.exp(0.6 * (df.theta / 0.3 - df.college))
        df["theta"] = 0.3 * (skewed / skewed.std() + df.college)
    df["y"] = 0.05 * df.x + 0.02 * df.tenure + df.theta + df.psi + errors(rng, df, **options)
    df["cap"] = df.y.quantile(1 - share)
    wanted, ours = (
        figures(
            hm.model(f"{y} ~ x + tenure | worker + firm", df, keep="leave_out").fit(method),
            "worker",
            "firm",
            "college",
            **more,
        )
        for y, method, more in (("y", "ols", {}), ("censored(y, upper=cap)", "tobit", {"given": "college"}))
    )
    return {name: ours[name] / wanted[name] - 1 if name in RELATIVE else ours[name] - wanted[name] for name in ours}


def simulated(replications: int) -> None:
    """The mean gap to the same statistic on the uncensored wages, and in brackets the largest."""
    rows = []
    with replicator() as replicate:
        for design in DESIGNS:
            for share in (0.1, 0.25, 0.4):
                draws = replicate(partial(gaps, share, design), replications)
                cells = [
                    f"{gap.mean():+z.1%} ({gap.abs().max():.1%})"
                    if name in RELATIVE
                    else f"{gap.mean():+z.3f} ({gap.abs().max():.3f})"
                    for name, gap in draws.items()
                ]
                rows.append([design, f"{share:.0%}", *cells])
    print_table(["Design", "Top-coded", *draws.columns], rows)


def baseball() -> None:
    """Real salaries, capped at each year's 80th percentile."""
    from tests.baseball import panel

    df, terms = panel(), "I((age - 30)**2) + tenure | player + team + year"
    df = df[hm.model(f"lnw ~ {terms}", df, keep="leave_out").fit().sample.mask]
    df = df.assign(capped=np.minimum(df.lnw, df.cap), era=pd.cut(df.year, [1984, 1995, 2005, 2016]))
    censored = hm.model(f"censored(lnw, upper=cap) ~ {terms}", df, censored_levels="prior").fit("tobit")
    seen = df[(df.lnw < df.cap).groupby(df.player).transform("any")]
    fits = {
        "Uncapped": (hm.model(f"lnw ~ {terms}", df).fit(), {}),
        "Cap ignored": (hm.model(f"capped ~ {terms}", df).fit(), {}),
        "Cap ignored, always-capped players dropped": (hm.model(f"capped ~ {terms}", seen, keep="leave_out").fit(), {}),
        "Capped rows dropped": (hm.model(f"lnw ~ {terms}", df, subset="lnw < cap", keep="leave_out").fit(), {}),
        "Completed": (censored, {}),
        "Completed, variances by era": (censored, {"by": "era"}),
    }
    rows = []
    for name, (res, completing) in fits.items():
        parts = res.variance_decomposition("leave_out", **completing)
        variances = [parts.variance, *(parts.cov.loc[part, part] for part in ("player", "team", "residual"))]
        rows.append([name, *(f"{value:.4f}" for value in variances), f"{parts.corr.player.team:.3f}"])
    print_table(
        ["Leave-out", "Var(log salary)", "Var(player)", "Var(team)", "Var(residual)", "Corr(player, team)"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    options = arguments(__doc__, 10, ["simulated", "baseball"])
    if "simulated" in options.parts:
        simulated(options.replications)
    if "baseball" in options.parts:
        baseball()
