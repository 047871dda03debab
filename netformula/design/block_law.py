"""The counts' law when blocks are assigned independently: a convolution over blocks.

A *piece* is the members that a unit has in one block, and a *term* is one way in which they can be
treated. A unit's joint counts are one flat index, along which each term is a fixed move, so the
pieces of many units are convolved at once. Going back over them gives the chance of a level given
each piece, and from that the level's covariance with every treatment in the piece's block.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from netformula.compiler.affine import Affine
from netformula.design.assignment import Blocks
from netformula.design.counts import CountTable, Group, set_sizes
from netformula.design.layouts import by_group, hashed, names_of
from netformula.design.statement import first_of, row_codes
from netformula.network.graph import row_of_entries, with_data

# Past about this many multiplications, 10,000 simulated draws cost less.
_WORK, _WORK_A_UNIT = 5e9, 2e4
_CELLS_A_STEP, _CELLS_KEPT, _MOST_KEPT = 200_000, 4_000_000, 200_000_000


@dataclass(frozen=True, eq=False)
class _Slot:
    """One piece for each of some units, -1 where there is none. The rest is units by terms."""

    piece: np.ndarray
    term: np.ndarray
    chance: np.ndarray
    move: np.ndarray


class BlockLaw:
    """`alike` numbers the units whose counts have one law. With `every`, each is its own number.

    Only the first unit of each number can be asked about.
    """

    def __init__(self, sets: list[sparse.csr_array], blocks: Blocks, every: bool = False) -> None:
        self._sets, self._blocks, sizes = sets, blocks, set_sizes(sets)
        cells = np.prod(sizes + 1, axis=0)
        strides, block = cells // np.cumprod(sizes + 1, axis=0), blocks.block.astype(np.int32)
        # A piece is held as the flat index of all of its members being treated.
        parts = [
            by_group(np.repeat(stride, size), block[members.indices], members.indptr)
            for members, stride, size in zip(sets, strides, sizes, strict=True)
        ]
        pieces, self.alike = sum(parts[1:], parts[0]), np.arange(len(cells))
        if not every:
            marks = hashed(blocks.kind)[pieces.indices] + pieces.data.astype(np.uint64)
            self.alike = row_codes([names_of(marks, pieces.indptr), *sizes])
            first = first_of(self.alike)
            pieces, sizes, strides = pieces[first], sizes[:, first], strides[:, first]
            cells = cells[first]
        owner, self._pieces = row_of_entries(pieces), pieces
        inside = pieces.data // strides[:, owner] % (sizes[:, owner] + 1)
        kind = blocks.kind[pieces.indices]
        self._type = np.append(row_codes([kind, *inside]), -1)
        first = first_of(self._type[:-1])
        self._types = [(int(kind[at]), tuple(inside[:, at].tolist())) for at in first]
        # The last type, which has one term and no members, stands in where a unit has no piece.
        laws = [*(blocks.law(*one) for one in self._types), np.ones((1,) * len(sets))]
        self._counts = np.vstack([np.argwhere(law) for law in laws])
        self._chance = np.concatenate([law[law != 0] for law in laws])
        self._held = np.array([np.count_nonzero(law) for law in laws])
        self._start = self._held.cumsum() - self._held
        terms = with_data(pieces, self._held[self._type[:-1]].astype(float))
        self._work = float(cells @ (terms.sum(axis=1) - terms.max(axis=1).toarray().ravel()))
        self._kept = float((cells * np.diff(pieces.indptr)).max())

    @property
    def affordable(self) -> bool:
        return self._work <= _WORK + _WORK_A_UNIT * len(self.alike)

    def affords_covariances(self, levels: int) -> bool:
        held = max(self._kept, levels * (len(self._sets) + 1) * self._pieces.nnz)
        most = _WORK + _WORK_A_UNIT * len(self.alike)
        return self._work * (1 + 2 * levels) <= most and held <= _MOST_KEPT

    def joint(self, group: Group) -> np.ndarray:
        """Return the joint law of the counts, units by joint counts."""
        cells, law = group.cells, np.ones((len(group.rows), 1))
        for slot in self._slots(group.rows, group.sizes):
            law = _forward(law, slot, cells)
        return _widened(law, 0, cells)

    def _slots(self, units: np.ndarray, sizes: tuple[int, ...]) -> Iterator[_Slot]:
        """Yield each unit's pieces, from the one with the most terms."""
        rows, indptr, shape = self.alike[units], self._pieces.indptr, np.add(sizes, 1)
        places = np.arange((indptr[rows + 1] - indptr[rows]).max())
        pieces = indptr[rows, None] + places
        pieces = np.where(pieces < indptr[rows + 1, None], pieces, -1)
        order = np.argsort(-self._held[self._type[pieces]], axis=1, kind="stable")
        strides = shape.prod() // shape.cumprod()
        for piece in np.take_along_axis(pieces, order, axis=1).T:
            held, start = self._held[self._type[piece], None], self._start[self._type[piece], None]
            steps = np.arange(held.max())
            term = np.where(steps < held, start + steps, -1)
            move = self._counts[term] @ strides
            yield _Slot(piece, term, self._chance[term] * (steps < held), move)

    @cached_property
    def _excess(self) -> np.ndarray:
        """By term, `E[D_j | term] - E[D_j]` for a member of each set, and then for a non-member."""
        blocks, parts = self._blocks, []
        units = np.zeros(blocks.kind.max() + 1, np.intp)
        np.maximum.at(units, blocks.kind, np.bincount(blocks.block, minlength=len(blocks.kind)))
        for (kind, sizes), start, held in zip(self._types, self._start, self._held, strict=False):
            counts, chance = self._counts[start : start + held], self._chance[start : start + held]
            other = np.zeros(held)
            if units[kind] > sum(sizes):
                other = blocks.law(kind, (*sizes, 1))[(*counts.T, 1)] / chance
            given = np.column_stack([counts / np.maximum(sizes, 1), other])
            parts.append(given - chance @ given)
        return np.vstack([*parts, np.zeros(len(self._sets) + 1)])

    def covariances(self, table: CountTable, codes: list[int]) -> BlockCovariances:
        """Find `Cov(1(T_i = t), D_j)` for all j. The law must be for `every` unit."""
        found = np.zeros((len(codes), self._pieces.nnz + 1, len(self._sets) + 1))
        for group in table.groups:
            step = max(_CELLS_KEPT // (group.cells * (sum(group.sizes) + 1)), 1)
            for part in (slice(at, at + step) for at in range(0, len(group.rows), step)):
                slots = list(self._slots(group.rows[part], group.sizes))
                laws = [np.ones((len(group.rows[part]), 1))]
                for slot in slots[:-1]:
                    laws.append(_forward(laws[-1], slot, group.cells))
                for level, code in enumerate(codes):
                    ahead = (group.codes[part] == code).astype(float)
                    for slot, law in zip(slots[::-1], laws[::-1], strict=False):
                        ahead, given = _backward(ahead, slot, law)
                        together = (given * slot.chance)[:, None]
                        found[level, slot.piece] = (together @ self._excess[slot.term])[:, 0]
        return self._as_matrices(found[:, :-1])

    def _as_matrices(self, found: np.ndarray) -> BlockCovariances:
        pieces, block, size = self._pieces, self._blocks.block, len(self.alike)
        keys = row_of_entries(pieces).astype(np.int64) * size + pieces.indices
        beyond: list[list[sparse.csr_array]] = [[] for _ in found]
        for at, members in enumerate(self._sets):
            own = row_of_entries(members).astype(np.int64) * size + block[members.indices]
            piece = np.searchsorted(keys, own)
            for parts, level in zip(beyond, found, strict=True):
                parts.append(with_data(members, (level[:, at] - level[:, -1])[piece]))
        return BlockCovariances(
            sparse.csr_array((np.ones(size), block, np.arange(size + 1)), shape=(size, size)),
            [with_data(pieces, level[:, -1].copy()) for level in found],
            [sum(parts[1:], parts[0]) for parts in beyond],
        )


@dataclass(frozen=True, eq=False)
class BlockCovariances:
    """By level, `Cov(1(T_i = t), D_j)` is `shared` at i and j's block, plus `beyond` at i and j."""

    membership: sparse.csr_array
    shared: list[sparse.csr_array]
    beyond: list[sparse.csr_array]

    def with_column(self, form: Affine) -> np.ndarray:
        """Return `Cov(1(T_i = t), G_i)`, levels by units, for an affine column G."""
        by_block = Affine(form.mean, tuple((*steps, self.membership) for steps in form.products))
        pairs = zip(self.shared, self.beyond, strict=True)
        return np.array([by_block.paired_with(a) + form.paired_with(b) for a, b in pairs])


def _widened(values: np.ndarray, before: int, width: int) -> np.ndarray:
    wide = np.zeros((len(values), max(width, before + values.shape[1])))
    wide[:, before : before + values.shape[1]] = values
    return wide


def _few_terms(slot: _Slot, width: int) -> Iterator[slice]:
    step = max(_CELLS_A_STEP // (len(slot.move) * width), 1)
    return (slice(at, at + step) for at in range(0, slot.move.shape[1], step))


def _forward(law: np.ndarray, slot: _Slot, cells: int) -> np.ndarray:
    """Add a piece to each unit's law, which holds only the cells that can have been reached."""
    units, most = np.arange(len(law))[:, None], int(slot.move.max())
    width = min(law.shape[1] + most, cells)
    if law.shape[1] == 1:
        cell, chance = units * width + slot.move, law * slot.chance
        return np.bincount(cell.ravel(), chance.ravel(), len(law) * width).reshape(-1, width)
    windows = sliding_window_view(_widened(law, most, most + width), width, axis=1)
    total = np.zeros((len(law), width))
    for part in _few_terms(slot, width):
        moved = windows[units, most - slot.move[:, part]]
        total += np.einsum("ik,ikc->ic", slot.chance[:, part], moved)
    return total


def _backward(ahead: np.ndarray, slot: _Slot, law: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a level's chance by cell after a piece, return that before it, and that by term."""
    units, width = np.arange(len(law))[:, None], law.shape[1]
    windows = sliding_window_view(_widened(ahead, 0, width + slot.move.max()), width, axis=1)
    behind, given = np.zeros(law.shape), np.empty(slot.move.shape)
    for part in _few_terms(slot, width):
        moved = windows[units, slot.move[:, part]]
        behind += np.einsum("ik,ikc->ic", slot.chance[:, part], moved)
        given[:, part] = np.einsum("ic,ikc->ik", law, moved)
    return behind, given
