"""A design that has met the data: its law, its draws, and the assignment that was observed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from netformula.design import joint, ties
from netformula.design.assignment import Assignment
from netformula.design.sampler import MOMENTS, Sampler


@dataclass(frozen=True, eq=False)
class Randomisation:
    """`assumed` says that no design was stated. `draws` and `seed` are for simulated moments."""

    treatment: str
    observed: np.ndarray = field(repr=False)
    assignment: Assignment
    assumed: bool
    sampler: Sampler = field(repr=False)
    draws: int
    seed: int
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.sampler.size

    @property
    def binary(self) -> bool:
        return True

    def treated(self, assignment: np.ndarray) -> np.ndarray:
        """Return 1 for the treated units and 0 for the others, in one assignment or many."""
        return assignment

    def as_given(self, assignment: np.ndarray) -> Any:
        """Return one assignment in the form that a caller's function takes."""
        return assignment.astype(np.int64)

    def simulated(self, label: str) -> Iterator[np.ndarray]:
        """Yield the draws behind every simulated moment, in batches."""
        return self.sampler.batches(self.seed, MOMENTS, self.draws, label)

    @cached_property
    def stated_groups(self) -> sparse.csr_array | None:
        """The clusters that the design declares, as units by clusters."""
        clusters = self.assignment.clusters
        return None if clusters is None else ties.membership(clusters)

    @cached_property
    def structure(self) -> tuple[sparse.csr_array | None, np.ndarray | None]:
        """`groups`, and each unit's block even if there is only one."""
        assignment = self.assignment
        if assignment.independent or assignment.strata is not None or assignment.blocks is not None:
            return self.stated_groups, assignment.strata
        batches = self.sampler.batches(self.seed, MOMENTS, ties.DRAWS, "Reading the design")
        groups, strata = ties.find_ties(joint.pack_draws(batch > 0 for batch in batches))
        return (groups, strata) if assignment.clusters is None else (self.stated_groups, None)

    @property
    def groups(self) -> sparse.csr_array | None:
        """The units that are assigned together, as units by groups, declared or not."""
        return self.structure[0]

    @property
    def strata(self) -> np.ndarray | None:
        """Each unit's block, if there are several and each treats a fixed number."""
        labels = self.structure[1]
        return labels if labels is not None and labels.any() else None

    @property
    def block_shares(self) -> np.ndarray:
        """The share treated in each unit's block."""
        assert self.strata is not None
        drawn = self.sampler.draw(self.seed, MOMENTS, 0)[:, 0]
        return (np.bincount(self.strata, drawn) / np.bincount(self.strata))[self.strata]
