import pickle

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdfe_models as hm
from hdfe_models.report.prose import labeller
from tests.fits import every_kind


def test_latex_passes_through_wherever_text_goes(small):
    res = hm.model("lnw ~ x + age + x:tenure | worker", small).fit()
    places = ["label", "outcome", "effect", "rename", "name", "group", "caption", "note", "title", "cell"]
    marked = {place: hm.latex(rf"$\beta_{{{place}}}$ \ref{{a_b}}", text=f"β-{place}") for place in places}
    table = hm.table(
        [res],
        labels={"x": marked["label"], "lnw": marked["outcome"], "worker": marked["effect"], "tenure": "50%"},
        rename={"age": marked["rename"]},
        names=[marked["name"]],
        groups={marked["group"]: 1},
        caption=marked["caption"],
        notes=["5% of " + marked["note"] + " & $x$"],
        extra_rows={marked["title"]: [marked["cell"]]},
    )
    source = pickle.loads(pickle.dumps(table)).as_latex()
    for place in places:
        assert rf"$\beta_{{{place}}}$ \ref{{a_b}}" in source
        assert all(f"β-{place}" in text for text in (table.as_text(), table.as_html(), table.as_csv()))
    assert r"\ref{a_b} $\times$ 50\%" in source
    assert r"5\% of $\beta_{note}$ \ref{a_b} \& \$x\$" in source
    axes = hm.plot_coefficients([res], labels={"x": marked["label"]})
    assert axes.get_yticklabels()[0].get_text() == "β-label"


def test_latex_has_a_plain_form_by_default():
    assert hm.latex(r"$\Delta \log w_{t-1}$, \emph{5\%}") == "Δ log w_(t-1), 5%"


@pytest.mark.parametrize("source", ["$\beta$", "$a \times b$", "$x", r"\emph{x", "5% of it", 3])
def test_broken_latex_is_refused(source):
    with pytest.raises(hm.HDFEError, match=r"raw string|unmatched|takes strings"):
        hm.latex(source)


LABELS = {"age": "Age", "lnw": "Log wage", "w": "Wage", "female": "Female", "tenure": "Tenure", "year": "Year"}
LABELS |= {"gdp": "GDP", "net pay": "Net pay", "np.log(size)": "Size", "C(educ)[T.2]": "College", "log": "Unused"}


@pytest.mark.parametrize(
    ("name", "prose"),
    [
        ("I(age ** 2)", "Age²"),
        ("I(age ** 3 / 100)", "Age³ / 100"),
        ("I((age - 40) ** 2)", "(Age − 40)²"),
        ("I(age - (tenure - 1))", "Age − (Tenure − 1)"),
        ("I(age / (tenure * w))", "Age / (Tenure × Wage)"),
        ("I((age >= 50) & (female == 1))", "Age ≥ 50 and Female = 1"),
        ("L(lnw)", "Log wage (t − 1)"),
        ("L(L(lnw), 2)", "Log wage (t − 3)"),
        ("F(lnw, 2)", "Log wage (t + 2)"),
        ("D(lnw)", "Δ Log wage"),
        ("D(lnw, 2)", "Δ₂ Log wage"),
        ("np.log(w)", "Log wage"),
        ("np.log(gdp)", "Log GDP"),
        ("np.log(w + 1)", "Log (Wage + 1)"),
        ("I(np.log(w) ** 2)", "(Log wage)²"),
        ("L(np.log(size))", "Size (t − 1)"),
        ("np.log(net pay)", "Log net pay"),
        ("Q('net pay')", "Net pay"),
        ("female:tenure", "Female × Tenure"),
        ("female[T.True]:x", "Female × x"),
        ("C(year, Treatment(2000))[T.2001.0]", "Year = 2001"),
        ("C(educ)[T.2.0]:age", "College × Age"),
        ("C(year, Treatment(-1))[T.0]", "Year = 0"),
        ("C(year, Treatment(-1))[T.0.0]", "Year = 0"),
        ("C(rel, Treatment(-1))[T.0]", "C(rel, Treatment(-1))[T.0]"),
        ("year::2001", "Year = 2001"),
        ("year::-1:female", "Year = −1 × Female"),
        ("wave::2.0:x", "wave::2:x"),
        ("job[tenure]", "job × Tenure"),
        ("C(other)[T.2.0]", "C(other)[T.2]"),
        ("other[T.2.05]", "other[T.2.05]"),
        ("I(x ** 2):log(z)", "I(x ** 2):log(z)"),
        ("odd [ name (", "odd [ name ("),
    ],
)
def test_labelled_terms_read_as_prose(name, prose):
    assert labeller(LABELS)(name) == prose


@given(st.text("age:[]()LI*2,. `", max_size=16))
def test_any_name_can_be_labelled(name):
    assert "age" in name or labeller({"age": "Age"})(name) in (name, name.replace(".0]", "]"))
    assert isinstance(labeller({"age": "Age"})(name), str)


def test_labels_reach_effects_and_tests():
    labels = {"school": "Schooling", "job": "Job", "worker": "Worker", "firm": "Firm"}
    rows = set(hm.table(every_kind(), labels=labels).as_frame().index)
    assert {"First-stage F (Schooling)", "First-stage normality (Schooling), p", "Var(Worker)"} <= rows
    assert {"Worker × Firm", "Job × x", "Control function for schooling"} <= rows


def test_stata_labels_are_passed_as_they_come(small, tmp_path):
    small[["lnw", "x", "age", "worker", "tenure"]].to_stata(
        tmp_path / "panel.dta", variable_labels={"x": "Training", "tenure": "Not in the model"}
    )
    with pd.read_stata(tmp_path / "panel.dta", iterator=True) as reader:
        df, labels = reader.read(), reader.variable_labels()
    res = hm.model("lnw ~ x + I(age**2) | worker", df).fit()
    for given_labels in (labels, labels | {"age": None, "lnw": float("nan")}, pd.Series(labels)):
        frame = hm.table([res], labels=given_labels, errors=None).as_frame()
        assert (frame.columns[0][0], *frame.index[:3]) == ("lnw", "Training", "I(age ** 2)", "worker")


def test_no_option_is_ignored_in_silence(small):
    res = hm.model("lnw ~ x + tenure | worker", small).fit()
    with pytest.warns(hm.HDFEWarning, match="rename has 'tenur'.*Did you mean 'tenure'"):
        hm.table([res], rename={"tenur": "Tenure"})
    with pytest.warns(hm.HDFEWarning, match="stats has 'sigma'"):
        hm.table([res], stats=["sigma"])
    with pytest.warns(hm.HDFEWarning, match="keep applies to tables of models"):
        hm.table([res.variance_decomposition()], keep="x")
    for options in ({"keep": "z"}, {"order": "z"}, {"indicate": {"Controls": "z"}}):
        with pytest.raises(hm.HDFEError, match="No coefficient matches 'z'"):
            hm.table([res], **options)
