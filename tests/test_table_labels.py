import pickle

import pytest

import hdfe_models as hm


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
