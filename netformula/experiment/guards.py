"""Warnings about one estimator's adjustment and variance.

The thresholds are set so that every cell of benchmarks/calibration.py that misses its aim warns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from netformula.errors import count, examples
from netformula.estimation.estimators import overfitting_load
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.network.reach import estimate_pairs

WIDE_NEIGHBOURHOODS = 0.03
# The effective sample size that each column needs, with and without the small-sample correction.
EFFECTIVE_A_COLUMN = {True: 2, False: 10}
MOST_UNCORRECTED_LOAD = 5
_MEANINGLESS = 0.1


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
        cause = "Hubs, large groups and small networks do this"
        if experiment.assignment.clusters is not None:
            cause = "There are too few clusters, or they are too entangled"
        elif bandwidth > 2 * radius:
            cause += ". Try a smaller bandwidth"
        harm = "the interval may be somewhat too short"
        if neighbourhoods["share"] > _MEANINGLESS:
            harm = "the HAC variance means little and the interval may be far too short"
        found["too wide"] = (
            f"At bandwidth {bandwidth} the average unit's neighbourhood covers "
            f"{neighbourhoods['share']:.1%} of the target ({neighbourhoods['mean']:,.0f} of "
            f"{len(experiment.rows):,} units), so {harm}. "
            f"{cause}; result.randomization_test() stays valid."
        )
    if bandwidth < 2 * radius and _leaves_out_pairs(experiment, bandwidth, 2 * radius):
        found["too narrow"] = (
            f"The bandwidth is {bandwidth}, but units up to {2 * radius} steps apart share "
            "treatments in their exposures. The variance leaves out that dependence and may be too "
            f"small. Use a bandwidth of at least {2 * radius}."
        )
    return found


def _leaves_out_pairs(experiment: Experiment, bandwidth: int, wider: int) -> bool:
    """Within groups where everyone is linked, one step already reaches every pair."""
    adjacency, rows = experiment.distances.adjacency, experiment.rows
    return estimate_pairs(adjacency, wider, rows) > estimate_pairs(adjacency, bandwidth, rows)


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
    names |= set(experiment.factors.names if auxiliaries.dynamic[used].any() else ())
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
