"""The share of clean fits on which any guard warns.

    python benchmarks/false_alarms.py [--fits 3000] [--jobs -1]

Each fit draws its own size, graph, design, formula, estimator, form of network and kinds of column,
and nothing in it is wrong. The exit status is 1 if 1 in 100 or more warn.
"""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections import Counter

import graphs
import joblib
import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

import netformula as nf

TERMS = (
    "1",
    "age + income",
    "D + nbr_mean(D) + score + nbr_mean(score)",
    "log(income) + I(age ** 2) + female * region",
    "factor(children) + cut(age, c(0, 30, 50, Inf)) + nbr_mean(D) + rating",
    "D * score + nbr_sum(D) + degree() + C(village)",
)
EFFECTS = (
    *(f"exposure={one}" for one in ("D", "majority(D)", "nbr_mean(D) >= 0.5", "(D, majority(D))")),
    "slope=nbr_mean(D)",
    "slope=(D, nbr_sum(D))",
    "exposure=D, by=female",
    "exposure=D, takeup=attended, unit_weights=rating",
)


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "id": 1 + np.arange(n),
            "age": np.where(rng.random(n) < 0.03, np.nan, rng.integers(18, 100, n)),
            "income": rng.lognormal(7, 1, n).round() + 1,
            "score": rng.normal(size=n).astype("float32"),
            "children": np.minimum(rng.poisson(1.5, n), 5),
            "rating": rng.integers(1, 6, n),
            "female": rng.random(n) < 0.5,
            "region": rng.choice(["north", "south", "east"], n),
            "village": np.arange(n) % 20,
            "block": np.arange(n) // 50,
            "household": np.arange(n) // 2,
        }
    )


def clean_fit(seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    n = int(rng.choice([600, 1_000, 2_000]))
    graph, data = graphs.geometric(n, rng.uniform(3, 6), rng), covariates(n, rng)
    designs = {
        "Bernoulli(0.5)": rng.random(n) < 0.5,
        "Complete()": rng.permutation(n) < n // 2,
        "Complete(by=block)": rng.permuted(np.arange(n).reshape(-1, 50) % 2, axis=1).ravel(),
        "Cluster(household, p=0.5)": np.repeat(rng.random(n // 2) < 0.5, 2),
    }
    design = rng.choice(list(designs))
    d = designs[design] * 1
    latent = 0.3 * d + graph @ d / np.maximum(graph.sum(axis=1), 1) + data["score"]
    latent += rng.normal(size=n)
    y = [latent, np.exp(latent / 2), latent > 1, rng.poisson(np.exp(latent / 3))][rng.integers(4)]
    data = data.assign(D=d, Y=np.where(rng.random(n) < rng.choice([0, 0.1]), np.nan, y))
    data["attended"] = d * (rng.random(n) < 0.7)
    pairs = np.transpose(sparse.triu(graph).nonzero()) + 1
    form = rng.integers(3)
    network = [graph, pd.DataFrame(pairs, columns=["a", "b"]), nx.Graph(pairs.tolist())][form]
    data = data.sample(frac=1, random_state=seed) if form else data
    effects = "exposure=D" if "Cluster" in design else rng.choice(EFFECTS)
    spec = f"D ~ {design}; Y ~ {rng.choice(TERMS)} | {effects}"
    options = {"method": str(rng.choice(["nd", "nd", "fisher", "lin"])), "draws": 1_000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NetformulaWarning)
        return nf.fit(spec, data, network, id="id", **options).warnings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=3_000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    found = joblib.Parallel(options.jobs)(map(joblib.delayed(clean_fit), range(options.fits)))
    kinds = Counter(re.sub(r"`.*?`|[\d.,%]+", "_", text)[:60] for one in found for text in one)
    warned = sum(map(bool, found))
    print(f"| Warning | Fits |\n|---|--:|\n| Any, of {options.fits:,} | {warned} |")
    for kind, fits in kinds.most_common():
        print(f"| {kind}... | {fits} |")
    return int(warned >= options.fits / 100)


if __name__ == "__main__":
    sys.exit(main())
