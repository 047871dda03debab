"""Build a model from the command line's files."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from netformula.errors import NetformulaError
from netformula.frames import pick
from netformula.io import read_edges, read_table, read_text
from netformula.language.parser import parse
from netformula.model import Model
from netformula.network.network import Network


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that were set."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def edge_files(options: Namespace) -> dict[str, str]:
    """Return each network's file by its name, "" for a lone unnamed one."""
    files = {}
    for text in options.edges or []:
        name, _, path = (
            text.partition("=") if "=" in text and not os.path.exists(text) else ("", "", text)
        )
        if name in files or (not name and len(options.edges) > 1):
            raise NetformulaError("Give each of several networks its own name: --edges NAME=FILE.")
        files[name] = path
    return files


def load_model(options: Namespace) -> Model:
    spec = options.spec
    if os.path.isfile(spec):
        spec = read_text(spec)
    elif "~" not in spec.lstrip("~"):
        raise NetformulaError(f"{spec!r} is neither a file nor a formula such as 'Y ~ X'.")
    parse(spec)  # a typo should not wait for large files to load
    reading = given(options, "sep", "decimal", "encoding")
    header = False if options.no_data_header else options.header or None
    data = read_table(options.data, header=header, **reading, **given(options, "sheet"))
    files, id = edge_files(options), options.id
    if id is None and files and "id" in data.columns:
        print("Matching the network to the column `id`; choose another with --id.", file=sys.stderr)
        id = "id"
    known = data.index if id is None else pick(data, id, "--id")
    reading |= {"header": options.header, "sheet": options.edges_sheet or options.sheet}
    networks = {
        name: _network(read_edges(path, known, **reading), options) for name, path in files.items()
    }
    hac_network = None
    if options.hac_edges:
        hac_network = _network(read_edges(options.hac_edges, known, **reading), options)
    settings = given(options, "bandwidth", "kernel", "missing", "draws", "seed")
    network = networks.get("", networks or None)
    return Model(spec, data, network, id=id, hac_network=hac_network, **settings)


def _network(edges: pd.DataFrame, options: Namespace) -> Network:
    if options.nominations:
        if options.target or options.edge_weight:
            raise NetformulaError(
                "--nominations takes no --target or --edge-weight. To choose the friends' columns, "
                "list them after --friends."
            )
        return Network.from_nominations(edges, options.source, friends=options.friends)
    if options.friends:
        raise NetformulaError("--friends needs --nominations.")
    return Network.from_edges(
        edges, options.source, options.target, options.edge_weight, options.directed
    )
