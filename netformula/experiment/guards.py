"""Warnings for fits whose estimate may be biased or whose interval may be too short.

The thresholds are set so that every cell of benchmarks/calibration.py that misses its aim warns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from netformula.design.assignment import share_doubt
from netformula.design.moments import MOMENTS
from netformula.errors import count, examples
from netformula.estimation.estimators import overfitting_load
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.experiment.realisation import Realisation
from netformula.network.units import name_units

WIDE_NEIGHBOURHOODS = 0.03
FEWEST_EFFECTIVE = 30
# The effective sample size that each column needs, with and without the small-sample correction.
EFFECTIVE_A_COLUMN = {True: 2, False: 10}
MOST_UNCORRECTED_LOAD = 5
EXTREME_WEIGHT, EXTREME_SHARE = 20, 0.025
_TOTAL_GAP, _TOTAL_Z, _TOTAL_RANGE, _TOTAL_DRAWS = 0.05, 4.0, (2 / 3, 1.5), 200
_FEWEST_HITS = 10
_MEANINGLESS = 0.1


def assignment_warnings(realisation: Realisation, levels: list[dict[str, Any]]) -> Iterator[str]:
    """Warn about the realised assignment and its weights. These hold for every estimator."""
    experiment = realisation.experiment
    assignment, rows = experiment.assignment, experiment.rows
    if assignment.doubt:
        yield assignment.doubt
    elif assignment.independent is not None and len(rows) < experiment.size:
        treated, p = experiment.observed[rows], assignment.independent[rows]
        if doubt := share_doubt(assignment.description, treated, p, "units in the target"):
            yield f"{doubt} The subset or the missing outcomes may also depend on treatment."
    for code, figures in zip(realisation.weights, levels, strict=True):
        if warning := _weights_warning(realisation, code, figures):
            yield warning
    if not experiment.moments.exact:
        draws = experiment.inputs.draws
        largest = max(figures["largest_weight"] for figures in levels)
        if draws / largest < _FEWEST_HITS:
            yield (
                f"Some propensities rest on fewer than {_FEWEST_HITS} of the {draws:,} simulated "
                "draws, so their weights are noisy. Raise draws=."
            )


def _weights_warning(realisation: Realisation, code: int, figures: dict[str, Any]) -> str | None:
    experiment = realisation.experiment
    size, level = len(experiment.rows), figures["level"]
    ratio, largest = figures["weight_total"] / size, figures["largest_weight"]
    rare = "Leave out the units that can rarely reach it with subset=, or use another exposure."
    if _total_is_far(experiment, code, ratio):
        return (
            f"The weights at exposure level {level!r} total {ratio:.2f} n, and should total about n"
            f" = {size:,}. {_rare_units(realisation, code)}Either the design is not as declared or "
            "a few units decide the estimate. Check the design, and refit without the units of "
            "lowest propensity (see model.propensity), using subset=."
        )
    if largest >= max(EXTREME_WEIGHT, EXTREME_SHARE * size):
        heavy = realisation.weights[code] >= max(EXTREME_WEIGHT, EXTREME_SHARE * size)
        return (
            f"Weights are extreme at exposure level {level!r} for "
            f"{name_units(experiment.inputs.labels[experiment.rows], heavy)}: the propensity is as "
            f"low as {1 / largest:.2g}, and one unit carries "
            f"{largest / figures['weight_total']:.0%} of the level's weight. The interval may be "
            f"too short. {rare}"
        )
    if figures["effective_size"] < FEWEST_EFFECTIVE:
        return (
            f"Exposure level {level!r} has {count(figures['units'], 'unit')} and an effective "
            f"sample size of {figures['effective_size']:.0f}, too few for a normal interval. Use a "
            "coarser exposure or a larger target, and compare result.randomization_test()."
        )
    return None


def _total_is_far(experiment: Experiment, code: int, ratio: float) -> bool:
    if not _TOTAL_RANGE[0] <= ratio <= _TOTAL_RANGE[1]:
        return True
    chances, gap = experiment.chances[code], abs(ratio - 1)
    # The spread if exposures were independent is a cheap screen; only then is the design drawn.
    capped = np.minimum(1 / chances, EXTREME_WEIGHT)
    if gap < max(_TOTAL_GAP, _TOTAL_Z * np.sqrt((capped - 1).sum()) / len(chances)):
        return False
    ratios: list[float] = []
    for batch in experiment.sampler.batches(0, MOMENTS, _TOTAL_DRAWS, "Checking the weights"):
        at_level = experiment.exposure.at(batch, grow=False)[experiment.rows] == code
        ratios.extend((1 / chances) @ at_level / len(chances))
        if gap < _TOTAL_Z / 2 * np.std(ratios):
            return False
    return bool(gap > _TOTAL_Z * np.std(ratios))


def _rare_units(realisation: Realisation, code: int) -> str:
    experiment = realisation.experiment
    chances, present = experiment.chances[code], realisation.weights[code] > 0
    low = chances <= 1.5 * chances[present].min()
    found, expected = int((low & present).sum()), chances[low].sum()
    if low.all() or found < 2 * expected:
        return ""
    return (
        f"Of the {count(int(low.sum()), 'unit')} with a propensity of {chances[low].max():.2g} or "
        f"less, {found:,} reached this level where {expected:.1f} would be expected ("
        f"{name_units(experiment.inputs.labels[experiment.rows], low & present, 3)}). "
    )


def variance_warnings(
    experiment: Experiment, bandwidth: int, kernel: str, neighbourhoods: dict[str, float]
) -> dict[str, str]:
    """Warn about the HAC variance at one bandwidth. The keys are short forms for a table."""
    found, radius = {}, experiment.exposure.traits.radius
    if kernel != experiment.inputs.kernel:
        found["overlap"] = (
            f"The uniform kernel gave a variance that is not positive at bandwidth {bandwidth}, so "
            "the overlap kernel was used instead. This is a sign that neighbourhoods are large for "
            "the sample; see model.sensitivity()."
        )
    if neighbourhoods["share"] > WIDE_NEIGHBOURHOODS:
        cause = (
            "There are too few clusters, or they are too entangled"
            if experiment.assignment.clusters is not None
            else "Hubs and dense or small networks do this. Try a smaller bandwidth"
        )
        harm = "the interval may be somewhat too short"
        if neighbourhoods["share"] > _MEANINGLESS:
            harm = "the HAC variance means little and the interval may be far too short"
        found["too wide"] = (
            f"At bandwidth {bandwidth} the average unit's neighbourhood covers "
            f"{neighbourhoods['share']:.1%} of the target ({neighbourhoods['mean']:,.0f} of "
            f"{len(experiment.rows):,} units), so {harm}. "
            f"{cause}; result.randomization_test() stays valid."
        )
    if bandwidth < 2 * radius:
        found["too narrow"] = (
            f"The bandwidth is {bandwidth}, but units up to {2 * radius} steps apart share "
            "treatments in their exposures. The variance leaves out that dependence and may be too "
            f"small. Use a bandwidth of at least {2 * radius}."
        )
    return found


def adjustment_warnings(
    experiment: Experiment,
    estimator: Estimator,
    columns: int,
    levels: list[dict[str, Any]],
    balance: list[dict[str, Any]],
    threshold: float,
    neighbourhood: float,
) -> Iterator[str]:
    """Warn about the right-hand side of an estimator that uses it."""
    auxiliaries, treatment = experiment.auxiliaries, experiment.treatment
    used = auxiliaries.chosen(estimator)
    names = {auxiliaries.names[at] for at in used}
    worst = sorted((row for row in balance if row["column"] in names), key=lambda r: -abs(r["z"]))
    if far := [row for row in worst if abs(row["z"]) > threshold]:
        listed = examples([f"`{row['column']}` ({abs(row['z']):.1f} SEs)" for row in far], 3)
        yield (
            f"Grossly imbalanced across the exposure: {listed}. Such a column was probably "
            "computed from the treatment, or measured after it; it escapes phi0, and adjusting for "
            "it biases the estimate. Build it in the formula with the network operators, as in "
            f"nbr_mean({treatment}), or remove it."
        )
    if biased := unnormalised(experiment, estimator):
        yield biased
    effective = min(figures["effective_size"] for figures in levels)
    load = overfitting_load(columns, neighbourhood, len(experiment.rows))
    crowded = columns > max(effective / EFFECTIVE_A_COLUMN[estimator.small_sample], 1)
    if not estimator.small_sample and (
        crowded or (estimator.method == "nd" and load > MOST_UNCORRECTED_LOAD)
    ):
        yield (
            f"With {count(columns, 'adjustment column')}, neighbourhoods of {neighbourhood:,.0f} "
            f"units and an effective sample size of {effective:,.0f}, the adjustment fits noise "
            "and the interval may be too short. Use small_sample=True, or fewer terms."
        )
    elif crowded:
        yield (
            f"The fit has {columns:,} adjustment columns for an effective sample size of "
            f"{effective:,.0f} at the smaller exposure level. So many can cost more precision than "
            'they gain. Use fewer terms, and compare method="hajek".'
        )


def unnormalised(experiment: Experiment, estimator: Estimator) -> str | None:
    """Return the warning for treatment-dependent columns that go without phi0, if there are any."""
    auxiliaries = experiment.auxiliaries
    names = [
        f"`{auxiliaries.names[a]}`" for a in auxiliaries.chosen(estimator) if auxiliaries.dynamic[a]
    ]
    if estimator.normalize or not names:
        return None
    return (
        f"normalize=False leaves treatment-dependent terms ({examples(names, 3)}) without phi0, so "
        "the estimate is biased, possibly by as much as the effect. Use normalize=True."
    )
