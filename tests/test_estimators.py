"""Each estimator, kernel and covariance against a dense computation or statsmodels."""

import math

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.sparse import csgraph
from support import (
    TERMS,
    assert_same,
    ignore_guards,
    numbers,
    random_experiment,
    refuses,
    spec,
    warns,
)

import netformula as nf

pytestmark = ignore_guards
TUPLE = "exposure=(D, any_nbr(D))"


def arms(model, *levels):
    rows = model.target.to_numpy()
    return [
        (np.array([t == level for t in model.exposure]) / model.propensity[level].clip(1e-9))[
            rows
        ].to_numpy()
        for level in levels
    ]


@pytest.mark.parametrize("kernel", ["uniform", "overlap", "psd"])
@pytest.mark.parametrize("weights", ["hajek", "ht"])
@pytest.mark.parametrize(
    ("small_sample", "interact"), [(True, False), (True, True), (False, False)]
)
def test_nd(kernel, weights, small_sample, interact):
    data, a = random_experiment(1, 200, 1.5, directed=True)
    text = spec(TERMS, "exposure=majority(D), subset=Z < 1", "Bernoulli(p)")
    model = nf.Model(text, data, a, bandwidth=1 + small_sample * 2, kernel=kernel)
    result = model.fit(weights=weights, interact=interact, small_sample=small_sample)
    rows = np.flatnonzero(model.target)
    b = oracle.kernel(a, result.bandwidth, rows, result.kernel)
    columns = model.auxiliary(interact=interact).to_numpy()
    estimate, variance, _ = oracle.network_dependent(
        data["Y"][rows], columns, *arms(model, 1, 0), b, weights, small_sample
    )
    assert result.kernel == kernel
    np.testing.assert_allclose(numbers(result), [estimate, np.sqrt(variance)], rtol=1e-9)


def test_adjustment_coefficients_are_in_the_columns_own_units():
    data, a = random_experiment(2, 300)
    model = nf.Model(spec(design="Bernoulli(p)"), data.assign(X=data["X"] * 1000), a, bandwidth=1)
    result, y = model.fit(), data["Y"][model.target]
    adjusted = (y - model.auxiliary() @ result.adjustment).to_numpy()[:, None]
    assert oracle.scores(adjusted, *arms(model, 1, 0), "hajek")[0][0] == pytest.approx(
        result.params.iloc[0]
    )
    assert list(result.adjustment.index) == ["D", "nbr_mean(D)", "X", "nbr_mean(X)"]


@pytest.mark.parametrize("method", ["fisher", "lin"])
@pytest.mark.parametrize("small_sample", [False, True])
def test_regressions_match_statsmodels_with_levels_that_are_not_contrasted(method, small_sample):
    data, a = random_experiment(3, 400, 2)
    text = spec("X + Z", f"{TUPLE}, contrast=((0, 1), (0, 0)), bandwidth=2", "Bernoulli(p)")
    model = nf.Model(text, data, a)
    rows, levels = np.flatnonzero(model.target), list(model.propensity.columns)
    inverse = np.array(arms(model, *levels))
    dummies, x = (inverse > 0).T * 1.0, model.auxiliary().to_numpy()
    x = np.hstack([x * column[:, None] for column in dummies.T]) if method == "lin" else x
    design, weight = np.hstack([dummies, x]), inverse.sum(axis=0)
    fitted = sm.WLS(data["Y"].to_numpy()[rows], design, weight).fit()
    leverage = sm.OLS(fitted.wresid, fitted.model.wexog).fit().get_influence().hat_matrix_diag
    e = (inverse[1] - inverse[0]) * fitted.resid / (1 - small_sample * np.minimum(leverage, 0.9))
    wanted = (
        fitted.params[1] - fitted.params[0],
        np.sqrt(e @ oracle.kernel(a, 2, rows) @ e) / len(rows),
    )
    np.testing.assert_allclose(
        numbers(model.fit(method, small_sample=small_sample)), wanted, rtol=1e-9
    )


def test_without_a_network_hajek_is_the_difference_in_means_with_hc0():
    data, _ = random_experiment(4, 200)
    result = nf.fit(spec("1", "", "Complete()"), data, None)
    fitted = sm.OLS(data["Y"], sm.add_constant(data["D"])).fit(cov_type="HC0")
    np.testing.assert_allclose(numbers(result), [fitted.params["D"], fitted.bse["D"]], rtol=1e-10)
    np.testing.assert_allclose(result.conf_int(0.1).iloc[0], fitted.conf_int(0.1).loc["D"])
    assert result.pvalues.iloc[0] == pytest.approx(fitted.pvalues["D"])
    assert result.tvalues.iloc[0] == pytest.approx(fitted.tvalues["D"])


def test_cluster_variance_matches_statsmodels():
    data, _ = random_experiment(5, 400)
    data = data.assign(village=np.arange(400) % 40, D=np.arange(400) % 2)
    fitted = sm.OLS(data["Y"], sm.add_constant(data["D"])).fit(
        cov_type="cluster", cov_kwds={"groups": data["village"], "use_correction": False}
    )
    for kernel in ("uniform", "overlap", "psd"):
        result = nf.fit(spec("1", "", "Cluster(village)"), data, None, kernel=kernel)
        np.testing.assert_allclose(
            numbers(result), [fitted.params["D"], fitted.bse["D"]], rtol=1e-9
        )


def test_cluster_variance_counts_pairs_whose_exposures_share_a_cluster():
    data, a = random_experiment(6, 400, 1.5, directed=True)
    cluster = np.arange(400) % 200
    data = data.assign(cluster=cluster, D=cluster % 2)
    model = nf.Model(spec("1", design="Cluster(cluster)"), data, a, bandwidth=2)
    rows, draws_on = np.flatnonzero(model.target), (a + np.eye(400)) @ np.eye(200)[cluster]
    near, shared = oracle.kernel(a, 2, rows), (draws_on @ draws_on.T)[np.ix_(rows, rows)] > 0
    assert (shared & (near == 0)).any()
    e = oracle.scores(data[["Y"]].to_numpy()[rows], *arms(model, 1, 0), "hajek")[1][:, 0]
    wanted = np.sqrt(e @ np.maximum(near, shared) @ e) / len(rows)
    assert model.fit().bse.iloc[0] == pytest.approx(wanted, rel=1e-10)


@pytest.fixture(scope="module")
def several():
    data, a = random_experiment(7, 600, 1.5)
    return (
        data,
        a,
        nf.Model(spec("X + nbr_mean(D, order=2)", TUPLE, "Bernoulli(p)"), data, a, bandwidth=2),
    )


def test_joint_covariance(several):
    data, a, model = several
    result, rows = model.fit(), np.flatnonzero(model.target)
    b = oracle.kernel(a, 2, rows)
    fits = [
        oracle.network_dependent(
            data["Y"][rows], model.auxiliary(at).to_numpy(), *arms(model, t, (0, 0)), b
        )
        for at, t in enumerate([(0, 1), (1, 0), (1, 1)])
    ]
    e = np.column_stack([fit[2] for fit in fits])
    wanted = e.T @ b @ e / len(rows) ** 2
    np.fill_diagonal(wanted, [fit[1] for fit in fits])
    np.testing.assert_allclose(result.cov_params(), wanted, rtol=1e-9)
    np.testing.assert_allclose(result.params, [fit[0] for fit in fits], rtol=1e-9)
    assert result.params.index[0] == "(D, any_nbr(D)), (0, 1) vs (0, 0)"
    assert result.adjustment.shape == (2, 3)


def test_t_test_equals_the_direct_contrast(several):
    data, a, model = several
    result = model.fit("hajek")
    direct = nf.fit(
        spec("1", TUPLE, "Bernoulli(p)"), data, a, bandwidth=2, contrast=[((1, 1), (1, 0))]
    )
    labels = result.params.index
    for hypothesis in ([0, -1, 1], ([[0, -1, 1]], [0]), f"`{labels[2]}` = `{labels[1]}`"):
        test = result.t_test(hypothesis)
        np.testing.assert_allclose([*test.effect, *test.sd], numbers(direct))
        np.testing.assert_allclose(test.pvalue, direct.pvalues)
        np.testing.assert_allclose(test.conf_int(), direct.conf_int())
    assert result.t_test(([0, -1, 1], test.effect[0])).pvalue[0] == pytest.approx(1)
    assert "Std. err." in str(test)


def test_wald_test(several):
    result = several[2].fit()
    b, test = result.params.to_numpy(), result.wald_test()
    assert test.statistic == pytest.approx(b @ np.linalg.inv(result.cov_params()) @ b)
    assert (test.df, test.pvalue) == (3, pytest.approx(stats.chi2.sf(test.statistic, 3)))
    assert result.wald_test([1, 0, 0]).pvalue == pytest.approx(result.pvalues.iloc[0])
    with refuses("not positive"):
        result.wald_test([[1, 0, 0], [2, 0, 0]])
    for bad in ([1, 0], "nonsense = 1", [0, 0, 0]):
        with refuses("one column for each of the 3 effects"):
            result.t_test(bad)


@pytest.mark.parametrize("method", ["nd", "fisher", "lin"])
def test_with_no_columns_every_method_is_unadjusted(village, method):
    model = nf.Model(spec("1"), village.data, village.network)
    assert_same(model.fit(method), model.fit("hajek"))
    assert_same(model.fit(method, weights="ht"), model.fit("ht"))


def test_own_treatment_as_a_term_of_the_direct_effect_is_harmless(village):
    fits = [nf.fit(spec(terms, ""), village.data, village.network) for terms in ("D + X", "X")]
    assert_same(*fits)
    assert fits[0].diagnostics().dropped == ["D"]


def alternating_ring(n=200):
    """Scores alternate in sign round a ring, so the uniform variance at bandwidth 1 is negative."""
    ring = np.roll(np.eye(n), 1, axis=1)
    d = np.arange(n) < n // 2
    return pd.DataFrame({"D": d, "Y": np.arange(n) % 2 + np.linspace(0, 0.1, n)}), ring + ring.T


def test_a_variance_that_is_not_positive_falls_back_to_overlap():
    data, ring = alternating_ring()
    with warns("not positive.*overlap kernel"):
        result = nf.fit(spec("1", "bandwidth=1"), data, ring)
    assert result.kernel == "overlap"
    assert_same(result, nf.fit(spec("1", "bandwidth=1"), data, ring, kernel="overlap"))
    assert "the uniform variance was not positive" in " ".join(str(result.summary()).split())


def test_no_variance_at_all_is_an_error():
    data, _ = random_experiment(0, 40)
    with refuses("no independent replication"):
        nf.fit(spec("1", ""), data, 1 - np.eye(40))
    with refuses("does not vary"):
        nf.fit(spec("1", ""), data.assign(Y=3.3), None)
    with refuses("fits it exactly"):
        nf.fit(spec("X", ""), data.assign(Y=2 * data["X"]), None)
    with refuses("as many independent columns"):
        nf.fit(spec("C(X)", ""), data, None)


def test_psd_refuses_a_large_component():
    n = 10_001
    edges = pd.DataFrame({"a": range(n - 1), "b": range(1, n)})
    data = pd.DataFrame({"D": np.arange(n) % 2, "Y": np.sin(np.arange(n))})
    with refuses('10,001 target units; the limit is 10,000. Use kernel="overlap"'):
        nf.fit(spec("1", ""), data, edges, kernel="psd", bandwidth=2)


def leung(a, radius):
    a = (a + a.T) > 0
    labels = csgraph.connected_components(a)[1]
    inside = labels == np.bincount(labels).argmax()
    distance = csgraph.shortest_path(a[np.ix_(inside, inside)], unweighted=True)
    length, degree = distance.sum() / inside.sum() / (inside.sum() - 1), a.sum() / len(a)
    if degree <= 1:
        return 2 * radius
    short = length < 2 * math.log(len(a)) / math.log(degree)
    return round(max(2 * radius, length / 2 if short else length ** (1 / 3)))


@pytest.mark.parametrize("degree", [0.8, 1.5, 2, 3, 8])
@pytest.mark.parametrize(("exposure", "radius"), [("D", 1), ("majority(D, within=2)", 2)])
def test_automatic_bandwidth(degree, exposure, radius):
    for seed in range(3):
        data, a = random_experiment(seed, 400, degree, directed=seed == 2)
        model = nf.Model(spec("1", f"exposure={exposure}", "Bernoulli(p)"), data, a)
        assert model._compiled.experiment.bandwidth == leung(a, radius)


def test_automatic_bandwidth_from_sampled_sources():
    experiment = nf.datasets.homophily(2500)
    result = nf.fit(spec("X"), experiment.data, experiment.network)
    assert result.bandwidth == leung(experiment.network.toarray(), 1) == 3
