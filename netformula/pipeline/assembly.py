"""Copy what a result keeps out of the stages, as plain values."""

from __future__ import annotations

from typing import Any

import numpy as np

from netformula.checks.subjects import Examined
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.experiment.inputs import dropped_edges
from netformula.network.graph import Graph
from netformula.report.diagnostics import Diagnostics
from netformula.results.fit_facts import Facts
from netformula.results.setting import Setting


def _unquoted(text: str) -> str:
    return text.replace("`", "")


def _network(graph: Graph) -> dict[str, Any]:
    return {"edges": graph.edges, "directed": graph.directed, "dropped": dropped_edges(graph)}


def setting_of(experiment: Experiment) -> Setting:
    inputs, design, estimand = experiment.inputs, experiment.design, experiment.estimand
    terms, dependence = experiment.variables.terms, experiment.dependence
    return Setting(
        outcome=_unquoted(experiment.variables.names[0]),
        terms=_unquoted(terms.text),
        treatment=design.treatment,
        exposure=_unquoted(estimand.exposure.text),
        design=_unquoted(design.assignment.description),
        design_assumed=design.assumed,
        independent=design.assignment.independent,
        clustered=design.assignment.clusters is not None,
        exact_propensities=estimand.exact,
        draws=design.draws,
        seed=design.seed,
        units=design.size,
        nobs=len(experiment.rows),
        subset=_unquoted(estimand.target.subset),
        excluded=dict(estimand.target.excluded),
        missing=inputs.missing,
        filled={name: int(column.missing.sum()) for name, column in terms.filled.items()},
        own_level=terms.own_level,
        own_treatment_gaps=estimand.own_treatment_gaps,
        networks={name: _network(graph) for name, graph in inputs.graphs.items()},
        hac_network=None if inputs.hac_graph is None else _network(inputs.hac_graph),
        bandwidth=dependence.bandwidth,
        automatic=dependence.automatic,
        kernel=dependence.form,
        **estimand.described(),
    )


def facts_of(setting: Setting, fit: Examined, unadjusted: np.ndarray) -> Facts:
    betas = []
    for at, one in enumerate(fit.found.fits):
        names, scale = fit.experiment.columns.named(at, fit.estimator)
        named = zip(names, (one.beta[:, 0] / scale).tolist(), strict=True)
        betas.append({name: value for name, value in named if not np.isnan(value)})
    return Facts(
        setting=setting,
        estimator=fit.estimator,
        estimates=fit.found.values,
        covariance=fit.found.covariance,
        unadjusted=unadjusted,
        kernel=fit.found.kernel,
        betas=betas,
        exact_phi0=sum(fit.phi0_routes),
        simulated_phi0=len(fit.phi0_routes) - sum(fit.phi0_routes),
        df=fit.found.df,
        counted=_counted(fit.experiment, fit.estimator),
    )


def _counted(experiment: Experiment, estimator: Estimator) -> list[str]:
    """List what the variance takes from the design beyond the clusters that it declares."""
    design, dependence = experiment.design, experiment.dependence
    if estimator.variance != "hac":
        return ["exact pairs" if dependence.joint.exact else "simulated pairs"]
    if not estimator.small_sample:
        return []
    learned = design.groups is not None and design.stated_groups is None
    return ["ties"] * learned + ["blocks"] * (dependence.strata is not None)


def diagnostics_of(fit: Examined, warnings: list[str]) -> Diagnostics:
    design, labels = fit.experiment.design, fit.experiment.estimand.labels
    dropped: dict[str, list[str]] = {}
    unstable: dict[str, None] = {}
    for at, one in enumerate(fit.found.fits):
        names = fit.experiment.columns.named(at, fit.estimator)[0]
        for name, beta, harmful in zip(names, one.beta[:, 0], one.unstable, strict=True):
            if np.isnan(beta):
                dropped.setdefault(name, []).append(labels[at])
            if harmful:
                unstable[name] = None

    def listed(name: str) -> str:
        return name + f" for {' and '.join(dropped[name])}" * (len(dropped[name]) < len(labels))

    fits = zip(labels, fit.found.fits, strict=True)
    return Diagnostics(
        len(fit.experiment.rows),
        [level.figures for level in fit.levels],
        fit.balance,
        fit.balance_threshold,
        fit.near,
        {
            "observed": float(design.treated(design.observed).mean()),
            "expected": float(design.assignment.marginal.mean()),
        },
        {label: one.rho for label, one in fits if one.rho is not None},
        [listed(name) for name in dropped],
        warnings,
        [listed(name) for name in unstable if name in dropped],
    )
