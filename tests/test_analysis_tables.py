"""Tables and plots of variance and Gelbach decompositions."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import hdfe_models as hm
from hdfe_models.report.estimates import Estimate

LABELS = {"lnw": "Log wage", "worker": "Worker", "firm": "Plant", "x": "Training", "late": "After 2004"}


@cache
def fit(unit=1.0):
    df = hm.simulate(workers=600, firms=30, move=0.3)
    df = df.assign(lnw=unit * df.lnw, late=df.year > 2004)
    return hm.model("lnw ~ x + tenure | worker + firm", df, keep="leave_out").fit(cluster="firm")


@cache
def corrected():
    return fit().variance_decomposition("leave_out", errors=True, by="late")


def words(table):
    return " ".join(table.as_text().split())


def with_row_below(table, title):
    frame = table.as_frame()
    position = list(frame.index).index(title)
    return list(frame.iloc[position : position + 2, 0])


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text.replace("−", "-"))]


def test_a_decomposition_shows_the_errors_that_are_asked_for():
    parts = corrected()
    value, error = parts.cov.loc["firm", "firm"], parts.bse.loc["firm", "firm"]
    assert with_row_below(hm.table([parts], digits=4), "Var(firm)") == [f"{value:.4f}", f"({error:.4f})"]
    assert with_row_below(hm.table([parts], errors="t"), "Var(firm)")[1] == f"({value / error:.2f})"
    interval = with_row_below(hm.table([parts], errors="ci", alpha=0.1), "Corr(worker, firm)")[1]
    np.testing.assert_allclose(numbers(interval), parts.conf_int(0.1).loc["Corr(worker, firm)"], atol=5e-4)
    assert "" not in hm.table([parts], errors=None).as_frame().index
    assert "parentheses" not in words(hm.table([fit().variance_decomposition()]))
    low, high = parts.conf_int().loc["Var(firm)"]
    assert f"[{low:.4f}, {high:.4f}]" in words(parts.summary(errors="ci"))


def test_both_kinds_of_share_are_printed_and_defined():
    parts = corrected()
    assert "A share is Cov(lnw, part) / Var(lnw)" in words(hm.table([parts]))
    text = words(parts.summary(errors=None))
    assert "A variance share is Var(part) / Var(lnw)" in text
    for name, share in parts.variance_shares.items():
        assert re.search(rf"{re.escape(name)} \S+ \S+ {100 * share:.1f}%", text)


def test_slight_covariances_share_a_row_so_that_the_shares_still_sum_to_one():
    parts = fit().variance_decomposition(groups={"x": "x"}, observed={"worker": "female", "firm": "lnsales"})
    panel = words(parts.summary()).split("Variance share")[1].split("Total variance")[0]
    assert "Other covariances" in panel
    assert sum(float(share) for share in re.findall(r"(-?\d+\.\d)%", panel)) == pytest.approx(100, abs=0.5)
    shown = hm.table([parts]).as_frame().loc["Corr(worker, firm)"].iloc[0]
    assert shown == f"{parts.corr.loc['worker', 'firm']:.3f}"


def test_stats_chooses_the_sections():
    parts = corrected()
    table = hm.table([parts], stats=["variance_shares", "covariances"], errors=None)
    assert list(table.as_frame().iloc[:7, 0]) == [f"{100 * share:.1f}%" for share in parts.variance_shares]
    assert table.as_frame().loc["2 Cov(worker, firm)"].iloc[0] == f"{2 * parts.cov.loc['worker', 'firm']:.3f}"
    assert "A variance share is" in words(table)
    assert "A share is" not in words(table)
    with pytest.raises(hm.HDFEError, match="variance_shares"):
        hm.table([parts], stats="variance_share")


def test_only_corrected_shares_have_intervals_in_the_plot():
    parts = corrected()
    (lines,) = parts.plot(Figure().subplots()).collections
    intervals = parts.conf_int().loc[[f"Share of {name}" for name in parts.shares.index]]
    np.testing.assert_allclose([segment[:, 0] for segment in lines.get_segments()], 100 * intervals)


def test_labels_reach_into_every_title():
    parts = fit().variance_decomposition(observed={"worker": "female"}, by="late")
    for table in (parts.summary(labels=LABELS), hm.table([parts], labels=LABELS), parts.moments_table(labels=LABELS)):
        assert "Worker: observed" in words(table)
        assert not re.search(r"\b(lnw|worker|firm|late)\b", words(table))
    assert "Firms' share" in words(hm.table([parts], labels={"Share of firm": "Firms' share"}))


def test_a_label_keeps_its_mathematics_inside_a_title():
    labels = {"firm": hm.latex(r"$\psi_j$"), "lnw": hm.latex(r"$\log w$")}
    for table in (hm.table([corrected()], labels=labels), corrected().summary(labels=labels)):
        assert r"Var($\psi_j$)" in table.as_latex()
        assert r"Cov($\log w$, part)" in table.as_latex()


def test_completed_wages_are_called_latent():
    df = hm.simulate(workers=300, firms=10)
    res = hm.model("censored(lnw, upper=cap) ~ x | firm", df).fit("tobit")
    parts = res.variance_decomposition(imputations=2)
    assert "latent lnw" in parts.plot(Figure().subplots()).get_xlabel()
    assert "latent lnw" in res.plot_profile("x", ax=Figure().subplots()).get_ylabel()
    assert "Variance decomposition of latent lnw" in words(parts.summary())
    text = words(hm.table([parts, hm.model("lnw ~ x | firm", df).fit().variance_decomposition()]))
    assert re.findall(r"A share is Cov\((\w+)", text) == ["outcome"]


def test_groups_are_columns_under_their_variable():
    frame = hm.table(corrected().by_group, labels=LABELS).as_frame()
    assert list(frame.columns) == [("Log wage", "After 2004", "False"), ("Log wage", "After 2004", "True")]
    assert list(frame.loc["Observations"]) == [f"{parts.nobs:,}" for parts in corrected().by_group.values()]


def test_a_note_names_the_columns_that_it_concerns():
    text = words(hm.table({"Plain": fit().variance_decomposition(), "KSS": corrected()}))
    assert "KSS: Each match is left out" in text


def test_rounding_noise_prints_as_zero():
    df = hm.simulate(workers=1500, firms=20, years=2, move=0.3, gaps=0)  # balanced, so Cov(worker, year) is zero
    parts = hm.model("lnw ~ 1 | worker + firm + year", df, keep="leave_out").fit().variance_decomposition("leave_out")
    assert re.search(r"2 Cov\(worker, year\) 0.0000 0.0000 0.0%", words(parts.summary()))
    assert not re.search(r"\de-\d", words(parts.summary()) + words(hm.table([parts])))


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e4])
def test_variances_keep_their_digits_in_any_unit(unit):
    parts = fit(unit).variance_decomposition()
    shown = hm.table([parts]).as_frame().loc["Var(firm)"].iloc[0]
    assert float(shown.replace(",", "")) == pytest.approx(parts.cov.loc["firm", "firm"], rel=0.03)


@given(st.floats(-1, 1), st.floats(1e-4, 1), st.integers(-4, 4), st.integers(0, 5))
def test_an_estimate_and_its_error_have_the_same_decimals(value, error, power, digits):
    estimate = Estimate(value=value * 10**power, error=error * 10**power, scale=10.0**power)
    above, below = estimate.texts(estimate.decimals(digits), "se")
    assert len(above.partition(".")[2]) == len(below.strip("()").partition(".")[2])


def test_gelbach_has_errors_labels_and_shares():
    parts = hm.model("lnw ~ x + tenure | worker + firm", hm.simulate(), keep="connected").fit().gelbach("lnw ~ x")
    value, error = parts.contributions.loc["x", "firm"], parts.bse.loc["x", "firm"]
    for table in (hm.table([parts], labels=LABELS, digits=4), parts.summary(labels=LABELS)):
        above, below = with_row_below(table, "Plant")
        np.testing.assert_allclose(numbers(above + below), [value, error], atol=5e-5)
        assert len(above) + 2 == len(below)
        assert with_row_below(table, "Share of Worker")[1] == f"{100 * value / parts.change['x']:.1f}%"
        assert all(text in words(table) for text in ("Training", "clustered by Worker and Plant", "over the change"))
    assert numbers(with_row_below(parts.summary(errors="t"), "firm")[1]) == [round(value / error, 2)]
    assert "parentheses" not in words(parts.summary(errors=None))


def test_gelbach_gives_no_shares_of_a_change_that_may_be_zero():
    df = hm.simulate(workers=600, firms=30)
    df["noise"] = np.random.default_rng(0).normal(size=len(df))
    parts = hm.model("lnw ~ noise | worker + firm", df, keep="connected").fit().gelbach("lnw ~ noise")
    assert abs(parts.change["noise"]) < 1.96 * parts.change_bse["noise"]
    assert "Share of" not in words(parts.summary())
    assert "Shares are left out" in words(parts.summary())
