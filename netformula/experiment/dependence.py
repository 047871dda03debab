"""Who depends on whom among the target units: by the network, and by the design."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from netformula.estimands.estimand import Estimand
from netformula.estimation.aronow_samii import JointPropensities
from netformula.estimation.blocking import Strata
from netformula.estimation.kernels import Kernel, Overlap, PositivePart, Uniform
from netformula.estimation.wide import Tall, Wide, dense
from netformula.limits import require_memory
from netformula.network.bandwidth import automatic_bandwidth
from netformula.network.distances import Distances
from netformula.network.graph import Graph, pattern, undirected_union
from netformula.network.reach import within

_BYTES_A_PAIR = 80


def find_dependence(
    estimand: Estimand, graphs: Iterable[Graph], bandwidth: int | None, form: str = "uniform"
) -> Dependence:
    """Measure distances in the union of the graphs, and choose a bandwidth if none is given."""
    distances, automatic = Distances(undirected_union(graphs)), bandwidth is None
    if bandwidth is None:
        bandwidth = automatic_bandwidth(distances, estimand.exposure.traits.radius)
    return Dependence(bandwidth, automatic, form, distances, estimand)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The kernels at one bandwidth, each built when first needed. `form` is the one asked for.

    A part of a model takes its pairs from the `whole`, where it can.
    """

    bandwidth: int
    automatic: bool
    form: str
    distances: Distances = field(repr=False)
    estimand: Estimand = field(repr=False)
    whole: Dependence | None = field(default=None, repr=False)
    _kernels: dict[tuple[str, bool], Kernel] = field(default_factory=dict, init=False, repr=False)

    def kernel(self, name: str, learned: bool = False) -> Kernel:
        """Return B. With `learned`, it also counts the ties that only a design's draws reveal."""
        design = self.estimand.design
        member = design.groups if learned else design.stated_groups
        key = name, member is not None
        if key not in self._kernels and name == "uniform" and (found := self._of_whole(learned)):
            self._kernels[key] = found
        if key not in self._kernels:
            shared = None if member is None else self.estimand.exposure.drawing_on(member)
            given = self.distances, self.bandwidth, self.estimand.target.rows, shared
            if name == "overlap":
                self._kernels[key] = Overlap(*given, member)
            else:
                self._kernels[key] = Uniform(*given) if name == "uniform" else PositivePart(*given)
        return self._kernels[key]

    def _of_whole(self, learned: bool) -> Uniform | None:
        if self.whole is None or self.whole.bandwidth != self.bandwidth:
            return None
        own, all_units = self.estimand.target.rows, self.whole.estimand.target
        kernel = self.whole.kernel("uniform", learned) if all_units.mask[own].all() else None
        return (
            kernel.among(all_units.rows.searchsorted(own)) if isinstance(kernel, Uniform) else None
        )

    @property
    def pairs(self) -> Uniform:
        """The uniform B, with every tie."""
        kernel = self.kernel("uniform", learned=True)
        assert isinstance(kernel, Uniform)
        return kernel

    @property
    def keeps_sparse(self) -> bool:
        """Whether a fit can leave dummies sparse. Credit within blocks needs them in full."""
        return self.form == "uniform" and not (self.local and self.strata is not None)

    def times(self, name: str, values: Tall) -> Tall:
        """Return B times some columns, which stay sparse under the uniform kernel."""
        if isinstance(values, Wide) and name == "uniform":
            return values.after(self._listed)
        return self.kernel(name).multiply(dense(values))

    @cached_property
    def _listed(self) -> sparse.csr_array:
        rows, member = self.estimand.target.rows, self.estimand.design.stated_groups
        require_memory(
            _BYTES_A_PAIR * self.kernel("uniform").row_sums.sum(),
            "Adjusting for so many dummies at this bandwidth",
            'Use coarser categories, a smaller bandwidth, or method="hajek".',
        )
        shared = None if member is None else self.estimand.exposure.drawing_on(member)
        return pattern(within(self.distances.adjacency, self.bandwidth, rows, shared)[:, rows])

    @property
    def local(self) -> bool:
        """Whether a unit's exposure depends on its own treatment alone."""
        return all(node.local for node in self.estimand.exposure.nodes)

    @cached_property
    def strata(self) -> Strata | None:
        """The blocks that get credit: the target's if the exposure is local, else everyone's."""
        if (labels := self.estimand.design.strata) is None:
            return None
        rows = self.estimand.target.rows
        if self.local:
            return Strata.under(labels[rows], self.pairs) if np.ptp(labels[rows]) else None
        if self.responses is None:
            return None
        return Strata.under(labels, self.everyone)

    @cached_property
    def everyone(self) -> Uniform:
        """The uniform B over all units, in the target or not."""
        if (size := self.distances.size) == len(self.estimand.target.rows):
            return self.pairs
        return Uniform(self.distances, self.bandwidth, np.arange(size), None)

    @cached_property
    def responses(self) -> list[sparse.csr_array] | None:
        return self.estimand.responses()

    @cached_property
    def joint(self) -> JointPropensities:
        return self.estimand.joint()
