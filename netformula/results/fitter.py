"""Fit the observed experiment, examine the fit, and assemble the result."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from netformula.errors import NetformulaError
from netformula.estimation.options import Estimator
from netformula.experiment import figures, guards
from netformula.experiment.assignment_guards import assignment_warnings, few_draws
from netformula.experiment.compiled import Compiled
from netformula.experiment.contrasts import Pair
from netformula.experiment.realisation import Estimates, Realisation
from netformula.results.diagnostics import Diagnostics
from netformula.results.facts import Facts, counted, setting_of
from netformula.results.result import Result


class Fitter:
    """Keeps what all estimators share: the weights, their figures and their warnings."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.experiment = compiled, compiled.experiment
        self.setting = setting_of(self.experiment)
        self.observed = Realisation(self.experiment, self.experiment.observed)

    @cached_property
    def _levels(self) -> list[dict[str, Any]]:
        return figures.level_figures(self.observed)

    @cached_property
    def _shared_warnings(self) -> list[str]:
        return list(assignment_warnings(self.observed, self._levels))

    def column_names(self, pair: Pair, estimator: Estimator) -> list[str]:
        auxiliaries, exposure = self.experiment.auxiliaries, self.experiment.exposure
        names = [auxiliaries.names[at] for at in auxiliaries.chosen(estimator)]
        if not estimator.interacted:
            return names
        return [f"{name}:[T={exposure.level(code)!r}]" for code in pair for name in names]

    def fit(self, estimator: Estimator) -> Result:
        """Return the result, with its warnings recorded but not yet issued."""
        experiment, setting = self.experiment, self.setting
        experiment.require_room(len(self.column_names(experiment.pairs[0], estimator)))
        found, unadjusted = self._estimate(estimator)
        betas, balance = [], []
        dropped: dict[str, list[str]] = {}
        unstable: dict[str, list[str]] = {}
        rho: dict[str, float] = {}
        whole = estimator.weights == "hajek" and not (estimator.interacted or estimator.plain)
        for pair, label, fit in zip(
            experiment.pairs, setting.short_labels, found.fits, strict=True
        ):
            betas.append(self._named(pair, estimator, fit.beta))
            for name, harmful in zip(self.column_names(pair, estimator), fit.unstable, strict=True):
                if name not in betas[-1]:
                    dropped.setdefault(name, []).append(label)
                if harmful:
                    unstable.setdefault(name, []).append(label)
            kernel = experiment.dependence.kernel(found.kernel)
            rows = figures.balance_figures(self.observed, pair, kernel, fit if whole else None)
            balance += [{"contrast": label, **row} for row in rows]
            rho |= {} if fit.rho is None else {label: fit.rho}
        exact = self._phi0_routes(estimator)
        facts = Facts(
            setting=setting,
            estimator=estimator,
            estimates=found.values,
            covariance=found.covariance,
            unadjusted=unadjusted,
            kernel=found.kernel,
            betas=betas,
            exact_phi0=sum(exact),
            simulated_phi0=len(exact) - sum(exact),
            df=found.df,
            counted=counted(experiment, estimator),
        )
        threshold = figures.balance_threshold(len(balance))
        near = figures.neighbourhood_figures(guards.neighbourhoods(self.observed, estimator))
        warnings = [
            *experiment.notes,
            *self._shared_warnings,
            *guards.variance_warnings(self.observed, estimator, found, near).values(),
            *guards.adjustment_warnings(
                experiment, estimator, facts.columns, self._levels, balance, threshold, near["mean"]
            ),
        ]
        warnings += guards.unstable_warnings(
            [name for name in unstable if any(name in beta for beta in betas)], estimator
        )
        if facts.simulated_phi0 or not setting.exact_propensities:
            warnings += few_draws(setting.draws, self._levels)
        share = {
            "observed": float(experiment.observed.mean()),
            "expected": float(experiment.assignment.marginal.mean()),
        }

        def listed(name: str, labels: list[str]) -> str:
            return name + f" for {' and '.join(labels)}" * (len(labels) < len(betas))

        diagnostics = Diagnostics(
            setting.nobs,
            self._levels,
            balance,
            threshold,
            near,
            share,
            rho,
            [listed(name, labels) for name, labels in dropped.items()],
            warnings,
            [listed(name, dropped[name]) for name in unstable if name in dropped],
        )
        return Result(facts, diagnostics, self.compiled)

    def _estimate(self, estimator: Estimator) -> tuple[Estimates, np.ndarray]:
        """Return the estimates, and Hajek's standard errors beside them."""
        hajek = Estimator("hajek", small_sample=estimator.small_sample, variance=estimator.variance)
        adjusted = estimator.weights == "ht" or len(self.experiment.auxiliaries.chosen(estimator))
        together = [hajek] if adjusted and estimator.small_sample else []
        found, *beside = self.observed.estimate_each([estimator, *together], with_df=1)
        if isinstance(found, NetformulaError):
            raise found
        plain = beside[0] if beside else found
        if adjusted and not together:
            try:
                plain = self.observed.as_in_the_paper(hajek, found.kernel)
            except NetformulaError as error:
                plain = error
        failed = np.full(len(found.fits), np.nan)
        return found, failed if isinstance(plain, NetformulaError) else plain.errors

    def _named(self, pair: Pair, estimator: Estimator, beta: np.ndarray) -> dict[str, float]:
        """Return the coefficients of the columns kept, in the columns' own units."""
        auxiliaries = self.experiment.auxiliaries
        scale = np.tile(auxiliaries.scale[auxiliaries.chosen(estimator)], 1 + estimator.interacted)
        named = zip(self.column_names(pair, estimator), (beta / scale).tolist(), strict=True)
        return {name: value for name, value in named if not np.isnan(value)}

    def _phi0_routes(self, estimator: Estimator) -> list[bool]:
        """Say, for each column that gets phi0, whether it is exact."""
        auxiliaries = self.experiment.auxiliaries
        chosen = auxiliaries.chosen(estimator)
        if not estimator.normalize:
            return []
        routes = [auxiliaries.exact[at] for at in chosen if auxiliaries.dynamic[at]]
        if estimator.interact and estimator.method != "lin":
            routes += [self.setting.exact_propensities] * (len(chosen) - len(routes))
        return routes * (1 + estimator.interacted)
