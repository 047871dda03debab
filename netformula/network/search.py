"""Neighbourhood sums that never store the neighbourhoods: one search a unit, on all cores."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from joblib import cpu_count
from scipy import sparse

from netformula.arrays import side_by_side
from netformula.network.distances import Distances
from netformula.network.search_loops import sum_within
from netformula.progress import progress

_UNITS_A_TASK = 4096
_STEPS_A_CALL = 20_000_000
_NO_LABELS = np.zeros(0, np.int64)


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
        self._graph, place, component = distances.local
        self._component = np.bincount(component).astype(np.int32)[component]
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
        return self.multiply_each(values)[0]

    def multiply_each(self, *parts: np.ndarray) -> list[np.ndarray]:
        places = side_by_side(parts)
        products = [np.empty((len(self._sources), part.shape[1])) for part in parts]

        def scatter(task: slice, sums: np.ndarray) -> None:
            for product, place in zip(products, places, strict=True):
                product[self._row_order[task]] = sums[:, place]

        self._sizes = self._run(self._arrange(parts), scatter)[1]
        return products

    def gram(self, values: np.ndarray) -> np.ndarray:
        arranged, width = self._arrange((values,)), values.shape[1]
        total, self._sizes = self._run(arranged, lambda task, sums: arranged[task].T @ sums)
        return total[:width, :width]

    def count_alike(self, labels: np.ndarray) -> np.ndarray:
        nothing = np.empty((len(labels), 0))
        return self._run(nothing, lambda *_: None, labels[self._column_order].astype(np.int64))[1]

    def _arrange(self, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        places = side_by_side(parts)
        width, parts = places[-1].stop, tuple(map(np.ascontiguousarray, parts))
        arranged = np.zeros((len(self._column_order), width + -width % 4))

        def gather(rows: slice) -> None:
            for part, place in zip(parts, places, strict=True):
                arranged[rows, place] = part.take(self._column_order[rows], axis=0)

        with ThreadPoolExecutor(cpu_count(), "netformula") as pool:
            list(pool.map(gather, _tasks(len(arranged))))
        return arranged

    def _run(
        self,
        values: np.ndarray,
        finish: Callable[[slice, np.ndarray], np.ndarray | None],
        labels: np.ndarray = _NO_LABELS,
    ) -> tuple[Any, np.ndarray]:
        """Return the total of what `finish` makes of each task's sums, and each row's count.

        The tasks are added in a fixed order, so the total ignores thread timing.
        """
        size, total = len(self._row_of), len(self._sources)
        counts = np.empty(total, np.int64)
        scratch, stop = threading.local(), threading.Event()
        graph = self._graph.indptr, self._graph.indices, self._radius, self._component, self._shared

        def work(task: slice) -> np.ndarray | None:
            if not hasattr(scratch, "marks"):
                scratch.marks = np.full(size, -1, np.int32), np.empty(size + 1, np.int32)
            sources, done = self._sources[task], 0
            sums = np.zeros((len(sources), values.shape[1]))
            while done < len(sources) and not stop.is_set():
                given = sources[done:], self._row_of, labels, values
                found = sums[done:], counts[task][done:]
                done += sum_within(*graph, *given, *found, *scratch.marks, _STEPS_A_CALL)
            return finish(task, sums)

        tasks = _tasks(total)
        added: Any = 0.0
        pool = ThreadPoolExecutor(cpu_count(), "netformula")
        try:
            with progress(total, "Summing over neighbourhoods", "units") as advance:
                for task, result in zip(tasks, pool.map(work, tasks), strict=True):
                    advance(task.stop - task.start)
                    added += 0.0 if result is None else result
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
        sizes = np.empty_like(counts)
        sizes[self._row_order] = counts
        return added, sizes


def _tasks(total: int) -> list[slice]:
    return [slice(at, min(at + _UNITS_A_TASK, total)) for at in range(0, total, _UNITS_A_TASK)]


def _in_place_order(place: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the units' new numbers in rising order, and where each stood in `units`."""
    position = np.full(len(place), -1, np.int32)
    position[place[units]] = np.arange(len(units), dtype=np.int32)
    numbers = np.flatnonzero(position >= 0).astype(np.int32)
    return numbers, position[numbers]
