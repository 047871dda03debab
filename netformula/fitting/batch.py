"""Fit the usual estimators on a block of assignments at once, with the outcomes held fixed.

A draw in which anything unusual happens gets NaN, and is left to `Sample`, which has all the rules.
"""

from __future__ import annotations

import numpy as np

from netformula.compiler.nodes import Evaluation
from netformula.errors import NetformulaError
from netformula.estimands.levels import Levels
from netformula.estimands.slopes import Slopes
from netformula.estimation.kernels import Kernel, Uniform
from netformula.estimation.options import Estimator
from netformula.estimation.row_differences import RowDifferences
from netformula.estimation.stacked_blocks import AcrossBlocks
from netformula.estimation.stacked_sandwich import StackedSandwich, fit_outcomes, stacked_scores
from netformula.estimation.stacked_weights import (
    StackedWeights,
    hajek_weights,
    nd_weights,
    varying,
)
from netformula.estimation.stacks import Product
from netformula.experiment.experiment import Experiment
from netformula.fitting.stacked_exposure import StackedExposure, at_doses, at_levels
from netformula.network.reach import StoredReach

_MOST_COLUMNS, _MOST_CELLS_A_DRAW = 32, 2_000_000
_CELLS_A_BLOCK, _FEWEST_DRAWS, _MOST_DRAWS = 300_000, 2, 64


def can_batch(experiment: Experiment, estimator: Estimator) -> bool:
    """Say whether `Batch` covers this model and estimator."""
    return (
        estimator.method in ("nd", "hajek")
        and (estimator.weights, estimator.variance) == ("hajek", "hac")
        and estimator.small_sample
        and not estimator.interacted
        and experiment.dependence.form == "uniform"
        and experiment.variables.takeup is None
        and all(_covers(part, estimator) for part in experiment.each)
    )


def _covers(part: Experiment, estimator: Estimator) -> bool:
    return (
        type(part.estimand) in (Levels, Slopes)
        and isinstance(part.columns.static, np.ndarray)
        and _width(part, estimator) <= _MOST_COLUMNS
        and _width(part, estimator) * part.design.size <= _MOST_CELLS_A_DRAW
        and (part.dependence.strata is None or not part.dependence.local)
    )


def _width(part: Experiment, estimator: Estimator) -> int:
    """About how many columns a draw's stacks hold together."""
    return len(part.columns.chosen(estimator)) + len(part.estimand.labels) + len(part.chosen) + 1


class Batch:
    """One estimator on all parts of a model. `step` is the number of draws to fit together."""

    def __init__(self, experiment: Experiment, estimator: Estimator) -> None:
        self._parts = [_Part(part, estimator) for part in experiment.each]
        self._places = experiment.places
        cells = experiment.design.size * max(_width(part, estimator) for part in experiment.each)
        self.step = int(np.clip(_CELLS_A_BLOCK // cells, _FEWEST_DRAWS, _MOST_DRAWS))

    def fit(self, treatments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and their SEs as draws by effects, given units by draws."""
        evaluate, found = Evaluation(treatments), np.empty((2, treatments.shape[1], 0))
        try:
            with np.errstate(all="ignore"):
                each = [part.fit(evaluate) for part in self._parts]
            found = np.stack([each[part][at, :, :, column] for part, column, at in self._places], 2)
        except (NetformulaError, np.linalg.LinAlgError):  # some draw is at fault, but which?
            found = np.empty((2, treatments.shape[1], len(self._places)))
            found[:] = np.nan
        found[:, ~np.isfinite(found).all(axis=(0, 2))] = np.nan
        return found[0], found[1]


class _Part:
    """What no draw changes, laid out as columns by units."""

    def __init__(self, part: Experiment, estimator: Estimator) -> None:
        columns, dependence, chosen = part.columns, part.dependence, part.columns.chosen(estimator)
        effects = range(len(part.estimand.labels))
        self._estimand, self._outcomes = part.estimand, np.ascontiguousarray(part.own().T)
        self._static = np.ascontiguousarray(columns.static[:, chosen].T)
        self._moving = np.flatnonzero(columns.dynamic[chosen])
        self._nodes = [(columns.nodes[at], columns.scale[at]) for at in chosen[self._moving]]
        self._moments = []
        if estimator.normalize and self._nodes:
            self._moments = [np.ascontiguousarray(columns.moments.whole(at).T) for at in effects]
        self._sizes = dependence.pairs.row_sums.astype(float)
        self._product = self._adjusting = _product(dependence.pairs)
        stated = dependence.kernel("uniform")
        if stated is not dependence.pairs:
            self._adjusting = _product(stated)
        self._neighbourhood = float(stated.row_sums.mean())
        self._blocks = []
        if (strata := dependence.strata) is not None:
            assert dependence.responses is not None
            self._blocks = [AcrossBlocks(strata, one) for one in dependence.responses]

    def fit(self, evaluate: Evaluation) -> np.ndarray:
        """Return effects by (estimate, SE) by draws by outcomes."""
        if isinstance(self._estimand, Levels):
            exposed = at_levels(self._estimand, evaluate)
        else:
            assert isinstance(self._estimand, Slopes)
            exposed = at_doses(self._estimand, evaluate)
        regressors, dynamic = exposed.regressors, self._dynamic(evaluate)
        sandwich = StackedSandwich(regressors, self._product, self._sizes)
        unusual, found = exposed.unusual | sandwich.unusual, []
        for at, effect in enumerate(exposed.effects):
            weights, units = self._weigh(exposed, at, dynamic), effect.entering.sum(axis=(1, 2))
            estimates, residuals = fit_outcomes(regressors, weights, self._outcomes, effect.picks)
            credit = None
            if self._blocks:
                credit = self._blocks[at].credit(residuals, evaluate.treatment)
            scores = stacked_scores(regressors, weights, sandwich.kept, residuals, units, credit)
            variances, doubted = sandwich.finish(scores, weights.c, self._outcomes)
            unusual |= weights.unusual | doubted | (weights.width >= units - 2)
            found.append([estimates, np.sqrt(variances)])
        return np.where(unusual[:, None], np.nan, found)

    def _dynamic(self, evaluate: Evaluation) -> np.ndarray:
        rows = self._estimand.target.rows
        values = np.empty((evaluate.treatment.shape[1], len(self._nodes), len(rows)))
        for place, (node, scale) in enumerate(self._nodes):
            np.divide(evaluate.full(node).take(rows, axis=0).T, scale, out=values[:, place])
        return values

    def _weigh(self, exposed: StackedExposure, at: int, dynamic: np.ndarray) -> StackedWeights:
        effect, draws = exposed.effects[at], len(dynamic)
        if not len(self._static):
            return hajek_weights(exposed.regressors, effect.picks)
        columns = np.tile(self._static, (draws, 1, 1))
        allowed, unusual = np.ones(columns.shape[:2], bool), np.zeros(draws, bool)
        if self._moments:
            allowed[:, self._moving], unusual = varying(dynamic, effect.entering)
            dynamic = dynamic - self._moments[at] * effect.pull
        columns[:, self._moving] = dynamic
        about = bool(self._moments), self._adjusting, self._neighbourhood
        weights = nd_weights(exposed.regressors, effect.picks, columns, allowed, *about)
        weights.unusual[unusual] = True
        return weights


def _product(kernel: Kernel) -> Product:
    """Multiply by differences between rows where B is stored, and else as the kernel does."""
    if isinstance(kernel, Uniform) and isinstance(reach := kernel._reach, StoredReach):
        return RowDifferences(reach._matrix).multiply
    return kernel.multiply
