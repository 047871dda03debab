"""One estimator over a range of bandwidths."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from netformula.errors import NetformulaError, check_whole, warn
from netformula.estimation.options import Estimator
from netformula.experiment import guards
from netformula.experiment.figures import neighbourhood_figures
from netformula.experiment.realisation import Realisation
from netformula.results.document import Cell, Document, Grid, decimals_for, figure
from netformula.results.facts import Setting, inference
from netformula.results.fitter import Fitter
from netformula.results.report import Report
from netformula.results.summary import degrees_cell, interval_header

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEANINGS = {
    "too narrow": "leaves out pairs whose exposures share a treatment",
    "few df": "the standard error is itself uncertain, so the interval is long",
    "floor": "the variance was raised to its floor, and may be too small",
    "too short": "small_sample=False does not allow for so little independent information",
    "unreplicated": "one level's units are all within reach, so what they share is missed",
    "exact fits": "some units are fitted exactly, and borrow the others' variance",
    "too wide": "neighbourhoods cover so much of the target that the interval may be too short",
    "overlap": "the uniform variance was not positive, so the overlap kernel was used",
}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Report, kind="sensitivity"):
    """The estimate and its standard error at each bandwidth.

    Attributes
    ----------
    failures : dict
        The reason for each bandwidth at which the fit failed.
    """

    _setting: Setting
    _rows: list[dict[str, Any]]
    failures: dict[int, str]

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each bandwidth and contrast; `neighbourhood` is the mean size."""
        return pd.DataFrame(self._rows).set_index("bandwidth")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the standard error against the bandwidth, and return the Axes."""
        from netformula.results import plots

        setting = self._setting
        lines = {
            short: [(row["bandwidth"], row["se"]) for row in self._rows if row["contrast"] == label]
            for short, label in zip(setting.short_labels, setting.labels, strict=True)
        }
        ax = plots.sensitivity(ax, lines, setting.bandwidth)
        return plots.titled(ax, f"Exposure: {setting.exposure}")

    def _document(self) -> Document:
        setting = self._setting
        errors = [row["se"] for row in self._rows if not math.isnan(row["se"])]
        decimals = decimals_for(min(errors, default=math.nan), None)
        with_df = any(math.isfinite(row.get("df", math.inf)) for row in self._rows)
        rows: list[list[Cell]] = [
            [
                f"{row['bandwidth']}{' (used)' * (row['bandwidth'] == setting.bandwidth)}",
                *(figure(row[key], decimals) for key in ("estimate", "se")),
                *([degrees_cell(row["df"])] if with_df else []),
                *(figure(row[key], decimals) for key in ("ci_low", "ci_high")),
                figure(row["neighbourhood"], 1),
                "failed" if row["bandwidth"] in self.failures else row["note"],
            ]
            for row in self._rows
        ]
        header = ["Bandwidth", "Effect", "Std. err.", *["df"] * with_df]
        header += [*interval_header(0.05), "Neighbourhood", ""]
        each = len(rows) // len(setting.labels)
        panels = {at * each: label for at, label in enumerate(setting.labels)}
        notes = ["Neighbourhood is the mean number of target units within the bandwidth."]
        marks = ", ".join(str(row[-1]) for row in rows)
        notes += [
            f"{mark.capitalize()}: {why}." for mark, why in _MEANINGS.items() if mark in marks
        ]
        notes += [f"Bandwidth {at} failed. {reason}" for at, reason in self.failures.items()]
        grid = Grid(header, rows, panels=panels, rules=list(panels)[1:])
        records = [list(self._rows[0]), *(list(row.values()) for row in self._rows)]
        return Document("Sensitivity to the bandwidth", [grid], notes, records)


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
    if biased := guards.unnormalised(experiment, estimator):
        warn(biased)
    rows, failures = [], {}
    for bandwidth in dict.fromkeys(check_whole("A bandwidth", value, 0) for value in listed):
        observed = fitter.observed
        if bandwidth != setting.bandwidth:
            dependence = replace(experiment.dependence, bandwidth=bandwidth)
            observed = Realisation(experiment, experiment.observed, dependence=dependence)
        try:
            found = observed.estimate(estimator)
        except NetformulaError as error:
            failures[bandwidth] = note = str(error)
            pairs, kernel, size = [(math.nan,) * 3] * len(setting.labels), "", math.nan
        else:
            pairs = list(zip(found.values, found.errors, found.df, strict=True))
            kernel = found.kernel
            near = neighbourhood_figures(guards.neighbourhoods(observed, estimator))
            warnings = guards.variance_warnings(observed, estimator, found, near)
            note, size = ", ".join(warnings), near["mean"]
            if "overlap" in warnings:
                warn(warnings["overlap"])
        rows += [
            {"bandwidth": bandwidth, "contrast": label, **inference(*pair)}
            | {"kernel": kernel, "neighbourhood": size, "note": note}
            for label, pair in zip(setting.labels, pairs, strict=True)
        ]
    rows.sort(key=lambda row: setting.labels.index(str(row["contrast"])))
    return Sensitivity(setting, rows, failures)
