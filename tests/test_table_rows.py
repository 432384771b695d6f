"""What a regression table says, and how its plain formats print it."""

import csv
import io
import re
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import hdfe_models as hm
from hdfe_models.report.numbers import alike
from tests.fits import FIXTURES, every_kind


def value(cell):
    return float(cell.strip("()*").replace(",", ""))


@given(st.floats(-12, 12), st.floats(-5, 3), st.sampled_from([-1, 1]))
def test_an_estimate_and_its_error_share_their_decimals(power, ratio, sign):
    estimate, error = sign * 10**power, 10 ** (power + ratio)
    texts = alike([estimate, error], error)
    assert len({re.sub(r"\d", "0", text.partition(".")[2]) for text in texts}) == 1
    assert value(texts[1]) == pytest.approx(error, rel=0.051)
    assert abs(value(texts[0]) - estimate) < 0.051 * error


def test_decimal_points_line_up_in_text(small):
    res = hm.model("lnw ~ I(x / 1000) + tenure + I(age**2) | firm", small).fit()
    body = hm.table([res], stats=["rsquared"]).as_text().split("=\n")[1]
    points = [match.start() for line in body.splitlines() for match in re.finditer(r"(?<=\d)\.", line)]
    assert points == [points[0]] * 7


def test_hidden_dummies_count_under_any_coding_and_a_trend_does_not(small):
    formulas = ["x + C(year, Treatment(2002))", "x + C(year)", "x + i(year)", "x | year", "x + year", "x"]
    fits = [hm.model(f"lnw ~ {formula}", small).fit() for formula in formulas]
    expected = ["Yes"] * 4 + ["No"] * 2
    assert hm.table(fits, keep="x").as_frame().loc["year dummies"].tolist() == expected
    assert hm.table(fits[::-1], keep="x").as_frame().loc["year dummies"].tolist() == expected[::-1]


def test_several_controls_count_when_all_are_absorbed(small):
    fits = [hm.model(f"lnw ~ x {rest}", small).fit() for rest in ("+ C(educ) + C(year)", "| educ + year", "| firm")]
    frame = hm.table(fits, indicate={"Controls": ["C(educ)", "C(year)"]}).as_frame()
    assert frame.loc["Controls"].tolist() == ["Yes", "Yes", "No"]


def test_a_pair_of_parts_has_one_row_whatever_the_order_of_the_effects(small):
    fits = [
        hm.model(f"lnw ~ x | {effects}", small, keep="connected").fit()
        for effects in ("worker + firm", "firm + worker")
    ]
    stats = ["covariances", "variance_shares", "correlations"]
    frame = hm.table([res.variance_decomposition() for res in fits], stats=stats).as_frame()
    assert {"Corr(worker, firm)", "2 Cov(worker, firm) / total"} <= set(frame.index)
    assert frame.iloc[:, 0].tolist() == frame.iloc[:, 1].tolist()


def test_hidden_dummies_get_a_row(small):
    formulas = ["x", "x + age + C(year)", "x + C(educ) | year"]
    fits = [hm.model(f"lnw ~ {formula}", small).fit() for formula in formulas]
    frame = hm.table(fits, keep="x", labels={"year": "Year"}).as_frame()
    assert frame.loc["Year dummies"].tolist() == ["No", "Yes", "Yes"]
    assert frame.loc["educ dummies"].tolist() == ["No", "No", "Yes"]
    frame = hm.table(fits, indicate={"Controls": ["age", "C(educ)"]}, drop="C(year)[T.2002]").as_frame()
    assert frame.loc["Controls"].tolist() == ["No", "Yes", "Yes"]
    assert not any(name == "age" or "educ" in name or "dummies" in name for name in frame.index)
    assert "dummies" not in hm.table(fits, keep="x", indicate=False).as_text()


def test_panels_share_columns_and_say_common_things_once(small):
    panels = {
        outcome: {name: hm.model(f"{outcome} ~ x | {name}", small).fit() for name in ("worker", "firm")}
        for outcome in ("lnw", "tenure")
    }
    frame = hm.table(panels, stats=["nobs"], errors=None, extra_rows={"Sample": ["All", "All"]}).as_frame()
    each, foot = ["Outcome", "x", "Observations"], ["worker", "\u2003Levels", "firm", "\u2003Levels", "Sample"]
    assert list(frame.index) == ["Panel A: lnw", *each, "Panel B: tenure", *each, *foot]
    assert list(frame.columns) == [("worker", "(1)"), ("firm", "(2)")]
    expected = [[res.params["x"] for res in panel.values()] for panel in panels.values()]
    np.testing.assert_allclose(frame.loc["x"].map(value), expected, atol=5e-4)
    with pytest.raises(hm.HDFEError, match="Panels share their columns"):
        hm.table({"A": list(panels["lnw"].values()), "B": [panels["tenure"]["firm"]]})


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        ("lnw ~ x | worker + firm", {"weights": "age"}, None),
        ("lnw ~ 0 + x", {"freq_weights": "times"}, None),
        ("lnw ~ x | worker + firm", {"subset": "age > 30"}, "cmd"),
        ("lnw ~ x + [school ~ father] | firm", {"weights": "age"}, None),
        ("lnw ~ x | re(worker)", {}, None),
        ("poisson(np.exp(lnw)) ~ x | firm", {"weights": "age"}, None),
        ("censored(lnw, upper=cap) ~ x | job", {}, "fils"),
        ("censored(lnw, upper=cap) ~ x | job", {}, "tobit"),
    ],
)
def test_the_outcomes_mean_and_the_weights_survive_saving(small, formula, options, method, tmp_path):
    df = small.assign(times=1 + small.worker % 3)
    res = hm.model(formula, df, **options).fit(*filter(None, [method]))
    res.save(tmp_path / "fit.hdfe")
    frame = hm.table([hm.load(tmp_path / "fit.hdfe")], stats=["outcome_mean"], digits=7).as_frame().iloc[:, 0]
    rows, column = df.loc[res.resid.index], options.get("weights", options.get("freq_weights"))
    outcome = np.exp(rows.lnw) if formula.startswith("poisson") else rows.lnw
    assert value(frame["Mean of outcome"]) == pytest.approx(np.average(outcome, weights=rows.get(column)), abs=1e-6)
    assert frame.get("Weights") == {"age": "age", "times": "times (frequency)"}.get(column)


def test_a_corrected_fit_keeps_its_outcomes_mean():
    res = every_kind()["corrected"]
    cells = hm.table([res], stats=["outcome_mean"], digits=7).as_frame().iloc[:, 0]
    assert value(cells["Mean of outcome"]) == pytest.approx((res.fittedvalues + res.resid).mean(), abs=1e-6)


def test_a_weighted_column_is_marked(small):
    fits = [hm.model("lnw ~ x", small, weights=weights).fit() for weights in (None, "age", small.age)]
    fits.append(smf.wls("lnw ~ x", small, weights=small.age).fit())
    frame = hm.table(fits, labels={"age": "Age"}, stats=["outcome_mean"]).as_frame()
    assert frame.loc["Weights"].tolist()[:2] == ["None", "Age"]
    assert "None" not in frame.loc["Weights"].tolist()[2:]
    assert len(set(frame.loc["Mean of outcome"].iloc[1:])) == 1


def test_old_files_have_no_mean_but_still_tabulate():
    old = hm.load(FIXTURES / "version1" / "fixed.hdfe")
    frame = hm.table([old, every_kind()["fixed"]], stats=["outcome_mean", "aic"]).as_frame()
    assert [bool(cell) for cell in frame.loc["Mean of outcome"]] == [False, True]
    assert value(frame.loc["AIC"].iloc[0]) == pytest.approx(old.aic, abs=0.051)


def test_information_criteria_are_the_results_own(small):
    fits = [every_kind()[name] for name in ("fixed", "tobit", "random")] + [smf.ols("lnw ~ x", small).fit()]
    frame = hm.table(fits, stats=["aic", "bic"]).as_frame().loc[["AIC", "BIC"]].map(value)
    np.testing.assert_allclose(frame.T, [[res.aic, res.bic] for res in fits], atol=0.051)


@pytest.mark.parametrize("model", ["mixedlm", "rlm", "phreg", "glm", "quantreg", "poisson"])
def test_statsmodels_results_show_their_own_numbers(small, model):
    df = small.assign(k=small.job % 3 + 1)
    outcome, options = ("lnw", {"groups": df.worker}) if model == "mixedlm" else ("k", {})
    res = getattr(smf, model)(f"{outcome} ~ x", df, **options).fit(**({"disp": 0} if model == "poisson" else {}))
    cells = hm.table([res], keep="x", digits=6).as_frame().iloc[:, 0]
    position = list(res.model.exog_names).index("x")
    expected = [np.asarray(values)[position] for values in (res.params, res.bse)]
    assert [value(cell) for cell in cells.iloc[:2]] == pytest.approx(expected, abs=1e-6)
    assert value(cells["Observations"]) == len(df)
    if model == "mixedlm":
        variances = [value(cells[f"Var({name})"]) for name in ("Group", "residual")]
        assert variances == pytest.approx([res.cov_re.iloc[0, 0], res.scale], abs=1e-6)


def test_several_equations_are_refused(small):
    with pytest.raises(hm.HDFEError, match="MNLogit has several equations"):
        hm.table([smf.mnlogit("educ ~ x", small).fit(disp=0)])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_text_prints_on_a_narrow_console(encoding, monkeypatch, tmp_path):
    table = hm.table([every_kind()[name] for name in ("fils", "corrected")], labels={"lnw": "Győr β", "x": "中"})
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(table, every_kind()["random"], flush=True)
    lines = console.buffer.getvalue().decode(encoding).splitlines()
    rows = [line for line in lines if line.startswith(("sigma ", "(U+4E2D) ", "Observations"))]
    assert len({row.index(".") for row in rows[:3] if "." in row}) == 1
    assert any(line.startswith("Gyor beta (t - 1)") for line in lines)
    assert "Győr β (t − 1)" in table.as_text(tmp_path / "table.txt")


@pytest.mark.parametrize("note", ["1. First", "2) b", "- dash", "+ plus", "---", "===", "    code", "> q", "# h", "1."])
def test_a_markdown_note_stays_text(note):
    tokens = MarkdownIt().parse(hm.table([every_kind()["cmd"]], notes=[note]).as_markdown())
    assert [token.type for token in tokens[-3:]] == ["paragraph_open", "inline", "paragraph_close"]
    assert "".join(child.content for child in tokens[-2].children) == note.strip()


def test_csv_quotes_what_a_spreadsheet_would_split():
    names = ["a;=1+1", 'b,"c"']
    text = hm.table([every_kind()["cmd"]] * 2, names=names).as_csv()
    assert '"a;=1+1"' in text
    assert ["", *names] in list(csv.reader(io.StringIO(text)))
