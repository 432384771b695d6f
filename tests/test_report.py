import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from html.parser import HTMLParser

import matplotlib
import numpy as np
import openpyxl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib.summary2 import summary_col

import hdfe_models as hm
from hdfe_models.report.numbers import decimal
from tests.fits import HOSTILE, every_kind

matplotlib.use("Agg")


@pytest.fixture
def fits(small):
    return [
        smf.ols("lnw ~ x + C(educ)", small).fit(),
        hm.model("lnw ~ x + tenure + x:age | worker + firm", small).fit(cluster="worker"),
        hm.model("lnw ~ x + C(educ) | re(worker) + firm", small).fit(),
    ]


def test_table_shows_each_models_own_rows(fits):
    frame = hm.table(fits).as_frame()
    estimates, errors = (frame.iloc[list(frame.index).index("x") + below].tolist() for below in (0, 1))
    assert errors == [f"({decimal(res.bse['x'])})" for res in fits]
    for res, estimate, error in zip(fits, estimates, errors, strict=True):
        stars = "*" * int((res.pvalues["x"] < np.array([0.1, 0.05, 0.01])).sum())
        assert estimate == f"{res.params['x']:.{len(error) - len('(0.)')}f}{stars}"
    assert frame.loc["worker"].tolist() == ["", "Fixed", "Random"]
    assert frame.iloc[list(frame.index).index("worker") + 1].tolist() == ["", "90", "90"]
    assert frame.loc["Standard errors"].tolist() == ["non-robust", "by worker", "non-robust"]
    assert frame.loc["Var(worker)"].tolist() == ["", "", decimal(fits[2].variance_components["worker"])]
    everything = hm.table(every_kind()).as_frame().index
    assert {"Within R²", "Censored share", "First-stage F (school)", "Bias correction", "σ"} <= set(everything)


def test_choosing_and_naming_rows(fits):
    def rows(**keywords):
        frame = hm.table(fits, errors=None, stats=[], **keywords).as_frame()
        return list(frame.index[: list(frame.index).index("worker")])

    assert rows(keep=["tenure", "C(educ)"]) == ["tenure", "C(educ)[T.1]", "C(educ)[T.2]"]
    assert rows(drop=["C(*", re.compile("^Inter")], order="tenure") == ["tenure", "x", "x:age"]
    assert rows(keep=["x*", "C(educ)[T.1]"], labels={"x": "Skill", "educ": "School"}) == [
        "Skill",
        "Skill × age",
        "School = 1",
    ]
    assert rows(keep=["Intercept", "tenure"], rename={"Intercept": "Shared", "tenure": "Shared"}) == ["Shared"]
    with pytest.raises(hm.HDFEError, match="Did you mean 'tenure'"):
        rows(keep="tenur")


def test_layout_options(fits, tmp_path):
    table = hm.table(
        fits,
        groups={"Pooled": 1, "Panel": 2},
        errors="ci",
        alpha=0.1,
        stars=False,
        caption="Wages",
        label="tab:w",
        notes="Mine.",
    )
    latex, (low, high) = table.as_latex(tmp_path / "t.tex"), fits[0].conf_int(0.1).loc["x"]
    assert (tmp_path / "t.tex").read_text(encoding="utf-8") == latex
    assert all(part in latex for part in (r"\begin{table}", r"\label{tab:w}", r"\cmidrule(lr){3-4}", "Mine."))
    assert f"[{decimal(low)}, {decimal(high)}]" in table.as_text()
    assert "*" not in table.as_text()
    assert table.as_latex(fragment=True).startswith(r"\begin{tabular}")
    assert len({line.count("|") for line in table.as_markdown().splitlines() if line.startswith("|")}) == 1
    with pytest.raises(hm.HDFEError, match="cover the 3 columns"):
        hm.table(fits, groups={"Pooled": 1})


@given(st.floats(1e-300, 1e300), st.sampled_from([-1, 1]))
def test_numbers_keep_two_significant_digits(size, sign):
    assert float(decimal(sign * size).replace(",", "")) == pytest.approx(sign * size, rel=0.05)


@pytest.fixture
def hostile_tables(small):
    df = small.rename(columns={"x": HOSTILE, "firm": "=firm_" + HOSTILE, "lnw": "*" + HOSTILE})
    res = hm.model(f"`*{HOSTILE}` ~ `{HOSTILE}` + I(age / 1e9) | worker + `=firm_{HOSTILE}`", df, keep="leave_out").fit(
        cluster="worker"
    )
    parts = res.variance_decomposition(groups={HOSTILE: HOSTILE}, by="female")
    options = {"caption": HOSTILE, "label": HOSTILE, "notes": "=" + HOSTILE, "extra_rows": {"@" + HOSTILE: [HOSTILE]}}
    return [
        hm.table({HOSTILE: res}, groups=[HOSTILE], **options),
        res.summary(),
        parts.summary(),
        parts.moments_table(),
        hm.table([parts, res.variance_decomposition("leave_out")]),
        res.gelbach(f"`*{HOSTILE}` ~ `{HOSTILE}`").summary(),
        hm.mobility(small).summary(),
        *(hm.table(every_kind(), errors=errors, labels={"x": HOSTILE}) for errors in ("se", "ci")),
        *(own.summary() for own in every_kind().values()),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex") and not os.environ.get("CI"), reason="needs pdflatex")
def test_hostile_labels_compile(hostile_tables, tmp_path):
    body = "\n\\clearpage\n".join(table.as_latex() for table in hostile_tables)
    (tmp_path / "tables.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stdout[-1500:]
    assert r"{[}a\_b] 5\% \#1 \& x\textasciicircum{}2" in body


def test_hostile_labels_stay_text(hostile_tables, tmp_path):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    for table in hostile_tables:
        parser.feed(table.as_html())
        assert "<script" not in table.as_markdown()
        assert not re.search(r'(^|,)"?[=@]', table.as_csv(), re.MULTILINE)
    assert "script" not in tags
    assert HOSTILE in texts
    hostile_tables[0].save(tmp_path / "table.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert "=" + HOSTILE in [cell.value for cell in cells]


def test_other_table_packages():
    import maketables
    from stargazer.stargazer import Stargazer

    results = [every_kind()[name] for name in ("cmd", "fils", "random", "fixed")]
    text = summary_col(results).as_text()
    assert all(part in text for part in ("worker FE", "worker RE", f"{results[1].params['x']:.4f}"))
    assert f"{results[2].params['school']:.3f}" in Stargazer(results).render_latex()
    rows = maketables.ETable(results).df.index.get_level_values(-1)
    assert {"x", "worker", "firm", "re(worker)", "year"} <= set(rows)


def test_plots_draw_the_numbers(medium):
    from matplotlib import pyplot

    res = hm.model("lnw ~ x + tenure | worker + firm", medium, keep="connected", panel=("worker", "year")).fit()
    parts, gelbach, fils = res.variance_decomposition(), res.gelbach("lnw ~ x"), every_kind()["fils"]
    axes = [
        hm.plot_coefficients({"_$a": res, "$b$": fils}, labels={"x": r"$\nothing$"}),
        parts.plot(),
        gelbach.plot(),
        res.plot_sorting(5),
        res.plot_movers(),
        hm.mobility(medium).plot(),
        fils.plot_trace("x"),
    ]
    for ax in axes:
        ax.figure.canvas.draw()
    np.testing.assert_allclose(axes[0].lines[0].get_xdata().astype(float), res.params)
    np.testing.assert_allclose([bar.get_width() for bar in axes[1].patches], 100 * parts.shares, atol=0.05)
    np.testing.assert_allclose([bar.get_width() for bar in axes[2].patches], gelbach.contributions.loc["x"])
    np.testing.assert_allclose(axes[3].collections[0].get_array().sum(axis=1), 20, atol=0.1)
    paths = {line.get_label(): line.get_ydata() for line in axes[4].lines}
    assert paths["1 to 4"][2] - paths["1 to 4"][1] > 0.3 < paths["4 to 1"][1] - paths["4 to 1"][2]
    assert axes[5].lines[0].get_ydata()[-1] == pytest.approx(100)
    np.testing.assert_allclose(axes[6].lines[0].get_ydata(), fils.trace["x"])
    pyplot.close("all")


def test_progress_shows_only_on_request(small, capsys):
    model = hm.model("censored(lnw, upper=cap) ~ x | job", small)
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit(progress=True)
    assert "FILS" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.filterwarnings("ignore:.*Much bias remains")
def test_long_work_can_be_interrupted(medium, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    res = hm.model("lnw ~ L(lnw) | worker + firm", medium, panel=("worker", "year"), singletons="keep").fit()
    expected = res.bias_correct("bootstrap", draws=8).params
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        res.bias_correct("bootstrap", draws=10**6)
    assert res.bias_correct("bootstrap", draws=8).params.equals(expected)
