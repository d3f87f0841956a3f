"""A progress bar on standard error."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 3.0  # seconds


@contextmanager
def progress_bar(total: int, label: str = "Trials", delay: float = 0.0) -> Iterator[tqdm]:
    """A bar that appears after `delay` seconds. In a log file it adds a line every ten seconds.

    While it is open, the client's line for each trial is held back, since it would break the bar.
    """

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger = logging.getLogger("ax.api.client")
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    logger.addFilter(important)
    try:
        with tqdm(total=total, desc=label, delay=delay, mininterval=0.1 if live else 10) as bar:
            yield bar
    finally:
        logger.removeFilter(important)


def counted(items: Collection[T], label: str) -> Iterator[T]:
    """The items, with a bar once they have taken a few seconds."""
    start, waiting = time.monotonic(), iter(items)
    for done, item in enumerate(waiting, 1):
        yield item
        if time.monotonic() - start > PATIENCE and done < len(items):
            with progress_bar(len(items), label) as bar:
                bar.update(done)
                for item in waiting:
                    yield item
                    bar.update()
