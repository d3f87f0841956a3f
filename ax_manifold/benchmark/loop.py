"""The loop of asking and telling, which drives every contender."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from ax_manifold.benchmark.problems import Point

Outcomes = Mapping[str, Any] | None  # a result for each metric, or None if the trial failed


class Contender(Protocol):
    """An optimiser that suggests points and is told their outcomes."""

    def ask(self, count: int) -> list[Point]:
        """The next `count` points. An optimiser with a population returns all of that instead."""

    def tell(self, outcomes: Outcomes) -> None:
        """Take the outcomes of the earliest point that has none yet."""


class Trial(NamedTuple):
    """A point that was run, with the CPU seconds that the contender took to ask and to be told."""

    point: Point
    asking: float
    telling: float = 0.0


def ask_and_tell(
    contender: Contender, observe: Callable[[Point], Outcomes], budget: int, batch_size: int = 1
) -> Iterator[Trial]:
    """Run `budget` trials, and yield each once the contender has been told its outcomes."""
    while budget > 0:
        start = time.process_time()
        points = contender.ask(min(batch_size, budget))
        asking = (time.process_time() - start) / len(points)
        for point in points[:budget]:
            outcomes = observe(point)
            start = time.process_time()
            contender.tell(outcomes)
            yield Trial(point, asking, time.process_time() - start)
        budget -= len(points)
