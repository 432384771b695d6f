"""The other models, against peers or our own linear fit: `python -m benchmarks.models`."""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hdfe_models as hm
from benchmarks.core import TWO_WAY, ours
from benchmarks.data import REGRESSORS, load
from benchmarks.harness import Job, Measured, compare, print_table
from benchmarks.panels import SLOPES

Work = Callable[[], Any]


def leave_out(panel: pd.DataFrame) -> Work:
    def work() -> float:
        res = hm.model("lnw ~ 1 | worker + firm", panel, keep="leave_out").fit()
        return res.variance_decomposition("leave_out", draws=200, exact=False).cov.loc["firm", "firm"]

    return work


def shares(effects: str, panel: pd.DataFrame, correction: str | None = None, errors: bool = False) -> Work:
    probes = {"exact": False} if correction else {}  # so that the warm-up compiles what the large panel needs

    def work() -> float:
        res = hm.model(f"lnw ~ {REGRESSORS} | {effects}", panel, keep="leave_out" if correction else "all")
        return (
            res.fit(cluster="firm").variance_decomposition(correction, errors=errors, **probes).cov.loc["firm", "firm"]
        )

    return work


def gelbach(panel: pd.DataFrame) -> Work:
    def work() -> float:
        res = hm.model(f"lnw ~ {REGRESSORS} | {TWO_WAY}", panel).fit(cluster="firm")
        return res.gelbach(f"lnw ~ {REGRESSORS} | year").contributions["firm"].iloc[0]

    return work


def hdfe_stream(panel: pd.DataFrame) -> Work:
    import polars
    from hdfe_stream import leave_out_kss

    frame = polars.from_pandas(panel[["worker", "firm", "lnw"]])

    def work() -> float:
        with tempfile.TemporaryDirectory() as folder:
            found = leave_out_kss("lnw ~ 1 | worker + firm", frame, workdir=folder, n_draws=200, verbose=False)
            return float(found.leave_out["var(psi)"])

    return work


def censored(method: str, panel: pd.DataFrame) -> Work:
    panel = panel.assign(cap=panel["lnw"].quantile(0.8))
    return lambda: (
        hm.model(f"censored(lnw, upper=cap) ~ {REGRESSORS} | {TWO_WAY}", panel).fit(method, cluster="firm").sigma
    )


def imputations(panel: pd.DataFrame) -> Work:
    panel = panel.assign(cap=panel["lnw"].quantile(0.8))
    res = hm.model(f"censored(lnw, upper=cap) ~ {REGRESSORS} | {TWO_WAY}", panel, censored_levels="prior").fit("tobit")
    return lambda: res.impute(5).to_numpy().var()


def random_effects(panel: pd.DataFrame) -> Work:
    text = f"lnw ~ {REGRESSORS} + C(year) | re(worker) + re(firm)"
    return lambda: hm.model(text, panel).fit().variance_components["firm"]


def gpboost(panel: pd.DataFrame) -> Work:
    from gpboost import GPModel

    def work() -> float:
        design = np.hstack([panel[list(SLOPES)], pd.get_dummies(panel["year"])]).astype(float)
        model = GPModel(group_data=panel[["worker", "firm"]], likelihood="gaussian")
        model.fit(panel["lnw"].to_numpy(), X=design)
        return float(model.get_cov_pars()["firm"].iloc[0])

    return work


def lme4(panel: pd.DataFrame) -> Measured | None:
    """Timed inside R, so that starting it and reading the file do not count."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        panel.to_csv(Path(folder, "panel.csv"), index=False)
        script = (
            'suppressMessages(library(lme4)); d <- read.csv("panel.csv"); '
            f"t <- system.time(m <- lmer(lnw ~ {REGRESSORS} + factor(year) + (1 | worker) + (1 | firm), d)); "
            'cat(t[["elapsed"]], VarCorr(m)$firm[1])'
        )
        seconds, variance = map(
            float, subprocess.check_output(["Rscript", "-e", script], cwd=folder, timeout=600).split()
        )
    return Measured(seconds, np.nan, np.nan, variance)


def dynamic(method: str | None, panel: pd.DataFrame, **keywords: Any) -> Work:
    def fit() -> hm.FixedEffectsResults:
        return hm.model(f"lnw ~ L(lnw) + {REGRESSORS} | {TWO_WAY}", panel, panel=("worker", "year")).fit()

    if method is None:
        return lambda: fit().params.iloc[0]
    res = fit()
    return lambda: res.bias_correct(method, **keywords).params.iloc[0]


def report(title: str, found: dict[str, Measured | None]) -> None:
    """Times as multiples of the first row's."""
    base = next(iter(found.values()))
    assert base is not None, f"{title}: the first job did not finish"
    rows = [
        [
            name,
            f"{run.seconds:.2f}",
            f"{run.seconds / base.seconds:.1f}x",
            "" if np.isnan(run.peak_gb) else f"{run.peak_gb:.2f}",
            f"{np.ravel(run.value)[0]:.5f}",
        ]
        if run
        else [name, "did not finish", "", "", ""]
        for name, run in found.items()
    ]
    print_table([title, "Seconds", "Multiple", "Peak GB", "Check value"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["analyses", "leave-out", "random", "dynamic"])
    parts = parser.parse_args().parts
    jobs: dict[str, Job]
    if "analyses" in parts:
        jobs = {
            "linear fit": partial(ours, TWO_WAY),
            "plug-in decomposition": partial(shares, TWO_WAY),
            "Gelbach": gelbach,
            "leave-out decomposition": partial(shares, TWO_WAY, correction="leave_out"),
            "the same with standard errors": partial(shares, TWO_WAY, correction="leave_out", errors=True),
            "Tobit": partial(censored, "tobit"),
            "FILS": partial(censored, "fils"),
            "five imputations, without the fit": imputations,
            "REML": random_effects,
        }
        report("portugal-2m", compare(jobs, "portugal-2m"))
    if "leave-out" in parts:
        report("Leave-out, portugal-2m", compare({"hdfe_models": leave_out, "hdfe-stream": hdfe_stream}, "portugal-2m"))
    if "random" in parts:
        found = compare({"hdfe_models": random_effects, "gpboost": gpboost}, "norway", warm_up="tiny")
        report("Random effects, norway", found | {"lme4": lme4(load("norway"))})
    if "dynamic" in parts:
        jobs = {
            method or "uncorrected": partial(dynamic, method) for method in (None, "jackknife", "moment", "bootstrap")
        }
        jobs["bootstrap, 48 draws"] = partial(dynamic, "bootstrap", draws=48)
        report("Dynamics, portugal-2m", compare(jobs, "portugal-2m"))


if __name__ == "__main__":
    main()
