"""Drawing from each design, and the law of the counts within one block."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from netformula.design.stage import block_order
from netformula.errors import NetformulaError, examples


def draw_independent(
    p: np.ndarray, rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return rng.random((len(p), draws))[rank] < p[:, None]


def draw_clusters(
    cluster: np.ndarray, p: np.ndarray, rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return draw_independent(p, rng, draws, block_order(cluster, rank))[cluster]


def draw_complete(
    block: np.ndarray,
    kind: np.ndarray,
    kinds: np.ndarray,
    rng: np.random.Generator,
    draws: int,
    rank: np.ndarray,
) -> np.ndarray:
    order = np.lexsort((rank, block_order(block, rank)[block], kind[block]))
    drawn, start = np.empty((len(block), draws), bool), 0
    for (size, treated), blocks in zip(kinds, np.bincount(kind), strict=True):
        urns = np.broadcast_to(np.arange(size) < treated, (draws, blocks, size))
        stop = start + blocks * size
        drawn[order[start:stop]] = rng.permuted(urns, axis=2).reshape(draws, -1).T
        start = stop
    return drawn


def draw_custom(
    draw: Callable[..., Any], rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return np.array([one_custom_draw(draw, len(rank), rng) for _ in range(draws)]).T


def one_custom_draw(draw: Callable[..., Any], size: int, rng: np.random.Generator) -> np.ndarray:
    try:
        drawn = np.asarray(draw(rng), dtype=float)
    except NetformulaError:
        raise
    except Exception as error:
        raise NetformulaError(
            f"The Custom design's draw(rng) failed: {type(error).__name__}: {error}"
        ) from error
    if drawn.shape != (size,) or not ((drawn == 0) | (drawn == 1)).all():
        raise NetformulaError(
            f"The Custom design's draw(rng) must return {size:,} values, each 0 or 1, but it "
            f"returned the shape {drawn.shape} with values such as {examples(drawn.ravel()[:5])}."
        )
    return drawn == 1


def hypergeometric(kinds: np.ndarray, kind: int, sizes: tuple[int, ...]) -> np.ndarray:
    """Multivariate hypergeometric: the ways to place the counts, times the chance of each way."""
    units, treated = kinds[kind]
    total = sum(sizes)

    def falling(start: int) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.append(0.0, np.log(np.maximum(start - np.arange(total), 0)).cumsum())

    one_way = falling(treated) + falling(units - treated)[::-1] - falling(units)[-1]
    counts = np.ix_(*(np.arange(size + 1) for size in sizes))
    ways = (
        math.lgamma(size + 1) - special.gammaln(k + 1) - special.gammaln(size - k + 1)
        for size, k in zip(sizes, counts, strict=True)
    )
    law = np.exp(reduce(np.add, ways) + one_way[reduce(np.add, counts)])
    return law / law.sum()


def all_or_none(chances: np.ndarray, kind: int, sizes: tuple[int, ...]) -> np.ndarray:
    law = np.zeros([size + 1 for size in sizes])
    law.flat[0] = 1 - chances[kind]
    law.flat[-1] += chances[kind]
    return law
