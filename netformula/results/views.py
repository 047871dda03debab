"""A compiled model's parts as frames and arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netformula.compiler.affine import expand_products, linearise
from netformula.errors import NetformulaError, check_whole
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.limits import require_memory
from netformula.results.fitter import Fitter

if TYPE_CHECKING:
    import sparse


def _levels(experiment: Experiment, codes: Any) -> pd.Index:
    levels = [experiment.exposure.level(code) if code else np.nan for code in codes]
    return pd.Index(levels, tupleize_cols=False)


def exposure(experiment: Experiment, index: pd.Index) -> pd.Series:
    codes, place = np.unique(experiment.realised, return_inverse=True)
    return pd.Series(_levels(experiment, codes)[place], index, name=experiment.exposure.text)


def propensity(experiment: Experiment, index: pd.Index) -> pd.DataFrame:
    table = experiment.moments.propensity
    codes = experiment.exposure.ordered(np.flatnonzero(np.diff(table.indptr)))
    require_memory(8.0 * len(index) * len(codes), "model.propensity", "Use fewer exposure levels.")
    return pd.DataFrame(table[:, codes].toarray(), index, _levels(experiment, codes))


def auxiliary(fitter: Fitter, contrast: int, estimator: Estimator, index: pd.Index) -> pd.DataFrame:
    experiment = fitter.experiment
    if check_whole("contrast", contrast, 0) >= len(experiment.pairs):
        raise NetformulaError(f"contrast must be a position from 0 to {len(experiment.pairs) - 1}.")
    pair = experiment.pairs[contrast]
    values = fitter.observed.columns(pair, estimator)
    values *= np.tile(experiment.auxiliaries.scale, 1 + estimator.interacted)
    return pd.DataFrame(values, index[experiment.rows], fitter.column_names(pair, estimator))


def operators(experiment: Experiment) -> sparse.COO:
    import sparse

    auxiliaries, size = experiment.auxiliaries, experiment.size
    coordinates, data = [np.zeros((3, 0), dtype=np.intp)], [np.zeros(0)]
    for at, steps in enumerate(auxiliaries.steps):
        form = (
            linearise(auxiliaries.nodes[at], np.full(size, 0.5))
            if at in auxiliaries.nodes
            else None
        )
        matrix = expand_products(form.products if form else (steps,), size).tocoo()
        coordinates.append(np.array([np.full(matrix.nnz, at), matrix.row, matrix.col]))
        data.append(matrix.data)
    shape = len(auxiliaries.steps), size, size
    return sparse.COO(np.hstack(coordinates), np.concatenate(data), shape=shape)
