"""Time this checkout beside another one, on netformula's own rows of the speed table.

    python benchmarks/against.py OTHER_CHECKOUT [--rounds 3] [--only TEXT]

The two take turns, each measurement in a process of its own, and the best round of each counts.
The exit status is 1 if a row is more than 20% slower here.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from speed import HERE, Bench

MOST_SLOWDOWN = 1.2
LIN = {"kernel": "psd", "method": "lin", "small_sample": False}
ROWS = {
    "3,000 units": ("fit", "geometric", 3_000, {"repeats": 31}),
    "3,000 units, Lin with `psd`": ("fit", "geometric", 3_000, {"repeats": 0, **LIN}),
    "10,000 units": ("fit", "geometric", 10_000, {"repeats": 15}),
    "Exact phi0": ("compile_only", "geometric", 3_000, {}),
    "100,000 units": ("fit", "geometric", 100_000, {"repeats": 5}),
    "1,000,000 units": ("fit", "geometric", 1_000_000, {"repeats": 2}),
    "Hub": ("fit", "hub", 100_000, {"repeats": 5, "bandwidth": 1, "unequal": True}),
    "500 dummies": ("fit", "geometric", 100_000, {"repeats": 0, "groups": 501}),
    "`simulate`": ("simulate", "geometric", 3_000, {}),
    "Automatic bandwidth, 3,000 units": ("automatic", "geometric", 3_000, {}),
    "Automatic bandwidth, 100,000 units": ("automatic", "geometric", 100_000, {}),
    "Automatic bandwidth, 1,000,000 units": ("automatic", "geometric", 1_000_000, {}),
    "Erdos-Renyi": ("fit", "random", 1_000_000, {"repeats": 0}),
    "Import": None,
}


def seconds(bench: Bench, checkout: Path, row: tuple | None) -> float:
    os.environ.update(PYTHONPATH=str(checkout), PYTHONDONTWRITEBYTECODE="")
    if row is not None:
        return bench.run(*row[:3], **row[3])["seconds"]
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import netformula"], check=True, cwd=checkout)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    options = parser.parse_args()
    checkouts, worst = (HERE.parent.resolve(), options.other.resolve()), 0.0
    print("| Case | Here | There | Ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), None)
        for name in (name for name in ROWS if options.only in name):
            times: list[list[float]] = []
            while len(times) < options.rounds and sum(map(sum, times)) < 15:
                times.append([seconds(bench, checkout, ROWS[name]) for checkout in checkouts])
            here, there = map(min, zip(*times, strict=True))
            print(f"| {name} | {here:.3g} s | {there:.3g} s | {here / there:.2f} |", flush=True)
            worst = max(worst, here / there)
    return int(worst > MOST_SLOWDOWN)


if __name__ == "__main__":
    sys.exit(main())
