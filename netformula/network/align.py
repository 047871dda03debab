"""Turn any form of network into a `Graph` on the data's rows, counting what is dropped."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netformula.errors import NetformulaError, examples
from netformula.frames import as_frame, is_frame
from netformula.network.graph import Graph, keep_entries, pattern, row_of_entries
from netformula.network.ids import BLANK, UNKNOWN, spell
from netformula.network.network import Network
from netformula.network.units import Units

_SHOWN = 3


def align(network: Any, units: Units) -> Graph:
    """Match one network to the units."""
    if network is None:
        return Graph(sparse.csr_array((units.size, units.size)), None, False)
    libraries = {kind.__module__.partition(".")[0] for kind in type(network).__mro__}
    if "networkx" in libraries:
        network = _from_networkx(network)
    elif "igraph" in libraries:
        network = _from_igraph(network)
    elif is_frame(network):
        network = _from_frame(network)
    elif "sparse" in libraries:
        network = _from_pydata(network)
    if isinstance(network, Network):
        return _align_edges(network, units)
    if sparse.issparse(network) or isinstance(network, np.ndarray):
        return _align_matrix(network, units)
    raise NetformulaError(
        f"A {type(network).__name__} is not a network. Pass an nf.Network, a two-column frame of "
        "edges, a square matrix, a networkx or igraph graph, a dict of these, or None. Read a "
        "file with nf.read_table(path)."
    )


def _from_frame(frame: Any) -> Network:
    frame = as_frame(frame, "network")
    if frame.shape[1] != 2:
        raise NetformulaError(
            f"A frame given as the network must have two columns of ids, and this has "
            f"{frame.shape[1]}. Use nf.Network.from_edges(frame, source=, target=, weight=) for an "
            "edge list, nf.Network.from_nominations(frame) for one column a friend, or "
            "frame.to_numpy() for an adjacency matrix in the order of the data's rows."
        )
    return Network.from_edges(frame)


def _from_networkx(graph: Any) -> Network:
    edges = pd.DataFrame(
        list(graph.edges(data="weight")), columns=["source", "target", "weight"], dtype=object
    )
    return _from_edge_attributes(edges, graph.is_directed())


def _from_edge_attributes(edges: pd.DataFrame, directed: bool) -> Network:
    # Both graph libraries read an edge without the attribute as having weight 1.
    unweighted = edges["weight"].isin([None])
    edges["weight"] = edges["weight"].mask(unweighted, 1)
    weight = None if unweighted.all() else "weight"
    return Network.from_edges(edges, "source", "target", weight, directed)


def _from_igraph(graph: Any) -> Network:
    ends = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    named = "name" in graph.vs.attributes()
    names = pd.Series(graph.vs["name"] if named else range(graph.vcount()), dtype=object).to_numpy()
    weights = graph.es["weight"] if "weight" in graph.es.attributes() else [None] * len(ends)
    edges = pd.DataFrame(
        {"source": names[ends[:, 0]], "target": names[ends[:, 1]], "weight": weights}, dtype=object
    )
    network = _from_edge_attributes(edges, graph.is_directed())
    if named:
        return network
    return Network(ends[:, 0], ends[:, 1], network._weights, network._directed, _size=len(names))


def _from_pydata(matrix: Any) -> Any:
    if matrix.ndim != 2 or matrix.fill_value != 0:
        raise NetformulaError("A sparse network must be two-dimensional with a fill value of 0.")
    entries = matrix.asformat("coo")
    return sparse.coo_array((entries.data, tuple(entries.coords)), shape=entries.shape)


def _check_size(shape: tuple[int, ...], units: Units) -> None:
    if shape != (units.size, units.size):
        raise NetformulaError(
            f"The network has shape {' x '.join(map(str, shape))}, but the data has "
            f"{units.size:,} rows. It matches rows by position, so it must cover every row and no "
            "more: keep all units in the data and choose among them with subset=. For a list of "
            "edges use nf.Network.from_edges(frame)."
        )


def _align_matrix(given: Any, units: Units) -> Graph:
    _check_size(given.shape, units)
    if given.dtype.kind not in "biuf":
        raise NetformulaError(f"A network matrix must hold real numbers, not {given.dtype}.")
    if given.dtype == np.float16:
        given = given.astype(np.float32)
    matrix = sparse.csr_array(given)
    index = np.int32 if matrix.nnz < 2**31 else np.int64
    matrix = sparse.csr_array(
        (matrix.data.astype(float), matrix.indices.astype(index), matrix.indptr.astype(index)),
        shape=matrix.shape,
    )
    matrix.sum_duplicates()
    low, high = matrix.data.min(initial=1), matrix.data.max(initial=1)
    if not (low >= 0 and high < np.inf):
        at = np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))[0]
        raise NetformulaError(
            f"The network matrix holds {matrix.data[at]:g} in row {row_of_entries(matrix)[at]}, "
            f"column {matrix.indices[at]} (counting from 0). Entries must be finite and not "
            "negative; write 0 where there is no edge."
        )
    if low == 0:
        matrix.eliminate_zeros()
    dropped = {}
    if (loops := matrix.diagonal() != 0).any():
        dropped["self-link"] = int(loops.sum()), units.name(loops, _SHOWN)
        matrix = keep_entries(matrix, row_of_entries(matrix) != matrix.indices)
    adjacency = matrix if low == high == 1 else pattern(matrix)
    return Graph(adjacency, matrix, not _is_symmetric(matrix, low == high == 1), dropped)


def _is_symmetric(matrix: sparse.csr_array, binary: bool) -> bool:
    if binary:
        # Freivalds' test: quicker than a transpose, exact in floating point, and wrong with a
        # probability below 2^-52 times the number of units.
        size = matrix.shape[0]
        probe = np.random.default_rng(0).integers(2**52 // size, size=size).astype(float)
        return np.array_equal(matrix @ probe, matrix.T @ probe)
    other = matrix.T.tocsr()
    return all(
        np.array_equal(getattr(matrix, part), getattr(other, part))
        for part in ("indptr", "indices", "data")
    )


def _align_edges(network: Network, units: Units) -> Graph:
    dropped: dict[str, tuple[int, str]] = {}
    if network._names is None:
        _check_size((network._size, network._size), units)
        units.check_order(network._index)
        sources, targets = network._sources, network._targets
    else:
        rows = np.append(units.locate(network._names), BLANK)
        sources, targets = rows[network._sources], rows[network._targets]
    keep = np.ones(len(sources), bool)

    def drop(reason: str, faulty: np.ndarray, show: Callable[[int], str]) -> None:
        if len(edges := np.flatnonzero(faulty & keep)):
            shown = list(dict.fromkeys(show(edge) for edge in edges[:200]))[:_SHOWN]
            dropped[reason] = len(edges), ", ".join(shown)
            keep[edges] = False

    def name(edge: int, at_source: bool) -> str:
        code = (network._sources if at_source else network._targets)[edge]
        if network._names is None:
            return units.label(code)
        for names in network._names:
            if 0 <= code < len(names):
                return spell(names[code]).strip() or "(blank)"
            code -= len(names)
        return "(blank)"

    def pair(edge: int) -> str:
        return f"{name(edge, True)} {'->' if network._directed else '-'} {name(edge, False)}"

    if network._padded:
        keep &= targets != BLANK
    drop("blank name", (sources == BLANK) | (targets == BLANK), pair)
    outside = (sources == UNKNOWN) | (targets == UNKNOWN)
    drop("self-link", _same_unit(network, sources, targets), lambda edge: name(edge, True))
    drop("name outside the data", outside, lambda edge: name(edge, sources[edge] == UNKNOWN))
    if outside.any() and not keep.any():
        first = [pair(edge) for edge in np.flatnonzero(outside)[:_SHOWN]]
        raise NetformulaError(
            f"No edge of the network matches two ids in the data. The network has {examples(first)}"
            f"; {units.ids.where} has {units.name(np.ones(units.size, bool), _SHOWN)}. Name the "
            "column of ids with id= (--id), and the network's with source= and target=."
        )
    weights = network._weights
    if weights is not None:
        drop("zero weight", weights == 0, pair)
    if not network._directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    matrix = _matrix(sources, targets, weights, keep, units.size)
    if matrix.nnz < keep.sum():
        keys = pd.Series(np.where(keep, sources.astype(np.int64) * units.size + targets, -1))
        if weights is not None:
            first_weight = pd.Series(weights).groupby(keys).transform("first").to_numpy()
            if len(clash := np.flatnonzero(keep & (first_weight != weights))):
                raise NetformulaError(
                    f"The edge {pair(clash[0])} is listed with the weights "
                    f"{first_weight[clash[0]]:g} and {weights[clash[0]]:g}. Combine them into one "
                    "row, or pass directed=True if each direction has its own weight."
                )
        drop("repeated edge", keys.duplicated().to_numpy(), pair)
        matrix = _matrix(sources, targets, weights, keep, units.size)
    if not network._directed:
        matrix = sparse.csr_array(matrix + matrix.T)
    if weights is None:
        return Graph(matrix, None, network._directed, dropped)
    return Graph(pattern(matrix), matrix, network._directed, dropped)


def _same_unit(network: Network, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Mark the self-links, those of people outside the data included."""
    same = sources == targets
    if network._names and (strangers := same & (sources == UNKNOWN)).any():
        texts = [spell(name).strip() for names in network._names for name in names.tolist()]
        person = pd.factorize(np.array(texts, dtype=object))[0]
        same[strangers] = person[network._sources[strangers]] == person[network._targets[strangers]]
    return same


def _matrix(
    sources: np.ndarray, targets: np.ndarray, weights: Any, keep: np.ndarray, size: int
) -> sparse.csr_array:
    data = np.ones(keep.sum()) if weights is None else weights[keep]
    ends = sources[keep].astype(np.int32), targets[keep].astype(np.int32)
    return sparse.csr_array((data, ends), shape=(size, size))
