"""The pickle format.

A pickle names only `restore`, a kind, a format number and a dict of built-in values, numpy arrays
and other stored objects. Classes can then move, and pandas and scipy can change their own pickles,
without stranding a saved result. A change to any kind's fields raises `FORMAT` and adds a
migration to `restore`.
"""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any, ClassVar, Self

from netformula.errors import NetformulaError

FORMAT = 2
_KINDS: dict[str, type[Stored]] = {}


class Stored:
    """Base of everything that a user can pickle. By default the state is the dataclass fields."""

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind = kind
            _KINDS[kind] = cls

    def _state(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if "_kind" not in vars(type(self)):  # a user's own subclass
            return super().__reduce_ex__(protocol)
        return restore, (self._kind, FORMAT, self._state())


def restore(kind: str, version: int, state: dict[str, Any]) -> Stored:
    """Rebuild a pickled object. Every pickle names this function, so it must never move."""
    if version > FORMAT or kind not in _KINDS:
        raise NetformulaError(
            f"This pickle was written by a newer netformula (format {version}; this release reads "
            f"up to {FORMAT}). Upgrade netformula to open it."
        )
    return _KINDS[kind]._from_state(state)


class StoredFunction(Stored, kind="function"):
    """A caller's function, kept as bytes that are only loaded when it is next called.

    Code is less portable than data. Keeping it apart lets a result open even where its function
    cannot be loaded.
    """

    def __init__(self, function: Callable[..., Any] | None, code: bytes | None = None) -> None:
        self._function, self._code = function, code

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._function is None:
            try:
                self._function = pickle.loads(self._code or b"")
            except Exception as error:
                raise NetformulaError(
                    "A function given in context= or to Custom could not be saved or loaded with "
                    "this pickle. Build the model again from its formula and data."
                ) from error
        return self._function(*arguments, **options)

    def _state(self) -> dict[str, Any]:
        import cloudpickle

        try:
            return {"code": self._code or cloudpickle.dumps(self._function)}
        except Exception:  # the numbers are worth saving even if the function holds a lock or file
            return {"code": None}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(None, state["code"])
