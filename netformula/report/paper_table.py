"""Results side by side, as a paper prints them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from netformula.errors import DROPPED_EDGES, NetformulaError, check_choice, check_whole, count
from netformula.estimation.options import PAPER, TABLE_2, other_name
from netformula.report.comparison_report import Comparison
from netformula.report.document import Cell, Document, Grid, decimals_for, figure, number, whole
from netformula.report.printable import Page
from netformula.results.fit_facts import Facts, Fitted
from netformula.results.inference import check_alpha

_STARS = {0.01: "***", 0.05: "**", 0.10: "*"}
_SHORT = {"ht": "HT", "hajek": "Hajek", "fisher": "Fisher", "lin": "Lin", "nd": "ND"}
Effect = dict[str, Any] | None


def table(
    results: Sequence[Fitted | Comparison] | Mapping[str, Fitted | Comparison],
    labels: Sequence[str] | None = None,
    *,
    digits: int | None = None,
    show: str = "se",
    stars: bool = False,
    alpha: float = 0.05,
    effects: Mapping[str, str] | None = None,
    estimators: Sequence[str] | None = None,
) -> Page:
    """Set results side by side, or comparisons one above another.

    Parameters
    ----------
    results : list or dict
        Results, which become columns; or comparisons from `Model.compare`, which become panels
        with one column an estimator, as in the paper's Table 2. A dict's keys are the labels.
    labels : list of str, optional
        One for each column or panel.
    digits : int, optional
        Decimals. By default 4, or what the size of the standard errors calls for.
    show : {"se", "ci"}
        Put standard errors or intervals under the estimates.
    stars : bool
        Mark p-values below 0.10, 0.05 and 0.01.
    alpha : float
        The intervals' level is 1 - alpha.
    effects : dict, optional
        New names for the rows, by the labels in ``result.params.index``.
    estimators : list of str, optional
        For comparisons, the columns. By default Table 2's eight, or those that were asked for.
    """
    if isinstance(results, Mapping):
        labels, results = list(results) if labels is None else labels, list(results.values())
    items = list(results) if isinstance(results, Sequence) else [results]
    single = [item for item in items if isinstance(item, Fitted)]
    several = [item for item in items if isinstance(item, Comparison)]
    if not items or len(items) not in (len(single), len(several)):
        raise NetformulaError(
            "table takes a list of results from fit(), or a list of comparisons from compare()."
        )
    if isinstance(labels, Fitted | Comparison):
        raise NetformulaError("table takes its results as one list: nf.table([first, second]).")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(items)):
        raise NetformulaError(
            f"labels must be a list of {count(len(items), 'label')}, one for each."
        )
    check_choice("show", show, ("se", "ci"))
    check_alpha(alpha)
    fits = single or [result for one in several for result in one.results.values()]
    known = list(dict.fromkeys(label for result in fits for label in result._facts.setting.labels))
    for name in effects or {}:
        check_choice("effect", name, known)
    digits = None if digits is None else check_whole("digits", digits, 0)
    layout = _Layout(digits, show, bool(stars), alpha, dict(effects or {}))
    named = None if labels is None else [str(label) for label in labels]
    if single:
        return Page(_columns(layout, single, named, known))
    return Page(_panels(layout, several, named, estimators))


@dataclass
class _Layout:
    """Builds the table's rows, and beside them the CSV's, where a bracket would misread."""

    digits: int | None
    show: str
    stars: bool
    alpha: float
    names: dict[str, str]
    rows: list[list[Cell]] = field(default_factory=list)
    records: list[list[Any]] = field(default_factory=list)

    def add(self, label: str, cells: list[Cell], prefix: str = "") -> None:
        self.rows.append([label, *cells])
        plain = [(c[0].replace(",", ""), "") if isinstance(c, tuple) else c for c in cells]
        self.records.append([prefix + label, *plain])

    def add_effect(self, label: str, effects: list[Effect], prefix: str = "") -> None:
        label = self.names.get(label, label)
        errors = [effect["se"] for effect in effects if effect]
        decimals = decimals_for(min(errors, default=1.0), self.digits)

        def cells(key: str, around: str = "") -> list[Cell]:
            return [figure(e[key] if e else None, decimals, around=around) for e in effects]

        top = [figure(e["estimate"], decimals, self._stars(e)) if e else ("", "") for e in effects]
        under = cells("se", "()")
        if self.show == "ci":
            ends = [
                [number(e[key], decimals) for key in ("ci_low", "ci_high") if e] for e in effects
            ]
            under = [(f"[{', '.join(pair)}]" if pair else "", "") for pair in ends]
        self.rows += [[label, *top], ["", *under]]
        self.records.append([prefix + label, *top])
        keys = {"se": "SE"} if self.show == "se" else {"ci_low": "lower", "ci_high": "upper"}
        self.records += [[f"{prefix}{label} ({name})", *cells(key)] for key, name in keys.items()]

    def _stars(self, effect: dict[str, Any]) -> str:
        marks = (mark for level, mark in _STARS.items() if effect["p"] < level)
        return next(marks, "") if self.stars else ""

    def notes(self) -> list[str]:
        under = "standard errors in parentheses"
        if self.show == "ci":
            under = f"{100 * (1 - self.alpha):g}% intervals in brackets"
        stars = ["Stars: * p < 0.10, ** p < 0.05, *** p < 0.01."] * self.stars
        return [f"Network-robust {under}.", *stars]


def _columns(
    layout: _Layout, results: list[Fitted], labels: list[str] | None, effects: list[str]
) -> Document:
    labels = labels or [f"({at + 1})" for at in range(len(results))]
    fits = [result._facts for result in results]
    by_label = [{e["contrast"]: e for e in facts.effects(layout.alpha)} for facts in fits]
    for name in effects:
        layout.add_effect(name, [own.get(name) for own in by_label])
    rule = len(layout.rows)
    outcomes: list[Cell] = [facts.setting.outcome for facts in fits]
    if len(set(outcomes)) > 1:
        layout.add("Outcome", outcomes)
    layout.add("Estimator", [_estimator(facts) for facts in fits])
    layout.add("Adjustment columns", [whole(facts.columns) for facts in fits])
    layout.add("Units", [whole(facts.setting.nobs) for facts in fits])
    layout.add("Bandwidth", [whole(facts.setting.bandwidth) for facts in fits])
    if any(facts.kernel != "uniform" for facts in fits):
        layout.add("Kernel", [facts.kernel for facts in fits])
    if any(facts.estimator.variance != "hac" for facts in fits):
        layout.add("Variance", [result.cov_type for result in results])
    notes = layout.notes()
    notes[0] = f"Outcome: {outcomes[0]}. " * (len(set(outcomes)) == 1) + notes[0]
    notes += _warned([name for name, one in zip(labels, results, strict=True) if _warns(one)])
    grid = Grid(["", *labels], layout.rows, rules=[rule])
    return Document("", [grid], notes, [["", *labels], *layout.records])


def _estimator(facts: Facts) -> str:
    chosen = facts.estimator
    if not facts.columns:
        return _SHORT[chosen.weights]
    details = ["HT"] * (chosen.weights == "ht") + ["interacted"] * chosen.interact
    return ", ".join([_SHORT[chosen.method], *details, *["no phi0"] * (not chosen.normalize)])


def _warns(result: Fitted) -> bool:
    """Say whether the fit warned of more than the cleaning of its edge list."""
    return any(not warning.startswith(DROPPED_EDGES) for warning in result.warnings)


def _warned(labels: list[str]) -> list[str]:
    return [f"Fitted with warnings, which the summaries give: {', '.join(labels)}."] * bool(labels)


def _panels(
    layout: _Layout,
    comparisons: list[Comparison],
    labels: list[str] | None,
    estimators: Sequence[str] | None,
) -> Document:
    fitted = list(dict.fromkeys(label for one in comparisons for label in one._labels))
    shown = list(TABLE_2 if fitted == list(PAPER) else fitted) if estimators is None else estimators
    shown = [other_name(k) if k not in fitted and other_name(k) in fitted else k for k in shown]
    for label in shown:
        check_choice("estimator", label, fitted)
    panels, notes, warned = {}, layout.notes(), []
    for at, comparison in enumerate(comparisons):
        setting = comparison._setting
        name = labels[at] if labels else f"{setting.outcome}, exposure {setting.exposure}"
        panels[len(layout.rows)] = f"{name} (n = {setting.nobs:,}, bandwidth {setting.bandwidth})"
        results = [comparison.results.get(label) for label in shown]
        for place, contrast in enumerate(setting.labels):
            effects = [one._facts.effects(layout.alpha)[place] if one else None for one in results]
            short = "Estimate" if len(setting.labels) == 1 else setting.short_labels[place]
            layout.add_effect(layout.names.get(contrast, short), effects, f"{name}: ")
        notes += [f"{name}: {note}" for note in comparison._notes(list(shown))]
        if any(one and one._facts.estimator.variance != "hac" for one in results):
            notes.append(f"{name}: standard errors are {comparison._variance()}.")
        warned += [name] * any(_warns(one) for one in results if one)
    grid = Grid(["", *shown], layout.rows, panels=panels, rules=list(panels)[1:])
    return Document("", [grid], notes + _warned(warned), [["", *shown], *layout.records])
