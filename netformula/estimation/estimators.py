"""The estimators of one contrast: `tau_Y - beta' tau_G`, with variance `e' B e / n^2`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from netformula.errors import NetformulaError
from netformula.estimation.collinear import orthonormal_basis
from netformula.estimation.kernels import Kernel
from netformula.estimation.scores import Arms, row_blocks, to_scores

MOST_LEVERAGE = 0.9
SHRINKAGE = 20
_ZERO = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """One contrast. `beta` is NaN for a dropped column; `residual` is `e`.

    `contrasts` and `variances` are the unadjusted ones of the outcome and then of each column,
    where the estimator had to compute them anyway.
    """

    estimate: float
    variance: float
    residual: np.ndarray
    beta: np.ndarray = field(default_factory=lambda: np.zeros(0))
    rho: float | None = None
    contrasts: np.ndarray | None = None
    variances: np.ndarray | None = None

    @property
    def positive(self) -> bool:
        """Whether the variance is above rounding error."""
        return bool(
            self.variance > _ZERO * (self.residual @ self.residual) / len(self.residual) ** 2
        )


def unadjusted(columns: np.ndarray, arms: Arms, weights: str, kernel: Kernel) -> Fit:
    """HT or Hajek. Here and below, `columns` is the outcome and phi0(G), and is overwritten."""
    contrasts = to_scores(columns, arms, weights)
    variances = np.diag(kernel.gram(columns)) / len(columns) ** 2
    residual, beta = columns[:, 0].copy(), np.full(columns.shape[1] - 1, np.nan)
    return Fit(contrasts[0], variances[0], residual, beta, None, contrasts, variances)


def regression(
    columns: np.ndarray,
    arms: Arms,
    weights: str,
    kernel: Kernel,
    level: np.ndarray,
    inverse_propensity: np.ndarray,
    small_sample: bool,
) -> Fit:
    """Fisher or Lin: beta from weighted least squares with a dummy for every exposure level."""
    size = len(columns)
    totals = np.bincount(level, inverse_propensity)
    share = inverse_propensity / totals[level]
    averaging = sparse.csc_array((share, level, np.arange(size + 1)), shape=(len(totals), size))
    within = (averaging @ columns).take(level, axis=0)
    np.subtract(columns, within, out=within)
    within *= np.sqrt(inverse_propensity)[:, None]
    gram = within.T @ within
    basis, kept = orthonormal_basis(gram[1:, 1:], inverse_propensity.sum())
    if not kept.any():
        return unadjusted(columns, arms, weights, kernel)
    _check_room(int(kept.sum()), size - int((totals > 0).sum()))
    beta = basis @ (basis.T @ gram[1:, 0])
    contrasts = to_scores(columns, arms, weights)
    residual = columns @ np.append(1, -beta)
    if small_sample:
        leverage = share.copy()
        for rows in row_blocks(within):
            leverage[rows] += np.square(within[rows, 1:] @ basis).sum(axis=1)
        residual /= 1 - np.minimum(leverage, MOST_LEVERAGE)
    variance = kernel.gram(residual[:, None])[0, 0] / size**2
    return Fit(
        contrasts[0] - beta @ contrasts[1:], variance, residual, np.where(kept, beta, np.nan)
    )


def network_dependent(
    columns: np.ndarray, arms: Arms, weights: str, kernel: Kernel, small_sample: bool
) -> Fit:
    """ND: beta minimises `e' K e`, with `K = (1 - rho) I + rho B`; rho is 1 in the paper."""
    size = len(columns)
    contrasts = to_scores(columns, arms, weights)
    plain, hac = columns.T @ columns, kernel.gram(columns)
    variances = np.diag(hac) / size**2
    basis, kept = orthonormal_basis(plain[1:, 1:], arms.signed @ arms.signed)
    if not (width := int(kept.sum())):
        beta = np.full(len(kept), np.nan)
        return Fit(
            contrasts[0], variances[0], columns[:, 0].copy(), beta, None, contrasts, variances
        )
    _check_room(width, int(np.count_nonzero(arms.signed)) - 2)
    # In this basis g'g is the identity and g'Bg is diagonal.
    eigenvalues, rotation = np.linalg.eigh(basis.T @ hac[1:, 1:] @ basis)
    basis = basis @ rotation
    if small_sample:
        rho = _shrinkage(width, float(kernel.row_sums.mean()), size, eigenvalues[0])
    elif eigenvalues[0] > _ZERO:
        rho = 1.0
    else:
        raise NetformulaError(
            "No minimiser exists for the ND objective: g'Bg is not positive definite (its least "
            f"eigenvalue relative to g'g is {eigenvalues[0]:.3g}), so the estimated variance can "
            "be driven down without bound. Use small_sample=True, the default; or use fewer terms, "
            "a "
            'smaller bandwidth or kernel="overlap".'
        )
    curvature = 1 - rho + rho * eigenvalues
    beta = basis @ (basis.T @ ((1 - rho) * plain[1:, 0] + rho * hac[1:, 0]) / curvature)
    residual = columns @ np.append(1, -beta)
    if small_sample:
        total = _with_optimism(columns[:, 1:], residual, basis, curvature, rho, kernel)
    else:
        total = kernel.gram(residual[:, None])[0, 0]
    estimate = contrasts[0] - beta @ contrasts[1:]
    beta = np.where(kept, beta, np.nan)
    return Fit(estimate, total / size**2, residual, beta, rho, contrasts, variances)


def overfitting_load(columns: int, neighbourhood: float, size: int) -> float:
    """Return `x = 20 Q (m - 1) / n`. The ND minimiser fits noise once this is not small."""
    return SHRINKAGE * columns * max(neighbourhood - 1, 0) / size


def _shrinkage(columns: int, neighbourhood: float, size: int, least: float) -> float:
    """Return `rho = 1 / (1 + x^2)`, capped to keep `g'Kg >= f g'g`."""
    x = overfitting_load(columns, neighbourhood, size)
    rho, floor = 1 / (1 + x**2), min(0.5, x**0.5)
    return float(min(rho, (1 - floor) / (1 - least)) if least < floor else rho)


def _with_optimism(
    scores: np.ndarray,
    residual: np.ndarray,
    basis: np.ndarray,
    curvature: np.ndarray,
    rho: float,
    kernel: Kernel,
) -> float:
    """Return `e'Be + 2 sum_ij K_ij (g_i'H^-1 g_i r_j^2 + 1(i != j) g_i'H^-1 g_j r_i r_j)`.

    With `u_i = H^(-1/2) g_i` and `a_i = |u_i|^2`, the double sum is
    `a'K r^2 + trace((u r)'K (u r)) - sum_i K_ii a_i r_i^2`, so one pass over B gives it all.
    """
    stacked = np.empty((len(scores), len(curvature) + 3))
    for rows in row_blocks(scores):
        orthonormal = scores[rows] @ basis
        squares = np.square(orthonormal)
        leverage = squares @ np.ones(len(curvature))
        inflated = residual[rows] / (1 - np.minimum(leverage, MOST_LEVERAGE))
        stacked[rows, 0], stacked[rows, 1] = residual[rows], squares @ (1 / curvature)
        stacked[rows, 2] = inflated**2
        stacked[rows, 3:] = orthonormal * inflated[:, None] / np.sqrt(curvature)
    hac, own = kernel.gram(stacked), stacked[:, 1] * stacked[:, 2]
    under_b = hac[1, 2] + np.trace(hac[3:, 3:]) - (kernel.diagonal * own).sum()
    return float(hac[0, 0] + 2 * ((1 - rho) * own.sum() + rho * under_b))


def _check_room(columns: int, room: int) -> None:
    if columns >= room:
        raise NetformulaError(
            f"The right-hand side has as many independent columns ({columns:,}) as the units can "
            "support, so it fits the outcome perfectly and leaves nothing to estimate a variance "
            "from. Use fewer terms or coarser categories."
        )


def joint_covariance(fits: list[Fit], kernel: Kernel) -> np.ndarray:
    """Return `E'BE / n^2` for the residuals E, with each fit's own variance on the diagonal."""
    covariance = np.zeros((1, 1))
    if len(fits) > 1:
        residuals = np.column_stack([fit.residual for fit in fits])
        covariance = kernel.gram(residuals) / len(residuals) ** 2
        covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, [fit.variance for fit in fits])
    return covariance
