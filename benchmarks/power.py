"""Check plans and the test of no spillover by simulation, and print Markdown tables.

    python benchmarks/power.py [plans] [spillover] [--reps 1000]

It exits with status 1 if the power at a minimum detectable effect is outside 0.75 to 0.85, or the
test's size is above 0.05 by more than chance allows.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings

import graphs
import numpy as np
import pandas as pd

import netformula as nf

SATURATIONS = "sat ~ Complete(cluster=village, arms=c(0.3, 0.7), share=c(0.5, 0.5)); "
TWO_STAGES = SATURATIONS + "D ~ Complete(by=village, share=sat)"
ON_UNTREATED = "exposure=(D, sat), contrast=((0, 0.7), (0, 0.3))"
FIXED = "D ~ Complete(cluster=village, share=0.5)"
BASELINE = {"baseline": "Y0"}
# By name: the design, the model, whether there is a network, and what the plan is told.
PLANS = {
    "Bernoulli, direct": ("D ~ Bernoulli(0.5)", "X | exposure=D", False, BASELINE),
    "Bernoulli, spillover": ("D ~ Bernoulli(0.5)", "X | exposure=majority(D)", True, BASELINE),
    "Bernoulli, slope": ("D ~ Bernoulli(0.5)", "X | slope=nbr_mean(D)", True, BASELINE),
    "Bernoulli, baseline as a term": (
        *("D ~ Bernoulli(0.5)", "Y0 | exposure=majority(D)", True),
        BASELINE | {"correlation": 0.7},
    ),
    "Blocks": ("D ~ Complete(by=village, share=0.5)", "X | exposure=D", False, BASELINE),
    "Blocks, spillover": (
        *("D ~ Complete(by=village, share=0.5)", "X | exposure=majority(D)", True),
        BASELINE,
    ),
    "Clusters": ("D ~ Cluster(village, p=0.5)", "X | exposure=D", False, BASELINE),
    "Clusters, sd and icc": (FIXED, "1 | exposure=D", False, {"sd": 1, "icc": 0.2}),
    "Clusters, baseline as a term": (
        *(FIXED, "Y0 | exposure=D", False),
        BASELINE | {"correlation": 0.7},
    ),
    "Clusters in blocks": (
        *("D ~ Complete(cluster=village, by=district, share=0.5)", "1 | exposure=D", False),
        BASELINE,
    ),
    "Two stages": (TWO_STAGES, f"X | {ON_UNTREATED}", False, BASELINE),
    "Two stages, coins": (
        SATURATIONS + "D ~ Bernoulli(sat)",
        f"X | {ON_UNTREATED}",
        False,
        BASELINE,
    ),
}
TESTS = {
    "Bernoulli": ("D ~ Bernoulli(0.5)", "exposure=D"),
    "Bernoulli, majority": ("D ~ Bernoulli(0.5)", "exposure=majority(D)"),
    "Blocks, slopes": ("D ~ Complete(by=village, share=0.5)", "slope=(D, nbr_mean(D))"),
    "Clusters": ("D ~ Cluster(street, p=0.5)", "exposure=D"),
    "Two stages": (TWO_STAGES, ON_UNTREATED),
}


def population(n: int = 1000, villages: int = 40):
    """Return units, a network, and a function that draws a baseline with their structure."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rng = np.random.default_rng(1)
    network = graphs.geometric(n, 4, rng)
    place = reverse_cuthill_mckee(network, symmetric_mode=True).argsort()
    village = place * villages // n
    data = pd.DataFrame({"X": rng.normal(size=n), "village": village, "street": place // 5})
    data["district"] = village // 4

    def shocks(rng):
        shared = 0.4 * rng.normal(size=villages)[village] + network @ rng.normal(size=n) / 4
        return rng.normal(size=n) + shared

    data["Y0"] = data["X"] + shocks(rng) + 0.5 * np.sin(2.0 * data["district"])
    return data, network, lambda rng: rng.normal(size=n) + shocks(rng)


def at_the_mde(name: str, reps: int, n: int = 1000) -> dict[str, float]:
    """Plan, and then run the experiment many times with the minimum detectable effect."""
    data, network, fresh = population(n)
    design, model, linked, told = PLANS[name]
    spec, network, rng = (
        f"{design}; Y ~ {model}",
        network if linked else None,
        np.random.default_rng(2),
    )
    start = time.process_time()
    plan = nf.plan(spec, data, network, **told)
    seconds, mde = time.process_time() - start, plan.mde().iloc[0]
    baseline, village = data["Y0"].to_numpy(), data["village"].to_numpy()
    degree = np.maximum(network.sum(axis=1), 1) if linked else None

    def outcome(drawn):
        d = np.asarray(drawn["D"] if "sat" in model else drawn, dtype=float)
        dose = (drawn["sat"] == 0.7).to_numpy() if "sat" in model else d
        if linked:
            dose = network @ d / degree
            dose = dose > 0.5 if "majority" in model else dose
        y = baseline
        if "sd" in told:
            y = 0.2**0.5 * rng.normal(size=n)[village] + 0.8**0.5 * rng.normal(size=n)
        elif "correlation" in told:
            new = fresh(rng) + 0.35 * rng.normal(size=n)[village // 4]
            y = 0.7 * baseline + 0.51**0.5 * new * baseline.std() / new.std()
        return y + mde * dose

    compiled = nf.Model(spec, data.join(plan.assign(0)).assign(Y=baseline), network)
    # An interval that misses 0 is a rejection.
    study = nf.simulate(compiled, outcome, reps, 1, estimators=["nd"], truth=0.0, progress=False)
    found = study.summary_frame().iloc[0]
    return {
        "df": plan.df.iloc[0],
        "se": plan.se.iloc[0],
        "fitted se": found["mean_se"],
        "spread": plan.spread.iloc[0],
        "fitted spread": found["oracle_se"],
        "power": 1 - found["coverage"],
        "seconds": seconds,
    }


def rejections(name: str, reps: int, spillovers=(0.0, 0.5), n: int = 1000) -> dict[str, float]:
    """Test no spillover under large direct effects that differ by unit and grow with degree."""
    data, network, _ = population(n)
    design, clause = TESTS[name]
    names, degree = [f"Y{at + 1}" for at in range(len(spillovers))], network.sum(axis=1)
    spec = f"{design}; cbind({', '.join(names)}) ~ X | {clause}"
    direct = 3 + degree + 2 * np.random.default_rng(3).standard_t(3, n)
    plan, found = nf.plan(f"{design}; Y ~ 1 | exposure=D", data, None, sd=1, reps=10), []
    for seed in range(reps):
        drawn = data.join(plan.assign(seed))
        d = drawn["D"].to_numpy()
        y, share = data["Y0"] + direct * d, network @ d / np.maximum(degree, 1)
        drawn[names] = np.column_stack([y + size * share for size in spillovers])
        # The test does not use the fit's standard error, so the bandwidth does not matter.
        result = nf.fit(spec, drawn, network, bandwidth=0)
        test = result.randomization_test(99, seed=seed, null="no spillover")
        found.append(test.pvalues.to_numpy() <= 0.05)
    return {"focal": test.n_focal, **dict(zip(spillovers, np.mean(found, axis=0), strict=True))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["plans", "spillover"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    options, missed = parser.parse_args(), False
    warnings.simplefilter("ignore", nf.NetformulaWarning)
    if "plans" in options.parts:
        print(
            "| Design | df | SE, planned | SE, fitted | Spread, planned | Spread, fitted "
            "| Power at the MDE | Seconds to plan |\n|---|--:|--:|--:|--:|--:|--:|--:|"
        )
        for name in (name for name in PLANS if options.only in name):
            df, *errors, power, seconds = at_the_mde(name, options.reps).values()
            cells = [
                name,
                f"{df:.0f}",
                *(f"{one:.3f}" for one in (*errors, power)),
                f"{seconds:.1f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
            missed |= not 0.75 <= power <= 0.85
    if "spillover" in options.parts:
        print("\n| Design | Focal units | Size | Power, spillover 1 |\n|---|--:|--:|--:|")
        for name in (name for name in TESTS if options.only in name):
            focal, size, power = rejections(name, options.reps, (0.0, 1.0)).values()
            print(f"| {name} | {focal} | {size:.3f} | {power:.3f} |", flush=True)
            missed |= size > 0.05 + 3 * np.sqrt(0.05 * 0.95 / options.reps)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
