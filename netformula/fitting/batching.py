"""Decide whether redraws are fitted in blocks. This module does not load numba."""

from __future__ import annotations

import numpy as np

from netformula.estimands.levels import Levels
from netformula.estimands.slopes import Slopes
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment

# Past this many cells a draw, a block is too large for the cache and saves little.
_MOST_COLUMNS, _MOST_CELLS = 32, 250_000
# A fit has a fixed cost that is worth about this many units. Fitting `_LOADING` units one draw at a
# time takes a little longer than numba does to load.
_FIXED, _LOADING = 1_000, 1_500_000


def worth_batching(experiment: Experiment, draws: int) -> bool:
    """Judge by size alone, so that the last digits never depend on what ran before, or where."""
    effects = len(experiment.estimand.labels)
    return draws * effects * sum(_FIXED + len(part.rows) for part in experiment.each) >= _LOADING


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
    width = len(part.columns.chosen(estimator)) + len(part.estimand.labels) + len(part.chosen) + 1
    return (
        type(part.estimand) in (Levels, Slopes)
        and isinstance(part.columns.static, np.ndarray)
        and width <= _MOST_COLUMNS
        and width * part.design.size <= _MOST_CELLS
        and (part.dependence.strata is None or not part.dependence.local)
    )
