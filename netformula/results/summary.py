"""Lay out the summary of one fit."""

from __future__ import annotations

import math
from typing import Any

from netformula.errors import examples
from netformula.results import prose
from netformula.results.diagnostics import Diagnostics
from netformula.results.document import Cell, Document, Grid, decimals_for, figure, general
from netformula.results.facts import Facts

WIDTH = 80


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def inference_cells(effect: dict[str, Any], decimals: int) -> list[Cell]:
    """Format the estimate, its standard error, z, p and the interval."""
    places = {"estimate": decimals, "se": decimals, "z": 2, "p": 3}
    places |= {"ci_low": decimals, "ci_high": decimals}
    return [figure(effect[key], digits) for key, digits in places.items()]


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
    header = ["Contrast", "Effect", "Std. err.", "Unadj. SE", "z", "P>|z|", *interval_header(alpha)]
    grids = [Grid(None, _lines(facts, diagnostics)), Grid(header, rows), diagnostics._level_grid()]
    notes = ["Unadj. SE is the standard error of the Hajek estimator with no adjustment."]
    if any(map(math.isnan, facts.unadjusted)):
        notes[0] += " It is n/a where that variance is not positive."
    if tied := prose.own_treatment(setting):
        notes.append(tied)
    if not setting.independent:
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
        "warnings": " ".join(diagnostics.warnings),
    }
    records: list[list[Any]] = [[*effects[0], "unadjusted_se", *context]]
    for effect, plain in zip(effects, facts.unadjusted.tolist(), strict=True):
        records.append([*effect.values(), plain, *context.values()])
    return Document("Network Experiment Results", grids, notes, records, WIDTH)


def _lines(facts: Facts, diagnostics: Diagnostics) -> list[list[Cell]]:
    setting, dropped = facts.setting, diagnostics.dropped
    uses_covariates = facts.columns or setting.missing == "drop"
    lines = {
        "Estimand": prose.estimand(setting),
        "Design": prose.design(setting),
        "Network": prose.networks(setting),
        "Target": prose.target(setting),
        "Left out": prose.left_out(setting),
        "Estimator": prose.estimator(facts),
        "Adjusts for": prose.adjustment(facts) if facts.columns else "",
        "Dropped": f"{examples(dropped)} (constant or collinear)" if dropped else "",
        "Missing": prose.missing(setting) if setting.filled and uses_covariates else "",
        "Computation": prose.routes(facts),
        "Variance": prose.variance(setting, facts.kernel),
    }
    return [[label, text] for label, text in lines.items() if text]
