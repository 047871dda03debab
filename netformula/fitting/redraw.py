"""Re-randomise a compiled experiment many times, in parallel."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from netformula.errors import NetformulaError, check_whole
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.fitting.estimates import estimate_each
from netformula.fitting.realisation import Realisation
from netformula.limits import require_few_draws, require_memory
from netformula.network.units import name_units
from netformula.progress import progress

OutcomeFunction = Callable[[np.ndarray], Any]

# Tasks depend on the number of draws alone, so every n_jobs adds the same numbers in one order.
_MOST_TASKS, _FEWEST_DRAWS = 100, 10
_BYTES_A_FIT = 50


@dataclass
class Draws:
    """Estimates, SEs and df as draws by estimators by contrasts; NaN where a fit failed.

    `tally` is what the estimand needs of the outcomes to find the true effects.
    """

    estimates: np.ndarray
    errors: np.ndarray
    df: np.ndarray
    fallbacks: np.ndarray
    tally: np.ndarray | float = 0.0
    reasons: dict[int, str] = field(default_factory=dict)


def redraw(
    experiment: Experiment,
    estimators: list[Estimator],
    outcome: OutcomeFunction | None,
    indices: range,
    stream: tuple[int, int],
    n_jobs: int | None,
    label: str,
    show: bool = True,
) -> Draws:
    """Fit the estimators on each draw. Without `outcome`, the observed outcomes are held fixed."""
    import cloudpickle
    import joblib

    if n_jobs is not None and n_jobs != -1:
        n_jobs = check_whole("n_jobs (or -1 for all cores)", n_jobs, 1)
    require_few_draws("reps", indices.stop)
    cells = len(indices) * len(estimators) * len(experiment.estimand.labels)
    require_memory(_BYTES_A_FIT * cells, f"Keeping {cells:,} estimates", "Lower reps.")
    _compute_shared_parts(experiment, estimators)
    step = max(-(-len(indices) // _MOST_TASKS), _FEWEST_DRAWS)
    tasks = [indices[start : start + step] for start in range(0, len(indices), step)]
    work: Callable[..., Draws] = partial(_run, experiment, estimators, outcome, stream=stream)
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    if not streams:  # multiprocessing, whose plain pickle cannot carry a lambda
        work = partial(_run_pickled, cloudpickle.dumps(work))
    results = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")(
        joblib.delayed(work)(task) for task in tasks
    )
    total = _empty(experiment, len(indices), len(estimators))
    with progress(len(indices), label, "draws", show) as advance:
        for part, task in zip(results, tasks, strict=True):
            rows = slice(task.start - indices.start, task.stop - indices.start)
            total.estimates[rows], total.errors[rows] = part.estimates, part.errors
            total.df[rows] = part.df
            total.fallbacks += part.fallbacks
            total.tally += part.tally
            total.reasons = part.reasons | total.reasons
            advance(len(task))
    return total


def _compute_shared_parts(experiment: Experiment, estimators: list[Estimator]) -> None:
    """Fill the experiment's caches here, so that no worker repeats the work."""
    _ = experiment.design.sampler.rank
    dependence = experiment.dependence
    if estimators:
        _ = dependence.kernel(experiment.dependence.form).row_sums
    if any(one.small_sample and one.variance == "hac" for one in estimators):
        _ = dependence.kernel(experiment.dependence.form, learned=True), dependence.pairs
        _ = dependence.strata
    if any(one.variance != "hac" for one in estimators):
        _ = dependence.joint.impossible
    if any(one.adjusts and one.normalize and not one.plain for one in estimators):
        _ = experiment.columns.exact


def _empty(experiment: Experiment, draws: int, estimators: int) -> Draws:
    shape = draws, estimators, len(experiment.estimand.labels)
    return Draws(
        np.full(shape, np.nan),
        np.full(shape, np.nan),
        np.full(shape, np.nan),
        np.zeros(estimators, int),
    )


def _run_pickled(work: bytes, indices: range) -> Draws:
    return pickle.loads(work)(indices)


def _run(
    experiment: Experiment,
    estimators: list[Estimator],
    outcome: OutcomeFunction | None,
    indices: range,
    stream: tuple[int, int],
) -> Draws:
    from threadpoolctl import threadpool_limits

    draws = _empty(experiment, len(indices), len(estimators))
    # The number of BLAS threads changes the last digits, and joblib varies it with n_jobs.
    with threadpool_limits(1):
        for row, index in enumerate(indices):
            treatment = experiment.design.sampler.draw(*stream, index)[:, 0]
            values = None
            if outcome is not None:
                values = _outcomes(experiment, outcome, treatment)
                draws.tally += experiment.estimand.tally(treatment, values[experiment.rows, 0])
            _fit_all(experiment, estimators, treatment, values, draws, row)
    return draws


def _fit_all(
    experiment: Experiment,
    estimators: list[Estimator],
    treatment: np.ndarray,
    values: np.ndarray | None,
    draws: Draws,
    row: int,
) -> None:
    if not estimators:
        return
    try:
        # A randomisation test compares only estimates over their standard errors.
        with_df = 0 if values is None else None
        each = estimate_each(Realisation(experiment, treatment, values), estimators, with_df)
    except NetformulaError as error:
        each = [error] * len(estimators)
    for place, found in enumerate(each):
        if isinstance(found, NetformulaError):
            draws.reasons.setdefault(place, str(found))
            continue
        draws.estimates[row, place], draws.errors[row, place] = found.values, found.errors
        draws.df[row, place] = found.df
        draws.fallbacks[place] += found.kernel != experiment.dependence.form


def _outcomes(
    experiment: Experiment, outcome: OutcomeFunction, treatment: np.ndarray
) -> np.ndarray:
    returned = outcome(experiment.design.as_given(treatment))
    try:
        values = np.asarray(returned, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != treatment.shape:
        raise NetformulaError(
            f"outcome(d) must return one number for each of the {len(treatment):,} rows of the "
            f"data, but it returned a {type(returned).__name__} with {values.size:,} numbers."
        )
    if (bad := experiment.estimand.target.mask & ~np.isfinite(values)).any():
        raise NetformulaError(
            f"outcome(d) returned a missing or infinite value for "
            f"{name_units(experiment.inputs.labels, bad)}. Every unit in the target needs a number."
        )
    return values[:, None]
