"""Reading earlier results from a file."""

from __future__ import annotations

import os

import pandas as pd
from ax.core import Experiment

from ax_manifold.client.sheets import Row, read_frame
from ax_manifold.parameters.space import ManifoldSpace


def read_file(
    space: ManifoldSpace,
    experiment: Experiment,
    path: str | os.PathLike[str],
    sheet: str | int | None,
) -> list[Row]:
    return read_frame(space, experiment, pd.read_csv(path))
