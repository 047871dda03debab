"""Propensities and conditional means under a design: exact where possible, else simulated."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from netformula.compiler.affine import linearise
from netformula.compiler.exposure import Exposure
from netformula.compiler.nodes import Node
from netformula.design import exact, joint, ties
from netformula.design.assignment import Assignment
from netformula.design.counts import CountTable, tabulate
from netformula.limits import require_few_draws, require_memory
from netformula.network.distances import canonical_rank
from netformula.progress import progress

_CELLS_A_BATCH = 500_000
_MOST_BLOCK_PAIRS = 2_000_000
# Smaller probabilities have lost digits to underflow, and their inverses overflow.
_SMALLEST = 1e-290

# Separate random streams, so that a study never reuses the draws behind its own phi0.
MOMENTS, STUDY, TEST, REFERENCE = range(4)


class Sampler:
    """Seeded draws from a design, in batches of bounded memory."""

    def __init__(self, assignment: Assignment, graph: sparse.csr_array, labels: np.ndarray) -> None:
        self._assignment, self._graph, self._labels = assignment, graph, labels
        self.size = len(labels)

    @cached_property
    def rank(self) -> np.ndarray:
        return canonical_rank(self._graph, self._labels)

    def draw(self, seed: int, stream: int, index: int, draws: int = 1) -> np.ndarray:
        """Return batch `index` of a stream, as floats, units by draws."""
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))
        return np.ascontiguousarray(self._assignment.draw(rng, draws, self.rank), dtype=float)

    def batches(self, seed: int, stream: int, draws: int, label: str) -> Iterator[np.ndarray]:
        require_few_draws("draws", draws)
        width = max(_CELLS_A_BATCH // self.size, 4)
        with progress(draws, label, "draws") as advance:
            for index, start in enumerate(range(0, draws, width)):
                batch = self.draw(seed, stream, index, min(width, draws - start))
                yield batch
                advance(batch.shape[1])


class Moments:
    """`propensity` is P(T_i = t), units by exposure codes; `exact` says how it was found."""

    def __init__(
        self, assignment: Assignment, exposure: Exposure, sampler: Sampler, draws: int, seed: int
    ) -> None:
        self._exposure, self._sampler, self._draws, self._seed = exposure, sampler, draws, seed
        self._assignment, self._p, self._size = assignment, assignment.marginal, sampler.size
        self._law: exact.IndependentLaw | None = None
        table, p = None, self._p
        if assignment.independent:
            table = self._independent_table(p)
        elif assignment.blocks is not None:
            table = tabulate(exposure, np.full(self._size, np.nan))
        self.exact = table is not None
        if table is None:
            self.propensity = self._simulate_propensity()
        elif assignment.blocks is not None:
            law = exact.BlockLaw(table, assignment.blocks)
            self.propensity = exact.propensities(table, exposure.size, law)
        else:
            self._law = exact.IndependentLaw(table, p)
            self.propensity = exact.propensities(table, exposure.size, self._law)
        self.propensity.data[self.propensity.data < _SMALLEST] = 0
        np.minimum(self.propensity.data, 1, out=self.propensity.data)
        self.propensity.eliminate_zeros()

    def _independent_table(self, p: np.ndarray) -> CountTable | None:
        return tabulate(self._exposure, np.where((p == 0) | (p == 1), p, np.nan))

    def chance(self, code: int) -> np.ndarray:
        """Return every unit's propensity for one level."""
        table, chances = self.propensity, np.zeros(self._size)
        entries = slice(*table.indptr[code : code + 2])
        chances[table.indices[entries]] = table.data[entries]
        return chances

    def conditional_means(
        self, nodes: list[Node], codes: list[int]
    ) -> tuple[np.ndarray, list[bool]]:
        """Return `E[G_i | T_i = t]` as levels by units by nodes, and which nodes were exact.

        For `G = a + M D` it is `E[G_i] + sum_j M_ij Cov(D_j, 1(T_i = t)) / pi_i(t)`.
        """
        means = np.empty((len(codes), self._size, len(nodes)))
        is_exact = [False] * len(nodes)
        if nodes and self._law is not None:
            covariances = self._law.covariances(codes)
            chances = [np.where((chance := self.chance(code)) > 0, chance, 1) for code in codes]
            for at, node in enumerate(nodes):
                if (form := linearise(node, self._p)) is None:
                    continue
                is_exact[at] = True
                with np.errstate(all="ignore"):  # the caller checks the target's values
                    shift = self._law.covariance_with(form, covariances) / chances
                    means[:, :, at] = form.mean + shift
        if rest := [at for at, done in enumerate(is_exact) if not done]:
            means[:, :, rest] = self._simulate_means([nodes[at] for at in rest], codes)
        return means, is_exact

    @cached_property
    def stated_groups(self) -> sparse.csr_array | None:
        """The clusters that the design declares, as units by clusters."""
        clusters = self._assignment.clusters
        return None if clusters is None else ties.membership(clusters)

    @cached_property
    def _structure(self) -> tuple[sparse.csr_array | None, np.ndarray | None]:
        assignment = self._assignment
        if assignment.independent or assignment.strata is not None or assignment.blocks is not None:
            return self.stated_groups, assignment.strata
        batches = self._sampler.batches(self._seed, MOMENTS, ties.DRAWS, "Reading the design")
        groups, strata = ties.find_ties(joint.pack_draws(batch > 0 for batch in batches))
        return (groups, strata) if assignment.clusters is None else (self.stated_groups, None)

    @property
    def groups(self) -> sparse.csr_array | None:
        """The units that are assigned together, as units by groups, declared or not."""
        return self._structure[0]

    @property
    def strata(self) -> np.ndarray | None:
        """Each unit's block, if there are several and each treats a fixed number."""
        labels = self._structure[1]
        return labels if labels is not None and labels.any() else None

    def responses(self, codes: list[int]) -> dict[int, sparse.csr_array] | None:
        """By level, the slope of `1(T_i = t) / pi_i(t)` in `D_j`, if it has an exact form.

        It is for independent assignment at each block's treated share.
        """
        assert self.strata is not None
        drawn = self._sampler.draw(self._seed, MOMENTS, 0)[:, 0]
        p = (np.bincount(self.strata, drawn) / np.bincount(self.strata))[self.strata]
        if (table := self._independent_table(p)) is None:
            return None
        law = exact.IndependentLaw(table, p)
        chances = exact.propensities(table, self._exposure.size, law)[:, codes].toarray().T

        def over(values: np.ndarray) -> sparse.dia_array:
            return sparse.diags_array(1 / np.where(values > _SMALLEST, values, np.inf))

        matrices = zip(codes, chances, law.covariance_matrices(codes), strict=True)
        return {code: (over(pi) @ m @ over(p * (1 - p))).tocsr() for code, pi, m in matrices}

    @property
    def exact_joint(self) -> bool:
        return self._law is not None

    def joint(self, rows: np.ndarray, codes: list[int]) -> tuple[np.ndarray, ...]:
        """Return the dependent pairs among `rows`, their joint propensities, and the marginal ones.

        Pairs that are dependent only through a block are left out if there are too many. That
        dependence is weak and negative, so leaving it out errs towards a larger variance.
        """
        free = sparse.diags_array(1.0 * ((self._p > 0) & (self._p < 1) | (not self.exact)))
        groups, strata = self._structure
        member = sparse.csr_array(free if groups is None else free @ groups)
        draws_on = self._exposure.drawing_on(member)[rows]
        if strata is not None:
            blocks = self._exposure.drawing_on(free @ ties.membership(strata))[rows]
            draws_on = blocks if joint.count_pairs(blocks) <= _MOST_BLOCK_PAIRS else draws_on
        first, second = joint.dependent_pairs(draws_on, len(codes))
        if self._law is not None:
            chances = joint.exact_joint(self._law.table, self._p, codes, rows[first], rows[second])
            return first, second, chances, np.column_stack([self.chance(c)[rows] for c in codes])
        drawn = (self._exposure.at(batch, grow=False)[rows] for batch in self._batches("Drawing"))
        bits = joint.pack_draws(level[:, None] == np.array(codes)[:, None] for level in drawn)
        return first, second, *joint.simulated_joint(bits, self._draws, first, second)

    def _batches(self, label: str) -> Iterator[np.ndarray]:
        return self._sampler.batches(self._seed, MOMENTS, self._draws, label)

    def _simulate_propensity(self) -> sparse.csc_array:
        tally = np.zeros((self._size, 0), dtype=np.int64)
        for batch in self._batches("Simulating propensities"):
            codes, levels = self._exposure.at(batch), self._exposure.size
            if levels > tally.shape[1]:
                require_memory(
                    32.0 * self._size * levels,
                    f"Simulating an exposure with {levels:,} levels",
                    "Give it fewer, with a threshold such as nbr_mean(D) >= 0.5.",
                )
                tally = np.pad(tally, ((0, 0), (0, levels - tally.shape[1])))
            np.add.at(tally.ravel(), (np.arange(self._size)[:, None] * levels + codes).ravel(), 1)
        return sparse.csc_array(tally / self._draws)

    def _simulate_means(self, nodes: list[Node], codes: list[int]) -> np.ndarray:
        """Average each column over the draws in which a unit is at a level.

        This ratio has the limit of the paper's `mean(w G)`, and less noise: the column's own mean
        and the chance variation in the number of such draws both cancel.
        """
        sums = np.zeros((len(codes), self._size, len(nodes)))
        hits = np.zeros((len(codes), self._size, 1))
        overall = np.zeros((self._size, len(nodes)))
        for batch in self._batches("Simulating phi0"):
            drawn = self._exposure.at(batch, grow=False)
            masks = [(drawn == code).astype(float) for code in codes]
            hits[:, :, 0] += [mask.sum(axis=1) for mask in masks]
            for at, node in enumerate(nodes):
                values = node.at(batch)
                with np.errstate(all="ignore"):  # the caller checks the target's values
                    overall[:, at] += values.sum(axis=1)
                    sums[:, :, at] += [np.einsum("ij,ij->i", values, mask) for mask in masks]
        # A level too rare to be drawn at all gets the column's overall mean.
        return np.where(hits > 0, sums / np.maximum(hits, 1), overall / self._draws)
