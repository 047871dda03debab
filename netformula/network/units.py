"""The data's rows as units: their ids, and how to name them in a message."""

from __future__ import annotations

import shlex
from functools import cached_property

import numpy as np
import pandas as pd

from netformula.errors import NetformulaError
from netformula.frames import pick
from netformula.network.ids import UNKNOWN, UnitIds, distinct_names, spell


def name_units(labels: np.ndarray, chosen: np.ndarray, most: int = 5) -> str:
    """Write "unit 7" or "units 7, 9 and 40 more" for the units that a mask chooses."""
    rows = np.flatnonzero(chosen)
    shown = ", ".join(spell(label) for label in labels[rows[:most]])
    more = f" and {len(rows) - most:,} more" * (len(rows) > most)
    return f"unit{'s' * (len(rows) > 1)} {shown}{more}"


class Units:
    """The rows of a frame, known by an id column or else by the index."""

    def __init__(self, frame: pd.DataFrame, id: object) -> None:
        self.size = len(frame)
        self.notes: list[str] = []
        self._frame, self._id = frame, id
        if id is not None and not isinstance(id, str | int):
            raise NetformulaError("id must be the name of the column that holds the unit ids.")
        self._by_index = id is None or (id == frame.index.name and id not in frame.columns)
        if id is not None:
            self.labels = self.ids.values
        elif frame.index.dtype.kind in "iu" and not frame.index.hasnans:
            self.labels = frame.index.to_numpy(copy=True)
        else:
            codes, names = distinct_names(frame.index)
            self.labels = np.append(names.astype(object), [None])[codes]

    @cached_property
    def ids(self) -> UnitIds:
        if self._by_index:
            return UnitIds(self._frame.index, "the data's index")
        return UnitIds(pick(self._frame, self._id, "id"), f"column `{self._id}`")

    def label(self, row: int) -> str:
        return spell(self.labels[row])

    def name(self, chosen: np.ndarray, most: int = 5) -> str:
        return name_units(self.labels, chosen, most)

    def locate(self, names: list[np.ndarray]) -> np.ndarray:
        """Return the row of each name in each array, joined."""
        rows = np.concatenate([self.ids.locate(part) for part in names])
        if self._id is None:
            self._check_forgotten_id(names, rows)
        return rows

    def _check_forgotten_id(self, names: list[np.ndarray], rows: np.ndarray) -> None:
        """Ids 1 to n nearly match the index 0 to n - 1, and would link the wrong people."""
        unknown = (rows == UNKNOWN).sum()
        for label, column in self._frame.items():
            called_id = str(label).casefold() == "id"
            if not (unknown or called_id) or column.head(50).astype(str).duplicated().any():
                continue
            try:
                ids = UnitIds(column, "")
                other = np.concatenate([ids.locate(part) for part in names])
            except NetformulaError:
                continue
            if (other == UNKNOWN).sum() < unknown:
                raise NetformulaError(
                    f"The network's ids match column `{label}` better than they match the data's "
                    f"index, which is used when id= is not given. Pass id={label!r} (--id "
                    f"{shlex.quote(str(label))})."
                )
            if called_id and (other == UNKNOWN).sum() == unknown and (other != rows).any():
                self.notes.append(
                    f"The network was matched to the data's index, but column `{label}` fits it as "
                    f"well and links other rows. If that column holds the ids, pass id={label!r}."
                )

    def check_order(self, index: np.ndarray | None) -> None:
        """Note a network built by position from these same rows in another order."""
        if index is None:
            return
        own = pd.util.hash_pandas_object(self._frame.index).to_numpy()
        if not np.array_equal(own, index) and np.array_equal(np.sort(own), np.sort(index)):
            self.notes.append(
                "The network matches rows by position, but it was built from a frame whose index "
                "is in another order than the data's. Build it from the same frame, or pass ids= "
                "to match by id."
            )
