"""What was fitted and what came out, as plain values."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from netformula.errors import NetformulaError, warn
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.experiment.inputs import dropped_edges
from netformula.network.graph import Graph
from netformula.storage import Stored


@dataclass(frozen=True, eq=False)
class Setting(Stored, kind="setting"):
    """What all fits of one model have in common."""

    outcome: str
    terms: str
    treatment: str
    exposure: str
    contrasts: list[tuple[Any, Any]]
    design: str
    design_assumed: bool
    independent: bool
    clustered: bool
    exact_propensities: bool
    draws: int
    seed: int
    units: int
    nobs: int
    subset: str
    excluded: dict[str, int]
    missing: str
    filled: dict[str, int]
    own_level: list[str]
    own_treatment_gaps: list[float]
    # By name, "" for a lone one: its "edges", whether it is "directed", and what was "dropped".
    networks: dict[str, dict[str, Any]]
    hac_network: dict[str, Any] | None
    bandwidth: int
    automatic: bool
    kernel: str

    @property
    def short_labels(self) -> list[str]:
        return [f"{first!r} vs {second!r}" for first, second in self.contrasts]

    @property
    def labels(self) -> list[str]:
        return [f"{self.exposure}, {label}" for label in self.short_labels]

    @property
    def names(self) -> dict[str, int]:
        """Each effect's place, by its label, its short label, or its exposure if it is alone."""
        forms = [self.exposure] * (len(self.labels) == 1), self.short_labels, self.labels
        return {name: at for names in forms for at, name in enumerate(names)}


def _unquoted(text: str) -> str:
    return text.replace("`", "")


def setting_of(experiment: Experiment) -> Setting:
    def network(graph: Graph) -> dict[str, Any]:
        return {"edges": graph.edges, "directed": graph.directed, "dropped": dropped_edges(graph)}

    inputs, assignment = experiment.inputs, experiment.assignment
    return Setting(
        outcome=_unquoted(experiment.outcome_name),
        terms=_unquoted(experiment.terms),
        treatment=experiment.treatment,
        exposure=_unquoted(experiment.exposure.text),
        contrasts=experiment.contrasts,
        design=_unquoted(assignment.description),
        design_assumed=experiment.design_assumed,
        independent=assignment.independent,
        clustered=assignment.clusters is not None,
        exact_propensities=experiment.moments.exact,
        draws=inputs.draws,
        seed=inputs.seed,
        units=experiment.size,
        nobs=len(experiment.rows),
        subset=_unquoted(experiment.target.subset),
        excluded=dict(experiment.target.excluded),
        missing=inputs.missing,
        filled=dict(experiment.filled),
        own_level=experiment.own_level,
        own_treatment_gaps=experiment.own_treatment_gaps,
        networks={name: network(graph) for name, graph in inputs.graphs.items()},
        hac_network=None if inputs.hac_graph is None else network(inputs.hac_graph),
        bandwidth=experiment.bandwidth,
        automatic=experiment.automatic,
        kernel=inputs.kernel,
    )


@dataclass(frozen=True, eq=False)
class Facts(Stored, kind="facts"):
    """One fit. `betas` has a dict a contrast, of the columns that were kept.

    `unadjusted` is the Hajek standard error, NaN if its variance is not positive. `exact_phi0` and
    `simulated_phi0` count the normalised columns by route. `counted` says what the variance took
    from the design. A fit stored in format 1 has no `df`, and keeps its normal intervals.
    """

    setting: Setting
    estimator: Estimator
    estimates: np.ndarray
    covariance: np.ndarray
    unadjusted: np.ndarray
    kernel: str
    betas: list[dict[str, float]]
    exact_phi0: int
    simulated_phi0: int
    df: np.ndarray | None = None
    counted: list[str] = field(default_factory=list)

    @property
    def degrees(self) -> np.ndarray:
        return np.full(len(self.estimates), np.inf) if self.df is None else self.df

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def columns(self) -> int:
        return max(map(len, self.betas))

    def effects(self, alpha: float = 0.05) -> list[dict[str, Any]]:
        """Return one record a contrast."""
        rows = zip(self.setting.labels, self.estimates, self.errors, self.degrees, strict=True)
        return [{"contrast": label, **inference(b, se, df, alpha)} for label, b, se, df in rows]


def counted(experiment: Experiment, estimator: Estimator) -> list[str]:
    """List what the variance takes from the design beyond the clusters that it declares."""
    moments = experiment.moments
    if estimator.variance != "hac":
        return ["exact pairs" if moments.exact_joint else "simulated pairs"]
    if not estimator.small_sample:
        return []
    learned = moments.groups is not None and moments.stated_groups is None
    return ["ties"] * learned + ["blocks"] * (experiment.dependence.strata is not None)


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise NetformulaError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} gives a {1 - alpha:.0%} interval. For {alpha:.0%}, pass "
            f"{1 - alpha:g}."
        )


def critical_value(alpha: Any, df: Any = np.inf) -> Any:
    """Return Student's two-sided critical value, which is the normal one if df is infinite."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def p_value(statistic: Any, df: Any) -> Any:
    tail = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))


def inference(estimate: float, error: float, df: float, alpha: float = 0.05) -> dict[str, float]:
    """Return the test and interval for one estimate."""
    check_alpha(alpha)
    estimate, error = float(estimate), float(error)
    half = float(critical_value(alpha, df)) * error
    return {
        "estimate": estimate,
        "se": error,
        "z": estimate / error,
        "p": float(p_value(estimate / error, df)),
        "ci_low": estimate - half,
        "ci_high": estimate + half,
        "df": float(df),
    }


def without_infinities(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has neither NaN nor infinity, so a failed number and a normal interval's df are None."""
    return {
        k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in record.items()
    }
