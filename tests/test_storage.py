"""Pickles. Those in tests/stored were written by released formats, and must open for ever.

When the format changes, add a new file with `python tests/test_storage.py`, and keep the old ones.
"""

import json
import pickle
import pickletools
import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_same, ignore_guards, random_experiment, refuses, spec

import netformula as nf
from netformula import storage

pytestmark = ignore_guards
STORED = Path(__file__).with_name("stored")


def everything():
    """One object of every kind that can be stored."""
    data, a = random_experiment(0, 80, 1.5)
    data = data.assign(id=[f"u{i}" for i in range(80)], X=data["X"].mask(data.index == 3))
    edges = pd.DataFrame(data["id"].to_numpy()[np.argwhere(a)]).assign(w=2.0)
    network = nf.Network.from_edges(edges, weight="w", directed=True)
    model = nf.Model(
        "Y ~ X + g + nbr_mean(D, weighted=True) + square(Z) | exposure=majority(D)",
        data,
        {"friends": network, "kin": a},
        id="id",
        design=nf.Bernoulli("p"),
        subset=data["Z"] < 2,
        contrast=(1, 0),
        bandwidth=2,
        context={"square": np.square},
    )
    result = model.fit()
    return {
        "model": model,
        "result": result,
        "network": network,
        "designs": [
            nf.Complete(by=["g"]),
            nf.Cluster("g", 0.3),
            nf.Custom(np.random.Generator.random),
        ],
        "reports": [
            result.summary(adjustment=True),
            result.diagnostics(),
            result.t_test(),
            result.wald_test(),
            result.randomization_test(9),
            model.explain(),
            model.compare(["Haj", "L"]),
            model.sensitivity([2]),
            nf.simulate(model, lambda d: data["Y"] + d, 5, estimators=["Haj"], truth=0),
            nf.table([result]),
        ],
    }


def check(opened, fresh):
    assert_same(opened["result"], fresh["result"])
    assert_same(opened["model"].fit(), fresh["result"])
    assert opened["result"].randomization_test(9).pvalue == fresh["reports"][4].pvalue
    assert opened["result"].summary().as_text() == fresh["result"].summary().as_text()
    pd.testing.assert_series_equal(opened["result"].adjustment, fresh["result"].adjustment)
    assert repr(opened["network"]) == repr(fresh["network"])
    assert [repr(d) for d in opened["designs"][:2]] == [repr(d) for d in fresh["designs"][:2]]
    assert 0 <= opened["designs"][2].draw(np.random.default_rng(0)) < 1
    assert list(map(str, opened["reports"])) == list(map(str, fresh["reports"]))


def test_round_trip():
    fresh = everything()
    check(pickle.loads(pickle.dumps(fresh)), fresh)


def words(text):
    return [word for word in text.split() if word.strip("=-")]


def figures(text):
    return re.findall(r"-?\d+\.\d+", text)


def holds_in_order(now, before):
    """A later release may say more, such as a key to the estimators, but never less."""
    rest = iter(now)
    return bool(before) and all(item in rest for item in before)


def test_format_1_opens_with_the_numbers_it_had():
    """format1.json is what the release that wrote the pickle printed for it."""
    opened = pickle.loads((STORED / "format1.pickle").read_bytes())
    had, result = json.loads((STORED / "format1.json").read_text()), opened["result"]
    assert result.summary_frame().drop(columns="df").to_dict("records") == [
        pytest.approx(effect, rel=1e-14) for effect in had["effects"]
    ]
    assert result.df.tolist() == [np.inf] and result.adjustment.to_dict() == had["adjustment"]
    assert result.summary().as_text() == had["summary"]
    assert holds_in_order(figures(result.describe()), figures(had["describe"].split("Computed")[0]))
    assert repr(opened["network"]) == had["network"]
    for report, text in zip(opened["reports"], had["reports"], strict=True):
        assert holds_in_order(words(str(report)), words(text))
    fresh = everything()
    assert_same(opened["model"].fit(), fresh["result"])
    np.testing.assert_allclose(result.params, fresh["result"].params, rtol=1e-12)
    assert result.randomization_test(9).pvalue == fresh["reports"][4].pvalue
    assert [repr(d) for d in opened["designs"][:2]] == [repr(d) for d in fresh["designs"][:2]]
    assert 0 <= opened["designs"][2].draw(np.random.default_rng(0)) < 1


def test_a_pickle_names_only_restore_and_numpy():
    steps = pickletools.genops(pickle.dumps(everything(), protocol=3))
    names = {argument for step, argument, _ in steps if step.name == "GLOBAL"}
    assert {name for name in names if not name.startswith("numpy")} == {
        "netformula.storage restore"
    }


def test_lambdas_are_saved_and_an_unsaveable_function_costs_only_the_refit(village):
    def fit(function):
        return nf.fit(spec("f(X)"), village.data, village.network, context={"f": function})

    result = fit(lambda x: x**3)
    assert pickle.loads(pickle.dumps(result)).randomization_test(9).pvalue == 0.1
    lock = threading.Lock()
    opened = pickle.loads(pickle.dumps(fit(lambda x: x**3 + lock.locked())))
    assert_same(opened, result)
    with refuses("could not be saved or loaded"):
        opened.randomization_test(9)


def test_a_dataset_round_trips(village, result):
    opened = pickle.loads(pickle.dumps(village))
    assert_same(opened.model().fit(), result)
    np.testing.assert_array_equal(opened.outcome(opened.data["D"].to_numpy()), village.data["Y"])


def test_a_newer_format_is_refused():
    with refuses("newer netformula"):
        storage.restore("result", storage.FORMAT + 1, {})


if __name__ == "__main__":
    (STORED / f"format{storage.FORMAT}.pickle").write_bytes(pickle.dumps(everything(), protocol=4))
