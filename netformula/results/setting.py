"""What all fits of one model have in common, as plain values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from netformula.storage import Stored


@dataclass(frozen=True, eq=False)
class Setting(Stored, kind="setting"):
    """The model, its target and its effects, in the words and numbers that reports need."""

    outcome: str
    terms: str
    treatment: str
    exposure: str
    contrasts: list[tuple[Any, Any]]
    design: str
    design_assumed: bool
    independent: bool
    clustered: bool
    exact_propensities: bool
    draws: int
    seed: int
    units: int
    nobs: int
    subset: str
    excluded: dict[str, int]
    missing: str
    filled: dict[str, int]
    own_level: list[str]
    own_treatment_gaps: list[float]
    # By name, "" for a lone one: its "edges", whether it is "directed", and what was "dropped".
    networks: dict[str, dict[str, Any]]
    hac_network: dict[str, Any] | None
    bandwidth: int
    automatic: bool
    kernel: str

    @property
    def short_labels(self) -> list[str]:
        return [f"{first!r} vs {second!r}" for first, second in self.contrasts]

    @property
    def labels(self) -> list[str]:
        return [f"{self.exposure}, {label}" for label in self.short_labels]

    @property
    def names(self) -> dict[str, int]:
        """Each effect's place, by its label, its short label, or its exposure if it is alone."""
        forms = [self.exposure] * (len(self.labels) == 1), self.short_labels, self.labels
        return {name: at for names in forms for at, name in enumerate(names)}
