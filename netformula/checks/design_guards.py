"""Guards on the design and the observed assignment, whatever the estimator."""

from __future__ import annotations

from netformula.checks import attrition, overlap
from netformula.checks.guard import Checklist
from netformula.design.assignment import share_doubt
from netformula.experiment.experiment import Experiment

DESIGN: Checklist[Experiment] = Checklist()
# Guards on what the effects mean under this design.
MEANING: Checklist[Experiment] = Checklist()


@DESIGN.guard("treated share", lambda study: bool(study.design.assignment.doubt), above=0)
def _(study: Experiment, _: float) -> str:
    return str(study.design.assignment.doubt)


def _attrition(study: Experiment) -> attrition.Gap:
    own = attrition.by_treatment(study)
    return own if own.z > attrition.MOST_Z else attrition.by_exposure(study)


@DESIGN.guard(
    "attrition",
    lambda study: _attrition(study).z,
    above=attrition.MOST_Z,
    unless=("treated share",),
)
def _(study: Experiment, _: float) -> str:
    result = "result" + ".reduced_form" * (study.variables.takeup is not None)
    call = "bounds(range=(lowest, highest))" if study.variables.doses else "bounds()"
    return (
        f"{_attrition(study).words}, a gap that chance cannot plausibly explain. Treatment seems "
        "to decide who is observed, which can bias the estimate. Recover the outcomes, or bound "
        f"the effect with {result}.{call}, which is --bounds on the command line."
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
    if study.variables.doses:
        return (
            "Under this design the dose is tied to a unit's own treatment, so the slope includes "
            f"{gap:+.2f} times the direct effect, and `{own}` among the terms does not remove it. "
            f"For a pure spillover use slope=({own}, {', '.join(study.variables.doses)})."
        )
    return (
        "Under this design the exposure is tied to a unit's own treatment: the chance of "
        f"being treated differs by {gap:+.2f} between the contrasted levels. The estimate "
        f"therefore includes that multiple of the direct effect, and `{own}` among the terms "
        f"does not remove it. For a pure spillover use exposure=({own}, {exposure}), "
        "contrast=((0, 1), (0, 0)), if the design leaves any unit able to reach both."
    )
