"""Who depends on whom among the target units: by the network, and by the design."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from netformula.compiler.exposure import Exposure
from netformula.design.moments import Moments
from netformula.estimation.aronow_samii import JointPropensities
from netformula.estimation.blocking import Strata
from netformula.estimation.kernels import Kernel, Overlap, PositivePart, Uniform
from netformula.network.distances import Distances


@dataclass(frozen=True, eq=False)
class Dependence:
    """The kernels at one bandwidth, each built when first needed."""

    distances: Distances
    bandwidth: int
    rows: np.ndarray
    codes: list[int]
    exposure: Exposure
    moments: Moments
    _kernels: dict[tuple[str, bool], Kernel] = field(default_factory=dict, init=False)

    def kernel(self, name: str, learned: bool = False) -> Kernel:
        """Return B. With `learned`, it also counts the ties that only a design's draws reveal."""
        member = self.moments.groups if learned else self.moments.stated_groups
        key = name, member is not None
        if key not in self._kernels:
            shared = None if member is None else self.exposure.drawing_on(member)
            given = self.distances, self.bandwidth, self.rows, shared
            if name == "overlap":
                self._kernels[key] = Overlap(*given, member)
            else:
                self._kernels[key] = Uniform(*given) if name == "uniform" else PositivePart(*given)
        return self._kernels[key]

    @property
    def pairs(self) -> Uniform:
        """The uniform B, with every tie."""
        kernel = self.kernel("uniform", learned=True)
        assert isinstance(kernel, Uniform)
        return kernel

    @property
    def local(self) -> bool:
        """Whether a unit's exposure depends on its own treatment alone."""
        return all(node.local for node in self.exposure.nodes)

    @cached_property
    def strata(self) -> Strata | None:
        """The blocks that get credit: the target's if the exposure is local, else everyone's."""
        if (labels := self.moments.strata) is None:
            return None
        if self.local:
            return (
                Strata.under(labels[self.rows], self.pairs) if np.ptp(labels[self.rows]) else None
            )
        if self.responses is None:
            return None
        if len(self.rows) == len(labels):
            return Strata.under(labels, self.pairs)
        everyone = np.arange(len(labels))
        return Strata.under(labels, Uniform(self.distances, self.bandwidth, everyone, None))

    @cached_property
    def responses(self) -> dict[int, sparse.csr_array] | None:
        """By level, how each treatment moves each target unit's weight `1(T_i = t) / pi_i(t)`."""
        found = self.moments.responses(self.codes)
        return found and {code: matrix[self.rows] for code, matrix in found.items()}

    @cached_property
    def joint(self) -> JointPropensities:
        return JointPropensities(*self.moments.joint(self.rows, self.codes))
