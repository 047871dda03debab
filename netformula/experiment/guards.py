"""Warnings about one estimator's adjustment and variance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from netformula.errors import count, examples
from netformula.estimation.adjustment import overfitting_load
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.experiment.realisation import Estimates, Realisation
from netformula.network.reach import estimate_pairs

FEWEST_DEGREES, FEWEST_EFFECTIVE = 10, 30
WIDE_NEIGHBOURHOODS = 0.03
MOST_FITTED_EXACTLY = 0.1
# The effective sample size that each column needs, with and without the small-sample correction.
EFFECTIVE_A_COLUMN = {True: 2, False: 10}
MOST_UNCORRECTED_LOAD = 5


def neighbourhoods(realisation: Realisation, estimator: Estimator) -> np.ndarray:
    """Return how many target units the variance pairs each with, itself included."""
    return realisation.dependence.kernel("uniform", learned=estimator.small_sample).row_sums


def variance_warnings(
    realisation: Realisation, estimator: Estimator, fitted: Estimates, near: dict[str, float]
) -> dict[str, str]:
    """Warn about the variance at one bandwidth. The keys are short forms for a table."""
    experiment, bandwidth = realisation.experiment, realisation.dependence.bandwidth
    found, radius = {}, experiment.exposure.traits.radius
    hac = estimator.variance == "hac"
    if fitted.kernel != experiment.inputs.kernel:
        found["overlap"] = (
            f"The uniform kernel gave a variance that is not positive at bandwidth {bandwidth}, so "
            "the overlap kernel was used instead. This is a sign that neighbourhoods are large for "
            "the sample; use small_sample=True, the default."
        )
    if fitted.df.min() < FEWEST_DEGREES:
        found["few df"] = _few_degrees(realisation, estimator, fitted, near)
    elif estimator.small_sample and _at_floor(fitted):
        found["floor"] = (
            "The pairs in the variance nearly cancel each unit's own part, so the standard error "
            "was raised to its floor and may still be too small. Neighbours' residuals of opposite "
            'signs do this. Compare kernel="overlap" and result.randomization_test().'
        )
    if not estimator.small_sample and (doubt := _uncorrected(realisation, near, hac)):
        found["too short"] = f"{doubt}, so this interval may be too short. Use small_sample=True."
    if hac and estimator.small_sample and realisation.unreplicated:
        level = experiment.exposure.level(realisation.unreplicated[0])
        found["unreplicated"] = (
            f"The units at exposure level {level!r} are all within reach of one another, so the "
            "variance cannot see what they share and may be far too small. Use a coarser exposure, "
            "or result.randomization_test()."
        )
    if (share := max(fit.exact_share for fit in fitted.fits)) >= MOST_FITTED_EXACTLY:
        found["exact fits"] = (
            f"Units that hold {share:.0%} of the squared weights are fitted exactly, as when a "
            "category has one unit at an exposure level. Their variance is taken to be the other "
            "units', which may be too small. Use coarser categories, or none interacted; the "
            "design's own blocks need no term."
        )
    if hac and bandwidth < 2 * radius and _leaves_out_pairs(experiment, bandwidth, 2 * radius):
        found["too narrow"] = (
            f"The bandwidth is {bandwidth}, but units up to {2 * radius} steps apart share "
            "treatments in their exposures. The variance leaves out that dependence and may be too "
            f"small. Use a bandwidth of at least {2 * radius}."
        )
    return found


def _at_floor(fitted: Estimates) -> bool:
    floors = 2 / fitted.df * [fit.scores.diagonal[0] for fit in fitted.fits]
    return bool((np.diag(fitted.covariance) <= floors * (1 + 1e-9)).any())


def _uncorrected(realisation: Realisation, near: dict[str, float], hac: bool) -> str | None:
    experiment = realisation.experiment
    for code, weights in realisation.weights.items():
        if (effective := 1 / np.square(weights / weights.sum()).sum()) < FEWEST_EFFECTIVE:
            return (
                f"Exposure level {experiment.exposure.level(code)!r} has an effective sample size "
                f"of {effective:.0f}, too few for a normal interval"
            )
    if not hac:
        return None
    if experiment.moments.groups is not None and experiment.moments.stated_groups is None:
        return "The design assigns some units together, which small_sample=False does not count"
    if near["share"] > WIDE_NEIGHBOURHOODS:
        return (
            f"The average unit's neighbourhood covers {near['share']:.1%} of the target, which "
            "small_sample=False does not allow for"
        )
    return None


def _few_degrees(
    realisation: Realisation, estimator: Estimator, fitted: Estimates, near: dict[str, float]
) -> str:
    """Say what the interval costs, which of the possible causes apply, and what can be done."""
    experiment, dependence = realisation.experiment, realisation.dependence
    at = int(fitted.df.argmin())
    df, scores, hac = fitted.df[at], fitted.fits[at].scores, estimator.variance == "hac"
    squares = np.square(scores.scale)
    carrying = squares.sum() ** 2 / (squares @ squares)
    causes, cures = [], []
    if hac and experiment.moments.groups is not None:
        causes.append("an exposure level draws on few separate clusters")
        cures.append("only more clusters add information")
    elif near["mean"] > 1 and carrying > 2 * df:
        causes.append(
            f"the average unit is tied to {near['share']:.1%} of the target, and one to "
            f"{near['max']:,.0f} units, so few parts of the network are independent"
        )
        if hac and dependence.bandwidth > 2 * max(experiment.exposure.traits.radius, 1):
            cures.append("use a smaller bandwidth if interference cannot reach so far")
        if hac:
            cures.append(
                'variance="aronow-samii" is shorter, if treatment acts only through the exposure'
            )
    if scores.room < 0.5:
        causes.append("the terms use up over half of them")
        cures.append("use fewer terms")
    if carrying < 4 * FEWEST_DEGREES or not causes:
        causes.append(f"in effect about {count(round(carrying), 'unit')} carry the weights")
        cures.append("use a more common exposure level, or a subset with better overlap")
    widening = special.stdtrit(df, 0.975) / special.ndtri(0.975)
    return (
        f"The standard error has only {df:.1f} degrees of freedom, which makes the 95% interval "
        f"{widening:.2f} times as long as a normal one. The cause is that {', and '.join(causes)}. "
        f"What can be done: {'; '.join(cures)}. result.randomization_test() needs no variance "
        "formula."
    )


def unstable_warnings(kept: list[str], estimator: Estimator) -> Iterator[str]:
    """Warn of harmful columns that the paper's estimator keeps."""
    if kept and not estimator.small_sample:
        yield (
            f"Nearly empty or collinear in the data: {examples([f'`{name}`' for name in kept], 3)}"
            ". Under phi0 such a column stands in for the exposure, and can ruin the estimate. "
            "Remove it, or use small_sample=True, which leaves it out."
        )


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
