"""The cells of the calibration grid. Each builds one experiment with known outcomes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import graphs
import numpy as np
import pandas as pd
from scipy import sparse

import netformula as nf

SIZES = (300, 1_000, 3_000, 10_000)
COLUMNS = (1, 10, 30, 100)
GRAPHS = {
    "Geometric, degree 5": partial(graphs.geometric, degree=5),
    "Small world, degree 4": partial(graphs.small_world, degree=4),
    "Heavy-tailed, degree 4": partial(graphs.heavy_tailed, degree=4),
}


@dataclass
class Cell:
    """`draw(rng)` is the design, written out so that warnings can be checked by refitting."""

    spec: str
    data: pd.DataFrame
    network: object
    outcome: Callable
    draw: Callable
    model_options: dict = field(default_factory=dict)
    interact: bool = False
    names: tuple[str, str] = ("D", "Y")

    def model(self, rng: np.random.Generator) -> nf.Model:
        d = self.draw(rng).astype(int)
        data = self.data.assign(**dict(zip(self.names, (d, self.outcome(d)), strict=True)))
        return nf.Model(self.spec, data, self.network, **self.model_options)


def coin(n: int) -> Callable:
    return lambda rng: rng.random(n) < 0.5


def from_dataset(dataset: nf.datasets.Dataset, interact: bool = False) -> Cell:
    parts = dataset.spec, dataset.data, dataset.network, dataset.outcome
    return Cell(*parts, coin(len(dataset.data)), interact=interact)


def synthetic(graph, columns: int, rng, design="Bernoulli(0.5)", exposure="majority(D)") -> Cell:
    """A hard case for adjustment: all but two columns are noise, and X1 explains little."""
    n = graph.shape[0]
    mean = sparse.diags_array(1 / np.maximum(graph.sum(axis=1), 1)) @ graph
    x = pd.DataFrame(rng.normal(size=(n, columns)), columns=[f"X{q + 1}" for q in range(columns)])
    error = rng.normal(size=n)
    base = 0.3 * x["X1"].to_numpy() + error + mean @ error
    terms = ["X1", "nbr_mean(D)", *x.columns[2:]][:columns]

    def outcome(d):
        own = base + 0.5 * d + mean @ d
        return own + 0.3 * (mean @ own)

    spec = f"D ~ {design}; " * bool(design) + f"Y ~ {' + '.join(terms)} | exposure={exposure}"
    return Cell(spec, x, graph, outcome, coin(n))


def on_graph(kind: str, n: int, columns: int, exposure: str = "majority(D)") -> Cell:
    rng = np.random.default_rng([n, list(GRAPHS).index(kind)])
    return synthetic(GRAPHS[kind](n, rng=rng), columns, rng, exposure=exposure)


def with_design(kind: str, n: int = 3_000, groups: int = 100) -> Cell:
    """Groups share a shock and are scattered over the graph, so distance does not reveal them."""
    rng = np.random.default_rng([n, groups])
    group, shock = np.arange(n) % groups, rng.normal(size=groups)
    statement = {"complete": "Complete()", "blocks": "Complete(by=group)", "custom": ""}
    exposure = "D" if kind == "cluster" else "majority(D)"
    design = statement.get(kind, "Cluster(group, p=0.5)")
    cell = synthetic(graphs.geometric(n, 5, rng), 4, rng, design, exposure)
    cell.data["group"], within = group, cell.outcome
    cell.outcome = lambda d: within(d) + 0.5 * shock[group]
    if kind.startswith("cluster"):
        cell.draw = lambda rng: (rng.random(groups) < 0.5)[group]
    elif kind == "complete":
        cell.draw = lambda rng: rng.permutation(n) < n // 2
    else:
        rows = 2 if kind == "custom" else n // groups  # matched pairs, or halves of each block
        halves = np.arange(n).reshape(rows, -1) < n // 2
        cell.draw = lambda rng: rng.permuted(halves, axis=0).ravel()
    if kind == "custom":
        cell.model_options = {"design": nf.Custom(cell.draw)}
    return cell


def insurance(folder: str, villages: bool, direct: bool = False, spill: bool = False) -> Cell:
    """The real network and covariates, with outcomes held fixed or with spillovers added."""
    data, network = nf.datasets.load_insurance(folder)
    names = ["agpop", "ricearea_2010", "rice_inc", "educ", "insurance_repay", "understanding"]
    data[names] = data[names] > data[names].mean()
    first = "intensive * (1 - delay)"
    terms = " + ".join([*names, f"nbr_mean({first})", "nbr_mean(intensive)"])
    sample = "delay == 1 & nbr_sum(1 - delay) >= 1 & nbr_sum(1 - delay) <= 4"
    spec = (
        f"intensive ~ Bernoulli(0.5); takeup_survey ~ {terms}{' + C(village)' * villages} | "
        f"exposure={'intensive' if direct else f'any_nbr({first})'}, subset={sample}, bandwidth=3"
    )
    y = data["takeup_survey"].to_numpy(dtype=float)
    reach = nf.Model(spec, data, network, id="id").operators[len(names)].tocsr()
    noise = np.random.default_rng(0).random(len(data))

    def outcome(d):
        return np.maximum(y, noise < 0.1 * d + 0.6 * (reach @ d)) if spill else y

    parts = spec, data, network, outcome, coin(len(data))
    return Cell(*parts, {"id": "id"}, spill, ("intensive", "takeup_survey"))


def cells(folder: str | None) -> Iterator[tuple[str, Callable[[], Cell]]]:
    if folder:
        yield "Insurance, spillover", partial(insurance, folder, False)
        yield "Insurance, spillover, villages", partial(insurance, folder, True)
        yield "Insurance, direct, villages", partial(insurance, folder, True, direct=True)
        yield (
            "Insurance, added spillovers, interacted",
            partial(insurance, folder, True, spill=True),
        )
    data = nf.datasets
    yield (
        "Linear-in-means, interacted",
        lambda: from_dataset(data.linear_in_means(degree=1.5), True),
    )
    strong = partial(data.linear_in_means, 500, 5, peer_effect=0.8)
    yield "Strong peer effect, interacted", lambda: from_dataset(strong(), True)
    yield "Homophily", lambda: from_dataset(data.homophily())
    for kind, n, columns in itertools.product(GRAPHS, SIZES, COLUMNS):
        yield kind, partial(on_graph, kind, n, columns)
    for n in SIZES:
        yield "Geometric, any_nbr(D)", partial(on_graph, "Geometric, degree 5", n, 10, "any_nbr(D)")
    yield "Complete", partial(with_design, "complete")
    yield "Complete in 100 blocks", partial(with_design, "blocks")
    yield "Custom, matched pairs", partial(with_design, "custom")
    for groups in (20, 40, 100, 300):
        yield f"{groups} clusters, direct", partial(with_design, "cluster", groups=groups)
    for groups in (300, 1_000):
        yield (
            f"{groups:,} clusters, spillover",
            partial(with_design, "cluster spillover", groups=groups),
        )
