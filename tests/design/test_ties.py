"""Rounding decides no tie. The right answers come from whole numbers and exact fractions."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same, ignore_guards, spec

import netformula as nf

pytestmark = ignore_guards
VILLAGE = nf.datasets.village()
DATA, A = VILLAGE.data, VILLAGE.network
ROW = np.arange(len(DATA))
TENTHS = ROW % 10
TREATED, DEGREE = A @ DATA["D"].to_numpy(), np.asarray(A.sum(axis=1)).ravel()


def fit(text, data=DATA, **options):
    return nf.fit(text, data, A, **options)


def target(condition, data):
    return nf.Model(spec("1", f"subset={condition}"), data, A).target.to_numpy()


@pytest.mark.parametrize(
    "exposure",
    [
        "nbr_mean(D) >= 0.6",
        "nbr_mean(D - 0.6) >= 0",
        "nbr_sum(0.6 - D) <= 0",
        "nbr_mean(D - p) >= 0",
        "nbr_mean(D) - 0.2 - 0.4 >= 0",
        "nbr_mean(0.1 * D) >= 0.06",
        "nbr_sum(D) - 0.6 * degree() >= 0",
        "floor(nbr_mean(D) / 0.2) >= 3",
        "nbr_mean(D) %/% 0.2 >= 3",
        "ceiling((1 - nbr_mean(D)) * 5) <= 2",
        "sign(nbr_mean(D - 0.6)) > -1",
        "pmin(nbr_mean(D - 0.6), 0) == 0",
        "not pmin(nbr_mean(D - 0.6), 0)",
        "nbr_mean(D) >= single",
        "cut(nbr_mean(D), c(0, 3 * 0.2, Inf), right=FALSE, labels=FALSE) - 1",
    ],
)
def test_spellings_of_one_threshold(exposure):
    data = DATA.assign(p=0.6, single=np.float32(0.6))
    assert (5 * TREATED == 3 * DEGREE).sum() > 20
    model = nf.Model(spec("X", f"exposure={exposure}"), data, A)
    np.testing.assert_array_equal(model.exposure, 5 * TREATED >= 3 * DEGREE)
    assert_same(model.fit(), fit(spec("X", "exposure=5 * nbr_sum(D) >= 3 * degree()")))


def test_a_level_of_zero_is_one_level():
    found = fit(spec("1", "exposure=nbr_sum(D - 0.6), contrast=(0, -1)"))
    assert_same(found, fit(spec("1", "exposure=5 * nbr_sum(D) - 3 * degree(), contrast=(0, -5)")))


def test_sums_of_mixed_signs_match_exact_fractions():
    tenths = np.random.default_rng(0).integers(-3, 4, len(ROW))
    data = DATA.assign(x=tenths / 10)
    np.testing.assert_array_equal(target("nbr_sum(x) >= 0", data), A @ tenths >= 0)
    np.testing.assert_array_equal(target("nbr_mean(x) > 0", data), A @ tenths > 0)
    model = nf.Model(spec("1", "exposure=nbr_sum(D * x) > 0"), data, A, draws=50)
    np.testing.assert_array_equal(model.exposure, A @ (tenths * DATA["D"]) > 0)


def widened(values):
    return values.astype("float32").astype("float64")


@pytest.mark.parametrize(
    "store",
    [
        lambda values: values,
        lambda values: values.astype("float32"),
        lambda values: values.astype("Float32"),
        lambda values: values.astype("float32[pyarrow]"),
        widened,
    ],
    ids=["float64", "float32", "nullable", "arrow", "widened"],
)
@pytest.mark.parametrize(
    ("condition", "wanted"),
    [
        ("share <= 0.2", TENTHS <= 2),
        ("share < 0.7", TENTHS < 7),
        ("share == 0.3", TENTHS == 3),
        ("share %in% c(0.1, 0.7)", np.isin(TENTHS, [1, 7])),
        ("100 * share >= 70", TENTHS >= 7),
        ("1 - share > 0.3", TENTHS < 7),
        ("share + 0.1 <= 0.3", TENTHS <= 2),
        ("share - 0.7 >= 0", TENTHS >= 7),
        ("floor(share * 10) == 7", TENTHS == 7),
        ("share %% 0.3 == 0", TENTHS % 3 == 0),
        ("sqrt(share) <= sqrt(0.2)", TENTHS <= 2),
        ("ifelse(X > 99, 0, share) <= 0.2", TENTHS <= 2),
        ("cut(share, c(-1, 0.2, 1), labels=FALSE) == 1", TENTHS <= 2),
        ("C(share) == 0.2", TENTHS == 2),
        ("nbr_max(share) <= 0.8", A.multiply(TENTHS).max(axis=1).toarray().ravel() <= 8),
        ("nbr_mean(share) <= 0.4", A @ TENTHS <= 4 * DEGREE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_column_of_tenths_in_any_precision(store, condition, wanted):
    data = DATA.assign(share=store(pd.Series(TENTHS / 10)))
    np.testing.assert_array_equal(target(condition, data), wanted)


def test_float32_levels_contrasts_and_pickles():
    double = DATA.assign(share=(1 + ROW % 3) / 10, third=(ROW % 4) / 3)
    single = double.astype({"share": "float32", "third": "float32"})
    for text in (
        spec("C(share)", "exposure=(D, share), contrast=((1, 0.2), (0, 0.2))"),
        spec("factor(share * 3)", "exposure=D * share, contrast=(0.3, 0)"),
        spec("1", "subset=third <= 1 / 3"),
    ):
        wanted = fit(text, double)
        for data in (single, pl.from_pandas(single)):
            found = pickle.loads(pickle.dumps(nf.Model(text, data, A))).fit()
            assert_same(found, wanted)
            assert list(found.params.index) == list(wanted.params.index)
    assert list(nf.Model(spec("C(share)"), single, A).auxiliary()) == [
        "C(share)[T.0.2]",
        "C(share)[T.0.3]",
    ]


def test_real_differences_are_not_ties():
    data = DATA.assign(
        time=1_700_000_000_000_000 + TENTHS,
        code=560_459_513_000_999 + TENTHS,
        near=0.2 + 1e-12 * TENTHS,
        tiny=10.0 ** -(3 * TENTHS),
    )
    for condition, wanted in [
        ("time - 1700000000000000 > 0", TENTHS > 0),
        ("(time - 1700000000000000) / 1e6 > 0", TENTHS > 0),
        ("code %/% 1000 == 560459513001", TENTHS > 0),
        ("floor(code / 1000) == 560459513001", TENTHS > 0),
        ("near > 0.2", TENTHS > 0),
    ]:
        np.testing.assert_array_equal(target(condition, data), wanted, condition)
    model = nf.Model(spec("1", "exposure=nbr_sum(D * tiny) > 0"), data, A, draws=50)
    np.testing.assert_array_equal(model.exposure, TREATED > 0)


def test_a_value_at_the_mean_is_not_above_it():
    data = DATA[:972].assign(x=(ROW[:972] % 9) / 10 + 0.3)
    exact = [Fraction(int(k), 10) + Fraction(3, 10) for k in ROW[:972] % 9]
    wanted = [value > sum(exact) / 972 for value in exact[:9]] * 108
    for condition in ("x > mean(x)", "center(x) > 0", "scale(x) > 0"):
        assert nf.Model(spec("1", f"subset={condition}"), data, None).target.tolist() == wanted


def test_a_long_sum_of_columns_can_be_compared():
    condition = " + ".join(["x"] * 600) + " >= 180"
    np.testing.assert_array_equal(target(condition, DATA.assign(x=TENTHS / 10)), TENTHS >= 3)
