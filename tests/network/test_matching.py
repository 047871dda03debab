"""A network links the rows that were meant, or the model says why it may not."""

import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from linking import COUNTED, DATA, IDS, PAIRS, SPEC, A, N, W, assert_links, doubts, linked
from scipy import sparse
from support import assert_same, ignore_guards, recorded, refuses

import netformula as nf

ORDER = np.random.default_rng(1).permutation(N)
EDGES = pd.DataFrame(IDS[PAIRS], columns=["ego", "alter"])
NOISE = COUNTED.assign(Y=np.random.default_rng(2).normal(size=N))


# Matching by position


@pytest.mark.parametrize(
    ("data", "sign"),
    [
        (DATA.sort_values("X"), "data.sort_index()"),
        (NOISE.sample(frac=1, random_state=0), "data.sort_index()"),
        (NOISE.sort_values("D").reset_index(drop=True), "data.sort_values('id')"),
        (NOISE.drop(columns="id").iloc[ORDER].reset_index(), "data.sort_values('index')"),
        (NOISE.drop(columns="id").sort_values("X", ignore_index=True), "sorted by `X`"),
        (pl.from_pandas(NOISE).sort("Y", descending=True), "`id` is out of order"),
        (COUNTED.assign(id=np.sort(IDS)).iloc[ORDER].reset_index(drop=True), "far more alike"),
        (
            COUNTED.assign(id=[f"u{k:03d}" for k in range(N)]).iloc[ORDER].set_index("id"),
            "far more alike",
        ),
    ],
)
@pytest.mark.parametrize(
    "build",
    [np.asarray, sparse.csr_array, nf.Network.from_matrix, lambda a: igraph.Graph.Adjacency(a > 0)],
)
def test_rows_that_moved_after_the_network_was_made(data, sign, build):
    assert sign in doubts(build(A), data)


def test_a_graph_numbered_by_row_after_the_index_was_reset():
    data = NOISE.drop(columns="id").sort_values("X", ignore_index=True)
    assert "sorted by `X`" in doubts(nx.from_numpy_array(A), data)


def test_sorting_does_not_vouch_for_a_matrix_that_links_nearby_positions():
    ring = nx.to_numpy_array(nx.watts_strogatz_graph(N, 4, 0))
    data = NOISE.assign(Y=NOISE["Y"] + 3 * NOISE["X"])
    assert "out of order" in doubts(ring, data.sort_values("X"))


def test_orders_that_are_not_in_doubt():
    moved = DATA.sort_values("X")
    assert not doubts(A[np.ix_(moved.index, moved.index)], moved)
    assert not doubts(A, DATA, id="id")
    assert not doubts(A, NOISE.set_axis(np.sort(IDS)))
    assert not doubts(A, NOISE.drop(columns="id").assign(p=np.linspace(0.1, 0.9, N) ** 2))
    ring = nx.to_numpy_array(nx.watts_strogatz_graph(N, 4, 0.1, seed=0))
    assert not doubts(ring, NOISE.assign(id=[f"u{k}" for k in range(N)], g=np.arange(N) // 10))
    village = NOISE.assign(village=ORDER // 6).sort_values("village")
    assert not doubts(nf.Network.from_groups(village["village"].to_numpy()), village)
    same = village["village"].to_numpy()[:, None] == village["village"].to_numpy()
    assert not doubts(same & ~np.eye(N, dtype=bool), village)


def test_ids_make_the_order_of_the_rows_irrelevant():
    moved = DATA.iloc[ORDER]
    assert_links(nf.Network.from_matrix(W, ids=IDS), W[np.ix_(ORDER, ORDER)], moved)
    assert_links(nf.Network.from_matrix(sparse.coo_array(A), IDS.astype(str)), A)


def test_half_a_matrix():
    assert "only above its diagonal" in doubts(np.triu(A))
    assert "only below its diagonal" in doubts(nf.Network.from_matrix(np.tril(A)))
    assert_links(nf.Network.from_matrix(np.tril(A), directed=False), A)
    half = pd.DataFrame(A, IDS, IDS).where(np.tri(N, dtype=bool))
    assert_links(nf.Network.from_matrix(half, directed=False), A)
    assert_links(nf.Network.from_matrix(np.tril(A), directed=True), np.tril(A))
    assert_links(nf.Network.from_matrix(W > 0, directed=False), (W + W.T) > 0)
    with refuses("each direction has its own weight"):
        linked(nf.Network.from_matrix(W, directed=False))


# Labelled frames

LABELLED = pd.DataFrame(W, IDS, IDS)
MATRIX_FRAMES = {
    "labelled": LABELLED,
    "rows moved": LABELLED.iloc[ORDER],
    "columns moved": LABELLED.iloc[:, ORDER],
    "text columns": LABELLED.iloc[ORDER].rename(columns=str),
    "ids in a column": LABELLED.iloc[ORDER].reset_index(names="id"),
    "as R names columns": LABELLED.iloc[ORDER].add_prefix("X"),
    "only columns": LABELLED.iloc[ORDER, ORDER].reset_index(drop=True),
    "only rows": LABELLED.iloc[ORDER, ORDER].set_axis(range(N), axis=1),
    "numbered rows": LABELLED.iloc[ORDER, ORDER].set_axis(np.arange(1, N + 1)),
    "polars": pl.from_pandas(LABELLED.iloc[ORDER].rename(columns=str).reset_index()),
    "blanks for zeros": LABELLED.where(W > 0),
    "blank diagonal": LABELLED.mask(np.eye(N, dtype=bool)),
    "bare": pd.DataFrame(W),
    "bare, as R names columns": pd.DataFrame(W, columns=[f"V{k + 1}" for k in range(N)]),
}


@pytest.mark.parametrize("form", MATRIX_FRAMES)
def test_a_frame_brings_its_own_ids(form):
    assert_links(nf.Network.from_matrix(MATRIX_FRAMES[form]), W)
    assert_links(MATRIX_FRAMES[form], W)


def test_labels_that_might_only_count():
    data = COUNTED.assign(id=np.arange(N))
    assert_links(pd.DataFrame(A).iloc[ORDER], A, data)
    assert_links(pd.DataFrame(A[np.ix_(ORDER, ORDER)], index=ORDER), A, data)
    numbered = pd.DataFrame(W, np.arange(1, N + 1), np.arange(1, N + 1))
    assert_links(numbered, W)
    assert_links(numbered, W[np.ix_(ORDER, ORDER)], COUNTED.iloc[ORDER])
    assert "if they are positions" in doubts(numbered, DATA.assign(id=ORDER + 1), id="id")


def test_a_matrix_that_lacks_some_units():
    answered = W * (np.arange(N) >= 5)[:, None]
    assert_links(LABELLED.iloc[5:], answered)
    assert_links(pd.concat([LABELLED, LABELLED.sum().to_frame("Total").T]), W, saying="as Total")
    assert_links(LABELLED.iloc[5:].reset_index(), answered)
    assert_links(LABELLED.iloc[5:, 5:], answered * (np.arange(N) >= 5), saying="no row or column")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((W[1:],), "must be square"),
        ((pd.DataFrame(W[5:]),), "must be square"),
        ((W, IDS[1:]), "299 entries for 300 units"),
        ((W, IDS // 2), "repeated in ids="),
        ((LABELLED, IDS[ORDER]), "in another order"),
        ((LABELLED.rename(columns={IDS[3]: 7}),), f"{IDS[3]} only among the rows, and 7 only"),
        ((LABELLED.rename(index={IDS[3]: IDS[4]}),), "repeated in the matrix's row labels"),
        ((LABELLED.mask(np.eye(N, k=1, dtype=bool)),), f"nan at row {IDS[0]}, column {IDS[1]}"),
        ((LABELLED.astype(object).mask(np.eye(N, k=1, dtype=bool), "?"),), r"holds '\?' at row"),
        (("matrix.csv",), "read_network"),
    ],
)
def test_refused_matrices(arguments, message):
    with refuses(message):
        nf.Network.from_matrix(*arguments)


def test_a_matrix_is_not_taken_for_a_table_of_names():
    for build in (nf.Network.from_edges, nf.Network.from_nominations):
        for frame in (LABELLED.reset_index(), (LABELLED.iloc[:, :20] > 0).reset_index()):
            with refuses("looks like an adjacency matrix"):
                build(frame)


# Graphs


def shuffled_igraph(**attributes):
    graph = igraph.Graph.Weighted_Adjacency(W[np.ix_(ORDER, ORDER)].tolist())
    for name, values in attributes.items():
        graph.vs[name] = np.asarray(values)[ORDER].tolist()
    return graph


PEOPLE = [f"Person {k}" for k in range(N)]


@pytest.mark.parametrize(
    "attributes",
    [
        {"id": IDS.astype(float)},
        {"_nx_name": IDS},
        {"label": IDS.astype(str), "age": IDS % 7},
        {"pupil": IDS, "name": PEOPLE},
        {"id": [f"n{k}" for k in range(N)], "hhid": IDS},
    ],
    ids=lambda attributes: " ".join(attributes),
)
def test_the_attribute_that_fits_the_data_holds_the_ids(attributes):
    graph = shuffled_igraph(**attributes)
    assert_links(graph, W)
    assert_links(graph, W, DATA.set_index("id"), id=None)
    assert_links(graph.to_networkx(), W)


def test_attributes_where_the_ids_count_the_rows():
    ids = COUNTED["id"]
    assert_links(shuffled_igraph(id=ids, rank=ORDER + 1), W, COUNTED)
    assert_links(shuffled_igraph(id=ids).to_networkx(), W, COUNTED)
    assert_links(shuffled_igraph(_nx_name=ids - 1), W, COUNTED, id=None)
    assert_links(shuffled_igraph(id=ids), W, COUNTED, id=None, saying="id= was not given")
    assert_links(shuffled_igraph(pupil=ids), W, COUNTED, saying="their positions would fit too")
    assert "would fit too" in doubts(shuffled_igraph(label=ids, key=ORDER + 1), COUNTED, id="id")
    # As igraph reads GML: `id` only counts the vertices.
    counted = shuffled_igraph(label=ids)
    counted.vs["id"] = np.arange(N, dtype=float).tolist()
    assert_links(counted, W, COUNTED)
    assert_links(counted, W, COUNTED, id=None, saying="`label` was matched to column `id`")
    counted.vs["pupil"] = counted.vs["label"]
    del counted.vs["label"]
    assert_links(counted, W, COUNTED, saying="their attribute `pupil`")
    ranked = igraph.Graph.Weighted_Adjacency(W.tolist())
    ranked.vs["rank"] = ORDER.tolist()
    assert_links(ranked, W, COUNTED, id=None)


def test_graphs_whose_labels_do_not_fit():
    assert "`label` does not fit" in doubts(shuffled_igraph(label=PEOPLE), id="id")
    with refuses("cannot match by position"):
        linked(shuffled_igraph(label=PEOPLE), DATA[1:], id="id")
    assert_links(nx.from_numpy_array(A), A, COUNTED, saying="matched to the rows by position")


@pytest.mark.parametrize("kind", [nx.MultiGraph, nx.MultiDiGraph])
def test_the_weights_of_parallel_edges_add_up(kind):
    graph = kind(nx.from_numpy_array(A))
    graph.add_edges_from(PAIRS[::2, ::-1].tolist(), weight=1.0)
    graph.add_edges_from(PAIRS[::3].tolist(), weight=0.25)
    graph.add_edges_from(PAIRS[::5].tolist())
    for form in (graph, igraph.Graph.from_networkx(graph)):
        assert_links(form, nx.to_numpy_array(graph), id=None)


# Ids that are not the data's


def test_ids_that_are_off_by_one():
    assert "add 1 to the network's ids" in doubts(pd.DataFrame(PAIRS), COUNTED, id="id")
    assert "add 1" in doubts(pd.DataFrame(PAIRS.astype(str)), COUNTED.drop(index=[7, 90]), id="id")
    assert "subtract 1" in doubts(pd.DataFrame(PAIRS + 1), DATA.drop(columns="id"))
    assert "add 1" in doubts(nx.Graph(PAIRS.tolist()), COUNTED, id="id")
    all_found = pd.DataFrame(PAIRS[(PAIRS > 0).all(axis=1)])
    assert "far more alike after adding 1" in doubts(all_found, COUNTED, id="id")
    assert not doubts(pd.DataFrame(PAIRS[(PAIRS < N - 1).all(axis=1)] + 1), COUNTED, id="id")
    gaps = COUNTED.assign(id=COUNTED["id"] + np.arange(N) // 40)
    assert "numbered the data's 300 rows from 1" in doubts(pd.DataFrame(PAIRS + 1), gaps, id="id")
    dirty = pd.DataFrame([*PAIRS.tolist(), [5, -99], [6, "nobody"], [7, 9999]])
    assert "add 1" in doubts(dirty, COUNTED, id="id")
    assert not doubts(pd.DataFrame(PAIRS + 1), COUNTED[:-1], id="id")
    assert not doubts(pd.DataFrame(PAIRS + 1), COUNTED[1:].reset_index(drop=True), id="id")


def test_the_index_or_another_column_fits_better():
    data = DATA.assign(id=np.arange(N) + 50, household=IDS)
    assert "fit the data's index far better" in doubts(pd.DataFrame(PAIRS), data, id="id")
    with refuses(r"pass id='household' \(--id household\)"):
        linked(EDGES, data, id="id")


def test_a_large_share_of_lost_edges():
    kept = DATA[DATA["X"] > -0.8]
    lost = (~EDGES.isin(kept["id"].tolist()).all(axis=1)).sum()
    assert f"Much of the network is lost: {lost} of its 600 edges" in doubts(EDGES, kept, id="id")
    assert not doubts(EDGES, DATA[5:], id="id")

    def with_strangers(names):
        more = pd.DataFrame({"ego": np.resize(IDS, len(names)), "alter": names})
        return doubts(pd.concat([EDGES, more]), id="id")

    assert not with_strangers(np.arange(200) + 9000)
    assert "400 of its 1,000 edges (40%)" in with_strangers(np.arange(400) + 9000)
    assert not with_strangers([-99] * 900)


def test_columns_in_the_opposite_order():
    turned = EDGES[["alter", "ego"]]
    assert "source='ego'" in doubts(nf.Network.from_edges(turned, directed=True), id="id")
    assert not doubts(nf.Network.from_edges(turned, "alter", "ego", directed=True), id="id")
    assert_links(turned, A)


def test_ids_in_another_case():
    edges = "u" + EDGES.astype(str)
    edges.iloc[0, 0] = edges.iloc[0, 0].upper()
    assert "letter case" in doubts(edges, DATA.assign(id=[f"u{k}" for k in IDS]), id="id")


@pytest.mark.parametrize("base", [20_000_000, 300_000_000])
def test_ids_that_lost_digits_as_float32(base):
    data, narrow = DATA.assign(id=IDS + base), (EDGES + base).astype("float32")
    with refuses("last digits"):
        linked(narrow, data, id="id")
    for widened in (narrow.astype(float), narrow.astype(str).astype(float), narrow.astype(int)):
        assert "the network seem to have lost their last digits" in doubts(widened, data, id="id")
    with refuses("lost their last digits"):
        linked(EDGES + base, data.astype({"id": "float32"}).astype({"id": float}), id="id")
    assert_links((EDGES + base).astype(float), A, data)
    assert_links(EDGES * 64 + base, A, DATA.assign(id=IDS * 64 + base))
    assert_links(EDGES.astype("float32"), A)


# Ids within groups

SCHOOLS = pd.concat([COUNTED.assign(school=name) for name in ("a", "b")], ignore_index=True)
BOTH = sparse.block_diag([W > 0, W.T > 0]).toarray()
ARCS = pd.DataFrame(np.argwhere(BOTH), columns=["id", "friend"])
ARCS = (ARCS % N + 1).assign(school=np.where(ARCS["id"] < N, "a", "b"))[["school", "id", "friend"]]
JOINT = ["school", "id"]


def test_ids_that_repeat_across_schools():
    network = nf.Network.from_edges(ARCS, directed=True, by="school")
    assert_links(network, BOTH, SCHOOLS, id=JOINT)
    assert_links(pickle.loads(pickle.dumps(network)), BOTH, SCHOOLS, id=("id", "school"))
    assert_links(network, BOTH, SCHOOLS.set_index(JOINT), id=None)
    assert_links(network, BOTH[::-1, ::-1], pl.from_pandas(SCHOOLS[::-1]), id=JOINT)
    loose = ARCS.assign(school=ARCS["school"] + " ", id=ARCS["id"] * 1.0, year=5)
    network = nf.Network.from_edges(loose, directed=True, by=["year", "school"])
    assert_links(network, BOTH, SCHOOLS.assign(wave="05"), id=["wave", *JOINT])
    cells = ARCS.groupby(JOINT)["friend"].agg(lambda x: ";".join(map(str, x))).reset_index()
    assert_links(
        nf.Network.from_nominations(cells, by="school", split=";"), BOTH, SCHOOLS, id=JOINT
    )
    assert_links(nf.Network.from_matrix(BOTH, SCHOOLS[JOINT]), BOTH, SCHOOLS, id=JOINT)
    graph = igraph.Graph.Adjacency(BOTH[::-1, ::-1])
    graph.vs["school"], graph.vs["id"] = (SCHOOLS[name][::-1].tolist() for name in JOINT)
    assert_links(graph, BOTH, SCHOOLS, id=JOINT)


@ignore_guards
def test_a_model_with_joint_ids():
    network = nf.Network.from_edges(ARCS, directed=True, by="school")
    model = nf.Model(SPEC, SCHOOLS, network, id=JOINT)
    assert_same(model.fit(), nf.fit(SPEC, SCHOOLS, BOTH))
    assert_same(pickle.loads(pickle.dumps(model)).fit(), model.fit())
    assert model.exposure.index.equals(pd.MultiIndex.from_frame(SCHOOLS[JOINT]))


def test_faults_within_groups():
    faults = pd.DataFrame([["a", 1, 999], ["c", 1, 2], [None, 1, 2]], columns=ARCS.columns)
    network = nf.Network.from_nominations(pd.concat([ARCS, faults]), by="school")
    said = "2 names outside the data (such as (a, 999), (c, 1))"
    assert_links(network, BOTH, SCHOOLS, id=JOINT, saying=said)
    assert "1 blank name" in linked(network, SCHOOLS, id=JOINT)[1][0]
    plain = ARCS[["id", "friend"]]
    with refuses(r"id=\['school', 'id'\] \(--id school,id\) and build the network with by="):
        linked(plain, SCHOOLS, id="id")
    with refuses("Build it with by='school'"):
        linked(plain, SCHOOLS, id=JOINT)
    with refuses(r"id=\['school', 'id'\]"):
        linked(network, COUNTED, id="id")
    with refuses(r"repeated in columns `school`, `id`: \(a, 1\)"):
        linked(network, pd.concat([SCHOOLS, SCHOOLS[:1]]), id=JOINT)
    assert "numbered within groups" in doubts(plain, SCHOOLS)


# Tables of pairs, and cells of several names

ALL_PAIRS = pd.DataFrame(IDS[np.argwhere(~np.eye(N, dtype=bool))], columns=["ego", "alter"])
STRENGTH = W[~np.eye(N, dtype=bool)]


@pytest.mark.parametrize("coding", [(0, 1), (False, True), ("no", "Yes"), (np.nan, 1.0)])
def test_a_column_that_says_who_is_tied(coding):
    column = np.array(coding)[(STRENGTH > 0) * 1]
    assert_links(nf.Network.from_edges(ALL_PAIRS.assign(tie=column), directed=True), W > 0)
    first = ALL_PAIRS.assign(tie=column)[["tie", "ego", "alter"]]
    assert_links(nf.Network.from_edges(first, directed=True), W > 0)
    table = ALL_PAIRS.assign(q7=column)
    assert_links(nf.Network.from_edges(table, directed=True, tie="q7"), W > 0)
    (note,) = nf.Network.from_edges(table, "ego", "alter")._notes
    assert "lists all pairs" in note and "tie='q7'" in note


def test_doubts_about_a_table_of_pairs():
    some = ALL_PAIRS.assign(w=STRENGTH)[(STRENGTH > 0) | (ALL_PAIRS.index % 100 == 0)]
    for name in ("tie", "y"):
        table = some[["ego", "alter"]].assign(**{name: (some["w"] > 0) * 1})
        assert f"tie='{name}'" in doubts(nf.Network.from_edges(table, directed=True), id="id")
        assert not doubts(nf.Network.from_edges(table, directed=True, tie=False), id="id")
    assert "weight='w'" in nf.Network.from_edges(ALL_PAIRS.assign(w=STRENGTH))._notes[0]
    assert "recode" in nf.Network.from_edges(ALL_PAIRS.assign(w=(STRENGTH > 0) + 1))._notes[0]
    table = some.assign(tie=some["w"] > 0, w=some["w"].where(some["w"] > 0))
    assert_links(nf.Network.from_edges(table, weight="w", directed=True, tie="tie"), W)
    with refuses("holds 2 in the row with index 0"):
        nf.Network.from_edges(EDGES.assign(tie=2), tie="tie")
    with refuses("holds nan in the row with index 2"):
        nf.Network.from_edges(EDGES[:3].assign(tie=[0, 1, np.nan]), tie="tie")
    assert "`tie` is empty" in doubts(nf.Network.from_edges(EDGES.assign(tie=None)), id="id")
    harmless = EDGES.assign(same_sex=np.arange(600) % 2, ego_treated=EDGES["ego"] % 2)
    assert_links(nf.Network.from_edges(harmless), A)


@pytest.mark.parametrize("between", [" ", ", ", ";", " | "])
def test_several_names_in_a_cell(between):
    table = pd.DataFrame({"id": IDS, "friends": [between.join(map(str, IDS[x > 0])) for x in W]})
    split = between.strip() or " "
    assert_links(nf.Network.from_nominations(table, split=split), W > 0)
    assert f"split={split!r}" in doubts(nf.Network.from_nominations(table), id="id")
    with refuses("split="):
        linked(table[table["friends"].str.len() > 4], id="id")


def test_lists_in_cells():
    table = pd.DataFrame({"id": IDS, "friends": [IDS[row > 0].tolist() for row in W]})
    assert_links(nf.Network.from_nominations(table), W > 0)
    assert_links(nf.Network.from_nominations(pl.from_pandas(table)), W > 0)
    assert_links(nf.Network.from_nominations(table.astype(str), split=","), W > 0)
    with refuses("two ids read as one decimal"):
        nf.Network.from_nominations(table.assign(friends=12.15), split=",")


def test_doubts_name_their_network_and_stay_in_the_result():
    networks = {"friends": A, "kin": pd.DataFrame(PAIRS)}
    result, _ = recorded(lambda: nf.fit(SPEC, COUNTED, networks, id="id"))
    assert result.warnings[0].startswith("In the network `kin`: The network's ids run from 0")
