"""Summaries, tables, formats and plots."""

import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import recorded, refuses, spec

import netformula as nf

NASTY = r"""=a_b & 50% <i>x</i> | #1 $2$ {y} ~^\ "q" *b* [c] é β"""


@pytest.fixture(scope="module")
def reports(village):
    """Every kind of report, from a model whose names need escaping in every format."""
    data = village.data.rename(columns={"Y": NASTY, "X": f"+{NASTY}"})
    text = f"D ~ Bernoulli(0.5); `{NASTY}` ~ `+{NASTY}` + nbr_mean(D) | exposure=(D, majority(D))"
    model = nf.Model(text, data, village.network)
    result, compared = model.fit(), model.compare()
    return {
        "summary": result.summary(adjustment=True),
        "table": nf.table({NASTY: result, "[b]": model.fit("lin")}, stars=True, show="ci"),
        "panels": nf.table({NASTY: compared}, stars=True),
        "compare": compared,
        "explain": model.explain(),
        "diagnostics": result.diagnostics(),
        "sensitivity": model.sensitivity([2, 3]),
        "simulation": nf.simulate(model, village.outcome, 30, truth=[0.5, 1, 1.5]),
        "randomization": result.randomization_test(19),
        "t": result.t_test(),
        "wald": result.wald_test(),
    }


def test_the_summary_says_what_was_done(result):
    text = " ".join(str(result.summary()).split())
    for part in (
        "average effect on Y of having a majority of neighbours treated rather than not",
        "D ~ Bernoulli(0.5)",
        "all 978 units",
        "network-dependent (ND), Hajek weights",
        "propensities exact; phi0 exact",
        "bandwidth 3 (automatic), uniform kernel",
        f"{result.params.iloc[0]:.4f} {result.bse.iloc[0]:.4f}",
    ):
        assert part in text
    assert "coefficients" not in text
    assert "these are not effects" in result.summary(adjustment=True)
    assert f"{result.conf_int(0.1).iloc[0, 0]:.2f}" in result.summary(0.1, digits=2)


def test_the_summary_gives_the_unadjusted_se_and_the_units_at_each_level(model, result):
    record = pd.read_csv(io.StringIO(result.summary().as_csv())).iloc[0]
    assert record["unadjusted_se"] == pytest.approx(model.fit("hajek").bse.iloc[0], rel=1e-12)
    assert record["estimate"] == pytest.approx(result.params.iloc[0], rel=1e-14)
    for level, units in model.exposure.value_counts().items():
        assert re.search(rf"^{level} +{units} ", str(result.summary()), re.MULTILINE)


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1, 1e6, 1e14])
def test_the_summary_fits_80_columns_and_shows_digits_at_any_scale(village, scale):
    name = "a_very_long_name_" * 8
    data = village.data.assign(**{name: village.data["Y"] * scale, f"x{name}": village.data["X"]})
    text = f"D ~ Bernoulli(0.5); {name} ~ x{name} | exposure=(D, majority(D), D > 0), bandwidth=1"
    result, _ = recorded(lambda: nf.fit(text, data, village.network))
    shown = str(result.summary(adjustment=True))
    assert max(map(len, shown.splitlines())) <= 80
    printed = [float(number) for number in re.findall(r"(?<= )\d[\d.e+-]*(?=\s)", shown)]
    assert np.isclose(printed, result.bse.iloc[0], rtol=0.01, atol=0).any()


def test_table_of_results(model, result):
    hajek = model.fit("hajek")
    table = nf.table(
        [result, hajek],
        ["Adjusted", "Plain"],
        digits=2,
        stars=True,
        effects={result.params.index[0]: "Spillover"},
    )
    rows = [line.split() for line in str(table).splitlines()]
    assert ["Adjusted", "Plain"] in rows
    assert [
        "Spillover",
        f"{result.params.iloc[0]:.2f}***",
        f"{hajek.params.iloc[0]:.2f}***",
    ] in rows
    assert [f"({result.bse.iloc[0]:.2f})", f"({hajek.bse.iloc[0]:.2f})"] in rows
    low, high = result.conf_int(0.1).iloc[0]
    assert f"[{low:.4f}, {high:.4f}]" in nf.table([result], show="ci", alpha=0.1)
    assert "*" not in nf.table([result])
    # A spreadsheet would read a number in parentheses as negative.
    assert f"Spillover (SE),{result.bse.iloc[0]:.2f}," in table.as_csv()


def test_one_call_gives_the_layout_of_table_2(village, model):
    direct = nf.Model(spec(clauses=""), village.data, village.network).compare()
    lines = str(nf.table({"Direct": direct, "Spillover": model.compare()}, digits=3)).splitlines()
    labels = ["HT", "Haj", "F", "L", "ND-F", "ND-phi0(G1)", "ND-L", "ND-phi0(G2)"]
    assert lines[1].split() == [label + "\N{DAGGER}" * (label == "ND-phi0(G1)") for label in labels]
    assert lines[3].startswith("Direct") and lines[8].startswith("Spillover")
    assert lines[4].split()[1:] == [f"{direct[k].params.iloc[0]:.3f}" for k in labels]
    assert all(f" {label}: " in " ".join(lines[12:]) for label in lines[1].split())
    assert lines[5].split()[1] == f"({direct['Haj'].bse.iloc[0]:.3f})"


def test_a_table_flags_fits_that_warned(model, result):
    biased, _ = recorded(lambda: model.fit(normalize=False))
    assert "Fitted with warnings, which the summaries give: (2)." in nf.table([result, biased])


def test_refused_tables(model, result):
    for arguments, message in (
        (([],), "list of results"),
        (([result, model],), "list of results"),
        (([result], ["a", "b"]), "1 label"),
    ):
        with refuses(message):
            nf.table(*arguments)
    with refuses("between 0 and 1"):
        result.conf_int(95)


def test_html_is_well_formed_and_text_stays_text(reports):
    for name, report in reports.items():
        tree = ElementTree.fromstring(report._repr_html_())
        assert tree.find(".//table") is not None and tree.find(".//i") is None
        assert name in (
            "randomization",
            "t",
            "wald",
            "sensitivity",
            "simulation",
        ) or NASTY in "".join(tree.itertext())


def test_markdown_renders_back_to_the_text(reports):
    from markdown_it import MarkdownIt

    for name in ("summary", "table", "panels", "compare", "explain"):
        html = MarkdownIt("commonmark").enable("table").render(reports[name].as_markdown())
        tree = ElementTree.fromstring(f"<div>{html}</div>")
        assert tree.find(".//i") is None and tree.find(".//em") is None
        assert NASTY in "".join(tree.itertext()) and tree.find(".//td") is not None


def test_csv_is_rectangular_and_holds_no_formula(reports):
    for report in reports.values():
        rows = list(csv.reader(io.StringIO(report.as_csv())))
        assert len({len(row) for row in rows}) == 1 and len(rows) > 1
        assert not any(re.match(r"[=+@]|-[^\d]", cell) for row in rows for cell in row)
    assert next(csv.reader(io.StringIO(reports["table"].as_csv())))[1] == f"'{NASTY}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_and_fits_the_page(reports, tmp_path):
    whole = reports["panels"].as_latex(caption=NASTY, label="tab:two", standalone=True)
    others = "\n\n".join(report.as_latex() for report in reports.values())
    (tmp_path / "all.tex").write_text(
        whole.replace(r"\end{document}", others + r"\end{document}"), "utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_latex_escapes(reports):
    text = reports["table"].as_latex()
    assert r"=a\_b \& 50\% \textless{}i\textgreater{}" in text and r"\toprule" in text


def test_describe_follows_what_was_fitted(village, model, result):
    text = result.describe()
    for part in (
        "network-dependent",
        "phi0, computed exactly",
        "bandwidth 3",
        "Leung",
        "Lu, X., Wang, Y. and Zhang, Z. (2024). Adjusting auxiliary variables",
        "arXiv:2411.19789",
        "Survey Methodology 28(2)",
        f"{result.params.iloc[0]:.4f}",
    ):
        assert part in text
    plain = nf.fit(
        spec("X", "subset=X > 0", "Complete()"), village.data, None, method="ht", bandwidth=0
    ).describe()
    assert "Horvitz-Thompson estimator, without adjustment" in plain
    assert "independent assignment only" in plain and "outside the subset (X > 0)" in plain
    assert "phi0" not in plain and "rule" not in plain and "Hajek" not in plain


def test_maketables_beside_statsmodels_and_pyfixest(village, result):
    import maketables
    import pyfixest
    import statsmodels.formula.api as smf
    from maketables.extractors import PluginExtractor

    others = smf.ols("Y ~ D + X", village.data).fit(), pyfixest.feols("Y ~ D + X", village.data)
    table = maketables.ETable([result, *others]).df
    assert set(table.columns.get_level_values(0)) == {"Y"}
    cell = table.loc[("coef", result.params.index[0])].iloc[0]
    assert f"{result.params.iloc[0]:.3f}" in cell and f"({result.bse.iloc[0]:.3f})" in cell
    assert table.loc[("stats", "Observations")].tolist() == ["978"] * 3
    assert table.loc[("stats", "Estimator")].iloc[0] == "ND"
    assert table.loc[("stats", "Bandwidth")].iloc[0] == "3"
    plugin = PluginExtractor()
    assert plugin.can_handle(result) and (plugin.depvar(result), plugin.stat(result, "N")) == (
        "Y",
        978,
    )
    assert plugin.coef_table(result)["b"].tolist() == result.params.tolist()


@pytest.mark.parametrize("name", ["result", "compare", "sensitivity", "diagnostics", "simulation"])
def test_plots_are_labelled_whole_and_grey(reports, name):
    source = reports["compare"]["Haj"] if name == "result" else reports[name]
    ax = source.plot()
    figure = ax.figure
    figure.canvas.draw()
    for one in figure.axes:
        assert one.get_xlabel() and one.get_ylabel()
        assert any([0, 0] in (list(line.get_xdata()), list(line.get_ydata())) for line in one.lines)
        box = one.get_tightbbox()
        assert figure.bbox.padded(1).contains(*box.min) and figure.bbox.padded(1).contains(*box.max)
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)
    assert np.ptp(pixels, axis=2).max() == 0
    given = pyplot.subplots()[1]
    assert source.plot(ax=given) is given and given.has_data()


def test_the_plot_shows_the_interval(result):
    drawn = [list(line.get_xdata()) for line in result.plot().lines]
    assert result.conf_int().iloc[0].tolist() in drawn and result.params.tolist() in drawn
