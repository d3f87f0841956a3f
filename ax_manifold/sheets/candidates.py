"""A pool of candidates, from a frame or a list of parameterizations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ax.core import Experiment

from ax_manifold.generators.columns import Columns
from ax_manifold.generators.pool import Pool


def read_pool(
    experiment: Experiment, columns: Columns, candidates: Any, fixed: Mapping[str, Any]
) -> Pool:
    """The candidates that lie in the domain. `fixed` values complete those that lack them."""
    return Pool(columns, candidates, fixed)
