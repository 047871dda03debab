"""Intervals and p-values from an estimate, its standard error and its degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from netformula.errors import NetformulaError, warn


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise NetformulaError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} gives a {1 - alpha:.0%} interval. For {alpha:.0%}, pass "
            f"{1 - alpha:g}."
        )


def critical_value(alpha: Any, df: Any = np.inf) -> Any:
    """Return Student's two-sided critical value, which is the normal one if df is infinite."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def p_value(statistic: Any, df: Any) -> Any:
    tail = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))


def inference(estimate: float, error: float, df: float, alpha: float = 0.05) -> dict[str, float]:
    """Return the test and interval for one estimate."""
    check_alpha(alpha)
    estimate, error = float(estimate), float(error)
    half = float(critical_value(alpha, df)) * error
    return {
        "estimate": estimate,
        "se": error,
        "z": estimate / error,
        "p": float(p_value(estimate / error, df)),
        "ci_low": estimate - half,
        "ci_high": estimate + half,
        "df": float(df),
    }


def without_infinities(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has neither NaN nor infinity, so a failed number and a normal interval's df are None."""
    return {
        k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in record.items()
    }
