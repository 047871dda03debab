"""A fit in words: the lines of a summary, and the methods paragraph."""

from __future__ import annotations

import math
from typing import Any

from netformula.errors import count, examples
from netformula.estimation.options import METHODS
from netformula.report.document import decimals_for, number
from netformula.results.fit_facts import Facts
from netformula.results.setting import Setting
from netformula.version import __version__

CITATION = (
    'Xin Lu, Yuhao Wang and Zhiheng Zhang, "Adjusting auxiliary variables under approximate '
    'neighborhood interference"'
)
EXPOSURE_ASSUMED = (
    "This variance assumes that treatment affects a unit only through its exposure. That is "
    "stronger than what HAC assumes, and if interference reaches further the interval is too short."
)
_COUNTED = {
    "ties": ", counting also the pairs that the design's draws tie together",
    "blocks": ", with credit for the blocks",
}
_NOTICEABLE = 0.02
_PLAIN_EXPOSURES = {
    "{}": "being treated rather than not",
    "majority({})": "having a majority of neighbours treated rather than not",
    "any_nbr({})": "having at least one treated neighbour rather than none",
    "all_nbr({})": "having every neighbour treated rather than not",
}


def estimand(setting: Setting) -> str:
    """Say what is estimated, starting with "average effect"."""
    start = f"average effect on {setting.outcome} of"
    for template, words in _PLAIN_EXPOSURES.items():
        if template.format(setting.treatment) == setting.exposure and setting.contrasts == [(1, 0)]:
            return f"{start} {words} ({setting.exposure} = 1 vs 0)"
    pairs = [f"{first!r} rather than {second!r}" for first, second in setting.contrasts]
    return f"{start} the exposure {setting.exposure} being {', or '.join(pairs)}"


def design(setting: Setting) -> str:
    assumed = ", assumed from the observed share as no design was given" * setting.design_assumed
    return f"{setting.treatment} ~ {setting.design}{assumed}"


def estimator(facts: Facts) -> str:
    chosen = facts.estimator
    if not facts.columns:
        return f"{METHODS[chosen.weights]}, unadjusted"
    parts = [METHODS[chosen.method], f"{'HT' if chosen.weights == 'ht' else 'Hajek'} weights"]
    parts += ["small-sample correction" if chosen.small_sample else "no small-sample correction"]
    return ", ".join(parts)


def adjustment(facts: Facts) -> str:
    chosen = facts.estimator
    terms = (
        f"the plain covariates in {facts.setting.terms}" if chosen.plain else facts.setting.terms
    )
    terms = terms if len(terms) <= 300 else f"{terms[:300]}..."
    interacted = ", interacted with the exposure" * chosen.interacted
    return f"{terms} ({count(facts.columns, 'column')}{interacted})"


def simulation(setting: Setting) -> str:
    return f"simulated ({setting.draws:,} draws, seed {setting.seed})"


def routes(facts: Facts) -> str:
    """Say whether propensities and phi0 were exact or simulated."""
    simulated = simulation(facts.setting)
    text = f"propensities {'exact' if facts.setting.exact_propensities else simulated}"
    if facts.exact_phi0 and facts.simulated_phi0:
        exact = count(facts.exact_phi0, "column")
        return f"{text}; phi0 exact for {exact} and {simulated} for {facts.simulated_phi0:,}"
    if facts.exact_phi0 or facts.simulated_phi0:
        return f"{text}; phi0 {'exact' if facts.exact_phi0 else simulated}"
    return text + "; phi0 not applied" * (facts.columns > 0 and not facts.estimator.normalize)


def left_out(setting: Setting) -> str:
    details = {
        "outside the subset": f" ({setting.subset})",
        "without overlap": " (a contrasted level is impossible for them)",
    }
    return ", ".join(f"{n:,} {why}{details.get(why, '')}" for why, n in setting.excluded.items())


def target(setting: Setting) -> str:
    if not setting.excluded:
        return f"all {count(setting.nobs, 'unit')}"
    return f"{setting.nobs:,} of {count(setting.units, 'unit')}"


def _network(network: dict[str, Any]) -> str:
    edges = count(network["edges"], "directed edge" if network["directed"] else "undirected edge")
    dropped = f" after dropping {network['dropped']}" if network["dropped"] else ""
    return (edges if network["edges"] else "no edges") + dropped


def networks(setting: Setting) -> str:
    named = (f"{name}: " * bool(name) + _network(one) for name, one in setting.networks.items())
    return "; ".join(named)


def missing(setting: Setting) -> str:
    def listed(names: list[str]) -> str:
        return examples([f"{name} ({setting.filled[name]:,})" for name in names])

    if setting.missing == "drop":
        names = listed(list(setting.filled))
        return f"{names}: such units are out of the target, and filled in only as neighbours"
    ways = {
        "filled with the mean and flagged": [
            n for n in setting.filled if n not in setting.own_level
        ],
        "given a level of their own": setting.own_level,
    }
    return "; ".join(f"{listed(names)}: {way}" for way, names in ways.items() if names)


def own_treatment(setting: Setting) -> str:
    """Say how much of the direct effect the design puts into the contrast, if any to speak of."""
    if abs(gap := max(setting.own_treatment_gaps, key=abs)) < _NOTICEABLE:
        return ""
    return (
        "A unit's own treatment is tied to its exposure, so the contrast includes "
        f"{gap:+.2f} times the direct effect."
    )


def variance(setting: Setting, kernel: str) -> str:
    text = f"network HAC, bandwidth {setting.bandwidth}{' (automatic)' * setting.automatic}"
    text += f", {kernel} kernel"
    if kernel != setting.kernel:
        text += " (the uniform variance was not positive)"
    if setting.clustered:
        text += ", counting also the pairs that draw on one cluster"
    if setting.hac_network is not None:
        text += f"; distances in hac_network ({_network(setting.hac_network)})"
    return text


def variance_of(facts: Facts) -> str:
    if facts.estimator.variance != "hac":
        route = "exact" if "exact pairs" in facts.counted else simulation(facts.setting)
        return f"Aronow and Samii's, with joint propensities {route}"
    return variance(facts.setting, facts.kernel) + "".join(_COUNTED[key] for key in facts.counted)


def methods_paragraph(facts: Facts, warnings: list[str]) -> str:
    """Write what was fitted, for the methods section of a paper."""
    setting, chosen = facts.setting, facts.estimator
    sentences = [f"We estimate the {estimand(setting)}, over {target(setting)}."]
    if setting.excluded:
        sentences.append(
            f"The units left out, which remain in the network, are {left_out(setting)}."
        )
    sentences.append(f"The design is {design(setting)}.")
    if tied := own_treatment(setting):
        sentences.append(tied)
    weighting = "Horvitz-Thompson" if chosen.weights == "ht" else "Hajek"
    if facts.columns:
        source = " of Lu, Wang and Zhang" * (chosen.method == "nd")
        corrected = " and netformula's small-sample correction" * chosen.small_sample
        sentences.append(
            f"We use the {METHODS[chosen.method]} estimator{source} with {weighting} weights"
            f"{corrected}, adjusting for {adjustment(facts)}."
        )
        if setting.filled:
            sentences.append(f"Covariates have missing values in {missing(setting)}.")
    else:
        sentences.append(f"We use the {weighting} estimator, without adjustment.")
    simulated = simulation(setting)
    sentences.append(f"Propensities are {'exact' if setting.exact_propensities else simulated}.")
    if facts.exact_phi0 or facts.simulated_phi0:
        route = simulated if facts.simulated_phi0 else "computed exactly"
        route = f"partly {route}" if facts.simulated_phi0 and facts.exact_phi0 else route
        sentences.append(
            "Columns that depend on treatment are normalised with Lu, Wang and Zhang's phi0, "
            f"{route}."
        )
    elif facts.columns and not chosen.normalize:
        sentences.append("No column is normalised.")
    hac = variance_of(facts).replace("(automatic)", "(by the rule of Leung 2022)")
    sentences.append(f"Standard errors are {hac}.")
    if facts.df is not None and chosen.small_sample:
        sentences.append(
            "Intervals use Student's t with Satterthwaite degrees of freedom, and residuals are "
            "corrected for leverage, after Bell and McCaffrey (2002)."
        )
    if chosen.variance != "hac":
        sentences.append(EXPOSURE_ASSUMED)
    elif not setting.independent:
        sentences.append("The method's theory covers independent assignment only.")
    for label, effect in zip(setting.short_labels, facts.effects(), strict=True):
        b, se, low, high = (
            number(effect[key], decimals_for(effect["se"], None))
            for key in ("estimate", "se", "ci_low", "ci_high")
        )
        which = f" for {label}" * (len(setting.contrasts) > 1)
        df = f" on {effect['df']:.1f} df" * math.isfinite(effect["df"])
        sentences.append(f"The estimate{which} is {b} (SE {se}{df}, 95% interval {low} to {high}).")
    if warnings:
        sentences.append(f"[The fit gave {count(len(warnings), 'warning')}: see its summary.]")
    sentences.append(f"Computed with netformula {__version__}. Reference: {CITATION}.")
    return " ".join(sentences)
