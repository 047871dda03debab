"""A progress bar on standard error that appears only once a job proves long."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 2.0


@contextmanager
def progress(
    total: int, label: str, unit: str, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount of work done."""
    start, done = time.monotonic(), 0
    bar: Any = None

    def advance(amount: int) -> None:
        nonlocal bar, done
        done += amount
        if bar is not None:
            bar.update(amount)
        elif show and done < total and time.monotonic() - start >= DELAY_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, desc=label, unit=f" {unit}", leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
