"""Fit the usual estimators on a block of assignments at once, with the outcomes held fixed.

A draw in which anything unusual happens gets NaN, and is left to `Sample`, which has all the rules.
Importing this module loads numba.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from netformula.compiler.nodes import Evaluation
from netformula.errors import NetformulaError
from netformula.estimands.levels import Levels
from netformula.estimands.slopes import Slopes
from netformula.estimation import stacked_loops as loops
from netformula.estimation import stacks
from netformula.estimation.kernels import Kernel, Uniform
from netformula.estimation.lanes import LANES
from netformula.estimation.options import Estimator
from netformula.estimation.row_differences import row_differences
from netformula.estimation.stacked_blocks import AcrossBlocks
from netformula.estimation.stacked_sandwich import StackedSandwich
from netformula.estimation.stacked_weights import (
    StackedEffect,
    StackedWeights,
    fit_outcomes,
    hajek_weights,
    nd_weights,
    varying,
)
from netformula.experiment.experiment import Experiment
from netformula.fitting.block_evaluation import BlockEvaluation
from netformula.fitting.stacked_exposure import StackedExposure, StackedLevels, StackedSlopes

_SPARE_BYTES = 30 << 20


class Batch:
    """One estimator on all parts of a model, for up to `step` draws at a time."""

    step = LANES

    def __init__(self, experiment: Experiment, estimator: Estimator) -> None:
        self._parts = [_Part(part, estimator) for part in experiment.each]
        self._places = experiment.places

    def fit(self, treatments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and their SEs as draws by effects, given draws by units."""
        # Once glibc has freed an array this large it keeps as much in hand. Otherwise it returns
        # each block's memory to the system, and fetching it again takes as long as the fit.
        np.empty(_SPARE_BYTES, np.uint8)
        draws = len(treatments)
        full = treatments if draws == LANES else treatments[np.arange(LANES) % draws]
        evaluate = BlockEvaluation(np.ascontiguousarray(full.T))
        found = np.full((2, draws, len(self._places)), np.nan)
        try:
            with np.errstate(all="ignore"):
                each = [part.fit(evaluate) for part in self._parts]
        except (NetformulaError, np.linalg.LinAlgError):  # the fault of any one of the draws
            return found[0], found[1]
        for place, (part, column, at) in enumerate(self._places):
            found[:, :, place] = each[part][at, :, :draws, column]
        found[:, ~np.isfinite(found).all(axis=(0, 2))] = np.nan
        return found[0], found[1]


class _Part:
    """What no draw changes in one part of a model."""

    def __init__(self, part: Experiment, estimator: Estimator) -> None:
        columns, dependence, chosen = part.columns, part.dependence, part.columns.chosen(estimator)
        self._exposure: StackedExposure
        if isinstance(part.estimand, Levels):
            self._exposure = StackedLevels(part.estimand)
        else:
            assert isinstance(part.estimand, Slopes)
            self._exposure = StackedSlopes(part.estimand)
        self._rows, self._outcomes = part.rows, stacks.repeated(part.own())
        self._sizes = np.square(part.own()).max(axis=0)
        assert isinstance(columns.static, np.ndarray)
        self._static, self._moving = columns.static[:, chosen].copy("C"), columns.dynamic[chosen]
        self._place = np.where(self._moving, np.cumsum(self._moving) - 1, -1)
        self._nodes = [columns.nodes[at] for at in chosen[self._moving]]
        self._scales = columns.scale[chosen[self._moving]].tolist()
        self._normalised = estimator.normalize and bool(self._nodes)
        # By effect, the multiples of w that phi0 takes from the dynamic columns.
        self._moments = np.zeros((*self._exposure.pulls.shape, len(self._nodes)))
        for at, pull in enumerate(self._exposure.pulls if self._normalised else ()):
            self._moments[at] = columns.moments.whole(at) * pull[:, None]
        self._product = self._adjusting = _product(dependence.pairs)
        if (stated := dependence.kernel("uniform")) is not dependence.pairs:
            self._adjusting = _product(stated)
        self._neighbourhood = float(stated.row_sums.mean())
        self._reach = dependence.pairs.row_sums.astype(float)
        self._blocks = []
        if (strata := dependence.strata) is not None:
            assert dependence.responses is not None
            self._blocks = [AcrossBlocks(strata, one) for one in dependence.responses]

    def fit(self, evaluate: Evaluation) -> np.ndarray:
        """Return effects by (estimate, SE) by draws by outcomes."""
        exposure, found = self._exposure, []
        x = exposure.x(evaluate)
        averaging, unusual = exposure.averaging(x)
        sandwich = StackedSandwich(x, averaging, self._product, self._reach)
        unusual |= sandwich.unreplicated(exposure.groups(x))
        dynamic = stacks.gathered([*map(evaluate.full, self._nodes)], self._rows, self._scales)
        for at, picks in enumerate(exposure.picks):
            effect = StackedEffect(x, averaging, exposure.signed(at, x), picks)
            entering = exposure.entering(at, x)
            units = stacks.inner(entering, entering)[:, 0, 0]
            allowed = np.ones((LANES, len(self._place)), bool)
            if self._normalised:
                allowed[:, self._moving], collinear = varying(dynamic, entering, units)
                unusual |= collinear
            weights = self._weigh(at, effect, dynamic, allowed)
            estimates, residuals = fit_outcomes(effect, weights, self._outcomes)
            credit = None
            if self._blocks:
                credit = self._blocks[at].credit(
                    exposure.centred(evaluate, residuals), evaluate.treatment
                )
            variances = sandwich.variances(weights, residuals, self._sizes, units, credit)
            unusual |= weights.unusual
            found.append([estimates, np.sqrt(variances)])
        return np.where(unusual[:, None], np.nan, found)

    def _weigh(
        self, at: int, effect: StackedEffect, dynamic: np.ndarray, allowed: np.ndarray
    ) -> StackedWeights:
        if not len(self._place):
            return hajek_weights(effect)
        columns, moments = stacks.new_stack(*self._static.shape), self._moments[at]
        loops.normalise(self._static, self._place, dynamic, moments, effect.signed, columns)
        about = self._normalised, self._adjusting, self._neighbourhood
        return nd_weights(effect, columns, allowed, *about)


def _product(kernel: Kernel) -> stacks.Product:
    """Multiply by differences between rows where B is stored, and else as the kernel does."""
    if isinstance(kernel, Uniform) and kernel.stored is not None:
        return partial(stacks.by_differences, row_differences(kernel.stored))
    return partial(stacks.by_columns, kernel.multiply)
