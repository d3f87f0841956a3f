"""What loading says about faults that an earlier release may have stored."""

from __future__ import annotations

import math
from typing import Any

from ax.core import Experiment

from ax_manifold.errors import warn


def warn_of_rewritten_ranges(experiment: Experiment) -> None:
    """Warn of a log range that release 0.1.0 replaced by its logarithms.

    That shows where a run holds the range as it was, or a trial lies in the range as it was.
    """
    if not experiment.search_space.is_hierarchical:
        return
    runs = [run for trial in experiment.trials.values() for run in trial.generator_runs]
    copies = [run.search_space.parameters for run in runs if run.search_space is not None]
    for name, p in experiment.search_space.range_parameters.items():
        if (
            p.log_scale
            or p.logit_scale
            or p.python_type is not float
            or max(-p.lower, p.upper) > 300
        ):
            continue
        values: list[Any] = [arm.parameters.get(name) for arm in experiment.arms_by_name.values()]
        outside = [v for v in values if v is not None and not p.lower <= v <= p.upper]
        low, high = 10**p.lower, 10**p.upper
        earlier = [each[name] for each in copies if getattr(each.get(name), "log_scale", False)]
        if any(math.isclose(getattr(each, "lower", 0), low) for each in earlier) or (
            outside and all(low * 0.999 <= value <= high * 1.001 for value in outside)
        ):
            warn(
                f"Parameter {name!r} spans [{p.lower:g}, {p.upper:g}], which look like the "
                f"logarithms of a log range [{low:g}, {high:g}]. An earlier ax_manifold rewrote "
                "such ranges beside dependent parameters. If so, configure a new experiment, and "
                "attach the trials with the values that were really run."
            )
