"""Many small blocks of clusters, each of which is one group in the variance."""

import numpy as np
import pandas as pd
import pytest
from staging import design_stage
from support import ignore_guards, with_df

import netformula as nf

SPEC = "D ~ Complete(cluster=g, by=block); Y ~ 1"


def matched(blocks, each=2, size=5):
    rng, g = np.random.default_rng(blocks), np.arange(blocks * each * size) // size
    y = 3 * rng.normal(size=blocks)[g // each] + rng.normal(size=len(g)) + g % 2
    return pd.DataFrame({"g": g, "block": g // each, "D": g % 2, "Y": y})


@ignore_guards
@pytest.mark.parametrize("pairs", [10, 25])
def test_pairs_of_equal_clusters_give_the_paired_t_test_on_their_means(pairs):
    data = matched(pairs)
    gaps = data.pivot_table("Y", "block", "D").diff(axis=1)[1]
    # Every variance has a floor: 2 / df times what independent units would give.
    floor = 2 / (pairs - 1) * (data.groupby("D")["Y"].sem() ** 2).sum()
    assert (floor > gaps.sem() ** 2) == (pairs == 10)
    wanted = gaps.mean(), max(gaps.sem(), np.sqrt(floor)), pairs - 1
    np.testing.assert_allclose(with_df(nf.fit(SPEC, data, None)), wanted, rtol=1e-10)


@pytest.mark.parametrize(("blocks", "each", "groups"), [(9, 2, 18), (10, 4, 10), (10, 6, 60)])
def test_few_or_large_blocks_keep_their_clusters(blocks, each, groups):
    data = matched(blocks, each, 2)
    assert design_stage(SPEC, data, np.zeros((len(data),) * 2))[2].groups.shape[1] == groups


def test_a_block_with_one_arm_ties_no_units():
    data = matched(11, size=2)
    data.loc[data["block"] == 0, "D"] = 1
    groups = design_stage(SPEC, data, np.zeros((44, 44)))[2].groups
    assert groups.sum(axis=0).tolist() == [1] * 4 + [4] * 10
