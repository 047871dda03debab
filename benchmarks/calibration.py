"""Coverage and RMSE of the default estimator over a grid of graphs, sizes, terms and designs.

    python benchmarks/calibration.py [--insurance FOLDER] [--reps 1000] [--jobs -1]

A cell meets the aim if coverage is at least 0.92 and RMSE at most 1.07 of Hajek's. "Warns" is the
share of 40 further draws on which an ordinary fit warns. The exit status is 1 if a cell misses the
aim and warns on fewer than 90% of them.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable

import joblib
import numpy as np
from calibration_cells import Cell, cells

import netformula as nf

LEAST_COVERAGE, MOST_RMSE, WARNING_DRAWS = 0.92, 1.07, 40


def measure(build: Callable[[], Cell], reps: int, warning_draws: int = WARNING_DRAWS) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NetformulaWarning)
        cell, rng = build(), np.random.default_rng(0)
        model = cell.model(rng)
        estimators = {"hajek": {"method": "hajek"}, "default": {"interact": cell.interact}}
        study = nf.simulate(model, cell.outcome, reps, estimators=estimators, progress=False)
        fits = []
        for _ in range(warning_draws):
            result = cell.model(rng).fit(interact=cell.interact)
            fits.append((result.diagnostics(), len(result.adjustment), result.bandwidth))
    hajek, default = (study.summary_frame().loc[label] for label in estimators)
    found = [figures for figures, _, _ in fits]
    # Cleaning the insurance network's edge list says nothing about the interval.
    warned = [any(not w.startswith("Edges were") for w in one.warnings) for one in found]
    ratio = default["rmse"] / hajek["rmse"]
    return {
        "n": found[0].nobs,
        "columns": fits[0][1],
        "bandwidth": fits[0][2],
        "share": found[0].neighbourhoods["share"],
        "effective": np.median([one.levels["effective_size"].min() for one in found]),
        "hajek": hajek["coverage"],
        "coverage": default["coverage"],
        "ratio": ratio,
        "warns": np.mean(warned),
        "missed": default["coverage"] < LEAST_COVERAGE or ratio > MOST_RMSE,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--insurance", metavar="FOLDER", help="the original files, for four cells")
    parser.add_argument("--reps", type=int, default=1_000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cells whose name holds this text")
    options = parser.parse_args()
    chosen = [(name, build) for name, build in cells(options.insurance) if options.only in name]
    rows = joblib.Parallel(options.jobs, return_as="generator", batch_size=1)(
        joblib.delayed(measure)(build, options.reps) for _, build in chosen
    )
    print(
        "| Case | n | Q | b | Reach | ESS | Hajek coverage | Coverage | RMSE ratio | Warns | Aim |"
    )
    print(f"|---|{'--:|' * 9}---|")
    missed = silent = 0
    for (name, _), row in zip(chosen, rows, strict=True):
        missed += row["missed"]
        silent += row["missed"] and row["warns"] < 0.9
        print(
            f"| {name} | {row['n']:,} | {row['columns']} | {row['bandwidth']} | {row['share']:.1%} "
            f"| {row['effective']:,.0f} | {row['hajek']:.3f} | {row['coverage']:.3f} "
            f"| {row['ratio']:.2f} | {row['warns']:.0%} | {'missed' if row['missed'] else 'met'} |",
            flush=True,
        )
    print(f"\n{len(chosen)} cells, {missed} missed, {silent} of them without a warning.")
    return int(silent > 0)


if __name__ == "__main__":
    sys.exit(main())
