"""Random effects, control functions and their tests, on registers without sorting."""

from typing import Any

import numpy as np

import hdfe_models as hm
from benchmarks.calibration.study import IF_EQUAL, NEVER, Estimate, Test
from benchmarks.registers import errors, register

TITLE = "Random effects"
WORKERS, RETURN = 1000, 0.06
CUTS = [-1.2, -0.7, -0.2, 0.3, 0.8, 1.3, 1.8]


def study(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate | Test]:
    return slopes_and_tests(rng, kind) | control_functions(rng, kind)


def slopes_and_tests(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate | Test]:
    panel = register(rng, WORKERS, 50, sorting=0)
    panel["x"] = rng.normal(size=len(panel)) + rng.normal(size=WORKERS)[panel.worker]
    panel["one_way"] = 0.1 * panel.x + rng.normal(0, 0.3, WORKERS)[panel.worker] + errors(rng, panel, **kind)
    panel["y"] = panel.one_way + rng.normal(0, 0.2, 50)[panel.firm]
    model = hm.model("y ~ x + tenure | re(worker) + re(firm)", panel, panel=("worker", "year"))
    reml, fixed = model.fit(), hm.model("y ~ x + tenure | worker + firm", panel).fit()
    rows: dict[str, Estimate | Test] = {}
    for name, res in (("REML", reml), ("IFGLS", model.fit("ifgls"))):
        rows[f"{name}, slope"] = Estimate.of(res, "x", 0.1, valid=IF_EQUAL)
        for effect, truth in (("worker", 0.09), ("firm", 0.04)):
            error = res.variance_components[effect] - truth
            covers = bool(abs(error) < 1.96 * res.variance_components_bse[effect])
            rows[f"{name}, Var({effect})"] = Estimate(error=error, covers=covers, valid=IF_EQUAL)
    clustered = reml.get_robustcov_results(cluster="worker")
    small, large = (hm.model(f"one_way ~ {x} | re(worker)", panel).fit("ifgls") for x in ("x", "x + tenure"))
    return rows | {
        "REML, slope, clustered": Estimate.of(clustered, "x", 0.1),
        "Hausman": Test(pvalue=hm.hausman(fixed, reml).pvalue, valid=IF_EQUAL),
        "Hausman, clustered": Test(pvalue=hm.hausman(fixed, clustered).pvalue),
        "Likelihood ratio, a slope": Test(pvalue=large.lr_test(small).pvalue, valid=IF_EQUAL),
        "Job order": Test(pvalue=reml.job_order_test().pvalue),
    }


def control_functions(rng: np.random.Generator, kind: dict[str, Any]) -> dict[str, Estimate | Test]:
    panel = register(rng, WORKERS, 50, sorting=0)
    worker = panel.worker.to_numpy()
    z1, z2, taste, luck = rng.normal(size=(4, WORKERS))[:, worker]
    skewed = rng.exponential(size=WORKERS)[worker] - 1
    age, noise = rng.normal(35, 4, WORKERS)[worker] + panel.step, errors(rng, panel, **kind)
    rows: dict[str, Estimate | Test] = {}
    for design in ("", ", potential experience", ", skewed taste"):
        latent = skewed if "skewed" in design else taste
        school = 9.0 + np.digitize(0.4 * (z1 + z2) + latent, CUTS)
        experience = age - (school if "experience" in design else 12) - 7
        wage = RETURN * school + 0.02 * experience + 0.12 * latent + 0.22 * luck + noise
        data = panel.assign(z1=z1, z2=z2, school=school, experience=experience, y=wage)
        for control, term in (("Linear", "school"), ("Ordered", "ordered(school)")):
            formula = f"y ~ [{term} ~ z1 + z2] + experience | re(worker)"
            res = hm.model(formula, data, first_stage_controls="1" if "experience" in design else None).fit()
            targets = {"valid": NEVER} if control == "Ordered" and "skewed" in design else {}
            rows[f"{control} control{design}"] = Estimate.of(res, "school", RETURN, **targets)
            rows[f"Sargan, {control.lower()}{design}"] = Test(pvalue=res.overidentification.pvalue, **targets)
            if control == "Ordered":
                normality = res._record.tests["normality:school"]
                rows[f"Normality{design}"] = Test(pvalue=normality.pvalue, **targets)
    return rows
