"""Warnings about the design, the realised assignment and its weights, for any estimator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from netformula.design.assignment import share_doubt
from netformula.design.moments import MOMENTS
from netformula.errors import count
from netformula.experiment.experiment import Experiment
from netformula.experiment.overlap_guard import unreachable
from netformula.experiment.realisation import Realisation
from netformula.network.units import name_units

EXTREME_WEIGHT, EXTREME_SHARE = 20, 0.025
ENTANGLED = 0.2
_TOTAL_GAP, _TOTAL_Z, _TOTAL_RANGE, _TOTAL_DRAWS = 0.05, 4.0, (2 / 3, 1.5), 200
_ATTRITION_Z, _FEWEST_LOST = 3.5, 10
_FEWEST_HITS = 10


def assignment_warnings(realisation: Realisation, levels: list[dict[str, Any]]) -> Iterator[str]:
    experiment = realisation.experiment
    cause = experiment.assignment.doubt or _attrition(experiment) or _target_share(experiment)
    causes = [found for found in (cause, unreachable(experiment)) if found]
    yield from causes
    for code, figures in zip(realisation.weights, levels, strict=True):
        # A cause that is already named explains the weights' total too.
        if warning := (not causes and _total(realisation, code, figures)) or _thin(
            realisation, code, figures
        ):
            yield warning
    gap = max(experiment.own_treatment_gaps, key=abs)
    if abs(gap) >= ENTANGLED and not experiment.assignment.independent:
        own, exposure = experiment.treatment, experiment.exposure.text
        yield (
            "Under this design the exposure is tied to a unit's own treatment: the chance of "
            f"being treated differs by {gap:+.2f} between the contrasted levels. The estimate "
            f"therefore includes that multiple of the direct effect, and `{own}` among the terms "
            f"does not remove it. For a pure spillover use exposure=({own}, {exposure}), "
            "contrast=((0, 1), (0, 0)), if the design leaves any unit able to reach both."
        )


def few_draws(draws: int, levels: list[dict[str, Any]]) -> Iterator[str]:
    """Warn if a simulated moment rests on a handful of draws."""
    if draws / max(figures["largest_weight"] for figures in levels) < _FEWEST_HITS:
        yield (
            f"For some units, fewer than {_FEWEST_HITS} of the {draws:,} simulated draws reach "
            "their exposure level, so their propensity or phi0 is noisy. Raise draws=."
        )


def _attrition(experiment: Experiment) -> str | None:
    """Test whether a missing outcome goes with own treatment, against the design's variance."""
    assignment = experiment.assignment
    rows = experiment.target.in_subset & (assignment.marginal > 0) & (assignment.marginal < 1)
    lost, treated = np.isnan(experiment.outcome[rows]), experiment.observed[rows] == 1
    if min(lost.sum(), (~lost).sum()) < _FEWEST_LOST or treated.all() or not treated.any():
        return None
    p, centred = assignment.marginal[rows], lost - lost.mean()
    spread = centred * np.sqrt(p * (1 - p))
    if (groups := experiment.moments.groups) is not None:
        spread = spread @ groups[rows]
    if abs(centred @ (treated - p)) <= _ATTRITION_Z * np.linalg.norm(spread):
        return None
    return (
        f"The outcome is missing for {lost[treated].mean():.0%} of treated units and "
        f"{lost[~treated].mean():.0%} of untreated ones, a gap that chance cannot plausibly "
        "explain. Treatment seems to decide who is observed, which can bias the estimate. Recover "
        "the outcomes, or bound the effect by filling them with low and high values."
    )


def _target_share(experiment: Experiment) -> str | None:
    assignment, rows = experiment.assignment, experiment.rows
    if not assignment.independent or len(rows) == experiment.size:
        return None
    treated, p = experiment.observed[rows], assignment.marginal[rows]
    doubt = share_doubt(assignment.description, treated, p, "units in the target")
    return doubt and f"{doubt} The subset or the missing outcomes may also depend on treatment."


def _total(realisation: Realisation, code: int, figures: dict[str, Any]) -> str | None:
    size = len(realisation.experiment.rows)
    if not _total_is_far(realisation.experiment, code, ratio := figures["weight_total"] / size):
        return None
    advice = (
        "Either the design is not as declared, or the exposure decides who has an outcome, or the "
        "level is too rare for this sample. Check the design and the missing outcomes."
    )
    if rare := _rare_units(realisation, code):
        advice = (
            f"{rare}Either the design is not as declared or a few units decide the estimate. Check "
            "the design, and refit without the units of lowest propensity (see model.propensity), "
            "using subset=."
        )
    return (
        f"The weights at exposure level {figures['level']!r} total {ratio:.2f} n, and should total "
        f"about n = {size:,}. {advice}"
    )


def _thin(realisation: Realisation, code: int, figures: dict[str, Any]) -> str | None:
    experiment = realisation.experiment
    size, level, largest = len(experiment.rows), figures["level"], figures["largest_weight"]
    rare = "Leave out the units that can rarely reach it with subset=, or use another exposure."
    if largest >= max(EXTREME_WEIGHT, EXTREME_SHARE * size):
        heavy = realisation.weights[code] >= max(EXTREME_WEIGHT, EXTREME_SHARE * size)
        return (
            f"Weights are extreme at exposure level {level!r} for "
            f"{name_units(experiment.inputs.labels[experiment.rows], heavy)}: the propensity is as "
            f"low as {1 / largest:.2g}, and one unit carries "
            f"{largest / figures['weight_total']:.0%} of the level's weight. The interval may be "
            f"too short. {rare}"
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
