"""Tables of every kind and shape. `python -m tests.gallery FOLDER` writes them in each format, to look at."""

import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import hdfe_models as hm
from tests.fits import every_kind

LABELS = {
    "lnw": "Log wage",
    "age": "Age",
    "tenure": "Tenure",
    "female": "Female",
    "educ": "Education",
    "x": "Training",
    "year": "Year",
    "worker": "Worker",
    "firm": "Firm",
    "job": "Job title",
    "industry": "Industry",
    "school": "Schooling",
    "hours": "Hours worked",
}
WORDY = {
    "tenure": "Years with the current employer, including earlier spells and apprenticeships",
    "x": "Took part in employer-provided training",
}


@cache
def tables():
    df = hm.simulate(400, 70, 7, jobs=5, move=0.3, seed=5)
    df = df.assign(industry=df.firm % 20, hours=20 + df.worker % 21, cents=np.exp(df.lnw) * 1e6, tiny=df.x * 1e9)

    def fit(formula, cluster="worker", **options):
        return hm.model(formula, df, panel=("worker", "year"), **options).fit(cluster=cluster)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hm.HDFEWarning)
        core = "lnw ~ x + tenure + I(age**2) + female:tenure"
        six = [
            fit(f"{core} + age + C(year)"),
            fit(f"{core} + age + C(year) | firm", weights="hours"),
            fit(f"{core} + C(year) | worker"),
            fit(f"{core} | worker + firm + year", ["worker", "industry"]),
            fit(f"{core} | worker + firm + job + year", ["worker", "industry"]),
            fit(f"{core} + L(lnw) | worker + firm + year"),
        ]
        effects = ("worker", "worker + firm", "worker:firm")
        panels = {
            name: [fit(f"lnw ~ x + tenure + C(year) | {part}", subset=f"female == {value}") for part in effects]
            for value, name in enumerate(["Men", "Women"])
        }
        long = [fit("lnw ~ x + C(firm)"), fit("lnw ~ x + C(firm) | worker")]
        scales = [fit(f"{outcome} ~ tiny + age | firm") for outcome in ("lnw", "cents")]
        two_way = fit("lnw ~ x + tenure | worker + firm", keep="leave_out")
        parts = two_way.variance_decomposition(by="female")
        corrected = two_way.variance_decomposition("leave_out")
        gelbach = two_way.gelbach("lnw ~ x + tenure")
        code = fit("lnw ~ C(educ, Treatment(reference=1)):np.log(hours + 1):I(tenure**2 / 100) | worker + firm")
    usual = {"labels": LABELS, "drop": ["C(year)", "Intercept"]}
    note = "Estimates of " + hm.latex(r"$w_{it} = x_{it}\beta + \theta_i + \psi_{J(i,t)}$", text="w = xβ + θ + ψ") + "."
    return {
        "ordinary": hm.table(
            six,
            **usual,
            groups={"Without worker effects": 2, "With worker effects": 4},
            order=["x", "age", "I(age**2)"],
            stats=["outcome_mean", "nobs", "rsquared"],
            caption="Training and wages",
            label="tab:wages",
            notes=note,
        ),
        "single": hm.table(six[3:4], labels=LABELS, caption="One model", stats=["nobs", "llf", "aic", "bic"]),
        "intervals": hm.table(six, **usual, errors="ci", caption="Six models with intervals"),
        "wordy": hm.table(
            six,
            drop="C(year)",
            labels=LABELS | WORDY,
            names=["Pooled least squares", "Firm effects, weighted by hours", *["Within"] * 4],
            extra_rows={"Sample": ["All private-sector employees"] * 6},
            notes="The sample holds full-time employees aged 18 to 65 in the largest connected set. " * 4,
        ),
        "panels": hm.table(
            panels,
            labels=LABELS,
            drop="C(year)",
            rename={"x": hm.latex(r"Training, $\beta$", text="Training, β")},
            stats=["outcome_mean", "nobs"],
            caption="By sex",
            notes=hm.latex(r"As in Table~\ref{tab:wages}.", text="As in Table 1."),
        ),
        "twelve": hm.table(six * 2, **usual, groups={"First": 5, "Second": 7}, caption="Twelve models"),
        "long": hm.table(long, labels=LABELS, caption="Every firm's coefficient"),
        "scales": hm.table(scales, labels=LABELS, caption="Very large and very small numbers"),
        "kinds": hm.table(every_kind(), labels=LABELS, drop=["cut *", "mean(*"], caption="Every estimator"),
        "summary": every_kind()["random"].summary(),
        "code": code.summary(),
        "decomposition": parts.summary(),
        "decompositions": hm.table(
            {"Plug-in": two_way.variance_decomposition(), "Leave-out": corrected}, labels=LABELS
        ),
        "gelbach": hm.table([gelbach], labels=LABELS, caption="Gelbach's decomposition"),
        "mobility": hm.mobility(df).summary(),
    }


def compile_latex(body, folder, packages="booktabs", paper="letterpaper", name="gallery"):
    """The log of an article at 12pt with one-inch margins."""
    preamble = rf"\documentclass[12pt,{paper}]{{article}}\usepackage[margin=1in]{{geometry}}\usepackage{{{packages}}}"
    (folder / f"{name}.tex").write_text(f"{preamble}\n\\begin{{document}}\n{body}\\end{{document}}\n", encoding="utf-8")
    for _ in range(1 + ("longtable" in packages)):  # longtable learns its widths in the first run
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", f"{name}.tex"]
        run = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
        assert run.returncode == 0, run.stdout[-1500:]
    return (folder / f"{name}.log").read_text(errors="replace")


def in_latex(**options):
    return "\\clearpage\n".join(table.as_latex(**options) for table in tables().values())


def in_typst(**options):
    return "#set text(size: 12pt)\n#set page(margin: 1in)\n" + "#pagebreak(weak: true)\n".join(
        table.as_typst(**options) for table in tables().values()
    )


def write(folder):
    import typst

    folder.mkdir(parents=True, exist_ok=True)
    compile_latex(in_latex(), folder)
    compile_latex(in_latex(landscape=True), folder, "booktabs,pdflscape", name="landscape")
    compile_latex(in_latex(longtable=True), folder, "booktabs,longtable", name="longtable")
    (folder / "typst.pdf").write_bytes(typst.compile(in_typst().encode()))
    document = None
    for table in tables().values():
        document = table.as_docx(document=document)
    document.save(folder / "word.docx")
    (folder / "gallery.txt").write_text("\n\n".join(map(str, tables().values())), encoding="utf-8")
    body = "<br><br>".join(table.as_html() for table in tables().values())
    for scheme in ("light", "dark"):
        head = f'<!doctype html><meta charset="utf-8"><html style="color-scheme:{scheme};font:14px sans-serif">'
        (folder / f"{scheme}.html").write_text(head + body, encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
