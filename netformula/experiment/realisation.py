"""One assignment and its outcomes, and the estimators applied to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netformula.errors import NetformulaError
from netformula.estimation import adjustment
from netformula.estimation.adjustment import Applied, Weights
from netformula.estimation.aronow_samii import AronowSamii, with_young, young
from netformula.estimation.blocking import across_blocks, within_blocks
from netformula.estimation.options import Estimator
from netformula.estimation.regressors import Effect, Regressors
from netformula.estimation.sandwich import Sandwich, joint_covariance, positive_semidefinite
from netformula.estimation.scores import Scores, corrected_scores, uncorrected
from netformula.experiment.contrasts import Pair
from netformula.experiment.dependence import Dependence
from netformula.experiment.experiment import Experiment
from netformula.limits import require_memory

_EXPLAINED, _ZERO = 1e-24, 1e-10
_BYTES_A_LEVEL = 100


@dataclass(frozen=True, eq=False)
class Fit:
    """One contrast, before its variance. `beta` is NaN for a column that was left out.

    `contrasts` and `spreads` are the columns' unadjusted contrasts and their `g'Bg`, if known.
    `exact_share` is the part of `c'c` that units fitted exactly hold.
    """

    estimate: float
    scores: Scores
    beta: np.ndarray
    unstable: np.ndarray
    rho: float | None
    contrasts: np.ndarray
    spreads: np.ndarray | None
    exact_share: float


@dataclass(frozen=True, eq=False)
class Estimates:
    """One fit a contrast, and the name of the kernel that they ended up using."""

    fits: list[Fit]
    covariance: np.ndarray
    df: np.ndarray
    kernel: str

    @property
    def values(self) -> np.ndarray:
        return np.array([fit.estimate for fit in self.fits])

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


class Realisation:
    """The observed experiment, or a re-randomisation of it."""

    def __init__(
        self,
        experiment: Experiment,
        treatment: np.ndarray,
        outcome: np.ndarray | None = None,
        dependence: Dependence | None = None,
    ) -> None:
        self.experiment, self._treatment = experiment, treatment
        self.dependence, rows = dependence or experiment.dependence, experiment.rows
        self.outcome = (experiment.outcome if outcome is None else outcome)[rows, None]
        codes = experiment.realised
        if treatment is not experiment.observed:
            codes = experiment.exposure.at(treatment, grow=False)
        self.level = codes[rows].astype(np.intp)
        experiment.require_levels(self.level)
        self.weights = {code: (self.level == code) / p for code, p in experiment.chances.items()}
        self._sandwiches: dict[str, Sandwich] = {}
        self._effects: dict[tuple[Pair, bool, bool], Effect] = {}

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

    @cached_property
    def contrasted(self) -> Regressors:
        """A dummy for each contrasted level, which is all that Hajek's weights need."""
        z = np.array(list(self.weights.values())).T
        return Regressors((z > 0).astype(float), z)

    @cached_property
    def _every_level(self) -> Regressors:
        others = np.setdiff1d(np.flatnonzero(np.bincount(self.level)), self.experiment.codes)
        if not len(others):
            return self.contrasted
        require_memory(
            _BYTES_A_LEVEL * len(self.level) * len(others),
            f"This estimator, with {len(others):,} exposure levels beside the contrasted ones,",
            "Use an exposure with fewer levels, or the default estimator.",
        )
        x = (self.level[:, None] == np.append(self.experiment.codes, others)).astype(float)
        return Regressors(x, x * self._inverse_propensity[:, None])

    def effect(self, pair: Pair, ht: bool = False, every_level: bool = False) -> Effect:
        regressors = self._every_level if every_level else self.contrasted
        key = pair, ht, regressors is self.contrasted
        if key not in self._effects:
            picks = np.zeros(regressors.x.shape[1])
            picks[[self.experiment.codes.index(code) for code in pair]] = 1, -1
            self._effects[key] = Effect(regressors, picks, ht)
        return self._effects[key]

    def columns(self, pair: Pair, estimator: Estimator) -> np.ndarray:
        """Return the estimator's auxiliary columns."""
        sides = self.weights[pair[0]], self.weights[pair[1]]
        return self.experiment.auxiliaries.matrix(self._dynamic, sides, pair, estimator)

    @cached_property
    def _place(self) -> np.ndarray:
        """Each unit's place among the contrasted levels, or -1."""
        return (self.contrasted.x @ np.arange(1, len(self.weights) + 1)).astype(np.intp) - 1

    def sandwich(self, variance: str) -> Sandwich:
        if variance not in self._sandwiches:
            if variance == "hac":
                kernel = self.dependence.kernel(self.experiment.inputs.kernel, learned=True)
                self._sandwiches[variance] = Sandwich(self.dependence.pairs, kernel)
            else:
                pairs = AronowSamii.at(self.dependence.joint, self._place)
                self._sandwiches[variance] = Sandwich(pairs, pairs)
        return self._sandwiches[variance]

    def estimate(self, estimator: Estimator) -> Estimates:
        """Fit every contrast."""
        if isinstance(found := self.estimate_each([estimator])[0], NetformulaError):
            raise found
        return found

    def estimate_each(
        self, estimators: list[Estimator], with_df: int | None = None
    ) -> list[Estimates | NetformulaError]:
        """Fit several estimators, sharing passes over the network. One that fails gives its error.

        Only the first `with_df` get their degrees of freedom, if that is given.
        """
        found: dict[int, Estimates | NetformulaError] = {}
        waiting: dict[str, dict[int, list[Fit]]] = {}
        for at, estimator in enumerate(estimators):
            try:
                if not estimator.small_sample:
                    found[at] = self.as_in_the_paper(estimator)
                    continue
                kernel, hac = self.experiment.inputs.kernel, estimator.variance == "hac"
                if hac and kernel != "uniform":  # a uniform fit takes this along in its own pass
                    self._require_replication()
                fits = self._fits(estimator, kernel)
                if hac:
                    self._require_replication()
                waiting.setdefault(estimator.variance, {})[at] = fits
            except NetformulaError as error:
                found[at] = error
        each = len(self.experiment.pairs)
        for variance, group in waiting.items():
            wanted = [with_df is None or at < with_df for at in group for _ in range(each)]
            scores = [fit.scores for fits in group.values() for fit in fits]
            covariance, df = self.sandwich(variance).finish(scores, wanted)
            for place, (at, fits) in enumerate(group.items()):
                own = slice(place * each, (place + 1) * each)
                mended = positive_semidefinite(covariance[own, own])
                found[at] = Estimates(fits, mended, df[own], self.experiment.inputs.kernel)
        return [found[at] for at in range(len(estimators))]

    def as_in_the_paper(self, estimator: Estimator, only: str | None = None) -> Estimates:
        """Use `e'Be / n^2`, with the overlap kernel if the uniform one fails, or with `only`."""
        asked, hac = self.experiment.inputs.kernel, estimator.variance == "hac"
        fallback = asked == "uniform" and hac and not only
        for name in (asked, "overlap") if fallback else (only or asked,):
            fits = self._fits(estimator, name)
            kernel = self.dependence.kernel(name) if hac else self.sandwich("aronow-samii").kernel
            scores = [fit.scores for fit in fits]
            covariance = joint_covariance(scores, kernel)
            if all(np.diag(covariance) > [_ZERO * one.diagonal[0] for one in scores]):
                df = np.full(len(fits), np.inf)
                return Estimates(fits, positive_semidefinite(covariance), df, name)
        if not hac:
            raise NetformulaError(
                "Aronow and Samii's variance is not positive in this sample. Use "
                "small_sample=True, whose variance always is."
            )
        raise self._no_replication(f"The variance estimate is not positive with the {name} kernel")

    def _no_replication(self, start: str) -> NetformulaError:
        return NetformulaError(
            f"{start}: at bandwidth {self.dependence.bandwidth} nearly every unit is within reach "
            "of every other, so the data holds no independent replication. If interference "
            "cannot reach so far, use a smaller bandwidth or a sparser hac_network=. If it acts "
            'only through the exposure, use variance="aronow-samii".'
        )

    @cached_property
    def unreplicated(self) -> list[int]:
        """The levels with several units that are all within reach of one another."""
        x, reached = self.contrasted.x, self.sandwich("hac").reached(self.contrasted)
        units = x.sum(axis=0)
        blind = ((1 - reached) @ x < _ZERO * units) & (units > 1)
        return [code for code, is_blind in zip(self.weights, blind, strict=True) if is_blind]

    def _require_replication(self) -> None:
        if not self.unreplicated:
            return
        if self.experiment.moments.groups is not None and self.dependence.local:
            level = self.experiment.exposure.level(self.unreplicated[0])
            raise NetformulaError(
                f"No standard error can be estimated: the units at exposure level {level!r} are "
                "all in one cluster, or within reach of one another, so the level has no "
                "independent replication. Each level needs two separate clusters at least."
            )
        if any(set(pair) <= set(self.unreplicated) for pair in self.experiment.pairs):
            raise self._no_replication("No standard error can be estimated")

    def _fits(self, estimator: Estimator, kernel: str) -> list[Fit]:
        return [self._fit(pair, estimator, kernel) for pair in self.experiment.pairs]

    def _weights(self, pair: Pair, estimator: Estimator, kernel: str) -> Weights:
        columns, ht = self.columns(pair, estimator), estimator.weights == "ht"
        regression = estimator.method != "nd" and columns.shape[1] > 0
        effect = self.effect(pair, ht, regression or (ht and estimator.small_sample))
        if not columns.shape[1]:
            return adjustment.unadjusted(effect)
        sides = self.weights[pair[0]], self.weights[pair[1]]
        suspects = self.experiment.auxiliaries.suspects(self._dynamic, sides, estimator)
        if regression:
            return adjustment.regression(effect, columns, self._inverse_propensity, suspects)

        def multiply(scores: np.ndarray) -> tuple[np.ndarray, float]:
            b = self.dependence.kernel(kernel)
            if estimator.small_sample and estimator.variance == "hac":
                product = self.sandwich("hac").multiply(b, effect.regressors, scores)
            else:
                product = b.multiply(scores)
            return product, float(b.row_sums.mean())

        small = estimator.small_sample
        return adjustment.network_dependent(effect, columns, multiply, small, suspects)

    def _fit(self, pair: Pair, estimator: Estimator, kernel: str) -> Fit:
        weights = self._weights(pair, estimator, kernel)
        applied = adjustment.apply(weights, self.outcome)
        scores = self._scores(pair, estimator, weights, applied)
        if scores.diagonal[0] <= _EXPLAINED * np.square(weights.c * self.outcome[:, 0]).sum():
            raise NetformulaError(
                f"No standard error can be estimated: the outcome `{self.experiment.outcome_name}` "
                "does not vary within the exposure levels, or the right-hand side, with any "
                "blocks, fits it exactly. Check the outcome, the subset and the terms."
            )
        exact = weights.c[scores.exact]
        for code in pair if len(exact) > 1 else ():
            if len(own := scores.exact[self.weights[code] > 0]) > 1 and own.all():
                raise NetformulaError(
                    "No standard error can be estimated: the terms fit every unit at exposure "
                    f"level {self.experiment.exposure.level(code)!r} exactly, as Lin's regression "
                    "does on blocks with one such unit each. Leave that term out: blocks named in "
                    "the design get their credit without it."
                )
        beta = np.where(weights.kept, applied.beta[:, 0], np.nan)
        about = weights.unstable, weights.rho, weights.contrasts, weights.spreads
        share = float(exact @ exact / (weights.c @ weights.c))
        return Fit(float(applied.estimates[0]), scores, beta, *about, share)

    def _scores(
        self, pair: Pair, estimator: Estimator, weights: Weights, applied: Applied
    ) -> Scores:
        effect, hac = weights.effect, estimator.variance == "hac"
        if hac and estimator.small_sample:
            return self._with_blocks(pair, weights, applied)
        if not hac and effect.ht:  # their estimator takes the outcome as it is
            applied = replace(applied, shift=0 * applied.shift)
        # Under HT with no columns nothing was fitted, so nothing is corrected.
        if not estimator.small_sample or (effect.ht and not weights.kept.any()):
            scores = uncorrected(weights, applied)
        else:
            kept = self.sandwich(estimator.variance).kept(effect.regressors)
            scores = corrected_scores(weights, applied, kept)
        if hac:
            return scores
        contrasted = np.isin(self.experiment.codes, pair)
        return with_young(scores, young(self.dependence.joint, self._place, contrasted))

    def _with_blocks(self, pair: Pair, weights: Weights, applied: Applied) -> Scores:
        dependence, kept = self.dependence, self.sandwich("hac").kept(weights.effect.regressors)
        if (strata := dependence.strata) is None:
            return corrected_scores(weights, applied, kept)
        if dependence.local:
            return within_blocks(weights, applied, kept, strata)
        assert dependence.responses is not None
        response = (dependence.responses[pair[0]] - dependence.responses[pair[1]]) / len(kept)
        surprise = self._treatment - strata.mean(self._treatment)
        return across_blocks(weights, applied, kept, strata, response, surprise)
