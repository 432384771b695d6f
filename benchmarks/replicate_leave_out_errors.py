"""Leave-out standard errors on LeaveOutTwoWay's test panel, beside hdfe-stream's. See real.py for the file."""

import tempfile

import pandas as pd
import polars
from hdfe_stream import leave_out_kss

import hdfe_models as hm
from benchmarks.harness import print_table
from benchmarks.real import LEAVE_OUT_PANEL

FORMULA = "lnw ~ 1 | worker + firm"
FIGURES = {"var(psi)": ("firm", "firm"), "cov(psi, alpha)": ("worker", "firm"), "var(alpha)": ("worker", "worker")}


def main() -> None:
    panel = pd.read_csv(LEAVE_OUT_PANEL)
    own = hm.model(FORMULA, panel, keep="leave_out").fit().variance_decomposition("leave_out", errors=True).bse
    rows = [["Ours", *(f"{own.loc[pair]:.5f}" for pair in FIGURES.values())]]
    for variance in ("match", "person_year"):
        with tempfile.TemporaryDirectory() as folder:
            errors = leave_out_kss(
                FORMULA, polars.from_pandas(panel), workdir=folder, se=True, se_variance=variance, verbose=False
            ).se.se
        rows.append([f"hdfe-stream, by {variance}", *(f"{errors.get(name, float('nan')):.5f}" for name in FIGURES)])
    print_table(["Standard errors", "Var(firm)", "Cov(worker, firm)", "Var(worker)"], rows)


if __name__ == "__main__":
    main()
