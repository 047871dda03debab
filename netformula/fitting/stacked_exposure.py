"""The target's exposure under a block of assignments, for levels and for slopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from netformula.compiler.nodes import Evaluation
from netformula.estimands.levels import Levels
from netformula.estimands.slopes import Slopes
from netformula.estimation.stacks import StackedRegressors, identity_where, inner

_NEARLY_SINGULAR = 1e-4


@dataclass(frozen=True, eq=False)
class StackedEffect:
    """`picks` is l and `pull` is `w / E[w^2]`. `entering` is 1 for the units that it compares."""

    picks: np.ndarray
    pull: np.ndarray
    entering: np.ndarray


@dataclass(frozen=True, eq=False)
class StackedExposure:
    """`unusual` marks the draws with an empty level, or with doses that hardly differ."""

    regressors: StackedRegressors
    effects: list[StackedEffect]
    unusual: np.ndarray


def at_levels(estimand: Levels, evaluate: Evaluation) -> StackedExposure:
    codes, target = estimand.codes, estimand.target
    level = estimand.exposure.encode(evaluate, evaluate.treatment.shape, grow=False)
    level = np.ascontiguousarray(level.take(target.rows, axis=0).T)
    x = (level[:, None] == np.array(codes, level.dtype)[:, None]).astype(float)
    inverse = 1 / np.array([estimand.chances[code] for code in codes])
    z = x * (inverse * target.shares)
    totals, effects = z.sum(axis=2, keepdims=True), []
    for pair in estimand.pairs:
        first, second = map(codes.index, pair)
        picks = np.zeros(len(codes))
        picks[[first, second]] = 1, -1
        parts = inverse[[first, second]] / (inverse[first] + inverse[second])
        pull = x[:, first] * parts[0] - x[:, second] * parts[1]
        effects.append(StackedEffect(picks, pull[:, None], (x[:, first] + x[:, second])[:, None]))
    empty = totals == 0
    regressors = StackedRegressors(x, z, z * (1 / (totals + empty)), x)
    return StackedExposure(regressors, effects, empty.any(axis=(1, 2)))


def at_doses(estimand: Slopes, evaluate: Evaluation) -> StackedExposure:
    target, precision = estimand.target, np.ascontiguousarray(estimand.precision.transpose(1, 2, 0))
    each = [evaluate.full(dose).take(target.rows, axis=0).T for dose in estimand.moments.doses]
    doses = np.ascontiguousarray(np.stack(each, axis=1))
    mean, centre = np.ascontiguousarray(estimand.mean.T), estimand.centre[:, None]
    slopes, ones = np.einsum("jki,dki->dji", precision, doses - mean), np.ones_like(doses[:, :1])
    x = np.hstack([ones, doses - centre])
    z = np.hstack([1 - np.einsum("ji,dji->di", mean - centre, slopes)[:, None], slopes])
    z *= target.shares
    crossed = inner(x, z)
    scaled = crossed / np.sqrt(np.vecdot(x, x)[:, :, None] * np.vecdot(z, z)[:, None])
    unusual = ~np.isfinite(scaled).all(axis=(1, 2))
    flatness = np.linalg.svd(identity_where(unusual, scaled), compute_uv=False)[:, -1]
    unusual |= flatness < _NEARLY_SINGULAR
    averaging = np.linalg.inv(identity_where(unusual, crossed)).mT @ z
    groups = ones
    if len(each) == 1:  # a dose with two values acts as two levels
        ends = doses.min(axis=2, keepdims=True), doses.max(axis=2, keepdims=True)
        at_ends = np.hstack([doses == end for end in ends])
        groups = np.where(at_ends.any(axis=1).all(axis=1)[:, None, None], at_ends, ones)
    effects = [
        StackedEffect(picks, slopes[:, at, None] / precision[at, at], ones)
        for at, picks in enumerate(np.eye(x.shape[1])[1:])
    ]
    return StackedExposure(StackedRegressors(x, z, averaging, groups), effects, unusual)
