"""Time a randomisation test on the usual formula and graph, and print one Markdown row.

    PYTHONPATH=CHECKOUT python benchmarks/redraws.py randomization [--units 3000] [--reps 1000]

The cells are the case, the CPU time of the process's first test, the median of the later ones, and
the p-value. Only the public interface is used, so any checkout can be measured.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings

import graphs
import numpy as np
from speed_jobs import spec, units

import netformula as nf


def randomization(size: int, reps: int, repeats: int) -> str:
    graph = graphs.geometric(size, 10, np.random.default_rng(0))
    result, times = nf.fit(spec(), units(graph), graph, bandwidth=3), []
    for _ in range(repeats + 1):
        start = time.process_time()
        test = result.randomization_test(reps)
        times.append(time.process_time() - start)
    case = f"`randomization_test`, {size:,} units, {reps:,} draws"
    warm = statistics.median(times[1:])
    return f"| {case} | {times[0]:.2f} s | {warm:.2f} s | {test.pvalue:.4f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", nargs="?", choices=["randomization"], default="randomization")
    parser.add_argument("--units", type=int, default=3_000)
    parser.add_argument("--reps", type=int, default=1_000)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(randomization(given.units, given.reps, max(given.repeats, 1)))
