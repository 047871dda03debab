"""Errors and warnings that stand between a user and a wrong result."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import TERMS, recorded, refuses, spec, warns

import netformula as nf

VILLAGE = nf.datasets.village()
DATA, A = VILLAGE.data, VILLAGE.network
SHARE = A @ DATA["D"] / A.sum(axis=1)


def warnings_of(text, data=DATA, network=A, **options):
    result, caught = recorded(lambda: nf.fit(text, data, network, **options))
    assert result.warnings == result.diagnostics().warnings == caught
    assert all(warning[:40] in " ".join(str(result.summary()).split()) for warning in caught)
    return " ".join(caught)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (spec("X + nbr_mean(Y)"), "outcome `Y` cannot be used on the right-hand side"),
        ("peers := nbr_mean(Y);" + spec("peers"), "on the right-hand side"),
        (spec("nbr_mean(X, among=Y > 0)"), "on the right-hand side"),
        ("D ~ Bernoulli(0.5); exp(Y) ~ Y", "on the right-hand side"),
        (spec("X", "exposure=any_nbr(D * (Y > 0))"), "in the exposure"),
        (spec("X", "subset=nbr_mean(Y) > 0"), "in the subset"),
        (spec("X", "subset=D == 1"), "subset cannot depend on the treatment"),
        (spec("X", "subset=nbr_sum(D) > 0"), "subset cannot depend on the treatment"),
        (spec("X", "exposure=X > 0"), "does not depend on the treatment"),
        (spec("X", "exposure=share > 0.5"), "computed beforehand"),
        (spec("X", "exposure=D >= 0"), "always 1"),
        (
            spec("X", "exposure=nbr_sum(D), contrast=(9, 0)"),
            "No unit in the target has the exposure level",
        ),
        ("D ~ Bernoulli(0.5); D ~ X", "outcome cannot be computed from the treatment"),
    ],
)
def test_errors(text, message):
    with refuses(message):
        nf.Model(text, DATA.assign(share=SHARE), A)


def test_a_subset_array_made_from_the_treatment():
    with refuses("same as the treatment"):
        nf.Model(spec(), DATA, A, subset=DATA["D"] == 1)
    assert "may also depend on treatment" in warnings_of(
        spec(), subset=(DATA["D"] == 1) | (DATA["X"] > 0)
    )


def test_a_change_score_may_adjust_for_its_baseline():
    assert not warnings_of("D ~ Bernoulli(0.5); I(Y - X) ~ X | exposure=majority(D)")


@pytest.mark.parametrize("method", ["nd", "fisher", "lin"])
def test_a_share_computed_beforehand_is_named(method):
    found = warnings_of(spec("X + share"), DATA.assign(share=SHARE), method=method)
    assert "`share`" in found and "nbr_mean(D)" in found and "`X`" not in found


def test_an_estimator_that_ignores_the_column_does_not_warn_of_it():
    assert not warnings_of(spec("share"), DATA.assign(share=SHARE), method="hajek")


def test_false_alarms_are_under_one_in_a_hundred_with_50_dummies():
    rng, alarms, fits = np.random.default_rng(0), 0, 400
    # Uneven groups, down to a single unit: rare dummies are where a balance test goes wrong.
    groups = np.append(
        np.arange(51), rng.choice(51, len(DATA) - 51, p=rng.dirichlet(np.full(51, 0.7)))
    )
    for _ in range(fits):
        d = rng.integers(2, size=len(DATA))
        data = DATA.assign(D=d, Y=VILLAGE.outcome(d), g=groups)
        result, caught = recorded(lambda: nf.fit(spec(f"{TERMS} + C(g)"), data, A, bandwidth=2))  # noqa: B023
        alarms += bool(caught)
    assert len(result.diagnostics().balance) == 52
    assert alarms < fits / 100


def test_an_implausible_treated_share_quotes_both():
    found = warnings_of(spec(design="Bernoulli(0.3)"))
    assert f"share is {DATA['D'].mean():.3f}" in found and "expects 0.300" in found
    assert "expects 0.3" in warnings_of(
        "Y ~ X | exposure=D", design=nf.Custom(lambda rng: rng.random(978) < 0.31), draws=500
    )
    clustered = DATA.assign(c=np.arange(978) // 3, D=np.arange(978) // 3 % 2)
    assert "326 randomised clusters" in warnings_of(spec("1", "", "Cluster(c, p=0.3)"), clustered)


def test_normalize_false_warns_only_with_dynamic_terms():
    assert "`D`, `nbr_mean(D)`) without phi0" in warnings_of(spec(), normalize=False)
    assert not warnings_of(spec("X + nbr_mean(X)"), normalize=False)


def test_extreme_weights():
    p = np.where(DATA.index == DATA["D"].argmax(), 0.01, 0.5)
    found = warnings_of(spec("X", "", "Bernoulli(p)"), DATA.assign(p=p))
    assert (
        f"extreme at exposure level 1 for unit {DATA['D'].argmax()}: the propensity is as low as "
        "0.01" in found
    )


def test_a_weight_total_far_from_n():
    """The mean of p is right, so only the weights can show that p is reversed."""
    p = np.where(DATA["X"] > 0, 0.75, 0.25)
    data = DATA.assign(p=1 - p, D=np.random.default_rng(0).random(978) < p)
    assert "and should total about n = 978" in warnings_of(spec("1", "", "Bernoulli(p)"), data)


def test_hubs_make_the_variance_mean_little():
    star = sparse.csr_array((np.ones(600), (np.zeros(600, int), np.arange(1, 601))), shape=A.shape)
    assert "HAC variance means little" in warnings_of(
        spec(), network=A + star + star.T, bandwidth=2
    )


def test_few_clusters_a_narrow_bandwidth_few_units_and_many_columns():
    clustered = DATA.assign(c=np.arange(978) % 10, D=np.arange(978) % 2)
    assert "too few clusters" in warnings_of(spec("1", "", "Cluster(c)"), clustered)
    assert "at least 2" in warnings_of(spec(), bandwidth=1)
    assert "too few for a normal interval" in warnings_of(spec("1", ""), DATA[:30], None)
    assert "the adjustment fits noise" in warnings_of(
        spec("C(k)"), DATA.assign(k=np.arange(978) % 50), method="lin", small_sample=False
    )
    assert "199 adjustment columns" in warnings_of(
        spec("C(k)"), DATA.assign(k=np.arange(978) % 200)
    )


def test_too_few_draws():
    with warns("Raise draws="):
        nf.fit(spec("1", "exposure=nbr_mean(D, order=2) > 0.5"), DATA, A, draws=30)


def test_a_warning_points_at_the_callers_line():
    with warns("at least 2") as caught:
        nf.fit(spec(), DATA, A, bandwidth=1)
    assert caught[0].filename == __file__


def test_diagnostics_of_a_clean_fit(model, result):
    found = result.diagnostics()
    assert found.warnings == found.dropped == []
    for level in (0, 1):
        weights = (model.exposure == level) / model.propensity[level]
        wanted = {
            "units": (weights > 0).sum(),
            "effective_size": weights.sum() ** 2 / (weights**2).sum(),
            "weight_total": weights.sum(),
            "largest_weight": weights.max(),
            "propensity_min": model.propensity[level].min(),
            "propensity_max": model.propensity[level].max(),
        }
        assert found.levels.loc[level].to_dict() == pytest.approx(wanted)
    sizes = (np.linalg.matrix_power(A.toarray() + np.eye(978), 3) > 0).sum(axis=1)
    assert (found.neighbourhoods["mean"], found.neighbourhoods["max"]) == (
        sizes.mean(),
        sizes.max(),
    )
    assert found.rho == {
        "1 vs 0": pytest.approx(1 / (1 + (20 * 4 * (sizes.mean() - 1) / 978) ** 2))
    }
    placebo = nf.fit("D ~ Bernoulli(0.5); X ~ 1 | exposure=majority(D)", DATA, A)
    balance = found.balance.set_index("column")
    assert list(balance.index) == ["X", "nbr_mean(X)"]
    assert balance.loc["X", "difference"] == pytest.approx(placebo.params.iloc[0])
    assert balance.loc["X", "se"] >= placebo.bse.iloc[0] * (1 - 1e-12)
    pd.testing.assert_frame_equal(model.fit("lin").diagnostics().balance, found.balance)
