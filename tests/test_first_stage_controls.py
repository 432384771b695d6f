"""The terms and the diagnostics of a control function's first stage."""

import numpy as np
import pandas as pd
import pytest

import hdfe_models as hm

FORMULA = "y ~ [ordered(school) ~ z1 + z2] + experience | re(worker)"


def schooling(workers=10_000, strength=0.3, skewed=False):
    rng = np.random.default_rng(0)
    z1, z2, ability, taste = rng.normal(size=(4, workers))
    taste = rng.exponential(size=workers) - 1 if skewed else taste
    school = 9.0 + np.digitize(strength * (z1 + z2) + 0.5 * ability + 0.87 * taste, [-1.2, -0.7, -0.2, 0.3, 0.8, 1.3])
    worker = np.repeat(np.arange(workers), 4)
    df = pd.DataFrame({"worker": worker, "school": school[worker], "z1": z1[worker], "z2": z2[worker]})
    df["experience"] = rng.normal(35, 4, workers)[worker] + df.index % 4 - df.school - 7
    df["y"] = 0.06 * df.school + 0.02 * df.experience + 0.25 * ability[worker] + rng.normal(0, 0.15, len(df))
    return df


def text(res):
    return " ".join(str(res.summary()).split())


def test_potential_experience_can_stay_out_and_the_default_says_so():
    df = schooling()
    res = hm.model(FORMULA, df, first_stage_controls="1").fit()
    assert abs(res.params["school"] - 0.06) < 3 * res.bse["school"]
    assert "has z1, z2." in text(res)
    assert "mean(experience) looks like a function of school" in text(hm.model(FORMULA, df).fit())


def test_rows_with_a_missing_control_leave():
    df = schooling(1000).assign(cohort=lambda df: (df.worker % 3).where(df.worker >= 10))
    res = hm.model(FORMULA, df, first_stage_controls="C(cohort)").fit()
    complete = hm.model(FORMULA, df.dropna(), first_stage_controls="C(cohort)").fit()
    assert res.nobs == 3960
    np.testing.assert_allclose(res.params, complete.params)
    np.testing.assert_allclose(res.predict(df.drop(columns="cohort").tail()), complete.predict(df.tail()))


def test_weak_and_skewed_first_stages_warn():
    with pytest.warns(UserWarning, match="weak"):
        hm.model(FORMULA, schooling(1000, strength=0.02), first_stage_controls="1").fit()
    with pytest.warns(UserWarning, match="normality"):
        hm.model(FORMULA, schooling(skewed=True), first_stage_controls="1").fit()


@pytest.mark.parametrize("controls", ["z1", "school", "1 | worker", ["z1"]])
def test_bad_controls_are_refused(controls):
    with pytest.raises((ValueError, TypeError), match="first_stage_controls"):
        hm.model(FORMULA, schooling(200), first_stage_controls=controls).fit()
