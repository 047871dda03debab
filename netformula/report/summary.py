"""Lay out the summary of one fit."""

from __future__ import annotations

import math
from typing import Any

from netformula.errors import examples
from netformula.report import prose
from netformula.report.diagnostics import Diagnostics
from netformula.report.document import Cell, Document, Grid, decimals_for, figure, general
from netformula.results.fit_facts import Facts

WIDTH = 80


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def inference_header(df: float, alpha: float) -> list[str]:
    """Name the cells that follow the standard error."""
    test = ["z", "P>|z|"] if math.isinf(df) else ["t", "df", "P>|t|"]
    return [*test, *interval_header(alpha)]


def degrees_cell(df: float) -> Cell:
    return figure(None if math.isinf(df) else df, 1 if df < 99.95 else 0)


def inference_cells(effect: dict[str, Any], decimals: int) -> list[Cell]:
    """Format the estimate, its standard error, the test and the interval."""
    cells = [figure(effect[key], decimals) for key in ("estimate", "se", "ci_low", "ci_high")]
    df = [] if math.isinf(effect["df"]) else [degrees_cell(effect["df"])]
    return [*cells[:2], figure(effect["z"], 2), *df, figure(effect["p"], 3), *cells[2:]]


def summarise(
    facts: Facts, diagnostics: Diagnostics, alpha: float, digits: int | None, coefficients: bool
) -> Document:
    setting, effects = facts.setting, facts.effects(alpha)
    rows: list[list[Cell]] = []
    for label, effect, plain in zip(setting.short_labels, effects, facts.unadjusted, strict=True):
        decimals = decimals_for(effect["se"], digits)
        cells = inference_cells(effect, decimals)
        beside = ("n/a", "") if math.isnan(plain) else figure(plain, decimals)
        rows.append([label, *cells[:2], beside, *cells[2:]])
    header = ["Contrast", "Effect", "Std. err.", "Unadj. SE"]
    header += inference_header(facts.degrees[0], alpha)
    grids = [Grid(None, _lines(facts, diagnostics)), Grid(header, rows), diagnostics._level_grid()]
    notes = ["Unadj. SE is the standard error of the Hajek estimator with no adjustment."]
    if any(map(math.isnan, facts.unadjusted)):
        notes[0] += " It is n/a where that variance is not positive."
    if tied := prose.own_treatment(setting):
        notes.append(tied)
    if facts.estimator.variance != "hac":
        notes.append(prose.EXPOSURE_ASSUMED)
    elif not setting.independent:
        notes.append("The theory behind the interval covers independent assignment only.")
    if coefficients and facts.columns:
        names = dict.fromkeys(name for betas in facts.betas for name in betas)
        body: list[list[Cell]] = [
            [name, *(general(betas.get(name, math.nan)) for betas in facts.betas)] for name in names
        ]
        title = "Adjustment coefficients: these are not effects"
        grids.append(Grid(["Column", *setting.short_labels], body, title))
        notes.append(
            "The adjustment coefficients only reduce noise. None has a causal meaning, the one on "
            f"{setting.treatment} included."
        )
    notes += [f"Warning: {warning}" for warning in diagnostics.warnings]
    context = {
        "outcome": setting.outcome,
        "estimator": prose.estimator(facts),
        "design": prose.design(setting),
        "nobs": setting.nobs,
        "bandwidth": setting.bandwidth,
        "kernel": facts.kernel,
        "variance": facts.estimator.variance,
        "warnings": " ".join(diagnostics.warnings),
    }
    records: list[list[Any]] = [[*effects[0], "unadjusted_se", *context]]
    for effect, plain in zip(effects, facts.unadjusted.tolist(), strict=True):
        records.append([*effect.values(), plain, *context.values()])
    return Document("Network Experiment Results", grids, notes, records, WIDTH)


def _lines(facts: Facts, diagnostics: Diagnostics) -> list[list[Cell]]:
    setting, unstable = facts.setting, diagnostics.unstable
    ways = {
        "constant or collinear": [name for name in diagnostics.dropped if name not in unstable],
        "too nearly empty or collinear in the data for phi0": unstable,
    }
    uses_covariates = facts.columns or setting.missing == "drop"
    lines = {
        "Estimand": prose.estimand(setting),
        "Design": prose.design(setting),
        "Network": prose.networks(setting),
        "Target": prose.target(setting),
        "Left out": prose.left_out(setting),
        "Estimator": prose.estimator(facts),
        "Adjusts for": prose.adjustment(facts) if facts.columns else "",
        "Dropped": "; ".join(f"{examples(names)} ({why})" for why, names in ways.items() if names),
        "Missing": prose.missing(setting) if setting.filled and uses_covariates else "",
        "Computation": prose.routes(facts),
        "Variance": prose.variance_of(facts),
    }
    return [[label, text] for label, text in lines.items() if text]
