"""Everything that a formula can reach: columns, named expressions, networks and `context=`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netformula.compiler.operators import OPERATORS
from netformula.compiler.table import Column, Table
from netformula.errors import suggest
from netformula.frames import normal_name
from netformula.language.syntax import Call, Chain, Expr, Name
from netformula.network.graph import Graph
from netformula.network.units import name_units

CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False}


@dataclass
class Scope:
    """`graphs` has the key "" for a lone unnamed network. `observed` is the realised treatment."""

    table: Table
    graphs: dict[str, Graph]
    definitions: dict[str, tuple[Name, Expr]]
    context: dict[str, Any]
    labels: np.ndarray
    treatment: str = ""
    observed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, (place, _) in self.definitions.items():
            if name in self.table:
                raise place.error(f"`{name}` is already a column. Give the expression a new name.")

    def note(self, message: str) -> None:
        """Record a warning, once."""
        if message not in self.notes:
            self.notes.append(message)

    def name_units(self, chosen: np.ndarray) -> str:
        return name_units(self.labels, chosen)

    def covariate(self, name: Name) -> Column | None:
        """Return the column that a name stands for, unless it is the treatment."""
        if normal_name(name.name) == self.treatment or name.name not in self.table:
            return None
        return self.table[name.name]

    def listed(self, expr: Expr) -> list[Any] | None:
        """Return the list from `context=` that an expression names, if it names one."""
        if not isinstance(expr, Name) or expr.name in self.table or expr.name in self.definitions:
            return None
        value = self.context.get(expr.name)
        return value if isinstance(value, list) else None

    def check_known(self, name: Name) -> None:
        """Refuse a name that stands for no value."""
        if name.name in self.table or name.name in self.definitions or name.name in CONSTANTS:
            return
        if name.name in self.context and not callable(self.context[name.name]):
            return
        hint = suggest(name.name, sorted([*self.table.names, *self.definitions, *self.context]))
        if name.name in OPERATORS or name.name in self.context:
            hint = f" To call the function, write {name.name}(...)."
        elif name.name == "in":
            hint = " There is no %in%: write `x == 1 or x == 2`."
        raise name.error(
            f"`{name.name}` is not a column of the data."
            + (hint or " Check its spelling; a text value needs quotes.")
        )

    def columns_in(self, expr: Expr, skip: tuple[str, ...] = ()) -> Iterator[Name]:
        """Yield the names of columns in an expression, left to right, through named expressions.

        Whatever follows a keyword or an operator in `skip` is passed over.
        """
        waiting, opened, skip = [expr], set(), (*skip, "network")
        while waiting:
            item = waiting.pop()
            if isinstance(item, Call):
                pairs = zip(item.keywords, item.children, strict=True)
                waiting += [c for key, c in pairs if key is None or key.name not in skip][::-1]
            elif isinstance(item, Chain):
                signed = zip(("", *item.operators), item.children, strict=True)
                waiting += [child for sign, child in signed if sign not in skip][::-1]
            elif not isinstance(item, Name):
                waiting += item.children[::-1]
            elif item.name in self.table:
                yield item
            elif item.name not in self.definitions:
                self.check_known(item)
            elif item.name not in opened:
                opened.add(item.name)
                waiting.append(self.definitions[item.name][1])
