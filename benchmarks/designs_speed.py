"""The time and memory of a whole fit under each design, against the Bernoulli fit of that size.

python benchmarks/designs_speed.py [--sizes 30000 1000000] [--released PATH] [--only WORD]

Each row has a process of its own, which alternates the Bernoulli fit with the row's and keeps the
least time of each. PATH is a checkout of other code, which is timed on the simulated rows.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from graphs import from_pairs
from scipy.spatial import KDTree
from speed_jobs import TERMS, peak_gb

GROUP, LARGEST_SIMULATED = 50, 100_000
BLOCKS, CLUSTERS = "D ~ Complete(by=g)", "D ~ Cluster(g, p=0.5)"
COINS = "D ~ Bernoulli(0.5)"
STAGES = "sat ~ Complete(cluster=g); D ~ Complete(by=g, share=sat)"
SATURATIONS = "sat ~ Complete(cluster=g); D ~ Bernoulli(sat)"
MAJORITY, WEIGHTED = "majority(D)", "nbr_mean(D, weighted=True) > 0.5"
SQUARE = " + I(nbr_mean(D) ** 2)"
# By name: the design, how the groups lie, more terms, and the exposure.
ROWS = {
    "Complete": ("D ~ Complete()", "compact", "", MAJORITY),
    "Blocks of 50, compact": (BLOCKS, "compact", "", MAJORITY),
    "Blocks of 50, scattered": (BLOCKS, "scattered", "", MAJORITY),
    "Blocks of 20 to 80, compact": (BLOCKS, "unequal", "", MAJORITY),
    "Clusters of 50, compact": (CLUSTERS, "compact", "", MAJORITY),
    "Clusters of 50, scattered": (CLUSTERS, "scattered", "", MAJORITY),
    "Two stages, fixed shares, compact": (STAGES, "compact", "", MAJORITY),
    "Two stages, fixed shares, scattered": (STAGES, "scattered", "", MAJORITY),
    "Two stages, then coins, compact": (SATURATIONS, "compact", "", MAJORITY),
    "`I(nbr_mean(D) ** 2)`": (COINS, "compact", SQUARE, MAJORITY),
    "`D:nbr_mean(D)`": (COINS, "compact", " + D:nbr_mean(D)", MAJORITY),
    "`C(nbr_sum(D))`": (COINS, "compact", " + C(nbr_sum(D))", MAJORITY),
    "`I(nbr_mean(D) ** 2)`, blocks": (BLOCKS, "compact", SQUARE, MAJORITY),
    "`I(nbr_mean(D) ** 2)`, clusters": (CLUSTERS, "compact", SQUARE, MAJORITY),
    "`nbr_mean(D * X)`, blocks": (BLOCKS, "compact", " + nbr_mean(D * X)", MAJORITY),
    "Weighted exposure": (COINS, "compact", "", WEIGHTED),
    "Two-step exposure": (COINS, "compact", "", "nbr_mean(D, order=2) > 0.5"),
    "Weighted exposure, blocks": (BLOCKS, "compact", "", WEIGHTED),
}


def world(size: int, layout: str):
    """Return a geometric graph of degree 10 with units in random order, and each unit's group."""
    rng = np.random.default_rng(0)
    points = rng.random((size, 2))
    pairs = KDTree(points).query_pairs(np.sqrt(10 / (np.pi * size)), output_type="ndarray")
    strip = (points[:, 0] * np.sqrt(size / GROUP)).astype(int)
    order = np.lexsort((np.where(strip % 2, points[:, 1], -points[:, 1]), strip))
    place = rng.permutation(size) if layout == "scattered" else np.argsort(order)
    ends = rng.integers(20, 81, size).cumsum()
    group = np.searchsorted(ends, place, "right") if layout == "unequal" else place // GROUP
    return from_pairs(pairs[:, 0], pairs[:, 1], size), group


def assigned(design: str, graph, group: np.ndarray) -> pd.DataFrame:
    rng, size, sizes = np.random.default_rng(1), len(group), np.bincount(group)
    high = (rng.permutation(len(sizes)) % 2)[group]
    sat = np.where(high, 0.7, 0.3) if "sat" in design else np.full(size, 0.5)
    place = pd.Series(rng.random(size)).groupby(group).rank().to_numpy()
    d = place <= np.rint(sat * sizes[group])
    d = rng.random(size) < sat if "Bernoulli" in design else high if design == CLUSTERS else d
    x = rng.normal(size=size)
    y = d + x + graph @ (d + x) / np.maximum(np.diff(graph.indptr), 1) + rng.normal(size=size)
    return pd.DataFrame({"Y": y, "D": d.astype(int), "X": x, "g": group, "sat": sat})


def fits(name: str, size: int):
    """Return the Bernoulli fit and the row's, as functions."""
    import netformula as nf

    design, layout, terms, exposure = ROWS[name]
    graph, group = world(size, layout)
    network = graph.copy()
    if exposure == WEIGHTED:
        upper = graph.copy()
        upper.data = np.random.default_rng(2).uniform(0.25, 1, graph.nnz)
        network = upper + upper.T
    plain, data = assigned(COINS, graph, group), assigned(design, graph, group)
    usual = f"{COINS}; Y ~ {TERMS} | exposure={MAJORITY}"
    text = f"{design}; Y ~ {TERMS}{terms} | exposure={exposure}"
    return (
        lambda: nf.fit(usual, plain, graph, bandwidth=3),
        lambda: nf.fit(text, data, network, bandwidth=3),
    )


def measure(name: str, size: int, rounds: int) -> dict:
    warnings.simplefilter("ignore")
    both, times = fits(name, size), [[], []]
    both[0]()
    for _ in range(rounds):
        for fit, taken in zip(both, times, strict=True):
            result, start = None, time.perf_counter()
            result = fit()
            taken.append(time.perf_counter() - start)
    route = re.search(r"phi0 (exact for|exact|simulated)", " ".join(str(result.summary()).split()))
    return {
        "base": min(times[0]),
        "seconds": min(times[1]),
        "gb": peak_gb(),
        "phi0": route[1].replace("exact for", "partly exact"),
    }


def in_process(name: str, size: int, rounds: int, code: Path) -> dict:
    command = [sys.executable, __file__, "--job", json.dumps([name, size, rounds])]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[30_000])
    parser.add_argument("--released", type=Path, help="a checkout to compare simulated rows with")
    parser.add_argument("--only", default="", help="a regular expression for the rows' names")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measure(*json.loads(options.job))))
        return
    print("| Case | Units | phi0 | Seconds | Peak GB | Times Bernoulli | Released, seconds |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for size in options.sizes:
        for name in (name for name in ROWS if re.search(options.only, name)):
            simulated, large = ROWS[name][3] != MAJORITY, size > LARGEST_SIMULATED
            if simulated and large:
                continue
            rounds = 2 if large else 3
            found = in_process(name, size, rounds, Path(__file__).parents[1])
            before = ""
            if simulated and options.released:
                seconds = in_process(name, size, rounds, options.released)["seconds"]
                before = f"{seconds:.1f} ({seconds / found['seconds']:.1f}x)"
            cells = f"{found['seconds']:.2f} | {found['gb']:.2f}"
            ratio = found["seconds"] / found["base"]
            print(
                f"| {name} | {size:,} | {found['phi0']} | {cells} | {ratio:.1f} | {before} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
