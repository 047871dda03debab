"""Guards on the design and the observed assignment, whatever the estimator."""

from __future__ import annotations

import numpy as np

from netformula.checks import overlap
from netformula.checks.guard import Checklist
from netformula.design.assignment import share_doubt
from netformula.experiment.experiment import Experiment

DESIGN: Checklist[Experiment] = Checklist()
# Guards on what the effects mean under this design.
MEANING: Checklist[Experiment] = Checklist()
_FEWEST_LOST = 10


@DESIGN.guard("treated share", lambda study: bool(study.design.assignment.doubt), above=0)
def _(study: Experiment, _: float) -> str:
    return str(study.design.assignment.doubt)


def _followed(study: Experiment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the subset's randomised units, and whether each was lost and was treated."""
    design, p = study.design, study.design.assignment.marginal
    rows = study.estimand.target.in_subset & (p > 0) & (p < 1)
    treated = design.treated(design.observed)[rows] == 1
    return rows, np.isnan(study.variables.outcomes[rows, 0]), treated


def _attrition(study: Experiment) -> float | None:
    """Return the |z| of a missing outcome against own treatment, under the design's variance."""
    rows, lost, treated = _followed(study)
    if min(lost.sum(), (~lost).sum()) < _FEWEST_LOST or treated.all() or not treated.any():
        return None
    p, centred = study.design.assignment.marginal[rows], lost - lost.mean()
    spread = centred * np.sqrt(p * (1 - p))
    if (groups := study.design.groups) is not None:
        spread = spread @ groups[rows]
    return float(abs(centred @ (treated - p)) / max(np.linalg.norm(spread), 1e-9))


@DESIGN.guard("attrition", _attrition, above=3.5, unless=("treated share",))
def _(study: Experiment, _: float) -> str:
    lost, treated = _followed(study)[1:]
    return (
        f"The outcome is missing for {lost[treated].mean():.0%} of treated units and "
        f"{lost[~treated].mean():.0%} of untreated ones, a gap that chance cannot plausibly "
        "explain. Treatment seems to decide who is observed, which can bias the estimate. Recover "
        "the outcomes, or bound the effect by filling them with low and high values."
    )


def _target_share(study: Experiment) -> str | None:
    assignment, rows = study.design.assignment, study.rows
    if not assignment.independent or len(rows) == study.design.size:
        return None
    treated, p = study.design.treated(study.design.observed)[rows], assignment.marginal[rows]
    return share_doubt(assignment.description, treated, p, "units in the target")


@DESIGN.guard(
    "target's share",
    lambda study: bool(_target_share(study)),
    above=0,
    unless=("treated share", "attrition"),
)
def _(study: Experiment, _: float) -> str:
    return (
        f"{_target_share(study)} The subset or the missing outcomes may also depend on treatment."
    )


@DESIGN.guard("overlap", lambda study: overlap.unseen_below(study.estimand), above=0)
def _(study: Experiment, cut: float) -> str:
    return overlap.advice(study, cut)


def _own_treatment(study: Experiment) -> float | None:
    if study.design.assignment.independent:
        return None
    return max(study.estimand.own_treatment_gaps, key=abs)


@MEANING.guard("own treatment", _own_treatment, at_least=0.2, below=-0.2)
def _(study: Experiment, gap: float) -> str:
    own, exposure = study.design.treatment, study.estimand.exposure.text
    return (
        "Under this design the exposure is tied to a unit's own treatment: the chance of "
        f"being treated differs by {gap:+.2f} between the contrasted levels. The estimate "
        f"therefore includes that multiple of the direct effect, and `{own}` among the terms "
        f"does not remove it. For a pure spillover use exposure=({own}, {exposure}), "
        "contrast=((0, 1), (0, 0)), if the design leaves any unit able to reach both."
    )
