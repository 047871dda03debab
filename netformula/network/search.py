"""Neighbourhood sums that never store the neighbourhoods: one search a unit, on all cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from joblib import cpu_count
from scipy import sparse

from netformula.network.compiled import sum_within
from netformula.network.distances import Distances
from netformula.progress import progress

_UNITS_A_TASK = 4096
_STEPS_A_CALL = 20_000_000


class SearchedReach:
    """Neighbourhoods found afresh for each product, in the graph's cache-friendly numbering."""

    def __init__(
        self,
        distances: Distances,
        radius: int,
        rows: np.ndarray,
        columns: np.ndarray,
        shared: sparse.csr_array | None,
    ) -> None:
        self._graph, place, _ = distances.local
        self._radius = min(radius, distances.size)
        self._sources, self._row_order = _in_place_order(place, rows)
        targets, self._column_order = _in_place_order(place, columns)
        self._row_of = np.full(distances.size, -1, np.int32)
        self._row_of[targets] = np.arange(len(targets))
        groups = sparse.csr_array((1, 1)) if shared is None else shared[np.argsort(place)]
        members = groups.T.tocsr()
        arrays = groups.indptr, groups.indices, members.indptr, members.indices
        self._shared = tuple(array.astype(np.int64) for array in arrays)
        self._sizes: np.ndarray | None = None

    @property
    def sizes(self) -> np.ndarray:
        if self._sizes is None:
            self.multiply(np.empty((len(self._column_order), 0)))
        assert self._sizes is not None
        return self._sizes

    def multiply(self, values: np.ndarray) -> np.ndarray:
        product = np.empty((len(self._sources), values.shape[1]))
        for task, sums in self._run(self._arrange(values), lambda _, sums: sums):
            product[self._row_order[task]] = sums[:, : values.shape[1]]
        return product

    def gram(self, values: np.ndarray) -> np.ndarray:
        arranged, width = self._arrange(values), values.shape[1]
        parts = self._run(arranged, lambda task, sums: arranged[task].T @ sums)
        total = sum((part for _, part in parts), np.zeros((arranged.shape[1],) * 2))
        return total[:width, :width]

    def _arrange(self, values: np.ndarray) -> np.ndarray:
        width = values.shape[1]
        arranged = np.zeros((len(values), width + -width % 4))
        for start in range(0, len(values), _UNITS_A_TASK):
            rows = slice(start, start + _UNITS_A_TASK)
            arranged[rows, :width] = values.take(self._column_order[rows], axis=0)
        return arranged

    def _run(
        self, values: np.ndarray, finish: Callable[[slice, np.ndarray], np.ndarray]
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each task's finished sums in a fixed order, so the total ignores thread timing."""
        size, total = len(self._row_of), len(self._sources)
        counts = np.empty(total, np.int64)
        scratch, stop = threading.local(), threading.Event()
        graph = self._graph.indptr, self._graph.indices, self._radius, self._shared

        def work(task: slice) -> np.ndarray:
            if not hasattr(scratch, "marks"):
                scratch.marks = np.full(size, -1, np.int32), np.empty(size + 1, np.int32)
            sources, done = self._sources[task], 0
            sums = np.zeros((len(sources), values.shape[1]))
            while done < len(sources) and not stop.is_set():
                arrays = sources[done:], self._row_of, values, sums[done:], counts[task][done:]
                done += sum_within(*graph, *arrays, *scratch.marks, _STEPS_A_CALL)
            return finish(task, sums)

        tasks = [slice(at, min(at + _UNITS_A_TASK, total)) for at in range(0, total, _UNITS_A_TASK)]
        pool = ThreadPoolExecutor(cpu_count(), "netformula")
        try:
            with progress(total, "Summing over neighbourhoods", "units") as advance:
                for task, result in zip(tasks, pool.map(work, tasks), strict=True):
                    advance(task.stop - task.start)
                    yield task, result
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        self._sizes = np.empty_like(counts)
        self._sizes[self._row_order] = counts


def _in_place_order(place: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the units' new numbers in rising order, and where each stood in `units`."""
    position = np.full(len(place), -1, np.int32)
    position[place[units]] = np.arange(len(units), dtype=np.int32)
    numbers = np.flatnonzero(position >= 0).astype(np.int32)
    return numbers, position[numbers]
