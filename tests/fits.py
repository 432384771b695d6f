"""One fit of every kind. `python -m tests.fits` writes them as fixtures of the current file format."""

import warnings
from functools import cache
from pathlib import Path

import hdfe_models as hm
from hdfe_models.results.storage import VERSION

FIXTURES = Path(__file__).parent / "saved"
HOSTILE = r"[a_b] 5% #1 & x^2 ~ \ {y} $ <script>alert(1)</script> | -- é ő ą β 中"


@cache
def every_kind():
    df = hm.simulate(120, 25, 7, jobs=5, move=0.3, seed=11).astype({"firm": str})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hm.HDFEWarning)
        dynamic = hm.model("lnw ~ L(lnw) + x | worker + firm", df, panel=("worker", "year")).fit()
        controlled = hm.model("lnw ~ x + [ordered(school) ~ father + mother] | re(worker) + re(firm) + year", df).fit()
        return {
            "fixed": hm.model("lnw ~ x + age + female | worker:firm + job[x]", df).fit(cluster=["worker", "firm"]),
            "instrumented": hm.model("lnw ~ x + [school ~ father + mother] | firm", df).fit(cov_type="HC1"),
            "corrected": dynamic.bias_correct("moment"),
            "cmd": hm.model("lnw ~ x | worker + firm", df).fit("cmd"),
            "fils": hm.model("censored(lnw, upper=cap) ~ x | worker + firm", df).fit(),
            "tobit": hm.model("censored(lnw, upper=cap) ~ x | firm", df).fit("tobit"),
            "random": controlled,
            "first_stage": controlled.first_stage["school"],
        }


if __name__ == "__main__":
    folder = FIXTURES / f"version{VERSION}"
    folder.mkdir(parents=True)  # fails if it exists: a released version's files are never rewritten
    for name, results in every_kind().items():
        results.save(folder / f"{name}.hdfe")
