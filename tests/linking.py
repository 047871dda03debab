"""A small network with known ids, and a way to see which rows a network links."""

import numpy as np
import pandas as pd
from support import recorded

import netformula as nf

N = 300
_RNG = np.random.default_rng(0)
PAIRS = _RNG.permutation(N)[np.array([(i, (i + k) % N) for i in range(N) for k in (1, 2)])]
A = np.zeros((N, N))
A[PAIRS[:, 0], PAIRS[:, 1]] = A[PAIRS[:, 1], PAIRS[:, 0]] = 1
# Directed and weighted, so that a transpose or a lost weight shows.
W = A * (_RNG.random((N, N)) < 0.7) * _RNG.integers(1, 9, (N, N)) / 4
IDS = 1000 + _RNG.permutation(5 * N)[:N]
DATA = pd.DataFrame({"id": IDS, "D": _RNG.binomial(1, 0.3, N), "X": _RNG.normal(size=N)})
DATA["Y"] = 2 * (A @ DATA["D"] > 0) + DATA["X"] + _RNG.normal(size=N)
COUNTED = DATA.assign(id=np.arange(1, N + 1))
SPEC = "D ~ Bernoulli(0.3); Y ~ 1 | exposure=any_nbr(D)"


def linked(network, data=DATA, **options):
    """Return the matrix between the data's rows that a model uses, and what was said about it."""
    spec = "D ~ Bernoulli(0.3); Y ~ 1 | bandwidth=1"
    model, said = recorded(lambda: nf.Model(spec, data, network, **options))
    graph = model._compiled.inputs.graphs[""]
    return (graph.adjacency if graph.weights is None else graph.weights).toarray(), said


def assert_links(network, wanted, data=DATA, *, saying=None, **options):
    """Check the links, and that nothing is said, or one thing with these words."""
    found, said = linked(network, data, **{"id": "id"} | options)
    np.testing.assert_array_equal(found, wanted)
    assert [saying is not None and saying in text for text in said] == [True] * bool(saying), said


def doubts(network, data=DATA, **options):
    """Return what is said about a network, apart from the routine count of dropped edges."""
    said = linked(network, data, **options)[1]
    return " ".join(text for text in said if not text.startswith("Edges were dropped"))
