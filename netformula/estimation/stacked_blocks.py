"""The credit for blocks of blocking.py, for a stack of draws."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from netformula.estimation.blocking import Strata


class AcrossBlocks:
    """For an exposure that depends on other units' treatments, as `across_blocks` explains."""

    def __init__(self, strata: Strata, response: sparse.csr_array) -> None:
        response = response / response.shape[0]
        self._strata, self._back, self._strength = strata, response.T.tocsr(), abs(response)
        totals = self._strength.sum(axis=0)
        self._unread, self._shares = 1.0 * (totals == 0), 1 / np.where(totals > 0, totals, np.inf)
        self._lost = 1 / strata.retained - 1

    def credit(
        self, residuals: np.ndarray, treatments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the stack to take from the scores, and the variance that stands outside B."""
        size, outcomes, draws = residuals.shape
        surprise = np.tile(treatments - self._strata.mean(treatments), outcomes)
        theta = self._back @ residuals.reshape(size, -1)
        multiple = self._strata.mean(theta)
        part = surprise * multiple
        credit = self._strength @ (part * self._shares[:, None])
        outside = self._lost @ np.square(surprise * (theta - multiple))
        outside += self._unread @ np.square(part)
        return credit.reshape(residuals.shape), outside.reshape(outcomes, draws).T
