"""Read GraphML and GML with networkx."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace

from netformula.errors import NetformulaError
from netformula.io.networks_graphs import SavedGraph, from_networkx
from netformula.io.source import import_extra


def read_graphml(text: str) -> SavedGraph:
    """Read a file that holds one graph."""
    networkx = import_extra("networkx", "graphs")
    if len(re.findall(r"<graph[\s>]", text)) > 1:
        raise NetformulaError("it holds several graphs, or nested ones. Save one graph a file.")
    # The text is decoded already, and networkx would merge parallel edges that share an id.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", text)
    text = re.sub(r"""(<edge\s(?:[^>]*?\s)?)id\s*=\s*("[^"]*"|'[^']*')""", r"\1", text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No key type")
        graph = from_networkx(networkx.parse_graphml(text, force_multigraph=True))
    # igraph and yEd call the vertices n0, n1, ..., whatever their names.
    return _placed(graph, "node") if graph.names == [f"n{k}" for k in range(graph.size)] else graph


def read_gml(text: str) -> SavedGraph:
    """Read a graph, whose `id`s are usually only numbers, and its `label`s the names."""
    networkx = import_extra("networkx", "graphs")
    if not re.search(r"(?<!\S)multigraph\s+\d", text):
        # Only networkx itself declares that a file has parallel edges.
        text = re.sub(r"(?<!\S)graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    graph = from_networkx(networkx.parse_gml(text.splitlines(), label=None))
    counted = any(graph.names == list(range(first, first + graph.size)) for first in (0, 1))
    return _placed(graph, "number") if counted else graph


def _placed(graph: SavedGraph, attribute: str) -> SavedGraph:
    """Demote names that only count the vertices to one attribute among the others."""
    return replace(graph, names=None, attributes=graph.attributes | {attribute: graph.names or []})
