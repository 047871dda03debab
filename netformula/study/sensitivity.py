"""One estimator over a range of bandwidths."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from netformula.checks.adjustment_guards import unnormalised
from netformula.checks.subjects import Examined
from netformula.checks.variance_guards import VARIANCE
from netformula.errors import NetformulaError, check_whole, warn
from netformula.estimation.options import Estimator
from netformula.fitting.estimates import estimate
from netformula.fitting.realisation import Realisation
from netformula.pipeline.fitter import Fitter
from netformula.report.sensitivity_report import Sensitivity
from netformula.results.inference import inference


def sensitivity(
    fitter: Fitter, bandwidths: Iterable[int] | None, estimator: Estimator
) -> Sensitivity:
    experiment, setting = fitter.experiment, fitter.setting
    bandwidths = range(setting.bandwidth + 3) if bandwidths is None else bandwidths
    listed = list(bandwidths) if pd.api.types.is_list_like(bandwidths) else []
    if not listed:
        raise NetformulaError("bandwidths must be a list of whole numbers, such as [1, 2, 3].")
    if estimator.variance != "hac":
        raise NetformulaError(
            f'variance="{estimator.variance}" has no bandwidth to vary. Leave it out here.'
        )
    if biased := unnormalised(experiment.columns, estimator):
        warn(biased)
    rows, failures = [], {}
    for bandwidth in dict.fromkeys(check_whole("A bandwidth", value, 0) for value in listed):
        observed = fitter.observed
        if bandwidth != setting.bandwidth:
            dependence = replace(experiment.dependence, bandwidth=bandwidth)
            observed = Realisation(replace(experiment, dependence=dependence))
        try:
            found = estimate(observed, estimator)
        except NetformulaError as error:
            failures[bandwidth] = note = str(error)
            pairs, kernel, size = [(math.nan,) * 3] * len(setting.labels), "", math.nan
        else:
            pairs = list(zip(found.values, found.errors, found.df, strict=True))
            kernel = found.kernel
            fit = Examined(observed, fitter.levels, estimator, found)
            warnings = VARIANCE.run(fit)
            note, size = ", ".join(warnings), fit.near["mean"]
            if "overlap" in warnings:
                warn(warnings["overlap"])
        rows += [
            {"bandwidth": bandwidth, "contrast": label, **inference(*pair)}
            | {"kernel": kernel, "neighbourhood": size, "note": note}
            for label, pair in zip(setting.labels, pairs, strict=True)
        ]
    rows.sort(key=lambda row: setting.labels.index(str(row["contrast"])))
    meanings = {name: guard.meaning for name, guard in VARIANCE.guards.items() if guard.meaning}
    return Sensitivity(setting, rows, failures, meanings)
