"""The gallery, compiled."""

import os
import re
import shutil
import subprocess
from collections import Counter

import docx
import pytest
import typst
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_models as hm
from hdfe_models.report import layout
from hdfe_models.report.grid import Grid
from hdfe_models.report.numbers import Number
from tests import gallery
from tests.fits import HOSTILE, every_kind

needs_tools = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")) and not os.environ.get("CI"),
    reason="needs pdflatex and pdftotext",
)
TOO_LARGE = re.compile(r"Overfull \\[hv]box.*|Float too large.*")


def pdf_text(path, *options):
    return subprocess.run(["pdftotext", *options, path, "-"], capture_output=True, check=True).stdout.decode()


def pdf_words(path):
    """Each word with its left and right edge in points."""
    boxes = re.findall(r'xMin="(\S+)" \S+ xMax="(\S+)" \S+>(.*)</word>', pdf_text(path, "-bbox"))
    return [(word, float(left), float(right)) for left, right, word in boxes]


@needs_tools
@pytest.mark.parametrize(
    ("options", "packages", "paper"),
    [
        ({}, "booktabs", "letterpaper"),
        ({}, "booktabs", "a4paper"),
        ({"landscape": True}, "booktabs,pdflscape", "a4paper"),
        ({"longtable": True}, "booktabs,longtable", "a4paper"),
    ],
)
def test_the_gallery_fits_its_pages(options, packages, paper, tmp_path):
    source = gallery.in_latex(**options)
    assert not TOO_LARGE.findall(gallery.compile_latex(source, tmp_path, packages, paper))
    assert set(re.findall(r"% Needs \\usepackage\{(.*)\}", source)) == {packages} - {"booktabs"}
    assert r"\scriptsize" not in source


@needs_tools
def test_fragments_fit_the_line(tmp_path):
    names = ("ordinary", "intervals", "single", "summary")
    source = "\\clearpage\n".join(gallery.tables()[name].as_latex(fragment=True) for name in names)
    assert not TOO_LARGE.findall(gallery.compile_latex(source, tmp_path, paper="a4paper"))


def compiled(table, engine, folder, **options):
    if engine == "latex":
        gallery.compile_latex(table.as_latex(**options), folder, "booktabs,longtable")
    else:
        (folder / "gallery.pdf").write_bytes(typst.compile(("#set text(size: 12pt)\n" + table.as_typst()).encode()))
    return folder / "gallery.pdf"


@needs_tools
@pytest.mark.parametrize("engine", ["latex", "typst"])
def test_decimal_points_line_up_in_print(engine, tmp_path):
    words = pdf_words(compiled(gallery.tables()["single"], engine, tmp_path))
    # Estimates with no sign start one digit before the point, whatever their decimals and stars.
    starts = [left for word, left, _ in words if re.fullmatch(r"0\.\d{3,}[*∗]*", word)]
    errors = [left for word, left, _ in words if re.match(r"\(0\.\d+", word)]
    negatives = [left for word, left, _ in words if word.startswith("−0.")]
    assert (len(starts), len(errors), len(negatives)) == (2, 4, 2)
    assert all(max(edges) - min(edges) < 0.05 for edges in (starts, errors, negatives))
    assert 3 < starts[0] - errors[0] < 5 < starts[0] - negatives[0] < 10  # a parenthesis, and a minus sign


@needs_tools
@pytest.mark.parametrize(("engine", "options"), [("latex", {}), ("latex", {"longtable": True}), ("typst", {})])
def test_a_long_table_repeats_its_header_and_loses_no_row(engine, options, tmp_path):
    table = gallery.tables()["long"]
    pages = pdf_text(compiled(table, engine, tmp_path, **options), "-layout").split("\f")[:-1]
    assert len(pages) > 2
    assert all("Log wage" in page and "(2)" in page for page in pages)
    assert re.findall(r"Firm = \d+", "".join(pages)) == [name for name in table.as_frame().index if "=" in name]
    assert ["Standard errors" in page for page in pages] == [False] * (len(pages) - 1) + [True]


@needs_tools
def test_the_typst_gallery_stays_within_the_margins(tmp_path):
    (tmp_path / "gallery.pdf").write_bytes(typst.compile(gallery.in_typst().encode()))
    words = pdf_words(tmp_path / "gallery.pdf")
    assert min(left for _, left, _ in words) > 71
    assert max(right for *_, right in words) < 595.3 - 70
    assert typst.compile(gallery.in_typst(landscape=True).encode()).startswith(b"%PDF")


@needs_tools
def test_text_stays_text_in_typst(tmp_path):
    markup = '#panic("x") *a* _b_ $c$ @d <e> // f \\ "g'
    table = hm.table([every_kind()["cmd"]], names=[HOSTILE], caption=markup, label="tab:a b", notes=markup)
    table.save(tmp_path / "table.typ")
    (tmp_path / "main.typ").write_text('#include "table.typ"\nSee @tab:a-b')
    (tmp_path / "main.pdf").write_bytes(typst.compile(tmp_path / "main.typ"))
    printed = " ".join(pdf_text(tmp_path / "main.pdf").split())
    assert printed.count(markup) == 2
    assert "See Table 1" in printed


def test_word_has_the_cells_on_decimal_tabs(tmp_path):
    table = gallery.tables()["ordinary"]
    table.save(tmp_path / "table.docx")
    document, frame = docx.Document(tmp_path / "table.docx"), table.as_frame()
    (written,), headers = document.tables, frame.columns.nlevels
    cells = [[cell.text.replace("−", "-") for cell in row.cells[1:]] for row in written.rows[headers:]]
    assert cells == frame.to_numpy().tolist()
    assert [bool(row._tr.xpath("w:trPr/w:tblHeader")) for row in written.rows].count(True) == headers
    stops = {cell.paragraphs[0].paragraph_format.tab_stops[0].position for cell in written.column_cells(1)[3:9]}
    assert len(stops) == 1
    assert sum(column.width.inches for column in written.columns) == pytest.approx(6.5, abs=0.01)
    assert [paragraph.text for paragraph in document.paragraphs][::3] == [
        "Training and wages",
        "Estimates of w = xβ + θ + ψ.",
    ]


def test_word_adds_to_a_document_and_turns_its_pages():
    document = None
    for name in ("panels", "summary", "twelve"):
        document = gallery.tables()[name].as_docx(document=document, landscape=True)
    assert len(document.tables) == 1 + 4 + 2
    assert document.sections[0].page_width > document.sections[0].page_height
    assert document.tables[0].rows[2].cells[3].text == "Panel A: Men"


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.integers(1, 40), st.text("ab W_-", max_size=90), st.integers(1, 7), st.booleans())
def test_any_grid_fits_the_page_with_every_number_once(columns, estimates, label, decimals, intervals):
    rows = []
    for row in range(estimates):
        texts = [f"{100 * row + column:.{decimals}f}" for column in range(columns)]
        rows.append(["x" + label, *(Number(text, "***") for text in texts)])
        rows.append(["", *(Number(f"[-{text}, {text}]" if intervals else f"({text})") for text in texts)])
    grid = Grid([[("", 1), (label, columns)]], [rows], "l" + "c" * columns)
    fitted = layout.fit([grid], [label], layout.PORTRAIT)
    blocks = [block for page in layout.paginate(fitted, "", [label], layout.PORTRAIT) for block in page]
    assert all(block.width * fitted.size < layout.PORTRAIT.width + 1e-6 for block in blocks)
    starred = [cell for block in blocks for row in block.grid.rows for cell in row if getattr(cell, "stars", "")]
    assert Counter(starred) == Counter(cell for row in rows[::2] for cell in row[1:])
    assert all(block.grid.rows[0][0] for block in blocks)  # no page starts with an error
