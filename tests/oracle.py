"""The method by brute force, with dense matrices and loops. It shares no code with the package."""

import itertools

import numpy as np
from scipy.sparse.csgraph import shortest_path


def assignments(n):
    return np.array(list(itertools.product([0.0, 1.0], repeat=n)))


def bernoulli_chances(every, p):
    return np.prod(np.where(every == 1, p, 1 - p), axis=1)


def mean_operator(a):
    return a / np.where(a.sum(axis=1) > 0, a.sum(axis=1), 1)[:, None]


def kernel(a, bandwidth, rows, name="uniform"):
    distance = shortest_path((a + a.T) > 0, unweighted=True)
    if name == "overlap":
        r = (distance <= np.ceil(bandwidth / 2))[rows].astype(float)
        r /= np.linalg.norm(r, axis=1)[:, None]
        return r @ r.T
    b = (distance <= bandwidth)[np.ix_(rows, rows)].astype(float)
    if name == "psd":
        values, vectors = np.linalg.eigh(b)
        return vectors @ np.diag(np.maximum(values, 0)) @ vectors.T
    return b


def scores(z, first, second, weights):
    """Return the contrast and scores of each column, given the two levels' HT weights."""
    if weights == "ht":
        contrast = ((first - second)[:, None] * z).mean(axis=0)
        return contrast, (first - second)[:, None] * z - contrast
    high, low = first @ z / first.sum(), second @ z / second.sum()
    return high - low, first[:, None] * (z - high) - second[:, None] * (z - low)


def network_dependent(y, columns, first, second, b, weights="hajek", small_sample=True):
    """Return the estimate, its variance and the residual scores."""
    n, q = columns.shape
    tau, s = scores(np.column_stack([y, columns]), first, second, weights)
    v, g = s[:, 0], s[:, 1:]
    rho = 1.0
    if small_sample:
        x = 20 * q * (b.sum(axis=1).mean() - 1) / n
        rho, f = 1 / (1 + x**2), min(0.5, np.sqrt(x))
        least = np.linalg.eigvals(np.linalg.solve(g.T @ g, g.T @ b @ g)).real.min()
        rho = min(rho, (1 - f) / (1 - least)) if least < f else rho
    k = (1 - rho) * np.eye(n) + rho * b
    inverse = np.linalg.inv(g.T @ k @ g)
    beta = inverse @ g.T @ k @ v
    e = v - g @ beta
    total = e @ b @ e
    if small_sample:
        r = e / (1 - np.minimum(np.diag(g @ np.linalg.inv(g.T @ g) @ g.T), 0.9))
        m = g @ inverse @ g.T
        for i, j in zip(*np.nonzero(k), strict=True):
            total += 2 * k[i, j] * (m[i, i] * r[j] ** 2 + (i != j) * m[i, j] * r[i] * r[j])
    return tau[0] - beta @ tau[1:], total / n**2, e
