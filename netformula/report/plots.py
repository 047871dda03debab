"""Plots in black and grey. Importing this module imports matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from netformula.errors import NetformulaError
from netformula.results.fit_facts import BINS

_LINES = ("-", "--", ":", "-.")
_MARKERS = "osD^vP"
_GREY = "0.55"
_MOST_BALANCE_ROWS = 15
_LABEL = 42


def _axes(ax: Axes | None, height: float, width: float = 6.4) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise NetformulaError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(text: str, width: int = 52) -> str:
    """Fold a user's text, and keep matplotlib from reading it as mathematics."""
    return textwrap.fill(text, width, break_on_hyphens=False).replace("$", r"\$")


def _size(labels: list[str]) -> tuple[float, float]:
    """Return a height and width that leave the plot itself the same room whatever its labels."""
    longest = max(map(len, labels))
    lines = -(-longest // _LABEL)
    return max(1.4 + (0.17 + 0.15 * lines) * len(labels), 2.6), 5.6 + 0.08 * min(longest, _LABEL)


def _rows(ax: Axes | None, labels: list[str], label: str) -> Axes:
    """Return Axes with one row a label, the first on top, and a vertical line at zero."""
    ax = _axes(ax, *_size(labels))
    ax.set_yticks(range(len(labels)), [_text(text, _LABEL) for text in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_ylabel(label)
    ax.axvline(0, color=_GREY, linewidth=0.9, linestyle="--", zorder=1)
    return ax


def intervals(
    ax: Axes | None,
    rows: Sequence[tuple[str, dict[str, Any] | None]],
    outcome: str,
    label: str,
    alpha: float,
) -> Axes:
    """Draw a forest plot. A row without an effect is marked as failed, and a biased one hollow."""
    ax = _rows(ax, [name for name, _ in rows], label)
    for at, (_, effect) in enumerate(rows):
        if effect is None:
            ax.text(
                0.02, at, "failed", transform=ax.get_yaxis_transform(), va="center", color="0.3"
            )
            continue
        colour, fill = (_GREY, "white") if effect.get("biased") else ("black", "black")
        if np.isinf(effect["ci_low"]):
            edges = ax.get_yaxis_transform()
            arrows = {"arrowstyle": "<->", "color": colour, "linewidth": 1.5}
            ax.annotate("", (0, at), (1, at), edges, edges, arrows)
            ax.text(0.97, at - 0.08, "unbounded", transform=edges, ha="right", size="small")
        else:
            ax.plot([effect["ci_low"], effect["ci_high"]], [at, at], "|-", color=colour)
        ax.plot(effect["estimate"], at, "o", color=colour, markerfacecolor=fill)
    ax.set_xlabel(_text(f"Effect on {outcome}, with {100 * (1 - alpha):g}% interval"))
    return ax


def curves(
    ax: Axes | None,
    levels: list[Any],
    lines: dict[str, dict[Any, dict[str, float]]],
    exposure: str,
    label: str,
) -> Axes:
    """Draw estimates with their intervals over ordered levels, one line for each name."""
    ax = _axes(ax, 3.8)
    numbers = all(isinstance(level, int | float) for level in levels)
    places = np.array(levels if numbers else range(len(levels)), dtype=float)
    step = np.diff(places).min() * min(0.1, 0.5 / len(lines))
    for at, (name, points) in enumerate(lines.items()):
        x = places + step * (at - (len(lines) - 1) / 2)
        y, low, high = (
            [points[t][key] for t in levels] for key in ("estimate", "ci_low", "ci_high")
        )
        ax.vlines(x, low, high, color="black", linewidth=1)
        fill = "white" if at % 2 else "black"
        ax.plot(x, y, f"k{_MARKERS[at % 6]}{_LINES[at % 4]}", mfc=fill, label=_text(name, 30))
    ax.set_xticks(places, [_text(f"{t:.3g}" if numbers else str(t), 14) for t in levels])
    ax.set(xlabel=_text(exposure), ylabel=_text(label, 40))
    if len(lines) > 1:
        ax.legend(frameon=False)
    return ax


def sensitivity(ax: Axes | None, lines: dict[str, list[tuple[int, float]]], chosen: int) -> Axes:
    ax = _axes(ax, 3.8)
    for at, (label, points) in enumerate(lines.items()):
        style = f"k{_MARKERS[at % 6]}{_LINES[at % 4]}"
        ax.plot(*np.transpose(sorted(points)), style, label=_text(label))
    ax.axhline(0, color=_GREY, linewidth=0.9)
    ax.axvline(chosen, color=_GREY, linestyle=":", label="the model's bandwidth")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Bandwidth (steps in the network)", ylabel="Standard error")
    top = np.nanmax([0, *(se for points in lines.values() for _, se in points)]) or 1
    ax.set_ylim(-0.04 * top, top * (1.2 + 0.1 * (len(lines) // 2)))  # room for the legend
    ax.legend(loc="upper center", ncols=2, framealpha=1, edgecolor="white")
    return ax


def distributions(ax: Axes | None, errors: dict[str, np.ndarray]) -> Axes:
    """Draw each estimator's sampling distribution around the truth."""
    ax = _rows(ax, list(errors), "Estimator")
    for at, values in enumerate(errors.values()):
        if len(values) < 2 or not np.ptp(values):
            ax.text(
                0.02, at, "failed", transform=ax.get_yaxis_transform(), va="center", color="0.3"
            )
            continue
        heights, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 5, 40)))
        _ridge(ax, at, heights / heights.max(), edges)
        ax.plot(np.quantile(values, [0.025, 0.975]), [at + 0.3] * 2, color="black", linewidth=1.2)
        ax.plot(values.mean(), at + 0.3, "o", color="black", markersize=4)
    ax.set_xlabel("Estimate minus the true effect\n(dot: mean; line: central 95% of draws)")
    return ax


def diagnostics(
    ax: Axes | None,
    kind: str | None,
    levels: list[dict[str, Any]],
    balance: list[tuple[str, dict[str, Any]]],
    threshold: float,
) -> Axes:
    if kind == "balance" and not balance:
        raise NetformulaError("There is no balance to plot: the model has no static columns.")
    if not levels and (kind == "overlap" or not balance):
        raise NetformulaError(
            "There is no overlap to plot: a slope has no levels. See result.diagnostics().doses."
        )
    if kind == "overlap" or not balance:
        return _overlap(_axes(ax, 3.6), levels)
    shown = balance[:_MOST_BALANCE_ROWS]
    if ax is None and kind is None and levels:
        height, width = _size([label for label, _ in shown])
        size = width + 3.6, max(height, 3.6)
        beside, ax = pyplot.subplots(1, 2, figsize=size, layout="constrained")[1]
        _overlap(_axes(beside, 0), levels)
    ax = _rows(ax, [label for label, _ in shown], "Column")
    ax.plot([row["z"] for _, row in shown], range(len(shown)), "o", color="black")
    for side in (-threshold, threshold):
        ax.axvline(side, color=_GREY, linestyle=":")
    ax.set_xlabel("Difference across the exposure, in SEs\n(dotted: warning threshold)")
    ax.set_title("Balance" + f" ({len(shown)} largest of {len(balance)})" * (shown != balance))
    return ax


def _overlap(ax: Axes, levels: list[dict[str, Any]]) -> Axes:
    """Draw one histogram a level. Each is of all target units, and mass near 0 is the trouble."""
    _rows(ax, [repr(level["level"]) for level in levels], "Exposure level")
    tallest = max(max(level["histogram"]) for level in levels)
    for at, level in enumerate(levels):
        _ridge(ax, at, np.divide(level["histogram"], tallest), BINS)
        ax.plot([level["propensity_min"], level["propensity_max"]], [at + 0.3] * 2, "k|-")
    ax.set(xlim=(-0.03, 1.03), title="Overlap")
    ax.set_xlabel("Target units' chance of the level\n(line: range; near 0 is trouble)")
    return ax


def _ridge(ax: Axes, row: int, heights: np.ndarray, edges: np.ndarray) -> None:
    ax.stairs(row + 0.3 - 0.75 * heights, edges, baseline=row + 0.3, fill=True, color="0.75")


def titled(ax: Axes, title: str) -> Axes:
    ax.set_title(_text(title, 50), fontsize="medium")
    return ax
