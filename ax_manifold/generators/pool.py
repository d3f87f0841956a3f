"""A pool of candidates as rows of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Pool:
    """The candidates that lie in the domain.

    Attributes:
        x: `n x width` points, of which there may be none.
        logarithmic: The `n` values of each parameter on a log scale.
        offered: How many candidates the user gave, in the domain or not.
    """

    x: Tensor
    logarithmic: Mapping[str, np.ndarray]
    offered: int

    def exact_values(self, point: Tensor, searched: list[int]) -> dict[str, Any]:
        """The values of a member that its logarithms would not give back to the last bit."""
        if not self.logarithmic:
            return {}
        row = int((self.x[:, searched] == point[searched].cpu()).all(-1).int().argmax())
        return {name: values[row] for name, values in self.logarithmic.items()}
