"""What a table for a paper holds, and how it and the figures come out in print."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import ignore_guards, recorded, refuses

import netformula as nf

pytestmark = ignore_guards
SURVEY = nf.datasets.households(700)
LONG = "X + nbr_mean(X) + C(district) + female"


def fit(text, **options):
    return nf.fit(f"D ~ Bernoulli(0.5); {text}", SURVEY.data, SURVEY.network, **options)


@pytest.fixture(scope="module")
def fits():
    return [fit("I(-90 * Y) ~ 1 | exposure=D"), fit(f"Y ~ {LONG} | exposure=D, subset=X > 0")]


def records(table):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}


def test_a_table_says_what_each_column_is(fits):
    table = nf.table(fits, digits=2)
    rows, control = records(table), SURVEY.data.query("D == 0")
    means = -90 * control["Y"].mean(), control.query("X > 0")["Y"].mean()
    assert rows["Mean at reference level"] == [f"{mean:.2f}" for mean in means]
    assert rows["Adjusted for"] == ["Nothing", LONG] and f"(a) {LONG}." in table
    assert rows["Subset"] == ["All units", "X > 0"] and "Design: D ~ Bernoulli(0.5)." in table
    assert rows["Degrees of freedom"] == [f"{one.df.item():.0f}" for one in fits]
    assert "(the default)" in table and "Hajek: normalised" in table


def test_rows_groups_and_notes(fits):
    rows = {"Controls": [False, np.True_], "Villages": [20, 1200], "Design": "a lottery"}
    table = nf.table(fits, rows=rows | {"Bandwidth": None}, groups={"Both": 2}, notes="Mine.")
    found = records(table)
    assert found[""] == ["Both: (1)", "Both: (2)"] and "Bandwidth" not in found
    assert (found["Controls"], found["Villages"]) == (["No", "Yes"], ["20", "1200"])
    assert "Design: a lottery." in table and "Mine." in table
    assert r"\multicolumn{2}{c}{Both}" in table.as_latex() and 'colspan="2"' in table.as_html()
    assert list(found).index("Villages") < list(found).index("Units")
    with refuses("Did you mean `Bandwidth`"):
        nf.table(fits, rows={"Bandwith": None})
    with refuses("list of 2 values"):
        nf.table(fits, rows={"Controls": [1]})
    with refuses("cover the table's 2 columns"):
        nf.table(fits, groups={"Both": 3})


def test_outcomes_become_columns_with_all_that_belongs_to_them():
    result = fit("cbind(savings, income) ~ X | exposure=D, by=female")
    rows = records(nf.table([result], digits=3, bounds=True, pvalues="holm"))
    assert rows[""] == ["savings", "income"]
    for name, wanted in {
        "[female=1]": result.params.iloc[1::2],
        "[female=1] (adjusted p)": result.adjusted_pvalues("holm").iloc[1::2],
        "[female=0] (upper bound)": result.bounds()["high"].iloc[::2],
        "[female=1 - female=0] (SE)": result.differences()["se"],
    }.items():
        assert rows[f"D, 1 vs 0 {name}"] == [f"{value:z.3f}" for value in wanted]
    assert rows["Units"] == [str(SURVEY.data[name].count()) for name in rows[""]]


def test_take_up_has_its_interval_and_first_stage():
    result = fit("knowledge ~ X | takeup=attended")
    rows = records(nf.table([result]))
    assert rows["D, 1 vs 0 (lower)"] == [f"{result.conf_int().iloc[0, 0]:.4f}"]
    assert rows["First-stage F"] == [f"{result.first_stage.tvalues.item() ** 2:.1f}"]


def test_decimal_points_line_up_in_text(fits):
    lines = str(nf.table(fits, stars=True)).splitlines()
    points = {tuple(m.start() for m in re.finditer(r"\.\d", line)) for line in lines[3:7]}
    assert len(points - {()}) == 1


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and poppler",
)
def test_in_print_decimals_line_up_and_no_font_is_a_bitmap(fits, tmp_path):
    table = nf.table(fits, ["$ `a`", "b"], digits=2, stars=True, groups=["", "Second"])
    (tmp_path / "t.tex").write_text(table.as_latex(standalone=True), encoding="utf-8")

    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run("pdflatex", "-halt-on-error", "t.tex")
    assert "Type 3" not in run("pdffonts", "t.pdf")
    words = re.findall(r'xMax="([\d.]+)"[^>]*>([^<]*)<', run("pdftotext", "-bbox", "t.pdf", "-"))
    mean = records(table)["Mean at reference level"][0].lstrip("-")
    ends = {word.lstrip("(\N{MINUS SIGN}"): float(end) for end, word in words}
    bracket = 3.87  # its width in points
    assert ends[f"{fits[0].bse.item():.2f})"] - bracket == pytest.approx(ends[mean], abs=0.1)


def test_the_summary_in_latex_is_one_table_that_names_no_unit():
    result = fit("Y ~ X | exposure=any_nbr(D)")
    assert any(re.search(r"units? \d+", text) for text in result.warnings)
    text = result.summary(means=True, adjustment=True).as_latex()
    assert text.count(r"\toprule") == 1 and not re.search(r"units? \d+", text)
    assert f"{result.bse.item():.4f}" in text and "warning" in text


def test_word(fits, tmp_path):
    import docx

    nf.table(fits, digits=2, groups={"Both": 2}).to_docx(tmp_path / "t.docx", caption="Table 1")
    file = docx.Document(tmp_path / "t.docx")
    rows = [[cell.text for cell in row.cells] for row in file.tables[0].rows]
    assert rows[0] == ["", "Both", "Both"] and file.paragraphs[0].text == "Table 1"
    assert rows[3][1:] == [f"({one.bse.item():.2f})" for one in fits]
    assert LONG in file.paragraphs[-1].text


def test_figures_embed_no_type_3_font(model, tmp_path):
    for source in (model.fit(), model.fit().diagnostics()):
        source.plot().figure.savefig(tmp_path / "f.pdf")
        saved = (tmp_path / "f.pdf").read_bytes()
        assert b"/Type3" not in saved and b"/FontFile2" in saved


def test_the_default_and_the_biased_are_marked_everywhere(village, model):
    compared = model.compare(["Haj", "ND-phi0(G1)", "ND-G1"])
    labels = [label.get_text() for label in compared.plot().get_yticklabels()]
    assert labels == ["Haj", "ND-phi0(G1) (default)", "ND-G1 (biased)"]
    assert "ND-G1\N{DOUBLE DAGGER}" in nf.table([compared]) and "default" in compared
    assert "ND-G1 (biased)" in nf.simulate(model, village.outcome, 3, estimators=["ND-G1"], truth=0)
    assert "biased" in nf.table([recorded(lambda: model.fit("ND-G1"))[0]]).as_csv()


def test_the_sensitivity_plot_shows_intervals(model):
    found = model.sensitivity([2, 3, 4])
    drawn = np.array(found.plot().collections[0].get_segments())
    np.testing.assert_allclose(drawn[:, :, 1], found.summary_frame()[["ci_low", "ci_high"]])


def test_one_extreme_unit_shows_in_the_overlap_plot(village):
    p = np.where(np.arange(978) == 0, 0.02, 0.5)
    result = nf.fit("D ~ Bernoulli(p); Y ~ 1", village.data.assign(p=p), None)
    ax = result.diagnostics().plot()
    bars = ax.patches[1].get_data()
    heights = bars.baseline - bars.values
    assert heights[0] > 0.05 * heights.max() and "1 unit under 0.05" in ax.texts[1].get_text()
