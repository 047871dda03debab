"""Fisher's randomisation test, with the studentised estimate as its statistic."""

from __future__ import annotations

import numpy as np

from netformula.design.sampler import TEST
from netformula.errors import NetformulaError, check_whole
from netformula.experiment.experiment import Experiment
from netformula.experiment.parts import stage_of
from netformula.fitting.joining import Sample
from netformula.fitting.redraw import redraw
from netformula.pipeline.blinding import blind
from netformula.report.randomization_report import RandomizationTest
from netformula.results.fit_facts import Facts


def randomization_test(
    experiment: Experiment, facts: Facts, reps: int, seed: int, n_jobs: int | None
) -> RandomizationTest:
    indices, stream = range(check_whole("reps", reps, 1)), (check_whole("seed", seed, 0), TEST)
    experiment = blind(experiment)
    # An effect of take-up is 0 just where the effect of assignment is.
    experiment = stage_of(experiment, facts.setting.stage or "reduced")
    # Fitted again, so that the observed statistic is the very function that the draws get.
    own = Sample(experiment).estimate(facts.estimator)
    found = redraw(experiment, [facts.estimator], None, indices, stream, n_jobs, "Re-randomising")
    statistics = found.estimates[:, 0] / found.errors[:, 0]
    fitted = ~np.isnan(statistics).any(axis=1)
    if not fitted.any():
        raise NetformulaError(f"No re-randomisation could be fitted. {found.reasons[0]}")
    observed = own.values / own.errors
    return RandomizationTest(
        facts.setting.labels, observed, statistics[fitted], int((~fitted).sum())
    )
