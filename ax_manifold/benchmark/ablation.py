"""The default with one idea taken away. The league runs these as `auto-<name>`."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

from ax_manifold.kernels import stretchings
from ax_manifold.policy import doubts, failures, gain, projections, turns

VARIANTS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "": nullcontext,
    "failures": partial(patch.object, failures, "LEANING", -math.inf),
    "doubts": partial(patch.object, doubts, "LEAST_TRIALS", math.inf),
    "noise": partial(patch.object, turns, "NOISY", math.inf),
    "stalls": partial(patch.object, turns, "LEAST_TRIALS", math.inf),
    "harmonics": partial(patch.object, stretchings, "harmonic", lambda manifold: None),
    "blends": partial(patch.object, stretchings, "blend", lambda manifold: None),
    "projections": partial(patch.object, projections, "LEAST_TRIALS", math.inf),
    "reference": partial(patch.object, gain, "REFERENCE_MARGIN", 0.02),
}
