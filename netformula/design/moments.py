"""Propensities and conditional means under a design: exact where possible, else simulated."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from netformula.compiler.affine import linearise
from netformula.compiler.exposure import Exposure
from netformula.compiler.nodes import Node
from netformula.design import exact, joint, ties
from netformula.design.combined import blocks_of
from netformula.design.counts import CountTable, tabulate
from netformula.design.randomisation import Randomisation
from netformula.design.staged_law import Sums, affine_means, read_sums, staged_propensities
from netformula.limits import require_memory

_MOST_BLOCK_PAIRS = 2_000_000
# Smaller probabilities have lost digits to underflow, and their inverses overflow.
_SMALLEST = 1e-290


class Moments:
    """`propensity` is P(T_i = t), units by exposure codes; `exact` says how it was found."""

    def __init__(self, design: Randomisation, exposure: Exposure) -> None:
        assignment = design.assignment
        self._design, self._exposure, self._draws = design, exposure, design.draws
        self._p, self._size = assignment.marginal, design.size
        self._law: exact.IndependentLaw | None = None
        self._sums: Sums | None = None
        table, staged, p = None, None, self._p
        simple = assignment.states == 2 and (assignment.independent or assignment.blocks)
        self._stages = () if simple or assignment.stages is None else assignment.stages()
        if self._stages:
            self._sums = read_sums(exposure, self._size, assignment.states)
            staged = None if self._sums is None else staged_propensities(self._sums, self._stages)
        elif assignment.independent:
            table = self._independent_table(p)
        elif assignment.blocks is not None:
            table = tabulate(exposure, np.full(self._size, np.nan))
        self.exact = table is not None or staged is not None
        if staged is not None:
            self.propensity = staged
        elif table is None:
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
        elif self._sums and self.exact and self._design.assignment.independent:
            pi = np.array([self.chance(code) for code in codes])
            for at, found in affine_means(self._sums, self._stages, nodes, codes, pi).items():
                means[:, :, at], is_exact[at] = found, True
        if rest := [at for at, done in enumerate(is_exact) if not done]:
            means[:, :, rest] = self._simulate_means([nodes[at] for at in rest], codes)
        return means, is_exact

    def responses(self, codes: list[int]) -> dict[int, sparse.csr_array] | None:
        """By level, the slope of `1(T_i = t) / pi_i(t)` in `D_j`, if it has an exact form.

        It is for independent assignment at each block's treated share.
        """
        if self._design.assignment.states > 2:
            return None
        p = self._design.block_shares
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

    def joint(
        self, rows: np.ndarray, codes: list[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the dependent pairs among `rows`, their joint propensities, and the marginal ones.

        Pairs that are dependent only through a block are left out if there are too many. That
        dependence is weak and negative, so leaving it out errs towards a larger variance.
        """
        varies = (self._p > 0) & (self._p < 1)
        if self._stages:
            varies = np.count_nonzero(self._design.chances, axis=1) > 1
        free = sparse.diags_array(1.0 * (varies | (not self.exact)))
        groups, strata = self._design.structure
        member = sparse.csr_array(free if groups is None else free @ groups)
        draws_on = self._exposure.drawing_on(member)[rows]
        for labels in blocks_of(self._stages) if strata is None else [strata]:
            blocks = self._exposure.drawing_on(free @ ties.membership(labels))[rows]
            if self._stages:
                blocks = sparse.hstack([draws_on, blocks], format="csr")
            draws_on = blocks if joint.count_pairs(blocks) <= _MOST_BLOCK_PAIRS else draws_on
        first, second = joint.dependent_pairs(draws_on, len(codes))
        if self._law is not None:
            chances = joint.exact_joint(self._law.table, self._p, codes, rows[first], rows[second])
            return first, second, chances, np.column_stack([self.chance(c)[rows] for c in codes])
        drawn = (
            self._exposure.at(batch, grow=False)[rows]
            for batch in self._design.simulated("Drawing")
        )
        bits = joint.pack_draws(level[:, None] == np.array(codes)[:, None] for level in drawn)
        return first, second, *joint.simulated_joint(bits, self._draws, first, second)

    def _simulate_propensity(self) -> sparse.csc_array:
        tally = np.zeros((self._size, 0), dtype=np.int64)
        for batch in self._design.simulated("Simulating propensities"):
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
        for batch in self._design.simulated("Simulating phi0"):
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
