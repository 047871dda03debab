"""The options that choose an estimator, and the paper's twelve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netformula.errors import NetformulaError, check_choice
from netformula.storage import Stored

METHODS = {
    "ht": "Horvitz-Thompson",
    "hajek": "Hajek",
    "fisher": "Fisher regression",
    "lin": "Lin regression",
    "nd": "network-dependent (ND)",
}
VARIANCES = ("hac", "aronow-samii")
FIT_OPTIONS = ("method", "weights", "interact", "normalize", "small_sample", "variance")


@dataclass(frozen=True)
class Estimator(Stored, kind="estimator"):
    """`plain` keeps only the columns that involve neither treatment nor the network."""

    method: str = "nd"
    weights: str = "hajek"
    interact: bool = False
    normalize: bool = True
    small_sample: bool = True
    plain: bool = False
    variance: str = "hac"

    @property
    def adjusts(self) -> bool:
        return self.method not in ("ht", "hajek")

    @property
    def interacted(self) -> bool:
        return self.interact or self.method == "lin"


def choose_estimator(**options: Any) -> Estimator:
    """Check a user's options and return the estimator."""
    for name in options:
        check_choice("option", name, FIT_OPTIONS)
    chosen = Estimator(**options)
    check_choice("method", chosen.method, list(METHODS))
    check_choice("variance", chosen.variance, VARIANCES)
    check_choice("weights", chosen.weights, ("hajek", "ht"))
    for name in ("interact", "normalize", "small_sample"):
        if not isinstance(value := getattr(chosen, name), bool | np.bool_):
            raise NetformulaError(f"{name} must be True or False, not {value!r}.")
    if chosen.method == "hajek" and chosen.weights == "ht":
        raise NetformulaError('method="hajek" contradicts weights="ht". Use method="ht".')
    return replace(chosen, weights="ht") if chosen.method == "ht" else chosen


# G1 is the right-hand side, and G2 is the same interacted with the exposure.
PAPER = {
    "HT": Estimator("ht", "ht"),
    "Haj": Estimator("hajek"),
    "F": Estimator("fisher", plain=True),
    "L": Estimator("lin", plain=True),
    "F-phi0(G1)": Estimator("fisher"),
    "F-phi0(G2)": Estimator("fisher", interact=True),
    "ND-F": Estimator(plain=True),
    "ND-phi0(G1)": Estimator(),
    "ND-G1": Estimator(normalize=False),
    "ND-L": Estimator(interact=True, normalize=False, plain=True),
    "ND-phi0(G2)": Estimator(interact=True),
    "ND-G2": Estimator(interact=True, normalize=False),
}
TABLE_2 = ("HT", "Haj", "F", "L", "ND-F", "ND-phi0(G1)", "ND-L", "ND-phi0(G2)")


def choose_estimators(estimators: Any, **shared: Any) -> dict[str, Estimator]:
    """Read `estimators=`: None for the twelve, a list of their labels, or labels to options."""
    choose_estimator(**shared)
    if isinstance(estimators, dict) and all(isinstance(o, dict) for o in estimators.values()):
        chosen = {
            str(label): choose_estimator(**shared | {str(k): v for k, v in options.items()})
            for label, options in estimators.items()
        }
    elif estimators is None or isinstance(estimators, str | list | tuple):
        labels = [estimators] if isinstance(estimators, str) else estimators
        chosen = {}
        for label in PAPER if labels is None else labels:
            check_choice("estimator", label, list(PAPER))
            chosen[label] = replace(PAPER[label], **shared)
    else:
        chosen = {}
    if not chosen:
        raise NetformulaError(
            'estimators must be a list of labels, such as ["Haj", "ND-phi0(G1)"], or a dict from '
            'labels to options, such as {"mine": {"method": "lin"}}.'
        )
    return chosen
