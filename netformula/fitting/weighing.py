"""Choose an estimator's weights on the outcome. No outcome is read here."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from netformula.estimation import adjustment
from netformula.estimation.adjustment import Weights
from netformula.estimation.options import Estimator
from netformula.estimation.regressors import Regressors
from netformula.estimation.wide import Tall, dense
from netformula.fitting.normalised import Normalised

# Returns B times an array, and B's mean row sum. It may take the regressors along in its pass.
Multiply = Callable[[Regressors, Tall], tuple[Tall, float]]


def weigh(
    columns: Normalised,
    at: int,
    estimator: Estimator,
    multiply: Multiply,
    lean: bool = False,
    complete: bool = False,
) -> Weights:
    """Return c, for which the estimate of one effect is `c'Y`.

    If `lean`, dummies stay sparse. If `complete`, units outside the contrast get residuals too.
    """
    matrix, ht = columns.matrix(at, estimator), estimator.weights == "ht"
    matrix = matrix if lean else dense(matrix)
    regression = estimator.method != "nd" and matrix.shape[1] > 0
    effect = columns.exposed.effect(
        at, ht, complete or regression or (ht and estimator.small_sample)
    )
    if not matrix.shape[1]:
        return adjustment.unadjusted(effect)
    suspects = columns.suspects(at, estimator)
    if regression:
        return adjustment.regression(effect, matrix, columns.exposed.importance, suspects)
    product = partial(multiply, effect.regressors)
    return adjustment.network_dependent(effect, matrix, product, estimator.small_sample, suspects)
