"""Small designs with every assignment written out, by code that shares nothing with the package."""

import itertools
import math
from functools import cache

import numpy as np
import pandas as pd

N = 7
EDGES = [(0, 1), (0, 2), (0, 4), (0, 5), (1, 2), (1, 6), (2, 3), (3, 4), (3, 5), (4, 5), (0, 3)]
A = np.zeros((N, N))
A[tuple(np.transpose(EDGES))] = 1
A += A.T
A[6, 1] = 0  # 6 names nobody
UNITS = pd.DataFrame(
    {
        "village": [0, 0, 0, 1, 1, 2, 2],
        "house": [0, 0, 1, 2, 2, 3, 4],
        "school": [0, 0, 0, 1, 1, 1, 1],
        "sex": [0, 1, 0, 1, 0, 1, 0],
        "ok": [1, 1, 0, 1, 1, 0, 1],
        "q": [0.1, 0.2, 0.3, 0.4, 0.5, 0.0, 0.25],
        "X": [0.3, -1.2, 0.8, 1.5, -0.4, 0.1, 2.0],
        "Y": [1.0, 0.2, 2.5, 1.1, -0.7, 0.9, 3.0],
    }
)
EACH = [[i] for i in range(N)]
VILLAGES, HOUSES = [[0, 1, 2], [3, 4], [5, 6]], [[0, 1], [2], [3, 4], [5], [6]]
ARMS = ("control", "cash", "info")


def coin(lot, chances):
    """The ways for one lot: a list of ({unit: arm}, probability)."""
    return [(dict.fromkeys(lot, arm), p) for arm, p in chances.items() if p > 0]


def urn(lots, tickets):
    orders = sorted(set(itertools.permutations(tickets)))
    return [
        ({i: arm for lot, arm in zip(lots, order, strict=True) for i in lot}, 1 / len(orders))
        for order in orders
    ]


def share(units, wanted):
    """Treat a share of the units, rounding up with the chance that makes it right on average."""
    low, rest = divmod(round(len(units) * wanted, 9), 1)
    return [
        (way, p * weight)
        for k, weight in ((int(low), 1 - rest), (int(low) + 1, rest))
        if weight
        for way, p in urn([[i] for i in units], [1] * k + [0] * (len(units) - k))
    ]


def each(units):
    return [[i] for i in units]


def having(values, wanted, among=range(N)):
    return [i for i in among if values[i] == wanted]


def coins(p):
    return [coin([i], {0: 1 - p[i], 1: p[i]}) for i in range(N)]


def saturations(_):
    return [urn(VILLAGES, [0, 0.5, 0.5])]


THIRDS = dict(zip(ARMS, (0.5, 0.2, 0.3), strict=True))
SATURATED = "sat ~ Complete(cluster=village, arms=c(0, 0.5), share=2/3); "
# By name: the statements, and for each a function from the earlier draws to independent lotteries.
DESIGNS = {
    "bernoulli": ("D ~ Bernoulli(q)", {"D": lambda _: coins(UNITS["q"])}),
    "cluster": (
        "D ~ Cluster(house, p=0.3)",
        {"D": lambda _: [coin(lot, {0: 0.7, 1: 0.3}) for lot in HOUSES]},
    ),
    "blocks": (
        "D ~ Complete(by=school)",
        {"D": lambda _: [urn(EACH[:3], [0, 0, 1]), urn(EACH[3:], [0, 0, 1, 1])]},
    ),
    "categorical": (
        "arm ~ Categorical(control=0.5, cash=q, info=0.5 - q)",
        {
            "arm": lambda _: [
                coin([i], {"control": 0.5, "cash": q, "info": 0.5 - q})
                for i, q in enumerate(UNITS["q"])
            ]
        },
    ),
    "categorical clusters": (
        "arm ~ Categorical(control=0.5, cash=0.2, info=0.3, cluster=house)",
        {"arm": lambda _: [coin(lot, THIRDS) for lot in HOUSES]},
    ),
    "complete arms": (
        "arm ~ Complete()",
        {"arm": lambda _: [urn(EACH, [*ARMS, *ARMS, "control"])]},
    ),
    "blocked arms": (
        "arm ~ Complete(by=school)",
        {"arm": lambda _: [urn(EACH[:3], ARMS), urn(EACH[3:], [*ARMS, "cash"])]},
    ),
    "rounded arms": (
        'arm ~ Complete(by=village, arms=c("control", "cash", "info"), share=c(1/3, 1/3, 1/3))',
        {
            "arm": lambda _: [
                urn(EACH[:3], ARMS),
                *(
                    [
                        (way, p / 3)
                        for pair in itertools.combinations(ARMS, 2)
                        for way, p in urn(each(village), pair)
                    ]
                    for village in VILLAGES[1:]
                ),
            ]
        },
    ),
    "fixed clusters": (
        "D ~ Complete(cluster=house, by=school)",
        {"D": lambda _: [urn(HOUSES[:2], [0, 1]), urn(HOUSES[2:], [0, 1, 1])]},
    ),
    "eligible": (
        "D ~ Complete(among=ok, share=0.4)",
        {"D": lambda _: [share([0, 1, 3, 4, 6], 0.4), coin([2, 5], {0: 1})]},
    ),
    "eligible in clusters": (
        "D ~ Cluster(village, p=0.4, among=ok)",
        {
            "D": lambda _: [
                *(coin(lot, {0: 0.6, 1: 0.4}) for lot in ([0, 1], [3, 4], [6])),
                coin([2, 5], {0: 1}),
            ]
        },
    ),
    "two stages": (
        "sat ~ Complete(cluster=village); D ~ Bernoulli(sat)",
        {"sat": lambda _: [urn(VILLAGES, [0.3, 0.7, 0.7])], "D": lambda d: coins(d["sat"])},
    ),
    "rounded stages": (
        SATURATED + "D ~ Complete(by=village, share=sat)",
        {"sat": saturations, "D": lambda d: [share(v, d["sat"][v[0]]) for v in VILLAGES]},
    ),
    "only in some villages": (
        SATURATED + "D ~ Complete(by=village, share=0.5, among=ok & sat > 0, cluster=house)",
        {
            "sat": saturations,
            "D": lambda d: [
                *(
                    coin(lot, {0: 1 - d["sat"][lot[0]], 1: d["sat"][lot[0]]})
                    for lot in ([0, 1], [3, 4], [6])
                ),
                coin([2, 5], {0: 1}),
            ],
        },
    ),
    "factorial": (
        "E ~ Bernoulli(0.3, among=sex == 1); D ~ Bernoulli(0.6 - q * E)",
        {
            "E": lambda _: coins(0.3 * UNITS["sex"]),
            "D": lambda d: coins(0.6 - UNITS["q"] * np.array(d["E"])),
        },
    ),
    "crossed blocks": (
        "E ~ Complete(by=school); D ~ Complete(by=sex)",
        {
            "E": lambda _: [urn(EACH[:3], [0, 0, 1]), urn(EACH[3:], [0, 0, 1, 1])],
            "D": lambda _: [urn(EACH[::2], [0, 0, 1, 1]), urn(EACH[1::2], [0, 0, 1])],
        },
    ),
    "crossed clusters": (
        "E ~ Cluster(sex, p=0.4); D ~ Complete(cluster=house)",
        {
            "E": lambda _: [coin(range(s, N, 2), {0: 0.6, 1: 0.4}) for s in (0, 1)],
            "D": lambda _: [urn(HOUSES, [0, 0, 0, 1, 1])],
        },
    ),
    "blocks from a draw": (
        "E ~ Complete(share=3/7); D ~ Complete(by=E, share=0.5)",
        {
            "E": lambda _: [share(range(N), 3 / 7)],
            "D": lambda d: [share(having(d["E"], e), 0.5) for e in (0, 1)],
        },
    ),
    "a lottery of winners": (
        "E ~ Complete(); D ~ Complete(among=E == 1)",
        {
            "E": lambda _: [share(range(N), 4 / 7)],
            "D": lambda d: [share(having(d["E"], 1), 0.5), coin(having(d["E"], 0), {0: 1})],
        },
    ),
    "three stages": (
        SATURATED + "E ~ Cluster(house, p=sat); D ~ Bernoulli(0.5, among=E == 1 & sex == 0)",
        {
            "sat": saturations,
            "E": lambda d: [
                coin(lot, {0: 1 - d["sat"][lot[0]], 1: d["sat"][lot[0]]}) for lot in HOUSES
            ],
            "D": lambda d: coins(0.5 * np.array(d["E"]) * (UNITS["sex"] == 0)),
        },
    ),
}
# In these the counts are rounded at random, which only a planned design does: the data fixes them.
ROUNDED = ("rounded arms", "rounded stages", "only in some villages", "blocks from a draw")


@cache
def every(name):
    """Return each column as assignments by units, and each assignment's probability."""
    ways = [({}, 1.0)]
    for column, lotteries in DESIGNS[name][1].items():
        grown = []
        for before, chance in ways:
            for parts in itertools.product(*lotteries(before)):
                arm = {i: value for way, _ in parts for i, value in way.items()}
                own = math.prod(p for _, p in parts)
                grown.append((before | {column: [arm[i] for i in range(N)]}, chance * own))
        ways = grown
    columns = {key: np.array([way[key] for way, _ in ways]) for key in ways[0][0]}
    return columns, np.array([p for _, p in ways])


def observed(name, at):
    return UNITS.assign(**{key: values[at] for key, values in every(name)[0].items()})
