"""The stages of one fit: weights and estimates, guards, and the result's plain values."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from netformula.checks.adjustment_guards import ADJUSTMENT
from netformula.checks.design_guards import DESIGN, MEANING
from netformula.checks.level_guards import LEVEL
from netformula.checks.subjects import Examined, levels_of
from netformula.checks.variance_guards import VARIANCE
from netformula.errors import NetformulaError
from netformula.estimation.options import Estimator
from netformula.experiment.experiment import Experiment
from netformula.fitting.estimates import Estimates, as_in_the_paper, estimate_each
from netformula.fitting.realisation import Realisation
from netformula.limits import require_room
from netformula.pipeline.assembly import diagnostics_of, facts_of, setting_of
from netformula.report.diagnostics import Diagnostics
from netformula.results.fit_facts import Facts


class Fitter:
    """Fits the observed assignment, and keeps what all estimators of it share."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.setting = experiment, setting_of(experiment)
        self.observed = Realisation(experiment)
        self.levels = levels_of(self.observed)

    def fit(self, estimator: Estimator) -> tuple[Facts, Diagnostics]:
        """Return the result's values, with its warnings recorded but not yet issued."""
        experiment = self.experiment
        edges = sum(graph.adjacency.nnz for graph in experiment.inputs.graphs.values())
        require_room(experiment.design.size, len(experiment.columns.named(0, estimator)[0]), edges)
        found, unadjusted = self._estimate(estimator)
        fit = Examined(self.observed, self.levels, estimator, found)
        warnings = [*self._shared_warnings, *VARIANCE.run(fit).values()]
        warnings += ADJUSTMENT.run(fit).values()
        return facts_of(self.setting, fit, unadjusted), diagnostics_of(fit, warnings)

    @cached_property
    def _shared_warnings(self) -> list[str]:
        design = DESIGN.run(self.experiment)
        levels = [text for level in self.levels for text in LEVEL.run(level, design).values()]
        meaning = MEANING.run(self.experiment).values()
        return [*self.experiment.notes, *design.values(), *levels, *meaning]

    def _estimate(self, estimator: Estimator) -> tuple[Estimates, np.ndarray]:
        """Return the estimates, and Hajek's standard errors beside them."""
        hajek = Estimator("hajek", small_sample=estimator.small_sample, variance=estimator.variance)
        adjusted = estimator.weights == "ht" or len(self.experiment.columns.chosen(estimator))
        together = [hajek] if adjusted and estimator.small_sample else []
        found, *beside = estimate_each(self.observed, [estimator, *together], with_df=1)
        if isinstance(found, NetformulaError):
            raise found
        plain = beside[0] if beside else found
        if adjusted and not together:
            try:
                plain = as_in_the_paper(self.observed, hajek, found.kernel)
            except NetformulaError as error:
                plain = error
        failed = np.full(len(found.df), np.nan)
        return found, failed if isinstance(plain, NetformulaError) else plain.errors
