"""Stored functions under another Python, and stored datasets."""

import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pytest
from support import refuses

import netformula as nf
from netformula import storage

# What each version compiles `lambda x: x**3 + abs(x)` to.
BYTECODE = {
    (3, 11): (
        "97007c0064017a0800007401000000000000000000007c00a6010000ab0100000000000000007a0000005300"
    ),
    (3, 12): ("97007c0064017a080000740100000000000000007c00ab010000000000007a0000005300"),
    (3, 13): ("9500550053012d0800005b010000000000000000550035010000000000002d0000002400"),
}
DATASETS = {
    "linear_in_means": lambda: nf.datasets.linear_in_means(30, 3.0),
    "contagion": lambda: nf.datasets.contagion(30, 3.0),
    "counter_example": lambda: nf.datasets.counter_example(12),
}


def state_of(function):
    return storage.StoredFunction(function)._state()


def test_another_version_is_refused_even_after_saving_again():
    opened = storage.restore("function", 2, state_of(lambda x: x) | {"python": "CPython 3.9"})
    for function in opened, pickle.loads(pickle.dumps(opened)):
        with refuses(r"stored under CPython 3\.9.*Build the model again"):
            function(1)


def test_a_function_stored_by_name_runs_under_any_version():
    assert storage.restore("function", 2, state_of(np.square) | {"python": "CPython 3.9"})(3) == 9


def test_without_a_version_own_bytecode_runs():
    def total(values):
        step, rest = 0, iter(values)
        while (value := next(rest, None)) is not None:
            step += sum(value * k for k in (1, 2))
        return step

    assert storage.restore("function", 1, {"code": state_of(total)["code"]})([1, 2]) == 9


@pytest.mark.parametrize("version", [x for x in BYTECODE if x != sys.version_info[:2]])
def test_without_a_version_foreign_bytecode_is_refused(version):
    def function(x):
        return x**3 + abs(x)

    def field(code):
        return pickle.SHORT_BINBYTES + bytes([len(code)]) + code

    own = state_of(function)["code"]
    foreign = own.replace(field(function.__code__.co_code), field(bytes.fromhex(BYTECODE[version])))
    # A frame holds the length of what follows, which has changed. Frames are optional.
    with refuses("another version of Python"):
        storage.restore("function", 1, {"code": foreign[:2] + foreign[11:]})(2)


def names_in(stored):
    steps = pickletools.genops(stored)
    return {argument for step, argument, _ in steps if step.name == "GLOBAL"}


@pytest.mark.parametrize("name", DATASETS)
def test_datasets_of_both_formats(name):
    fresh = DATASETS[name]()
    old = pickle.loads((Path(__file__).parent / "stored/datasets_format1.pickle").read_bytes())
    d = 1 - fresh.data["D"].to_numpy()
    for dataset in fresh, old[name]:
        stored = pickle.dumps(dataset, protocol=3)
        assert {x for x in names_in(stored) if "numpy" not in x} == {"netformula.storage restore"}
        assert b"scipy" not in stored and b"netformula.datasets" not in stored
        np.testing.assert_allclose(pickle.loads(stored).outcome(d), fresh.outcome(d), atol=1e-12)


def test_a_dataset_with_a_callers_outcome(village):
    directed = village.network.multiply(np.tri(len(village.data))).tocsc()
    mine = nf.datasets.Dataset(village.data, directed, lambda d: 2 * d, village.spec)
    opened = pickle.loads(pickle.dumps(mine))
    assert opened.outcome(4) == 8
    assert (opened.network != directed).nnz == 0
