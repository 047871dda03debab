"""The public `Network`: edges as the user gave them, not yet matched to any data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netformula.errors import NetformulaError, count, examples, warn
from netformula.frames import as_frame, as_series, is_frame, pick
from netformula.limits import require_memory
from netformula.network.ids import UnitIds, distinct_names, spell, trimmed
from netformula.storage import Stored

_BYTES_AN_EDGE = 80
_SAMPLE = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Network(Stored, kind="network"):
    """Who is whose neighbour. Build one with a `from_` method.

    An edge from i to j makes j a neighbour of i. Names are matched to the data, and faulty edges
    are dropped and counted, when a model is built.
    """

    # The ends of each edge: places in the joined `_names` (-1 for a blank), or rows if it is None.
    _sources: np.ndarray
    _targets: np.ndarray
    _weights: np.ndarray | None = None
    _directed: bool = False
    _names: list[np.ndarray] | None = None
    # For a network that matches by position: its size, and the index its rows came with.
    _size: int = 0
    _index: np.ndarray | None = None
    # Blank cells are only padding in a table with one column a friend.
    _padded: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self._sources, np.ndarray) or self._sources.ndim != 1:
            raise NetformulaError(
                "Build a Network with Network.from_edges or another from_ method."
            )

    def __repr__(self) -> str:
        kind = "directed" if self._directed else "undirected"
        listed = int((self._targets >= 0).sum()) if self._padded else len(self._sources)
        match = "position" if self._names is None else "id"
        return f"<Network: {count(listed, kind + ' edge')} as given, matched by {match}>"

    @classmethod
    def from_edges(
        cls,
        frame: Any,
        source: Any = None,
        target: Any = None,
        weight: Any = None,
        directed: bool = False,
    ) -> Network:
        """Build a network from a table with one row an edge.

        Parameters
        ----------
        frame : pandas or polars DataFrame
        source, target : str, optional
            The columns of ids. The first two columns by default.
        weight : str, optional
            A column of non-negative weights, for operators with ``weighted=True``.
        directed : bool
            If true, a row makes `target` a neighbour of `source` and not the reverse.
        """
        frame = as_frame(frame, "An edge list")
        if directed not in (True, False):
            raise NetformulaError(f"directed must be True or False, not {directed!r}.")
        named = {"source": source, "target": target, "weight": weight}
        chosen = {key: pick(frame, name, key) for key, name in named.items() if name is not None}
        taken = [column.name for column in chosen.values()]
        spare = [frame.iloc[:, at] for at, name in enumerate(frame.columns) if name not in taken]
        for end in ("source", "target"):
            if end not in chosen and not spare:
                raise NetformulaError(
                    "An edge list needs two columns of ids, a source and a target. This one has "
                    f"the columns {examples(list(frame.columns)) or '(none)'}."
                )
            if end not in chosen:
                _refuse_row_numbers(spare[0], spare=len(spare) > 2 - len(chosen))
                chosen[end] = spare.pop(0)
        if source is not None and source == target:
            raise NetformulaError(f"source and target are both `{source}`. Name two columns.")
        if target is None:
            _warn_of_more_friends(chosen["target"], spare)
        (sources, targets), names = _coded([chosen["source"], chosen["target"]])
        weights = None if weight is None else _weights(chosen["weight"])
        return cls(sources, targets, weights, bool(directed), names)

    @classmethod
    def from_nominations(
        cls, frame: Any, source: Any = None, *, friends: Sequence[Any] | None = None
    ) -> Network:
        """Build a directed network from a table with one row a unit and one column a friend.

        Parameters
        ----------
        frame : pandas or polars DataFrame
            Cells are empty where a unit named fewer friends.
        source : str, optional
            The column with the id of the unit who answers. The first column by default.
        friends : list of str, optional
            The columns of friends. All other columns by default.
        """
        frame = as_frame(frame, "A nomination table")
        if frame.shape[1] < 2:
            raise NetformulaError(
                "A nomination table needs a column of unit ids and at least one column of friends."
            )
        if source is None:
            _refuse_row_numbers(frame.iloc[:, 0], spare=True)
        asked = frame.iloc[:, 0] if source is None else pick(frame, source, "source")
        if friends is None:
            named = [column for name, column in frame.items() if name != asked.name]
        else:
            listed = friends if pd.api.types.is_list_like(friends) else [friends]
            named = [pick(frame, name, "friends") for name in listed]
        if not named:
            raise NetformulaError("friends= is empty. List the columns that hold friends' ids.")
        (sources, *targets), names = _coded([asked, *named])
        sources = np.tile(sources, len(targets))
        return cls(sources, np.concatenate(targets), None, True, names, _padded=True)

    @classmethod
    def from_groups(cls, labels: Any, *, ids: Any = None) -> Network:
        """Link every two units that share a group. A unit with no label has no neighbours.

        Parameters
        ----------
        labels : array-like
            One group label a unit, in the order of the data's rows unless `ids` is given.
        ids : array-like, optional
            The unit that each label belongs to, to match by id and not by position.
        """
        series = as_series(labels, "labels")
        codes, names = distinct_names(series)
        texts = np.array([trimmed(spell(name)) or None for name in names.tolist()] + [None])
        codes = pd.factorize(texts)[0][codes]
        rows = np.flatnonzero(codes >= 0)
        sizes = np.bincount(codes[rows], minlength=1).astype(float)
        require_memory(
            _BYTES_AN_EDGE * float(sizes @ sizes),
            f"Linking all members of groups of up to {sizes.max():,.0f} units",
            "Use smaller groups.",
        )
        member = sparse.csr_array(
            (np.ones(len(rows), bool), (rows, codes[rows])), shape=(len(codes), len(sizes))
        )
        pairs = sparse.triu(member @ member.T, k=1, format="coo")
        return cls._between_rows(pairs.row, pairs.col, labels, len(codes), ids)

    @classmethod
    def from_coordinates(cls, xy: Any, radius: float, *, ids: Any = None) -> Network:
        """Link every two units whose straight-line distance is at most `radius`.

        Parameters
        ----------
        xy : array-like or DataFrame
            One row of coordinates a unit, in the order of the data's rows unless `ids` is given.
            Project latitude and longitude to a plane first.
        radius : float
            In the units of the coordinates.
        ids : array-like, optional
            The unit that each row belongs to, to match by id and not by position.
        """
        from scipy.spatial import KDTree

        if not isinstance(radius, Real) or not 0 <= radius < np.inf:
            raise NetformulaError(f"radius must be a number, 0 or more, not {radius!r}.")
        points = _points(xy)
        tree = KDTree(points)
        sample = points[:: max(len(points) // 200, 1)]
        require_memory(
            _BYTES_AN_EDGE
            * len(points)
            * tree.query_ball_point(sample, radius, return_length=True).mean(),
            f"Linking all units within {radius:g} of each other",
            "Use a smaller radius, in the units of the coordinates.",
        )
        pairs = tree.query_pairs(radius, output_type="ndarray")
        return cls._between_rows(pairs[:, 0], pairs[:, 1], xy, len(points), ids)

    @classmethod
    def _between_rows(
        cls, sources: np.ndarray, targets: np.ndarray, given: Any, size: int, ids: Any
    ) -> Network:
        if ids is None:
            indexed = isinstance(given, pd.Series | pd.DataFrame)
            index = pd.util.hash_pandas_object(given.index).to_numpy() if indexed else None
            return cls(sources, targets, _size=size, _index=index)
        names = UnitIds(as_series(ids, "ids"), "ids=").values
        if len(names) != size:
            raise NetformulaError(f"ids has {len(names):,} entries for {count(size, 'unit')}.")
        return cls(sources, targets, _names=[names])


def _coded(columns: list[pd.Series]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Code each column on its own: joining an integer column to a float one would round its ids."""
    codes, names, offset = [], [], 0
    for column in columns:
        own, distinct = distinct_names(column)
        codes.append(np.where(own < 0, -1, own + offset))
        names.append(distinct)
        offset += len(distinct)
    return codes, names


def _refuse_row_numbers(column: pd.Series, spare: bool) -> None:
    """Catch the index column that pandas and R write, which would pass for ids."""
    name = str(column.name)
    unnamed = name in ("", "index", "column1") or name.startswith("Unnamed: ")
    if spare and unnamed and len(column) > 2 and column.dtype.kind in "iu":
        counting = column.iloc[0] in (0, 1) and bool((column.diff().iloc[1:] == 1).all())
        if counting:
            raise NetformulaError(
                f"The network's first column, `{name}`, counts the rows and may not hold ids. Name "
                "the id columns with source= and target= (--source and --target)."
            )


def _warn_of_more_friends(targets: pd.Series, others: list[pd.Series]) -> None:
    """Catch a nomination table passed as an edge list, which would keep only the first friend."""

    def people(column: pd.Series) -> set[str]:
        return {trimmed(spell(name)) for name in column.head(_SAMPLE).dropna()}

    named = people(targets) if others else set()
    for column in others:
        own = people(column)
        if len(own) >= max(len(named) / 4, 10) and len(own & named) >= len(own) / 4:
            warn(
                f"Only `{targets.name}` is read as the edges' target, but `{column.name}` seems to "
                "hold ids too. If each column names a friend, use Network.from_nominations "
                "(--nominations); if not, confirm with target= (--target)."
            )
            return


def _weights(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise NetformulaError(
            f"Edge weights must be finite numbers, 0 or more, but `{column.name}` holds "
            f"{column.iloc[bad[0]]} in row {bad[0]} (counting from 0; {count(len(bad), 'such row')}"
            " in all). Correct or remove those edges."
        )
    return values.copy()


def _points(xy: Any) -> np.ndarray:
    try:
        if is_frame(xy):
            xy = as_frame(xy, "xy").to_numpy(dtype=float, na_value=np.nan)
        points = np.asarray(xy, dtype=float)
    except (TypeError, ValueError):
        raise NetformulaError("xy must hold numbers: one row of coordinates a unit.") from None
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise NetformulaError("xy must have one row a unit and one column a coordinate.")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise NetformulaError(
            f"Coordinates are missing or infinite in row {examples(bad)} (counting from 0). Fill "
            "them in, or pass only the located units together with their ids=."
        )
    return points
