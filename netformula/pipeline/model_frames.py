"""A compiled model's parts as frames and arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netformula.compiler.affine import expand_products, linearise
from netformula.errors import NetformulaError, check_whole
from netformula.estimands.estimand import Estimand
from netformula.estimands.levels import Levels
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.fitting.realisation import Realisation
from netformula.limits import require_memory
from netformula.report.explanation import Explanation
from netformula.results.setting import Setting

if TYPE_CHECKING:
    import sparse


def explain(experiment: Experiment, setting: Setting) -> Explanation:
    columns, rows = experiment.columns, []
    for at, name in enumerate(columns.names):
        if at not in columns.nodes:
            rows.append((name, False, False, "centred (static)"))
            continue
        affine = linearise(columns.nodes[at], np.full(experiment.design.size, 0.5)) is not None
        rows.append((name, True, affine, f"phi0, {'exact' if columns.exact[at] else 'simulated'}"))
    return Explanation(setting, rows)


def _levels(estimand: Estimand, codes: Any) -> pd.Index:
    levels = [estimand.exposure.level(code) if code else np.nan for code in codes]
    return pd.Index(levels, tupleize_cols=False)


def exposure(estimand: Estimand, index: pd.Index) -> pd.Series:
    assert isinstance(estimand, Levels)
    codes, place = np.unique(estimand.realised, return_inverse=True)
    return pd.Series(_levels(estimand, codes)[place], index, name=estimand.exposure.text)


def propensity(estimand: Estimand, index: pd.Index) -> pd.DataFrame:
    assert isinstance(estimand, Levels)
    table = estimand.moments.propensity
    codes = estimand.exposure.ordered(np.flatnonzero(np.diff(table.indptr)))
    require_memory(8.0 * len(index) * len(codes), "model.propensity", "Use fewer exposure levels.")
    return pd.DataFrame(table[:, codes].toarray(), index, _levels(estimand, codes))


def auxiliary(draw: Realisation, at: int, estimator: Estimator, index: pd.Index) -> pd.DataFrame:
    experiment = draw.experiment
    if check_whole("contrast", at, 0) >= (effects := len(experiment.estimand.labels)):
        raise NetformulaError(f"contrast must be a position from 0 to {effects - 1}.")
    names, scale = experiment.columns.named(at, estimator)
    return pd.DataFrame(draw.columns.matrix(at, estimator) * scale, index[experiment.rows], names)


def operators(experiment: Experiment) -> sparse.COO:
    import sparse

    columns, size = experiment.columns, experiment.design.size
    coordinates, data = [np.zeros((3, 0), dtype=np.intp)], [np.zeros(0)]
    for at, steps in enumerate(columns.steps):
        form = linearise(columns.nodes[at], np.full(size, 0.5)) if at in columns.nodes else None
        matrix = expand_products(form.products if form else (steps,), size).tocoo()
        coordinates.append(np.array([np.full(matrix.nnz, at), matrix.row, matrix.col]))
        data.append(matrix.data)
    shape = len(columns.steps), size, size
    return sparse.COO(np.hstack(coordinates), np.concatenate(data), shape=shape)
