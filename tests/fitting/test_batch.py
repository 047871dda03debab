"""A block of draws gives what each draw gives alone, or leaves the draw to the general path."""

import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import ROOT, TERMS, ignore_guards, spec

import netformula as nf
from netformula.design.sampler import TEST
from netformula.estimation import stacks
from netformula.estimation.options import Estimator
from netformula.estimation.row_differences import row_differences
from netformula.fitting import batching
from netformula.fitting.batch import Batch
from netformula.fitting.joining import Sample
from netformula.fitting.redraw import redraw

pytestmark = ignore_guards
MAJORITY = "exposure=majority(D)"


def town(n, seed=0, degree=5):
    """Points on a square, with blocks and clusters that are strips of it."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    a = (np.linalg.norm(points[:, None] - points, axis=2) < np.sqrt(degree / np.pi / n)) - np.eye(n)
    rank = points[:, 0].argsort().argsort()
    x, d, cluster = rng.normal(size=n), rank % 2, rank // 3
    y = x + a @ x / 3 + rng.normal(size=n)
    data = {"Y": y, "D": d, "X": x, "p": rng.uniform(0.3, 0.7, n), "b": rank // 10, "c": cluster}
    data |= {"W": np.where(rng.random(n) < 0.1, np.nan, np.exp(y)), "V": y**2, "K": cluster % 2}
    data |= {"g": rng.choice(["a", "b"], n), "arm": rng.choice(["u", "v", "w"], n)}
    data |= {"nearly_x": x + 1e-9 * y}
    return pd.DataFrame(data | {"rare": rank == 4, "tiny": 1e-4 * rng.normal(size=n)}), a


def compiled(text, data, a, **options):
    return nf.Model(text, data, a, **{"bandwidth": 2, "draws": 300} | options)._compiled.experiment


def share_batched(experiment, estimator, draws=20):
    """Check every draw that the batch fits, and return their share."""
    assert batching.can_batch(experiment, estimator)
    batch, sampler = Batch(experiment, estimator), experiment.design.sampler
    treatments = np.array([sampler.draw(1, TEST, index)[:, 0] for index in range(draws)])
    blocks = [batch.fit(treatments[at : at + batch.step]) for at in range(0, draws, batch.step)]
    estimates, errors = np.concatenate(blocks, axis=1)
    fitted = np.flatnonzero(~np.isnan(estimates).all(axis=1))
    for at in fitted:
        wanted = Sample(experiment, treatments[at]).estimate(estimator)
        np.testing.assert_allclose(errors[at], wanted.errors, rtol=1e-9)
        found = estimates[at] / errors[at]
        np.testing.assert_allclose(found, wanted.values / wanted.errors, rtol=1e-9, atol=1e-9)
    return len(fitted) / draws


ORDINARY = [
    spec(),
    spec("1"),
    spec("X"),
    spec("nbr_mean(D)", design="Bernoulli(p)"),
    spec(TERMS, "exposure=D"),
    spec(TERMS, "exposure=D", "Bernoulli(p)"),
    spec("D + X", "exposure=(D, majority(D))"),
    spec("X + nbr_mean(D)", "exposure=nbr_sum(D), contrast=[(2, 1), (3, 1)]"),
    spec("X * D + g + I(nbr_mean(D) ** 2)"),
    spec(TERMS, MAJORITY + ", subset=X > -1, unit_weights=p"),
    spec(TERMS, MAJORITY + ", by=g"),
    spec("D + X").replace("Y ~", "Y + V + W ~"),
    spec(TERMS, "slope=nbr_mean(D)", "Bernoulli(p)"),
    spec("X", "slope=D"),
    spec("X + nbr_mean(X)", "slope=(D, nbr_mean(D)), unit_weights=p"),
    spec(design="Complete()"),
    spec(design="Complete(by=b)"),
    spec("X", MAJORITY + ", by=g", "Complete(by=b)").replace("Y ~", "Y + V ~"),
    spec("X", "slope=nbr_mean(D)", "Complete(by=b)"),
    spec("X", "exposure=nbr_sum(D), contrast=(2, 1)", "Complete(by=b)").replace("Y ~", "Y + V ~"),
    "K ~ Cluster(c, p=0.5); Y ~ X + nbr_mean(K) | exposure=K",
    "K ~ Complete(cluster=c); Y ~ X + K | exposure=majority(K)",
    'arm ~ Categorical(u=0.4, v=0.3, w=0.3); Y ~ X + nbr_mean(arm == "v") | exposure=arm',
    'arm ~ Complete(by=b); Y ~ X | exposure=majority(arm == "u"), subset=degree() < 6',
]


@pytest.mark.parametrize("text", ORDINARY)
def test_ordinary_draws_are_batched_and_agree(text):
    assert share_batched(compiled(text, *town(400)), Estimator()) >= 0.7


@pytest.mark.parametrize(
    "estimator", [Estimator("hajek"), Estimator(plain=True), Estimator(normalize=False)]
)
def test_the_other_estimators_agree(estimator):
    assert share_batched(compiled(spec(), *town(300)), estimator) == 1


def test_ties_that_only_the_draws_reveal_are_counted():
    data, a = town(150)
    design = nf.Custom(lambda rng: (rng.random(50) < 0.5)[data["c"]].astype(int))
    experiment = compiled("Y ~ X + nbr_mean(K) | exposure=K", data, a, design=design, bandwidth=1)
    assert experiment.dependence.pairs is not experiment.dependence.kernel("uniform")
    assert share_batched(experiment, Estimator()) >= 0.9


def test_a_b_that_is_not_stored_is_multiplied_as_usual(monkeypatch):
    monkeypatch.setattr("netformula.estimation.kernels.Uniform.stored", None)
    assert share_batched(compiled(spec(), *town(200)), Estimator()) == 1


AWKWARD = [
    spec(),
    spec("1", "exposure=all_nbr(D)"),
    spec("X + rare"),
    spec("X + I(X + tiny) + I(2 * X)"),
    spec("X + I(X + tiny / 10)"),
    spec("X + all_nbr(D) + D:rare"),
    spec("C(nbr_sum(D))", "exposure=D", "Bernoulli(p)"),
    spec("nbr_sum(D) + X", "exposure=(D, any_nbr(D))"),
    spec("X", "slope=any_nbr(D)"),
    spec("nbr_sum(D)", "slope=(D, nbr_mean(D))"),
    spec("X", design="Complete(by=b)"),
    spec("X").replace("Y ~", "nearly_x ~"),
    spec("X").replace("Y ~", "I(Y + 1e9) ~"),
    spec("1", "exposure=D").replace("Y ~", "rare ~"),
    "K ~ Cluster(c, p=0.5); Y ~ X | exposure=K",
]


@pytest.mark.parametrize("text", AWKWARD)
def test_in_small_samples_no_special_rule_is_missed(text):
    shares = []
    for seed, (n, bandwidth) in enumerate([(10, 0), (14, 3), (24, 1), (60, 4)]):
        try:
            experiment = compiled(text, *town(n, seed, degree=3), bandwidth=bandwidth)
        except nf.NetformulaError:
            continue
        shares.append(share_batched(experiment, Estimator(), 32))
    assert len(shares) >= 2 and min(shares) < 1


@pytest.mark.parametrize(
    ("text", "options", "estimator"),
    [
        (spec(), {}, Estimator("fisher")),
        (spec(), {}, Estimator(weights="ht")),
        (spec(), {}, Estimator(interact=True)),
        (spec(), {}, Estimator(small_sample=False)),
        (spec(), {}, Estimator(variance="aronow-samii")),
        (spec(), {"kernel": "overlap"}, Estimator()),
        (spec("C(c)"), {}, Estimator()),
        (spec("X", "exposure=D", "Complete(by=b)"), {"bandwidth": 0}, Estimator()),
        (spec("X", "exposure=D, takeup=K"), {}, Estimator()),
    ],
)
def test_the_rest_is_left_to_the_general_path(text, options, estimator):
    assert not batching.can_batch(compiled(text, *town(150), **options), estimator)


def test_redraws_are_the_same_by_either_path_and_for_any_back_end(monkeypatch):
    experiment = compiled(spec("D + X", "exposure=all_nbr(D)"), *town(16, 2, 4), bandwidth=1)

    def run(indices=range(3, 150), n_jobs=None):
        found = redraw(experiment, [Estimator()], None, indices, (5, TEST), n_jobs, "", False)
        return np.array([found.estimates, found.errors]), found.reasons

    general, reasons = run()
    monkeypatch.setattr(batching, "_LOADING", 0)
    batched, same_reasons = run()
    assert reasons and same_reasons == reasons
    assert not np.array_equal(batched, general, equal_nan=True)
    np.testing.assert_allclose(batched, general, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(run(range(8, 41))[0], batched[:, 5:38])
    for backend in ("threading", "multiprocessing"):
        with joblib.parallel_config(backend):
            np.testing.assert_array_equal(run(n_jobs=2)[0], batched)


def test_a_short_test_does_not_load_numba():
    code = (
        "import sys, netformula as nf; nf.datasets.village().model().fit().randomization_test(50); "
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize("size", [1, 2, 300])
def test_row_differences_give_the_product_and_leave_the_matrix_alone(size):
    rng = np.random.default_rng(0)
    place = rng.permutation(size)
    band = np.abs(place[:, None] - place) <= 20
    for dense in (band, np.eye(size) + rng.random((size, size)) > 0.97, np.ones((size, size))):
        matrix = sparse.csr_array(1.0 * dense)[:, place][place]
        before, stack = matrix.indices.copy(), rng.normal(size=(size, 3, Batch.step))
        found = stacks.by_differences(row_differences(matrix), stack)
        np.testing.assert_array_equal(matrix.indices, before)
        np.testing.assert_allclose(found, np.tensordot(matrix.toarray(), stack, 1), atol=1e-12)
    assert len(row_differences(sparse.csr_array(1.0 * band)).indices) <= max(band.sum() / 4, size)
