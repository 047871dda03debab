"""The stages of one model, held together. None of them changes with a new draw."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from netformula.design.randomisation import Randomisation
from netformula.estimands.estimand import Estimand
from netformula.experiment.columns import Columns
from netformula.experiment.dependence import Dependence
from netformula.experiment.inputs import Inputs
from netformula.experiment.variables import Variables


@dataclass(frozen=True, eq=False)
class Experiment:
    """`factors` are the data's columns inside the dynamic terms. Only their balance is used."""

    inputs: Inputs = field(repr=False)
    design: Randomisation
    variables: Variables
    estimand: Estimand
    columns: Columns
    factors: Columns
    dependence: Dependence

    @property
    def rows(self) -> np.ndarray:
        return self.estimand.target.rows

    @property
    def notes(self) -> list[str]:
        """The warnings from reading the input, each once."""
        return list(dict.fromkeys([*self.inputs.notes, *self.design.notes, *self.variables.notes]))
