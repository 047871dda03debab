"""One assignment and its outcomes, and the estimators applied to them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netformula.errors import NetformulaError
from netformula.estimation import estimators
from netformula.estimation.estimators import Fit
from netformula.estimation.kernels import Kernel
from netformula.estimation.options import Estimator
from netformula.estimation.scores import Arms
from netformula.experiment.contrasts import Pair
from netformula.experiment.experiment import Experiment

_EXPLAINED = 1e-24


@dataclass(frozen=True, eq=False)
class Estimates:
    """One fit a contrast, and the kernel that they ended up using."""

    fits: list[Fit]
    kernel: Kernel


class Realisation:
    """The observed experiment, or a re-randomisation of it."""

    def __init__(
        self, experiment: Experiment, treatment: np.ndarray, outcome: np.ndarray | None = None
    ) -> None:
        self.experiment, self._treatment = experiment, treatment
        rows = experiment.rows
        self.outcome = (experiment.outcome if outcome is None else outcome)[rows]
        codes = experiment.realised
        if treatment is not experiment.observed:
            codes = experiment.exposure.at(treatment, grow=False)
        self.level = codes[rows].astype(np.intp)
        experiment.require_levels(self.level)
        self.weights = {code: (self.level == code) / p for code, p in experiment.chances.items()}
        self.arms = {(a, b): Arms(self.weights[a], self.weights[b]) for a, b in experiment.pairs}
        self._unadjusted: dict[tuple[Pair, Kernel], tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _dynamic(self) -> np.ndarray:
        return self.experiment.auxiliaries.evaluate(self._treatment)

    @cached_property
    def _inverse_propensity(self) -> np.ndarray:
        """`1 / pi_i(T_i)`, also at levels that are not contrasted."""
        experiment = self.experiment
        weights = np.sum(list(self.weights.values()), axis=0)
        if len(others := np.flatnonzero(weights == 0)):
            table = experiment.moments.propensity
            known = others[self.level[others] < table.shape[1]]
            chances = np.zeros(len(weights))
            chances[known] = table[experiment.rows[known], self.level[known]] if len(known) else 0
            # A level too rare for any simulated draw counts as half a draw.
            chances[chances == 0] = 0.5 / experiment.inputs.draws
            weights[others] = 1 / chances[others]
        return weights

    def columns(self, pair: Pair, estimator: Estimator) -> np.ndarray:
        """Return the outcome and then the estimator's auxiliary columns."""
        auxiliaries = self.experiment.auxiliaries
        return auxiliaries.matrix(self.outcome, self._dynamic, self.arms[pair], pair, estimator)

    def estimate(self, estimator: Estimator, bandwidth: int | None = None) -> Estimates:
        """Fit every contrast. If a uniform variance is not positive, use the overlap kernel."""
        experiment = self.experiment
        bandwidth = experiment.bandwidth if bandwidth is None else bandwidth
        asked = experiment.inputs.kernel
        for name in (asked, "overlap") if asked == "uniform" else (asked,):
            kernel = experiment.kernel(name, bandwidth)
            fits = [self._fit(pair, estimator, kernel) for pair in experiment.pairs]
            if all(fit.positive for fit in fits):
                return Estimates(fits, kernel)
        raise NetformulaError(
            f"The variance estimate is not positive at bandwidth {bandwidth}, even with the {name} "
            "kernel: nearly every unit is within reach of every other, so the data holds no "
            "independent replication. Use a smaller bandwidth, or a sparser hac_network=."
        )

    def _fit(self, pair: Pair, estimator: Estimator, kernel: Kernel) -> Fit:
        arms, columns = self.arms[pair], self.columns(pair, estimator)
        given = columns, arms, estimator.weights, kernel
        if columns.shape[1] == 1:
            fit = estimators.unadjusted(*given)
        elif estimator.method == "nd":
            fit = estimators.network_dependent(*given, estimator.small_sample)
        else:
            fit = estimators.regression(
                *given, self.level, self._inverse_propensity, estimator.small_sample
            )
        if fit.residual @ fit.residual <= _EXPLAINED * np.square(arms.signed * self.outcome).sum():
            raise NetformulaError(
                f"No standard error can be estimated: the outcome `{self.experiment.outcome_name}` "
                "does not vary within the exposure levels, or the right-hand side fits it exactly. "
                "Check the outcome, the subset and the terms."
            )
        everything = columns.shape[1] - 1 == len(self.experiment.auxiliaries.names)
        reusable = everything and estimator.weights == "hajek" and not estimator.interacted
        if reusable and fit.contrasts is not None and fit.variances is not None:
            kept = np.append(True, ~self.experiment.auxiliaries.dynamic)
            self._unadjusted[pair, kernel] = fit.contrasts[kept], fit.variances[kept]
        return fit

    def unadjusted(self, pair: Pair, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """Return the Hajek contrasts and variances of the outcome and then each static column."""
        if (pair, kernel) not in self._unadjusted:
            auxiliaries = self.experiment.auxiliaries
            columns = np.column_stack([self.outcome, auxiliaries.static])
            fit = estimators.unadjusted(columns, self.arms[pair], "hajek", kernel)
            assert fit.contrasts is not None and fit.variances is not None
            kept = np.append(True, ~auxiliaries.dynamic)
            self._unadjusted[pair, kernel] = fit.contrasts[kept], fit.variances[kept]
        return self._unadjusted[pair, kernel]
