"""What an optimisation asks of the metrics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Goals(NamedTuple):
    """Maximise `weights @ y` beyond `thresholds`, subject to `matrix @ y <= limits`.

    Attributes:
        weights: `objectives x metrics`.
        thresholds: `objectives`, and minus infinity where the user gave none.
        matrix: `constraints x metrics`.
        limits: `constraints`. Like a threshold, one is NaN while its baseline has no result.
    """

    weights: np.ndarray
    thresholds: np.ndarray
    matrix: np.ndarray
    limits: np.ndarray

    @property
    def used(self) -> np.ndarray:
        """Which metrics the optimisation reads."""
        return np.logical_or(self.weights.any(0), self.matrix.any(0))

    def standardized(self, means: np.ndarray, deviations: np.ndarray) -> Goals:
        """The same goals for `(y - means) / deviations`, with rows of unit length."""
        weights, matrix = self.weights * deviations, self.matrix * deviations
        gains, sizes = np.linalg.norm(weights, axis=1), np.linalg.norm(matrix, axis=1)
        return Goals(
            weights / gains[:, None],
            (self.thresholds - self.weights @ means) / gains,
            matrix / sizes[:, None],
            (self.limits - self.matrix @ means) / sizes,
        )

    def directions(self) -> np.ndarray:
        """For each metric 1 or -1, if more or less of it is always better and it is in no sum."""
        rows = np.vstack([self.weights, -self.matrix])
        alone = ~rows[(rows != 0).sum(1) > 1].any(0)
        return alone * ((rows > 0).any(0).astype(int) - (rows < 0).any(0))
