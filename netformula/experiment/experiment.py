"""Compile a model's inputs into an experiment. Nothing kept here changes with a new draw."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from netformula.compiler.columns import Recipe, compile_columns
from netformula.compiler.exposure import UNDEFINED, Exposure
from netformula.compiler.expressions import Compiler
from netformula.compiler.missing_codes import note_missing_codes
from netformula.compiler.nodes import constant
from netformula.compiler.scope import Scope
from netformula.compiler.slips import note_slips
from netformula.compiler.table import Column, Table
from netformula.design.designs import Complete
from netformula.design.moments import MOMENTS, REFERENCE, Moments, Sampler
from netformula.errors import NetformulaError, count, examples
from netformula.experiment.auxiliaries import Auxiliaries
from netformula.experiment.contrasts import choose_contrasts, present_codes, require_few_levels
from netformula.experiment.dependence import Dependence
from netformula.experiment.inputs import Inputs
from netformula.experiment.outcome import Outcome
from netformula.experiment.target import Target
from netformula.experiment.treatment import bind_design, set_treatment, stated_design
from netformula.language.parser import parse, parse_expression
from netformula.language.syntax import Program
from netformula.limits import require_memory
from netformula.network.bandwidth import automatic_bandwidth
from netformula.network.distances import Distances
from netformula.network.graph import undirected_union

_MOVED = "Treatment moves it, so the estimate would be biased. Use a value measured beforehand."
_CELLS_FOR_A_MEAN = 1_000_000
# Measured working memory of a fit, beside the inputs.
_BYTES_A_CELL, _BYTES_A_UNIT, _BYTES_AN_EDGE = 40, 300, 40
_REFERENCE_DRAWS = 8


class Experiment:
    """The design, exposure, target, auxiliary columns and kernel of one model."""

    def __init__(
        self, inputs: Inputs, program: Program | None = None, table: Table | None = None
    ) -> None:
        program, table = program or parse(inputs.spec), table or Table(None, inputs.columns)
        scope = Scope(table, inputs.graphs, program.definitions, inputs.context, inputs.labels)
        scope.notes += inputs.notes
        self.inputs, self.size = inputs, len(inputs.labels)
        raw = Compiler(scope)
        design = stated_design(program, inputs.design, scope)
        with_gaps = set_treatment(program, design, scope)
        self.treatment, self.observed = scope.treatment, scope.observed
        self.design_assumed = design is None
        self.assignment = bind_design(design, raw, with_gaps)
        outcome = Outcome(raw, program.outcome)
        self.outcome, self.outcome_name = outcome.values, outcome.text
        outcome.forbid(program.terms, "on the right-hand side", _MOVED)
        self.exposure = self._compile_exposure(program, raw, outcome)
        adjusting = Compiler(scope, raw)
        recipes = compile_columns(adjusting, program.terms)
        self.terms = program.terms.text
        self.require_room(len(recipes))

        self.target = Target(self.size)
        self.target.apply_subsets(program.clauses.get("subset"), inputs.subset, raw, outcome)
        outcome.check(self.target.mask)
        self.target.exclude("with no outcome", np.isnan(self.outcome))
        self._handle_missing(adjusting.filled, scope)
        note_slips(program, raw, recipes)
        parts = [program.outcome, program.terms, self.exposure.source, *self.target.conditions]
        note_missing_codes(raw, parts, self.target.mask)
        self.own_level = sorted(adjusting.own_level)
        self._choose_levels(program, raw)
        self.rows = np.flatnonzero(self.target.mask)
        self.chances = {code: self.moments.chance(code)[self.rows] for code in self.codes}
        recipes += self._indicators(adjusting)
        self.auxiliaries = Auxiliaries(
            recipes, self.observed, self.rows, inputs.labels, self.moments, self.chances
        )
        self.factors = Auxiliaries(
            self._factors(table),
            self.observed,
            self.rows,
            inputs.labels,
            self.moments,
            self.chances,
        )
        self._prepare_variance(program, raw)
        self.notes = scope.notes
        self.inputs = replace(inputs, columns=table.used)
        self._program, self._scope = program, replace(scope, table=Table(None, table.used))

    def require_room(self, columns: int) -> None:
        """Refuse a fit that would run out of memory, before it starts."""
        edges = sum(graph.adjacency.nnz for graph in self.inputs.graphs.values())
        require_memory(
            self.size * (_BYTES_A_CELL * columns + _BYTES_A_UNIT) + _BYTES_AN_EDGE * edges,
            f"A fit with {count(self.size, 'unit')} and {count(columns, 'column')}",
            "Use fewer terms or coarser categories, or a machine with more memory.",
        )

    def _compile_exposure(self, program: Program, raw: Compiler, outcome: Outcome) -> Exposure:
        name = self.treatment
        expr = program.clauses.get("exposure")
        if expr is None:
            plain = name.isidentifier() and name not in ("and", "or", "not")
            expr = parse_expression(name if plain else f"`{name}`")
        outcome.forbid(expr, "in the exposure", "An exposure is a function of the treatment alone.")
        return Exposure(raw, expr)

    def _handle_missing(self, filled: dict[str, Column], scope: Scope) -> None:
        self.filled = {name: int(column.missing.sum()) for name, column in filled.items()}
        for name, column in filled.items():
            if self.inputs.missing == "raise":
                raise NetformulaError(
                    f"`{name}` is missing for "
                    f"{scope.name_units(column.missing)}. Fill it in, or pass "
                    'missing="impute" or missing="drop".'
                )
            if self.inputs.missing == "drop":
                self.target.exclude("with a missing covariate", column.missing)

    def _indicators(self, adjusting: Compiler) -> list[Recipe]:
        return [
            Recipe(f"missing({name})", ((constant(column.missing), None),), None)
            for name, column in adjusting.filled.items()
            if name not in adjusting.own_level and column.missing[self.rows].any()
        ]

    def _factors(self, table: Table) -> list[Recipe]:
        """List the data's columns inside dynamic terms, so that their balance is checked too."""
        inside = {name for node in self.auxiliaries.nodes.values() for name in node.traits.columns}
        recipes = []
        for name in sorted(inside - {self.treatment, *self.auxiliaries.names}):
            column = table[name]
            values = np.asarray(column.codes if column.numbers is None else column.numbers, float)
            if (known := np.isfinite(values)).any():
                filled = constant(np.where(known, values, values[known].mean()))
                recipes.append(Recipe(name, ((filled, None),), None))
        return recipes

    def _choose_levels(self, program: Program, raw: Compiler) -> None:
        """Find the propensities and the contrasts, and keep the units with overlap."""
        exposure, inputs, eligible = self.exposure, self.inputs, self.target.mask
        named = inputs.contrast
        if named is None and "contrast" in program.clauses:
            named = raw.literal(program.clauses["contrast"])
        self.realised = exposure.at(self.observed)
        self._refuse_undefined(eligible & (self.realised == UNDEFINED), raw.scope)
        if named is None:
            require_few_levels(exposure, present_codes(exposure, self.realised[eligible]))
        if exposure.traits.networked and not any(g.adjacency.nnz for g in inputs.graphs.values()):
            raise exposure.source.error(
                "This exposure needs a network, and there is none, or it has no edges. Pass it as "
                "the third argument, or with --edges on the command line."
            )
        first = next(iter(inputs.graphs.values()))
        self.sampler = Sampler(self.assignment, first.adjacency, inputs.labels)
        self.moments = Moments(self.assignment, exposure, self.sampler, inputs.draws, inputs.seed)
        self._refuse_undefined(eligible & (self.moments.chance(UNDEFINED) > 0), raw.scope)
        possible = exposure.ordered(np.flatnonzero(eligible @ self.moments.propensity))
        self.pairs = choose_contrasts(exposure, named, possible)
        self.codes = exposure.ordered({code for pair in self.pairs for code in pair})
        lacking = np.any([self.moments.chance(code) == 0 for code in self.codes], axis=0)
        if lacking[eligible].all():
            levels = examples([exposure.level(code) for code in self.codes])
            raise exposure.source.error(
                f"No unit could have been at each of the levels {levels}, so none has overlap. "
                "Name two levels that the same units can reach with contrast=, and check the "
                "design."
            )
        self.target.exclude("without overlap", lacking)
        self.require_levels(self.realised[self.target.mask])

    def _refuse_undefined(self, undefined: np.ndarray, scope: Scope) -> None:
        if undefined.any():
            used = sorted(self.exposure.traits.columns - {self.treatment})
            gaps = [f"`{name}`" for name in used if scope.table[name].missing.any()]
            cause = (
                f"{examples(gaps)} has missing values, and an exposure is never imputed. Fill them "
                "in"
                if gaps
                else "Look for a division by 0; nbr_mean is safe for units with no neighbours"
            )
            raise self.exposure.source.error(
                f"The exposure can be undefined for {scope.name_units(undefined)}. {cause}, "
                "or leave those units out with subset=."
            )

    def require_levels(self, realised: np.ndarray) -> None:
        """Refuse an assignment that leaves a contrasted level empty."""
        held = np.bincount(realised, minlength=self.exposure.size)
        for code in self.codes:
            if not held[code]:
                seen = [self.exposure.level(c) for c in self.codes if held[c]]
                raise NetformulaError(
                    f"No unit in the target has the exposure level {self.exposure.level(code)!r}, "
                    f"so its mean cannot be estimated (contrasted levels with units: "
                    f"{examples(seen) or 'none'}). Name other levels with contrast=, or use an "
                    f"exposure with more common levels than {self.exposure.text}."
                )

    def _prepare_variance(self, program: Program, raw: Compiler) -> None:
        inputs = self.inputs
        graphs = inputs.graphs.values() if inputs.hac_graph is None else [inputs.hac_graph]
        self.distances = Distances(undirected_union(graphs))
        bandwidth, clause = inputs.bandwidth, program.clauses.get("bandwidth")
        if bandwidth is None and clause is not None and clause.text.strip("'\"") != "auto":
            bandwidth = raw.whole(clause, "bandwidth", 0, 1_000_000)
        self.automatic = bandwidth is None
        if bandwidth is None:
            bandwidth = automatic_bandwidth(self.distances, self.exposure.traits.radius)
        self.bandwidth = bandwidth
        self.dependence = Dependence(
            self.distances, bandwidth, self.rows, self.codes, self.exposure, self.moments
        )

    def blind(self) -> Experiment:
        """Return the experiment with nothing in it that was read off the observed assignment.

        A randomisation test needs that to be exact. Levels and knots come from a seeded draw, and
        a treated share that was only observed is held fixed.
        """
        blind = copy.copy(self)
        if self.design_assumed:
            design = Complete(treatment=self.treatment)
            blind = Experiment(replace(self.inputs, design=design), self._program)
        if not blind.auxiliaries.fitted:
            return blind
        found: list[tuple[list[Recipe], np.ndarray]] = []
        for index in range(_REFERENCE_DRAWS):
            drawn = blind.sampler.draw(0, REFERENCE, index)[:, 0]
            scope = replace(self._scope, observed=drawn, notes=[])
            adjusting = Compiler(scope, Compiler(scope))
            with contextlib.suppress(NetformulaError):
                recipes = compile_columns(adjusting, self._program.terms)
                found.append((recipes + blind._indicators(adjusting), drawn))
        if not found:
            raise NetformulaError(
                "The terms cannot be computed under other assignments that the design allows. Use "
                "a lower degree in poly() or bs()."
            )
        recipes, drawn = max(found, key=lambda one: len(one[0]))
        blind.auxiliaries = Auxiliaries(
            recipes, drawn, blind.rows, self.inputs.labels, blind.moments, blind.chances
        )
        return blind

    @cached_property
    def own_treatment_gaps(self) -> list[float]:
        """By contrast, `mean(E[D_i | t] - E[D_i | t'])` where the exposure leaves D_i open.

        Blocks and clusters tie a unit's treatment to its neighbours', which puts this multiple of
        the direct effect into a contrast that looks like a pure spillover.
        """
        names_own = any(node.dynamic and node.local for node in self.exposure.nodes)
        if names_own or (self.assignment.independent and self.moments.exact):
            return [0.0] * len(self.pairs)
        draws = int(np.clip(_CELLS_FOR_A_MEAN // len(self.rows), 10, 2_000))
        sums = np.zeros((self.exposure.size, 2))
        for batch in self.sampler.batches(0, MOMENTS, draws, "Checking the design"):
            levels, own = self.exposure.at(batch, grow=False)[self.rows], batch[self.rows]
            for code, chances in self.chances.items():
                weights = (levels == code) / chances[:, None]
                sums[code] += (weights * own).sum(), weights.sum()
        means = sums[:, 0] / np.maximum(sums[:, 1], 1)
        return [float(means[first] - means[second]) for first, second in self.pairs]

    @property
    def contrasts(self) -> list[tuple[object, object]]:
        return [(self.exposure.level(a), self.exposure.level(b)) for a, b in self.pairs]
