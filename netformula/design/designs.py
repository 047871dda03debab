"""The designs. A new one is one class with a `_bind` method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from netformula.design.assignment import (
    Assignment,
    Blocks,
    Data,
    block_order,
    implausible_share,
    share_doubt,
)
from netformula.errors import NetformulaError, count, examples
from netformula.storage import Stored, StoredFunction


class Design(Stored):
    """How treatment was assigned."""

    treatment: str | None

    def _bind(self, data: Data) -> Assignment:
        """Check the design against the data, and return the law of the treatment vector."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        return {
            name: np.asarray(value) if hasattr(value, "to_numpy") else value
            for name, value in super()._state().items()
        }


@dataclass(frozen=True, eq=False)
class Bernoulli(Design, kind="bernoulli"):
    """Each unit is treated independently.

    Parameters
    ----------
    p : float, str or array
        The probability of treatment: a number, a column, an expression in columns, or one value a
        row. 0 and 1 mark units whose treatment was fixed.
    treatment : str, optional
        The treatment column. By default, the one 0/1 column in the exposure.
    """

    p: Any
    treatment: str | None = None

    def _bind(self, data: Data) -> Assignment:
        p, text = _probabilities(data, self.p)
        _check_observed(data, p)
        description = f"Bernoulli({text})"
        return Assignment(
            description,
            partial(_draw_independent, p),
            independent=p,
            expected_share=float(p.mean()),
            doubt=share_doubt(description, data.observed, p, "units"),
        )


@dataclass(frozen=True, eq=False)
class Complete(Design, kind="complete"):
    """A fixed number of units is treated: the number observed, in each block.

    Parameters
    ----------
    by : str or list of str, optional
        The column or columns that define the blocks. By default all units form one.
    treatment : str, optional
        The treatment column. By default, the one 0/1 column in the exposure.
    """

    by: Any = None
    treatment: str | None = None

    def _bind(self, data: Data) -> Assignment:
        _check_observed(data, None)
        block, description = np.zeros(len(data.observed), dtype=np.intp), "Complete()"
        if self.by is not None:
            block, names, text = data.groups(self.by, "block")
            description = f"Complete(by={text}), {count(len(names), 'block')}"
        sizes, treated = np.bincount(block), np.bincount(block, data.observed).astype(int)
        kinds, kind = np.unique(np.column_stack([sizes, treated]), axis=0, return_inverse=True)
        return Assignment(
            description,
            partial(_draw_complete, block, kind.ravel(), kinds),
            blocks=Blocks(block, kind.ravel(), partial(_hypergeometric, kinds)),
            expected_share=float(data.observed.mean()),
        )


@dataclass(frozen=True, eq=False)
class Cluster(Design, kind="cluster"):
    """Whole clusters are treated, each independently of the others.

    Parameters
    ----------
    by : str or list of str
        The column or columns that define the clusters.
    p : float or str
        A cluster's probability of treatment: a number, or an expression in columns that is
        constant within each cluster.
    treatment : str, optional
        The treatment column. By default, the one 0/1 column in the exposure.
    """

    by: Any
    p: Any = 0.5
    treatment: str | None = None

    def _bind(self, data: Data) -> Assignment:
        cluster, names, text = data.groups(self.by, "cluster")
        p, p_text = _probabilities(data, self.p)
        _check_observed(data, p)
        observed = np.nan_to_num(data.observed)
        first = np.unique(cluster, return_index=True)[1]
        for values, what in ((observed, f"Treatment `{data.treatment}`"), (p, f"p={p_text}")):
            if (differs := values != values[first][cluster]).any():
                mixed = np.unique(cluster[differs])
                inside = cluster == mixed[0]
                seen, tally = np.unique(values[inside], return_counts=True)
                raise NetformulaError(
                    f"{what} varies inside {count(len(mixed), 'cluster')} of `{text}` "
                    f"({examples([names[at] for at in mixed])}), which a Cluster design rules out. "
                    f"In {names[mixed[0]]}, it differs from the rest for "
                    f"{data.name_units(inside & (values != seen[tally.argmax()]))}"
                    ". Correct the data, or use Complete(by=) if units were randomised "
                    "within these groups."
                )
        chances, kind = np.unique(p[first], return_inverse=True)
        description = f"Cluster({text}, p={p_text})"
        return Assignment(
            f"{description}, {count(len(names), 'cluster')}",
            partial(_draw_clusters, cluster, p[first]),
            blocks=Blocks(cluster, kind, partial(_all_or_none, chances)),
            clusters=cluster,
            expected_share=float(p.mean()),
            doubt=share_doubt(description, observed[first], p[first], "clusters"),
        )


@dataclass(frozen=True, eq=False)
class Custom(Design, kind="custom"):
    """Any assignment that a function can draw. Propensities and phi0 are then simulated.

    Parameters
    ----------
    draw : callable
        ``draw(rng)`` takes a `numpy.random.Generator`, and returns a 0/1 array with one entry for
        each row of the data. It must take all its randomness from `rng`.
    treatment : str, optional
        The treatment column. By default, the one 0/1 column in the exposure.
    """

    draw: Callable[[np.random.Generator], Any]
    treatment: str | None = None

    _PILOT, _PATIENCE, _FAR = 200, 10_000, 4.0

    def _state(self) -> dict[str, Any]:
        stored = self.draw if isinstance(self.draw, StoredFunction) else StoredFunction(self.draw)
        return {"draw": stored, "treatment": self.treatment}

    def _bind(self, data: Data) -> Assignment:
        if not callable(self.draw):
            raise NetformulaError("Custom takes a function: draw(rng) returns a 0/1 array.")
        _check_observed(data, None)
        size, rng = len(data.observed), np.random.default_rng(0)
        unmatched = np.ones(size, bool)
        shares: list[float] = []
        while len(shares) < self._PILOT or (unmatched.any() and len(shares) < self._PATIENCE):
            drawn = _one_custom_draw(self.draw, size, rng)
            unmatched &= drawn != data.observed
            shares.append(drawn.mean())
        if unmatched.any():
            raise NetformulaError(
                f"The data contradicts the design: in {self._PATIENCE:,} draws, "
                f"{data.name_units(unmatched)} never got the observed treatment. Check that "
                "draw(rng) follows the order of the data's rows and uses rng."
            )
        mean, observed, doubt = float(np.mean(shares)), float(data.observed.mean()), None
        if abs(observed - mean) > self._FAR * np.std(shares) + 0.5 / size:
            doubt = implausible_share("Custom", observed, mean, count(size, "unit"))
        draw = partial(_draw_custom, self.draw)
        return Assignment("Custom", draw, expected_share=mean, doubt=doubt)


def _probabilities(data: Data, source: Any) -> tuple[np.ndarray, str]:
    p, text = data.numbers(source, "p")
    if (bad := ~((p >= 0) & (p <= 1))).any():
        who = "" if bad.all() else f" for {data.name_units(bad)}"
        raise NetformulaError(
            f"The probability of treatment, {text}, must be from 0 to 1, but it is "
            f"{'missing' if np.isnan(p[bad][0]) else f'{p[bad][0]:g}'}{who}. Give every unit one, "
            "with 0 for a unit that could not be treated."
        )
    return p, text


def _check_observed(data: Data, p: np.ndarray | None) -> None:
    missing = np.isnan(data.observed) & (True if p is None else p > 0)
    if missing.any():
        raise NetformulaError(
            f"The treatment `{data.treatment}` is missing for "
            f"{data.name_units(missing)}. Fill it in. If they were outside the experiment, give "
            "them p = 0 in a Bernoulli or Cluster design, or 0 and a block of their own in "
            "Complete."
        )
    for value, word in ((1, "treated"), (0, "untreated")):
        if p is not None and (impossible := (data.observed == value) & (p == 1 - value)).any():
            raise NetformulaError(
                f"The data contradicts the design: {data.name_units(impossible)}, with "
                f"p = {1 - value}, cannot be {word}. Correct `{data.treatment}` or p."
            )


def _draw_independent(
    p: np.ndarray, rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return rng.random((len(p), draws))[rank] < p[:, None]


def _draw_clusters(
    cluster: np.ndarray, p: np.ndarray, rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return _draw_independent(p, rng, draws, block_order(cluster, rank))[cluster]


def _draw_complete(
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


def _draw_custom(
    draw: Callable[..., Any], rng: np.random.Generator, draws: int, rank: np.ndarray
) -> np.ndarray:
    return np.array([_one_custom_draw(draw, len(rank), rng) for _ in range(draws)]).T


def _one_custom_draw(draw: Callable[..., Any], size: int, rng: np.random.Generator) -> np.ndarray:
    try:
        drawn = np.asarray(draw(rng))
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


def _hypergeometric(kinds: np.ndarray, kind: int, sizes: tuple[int, ...]) -> np.ndarray:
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


def _all_or_none(chances: np.ndarray, kind: int, sizes: tuple[int, ...]) -> np.ndarray:
    law = np.zeros([size + 1 for size in sizes])
    law.flat[0] = 1 - chances[kind]
    law.flat[-1] += chances[kind]
    return law
