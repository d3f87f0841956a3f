"""A progress bar on standard error."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 3.0  # seconds


def _is_live() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextmanager
def progress_bar(total: int, label: str = "Trials", delay: float = 0.0) -> Iterator[tqdm]:
    """A bar that appears after `delay` seconds. In a log file it adds a line every ten seconds.

    While it is open, the client's line for each trial is held back, since it would break the bar.
    """

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger = logging.getLogger("ax.api.client")
    logger.addFilter(important)
    try:
        with tqdm(
            total=total, desc=label, delay=delay, mininterval=0.1 if _is_live() else 10
        ) as bar:
            yield bar
    finally:
        logger.removeFilter(important)


@contextmanager
def shown_if_slow(label: str, total: int | None = None) -> Iterator[list[int]]:
    """Once the block has taken a few seconds, show its time, and the count that it keeps up."""
    done, over, start = [0], threading.Event(), time.time()

    def show() -> None:
        if over.wait(PATIENCE):
            return
        layout = None if total and total > 1 else "{desc}: {elapsed}"
        with tqdm(total=total, desc=label, leave=False, bar_format=layout) as bar:
            bar.start_t = start
            while not over.wait(0.5 if _is_live() else 10):
                bar.n = done[0]
                bar.refresh()

    watcher = threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        yield done
    finally:
        over.set()
        watcher.join()


def counted(items: Collection[T], label: str) -> Iterator[T]:
    """The items, with a bar once they have taken a few seconds."""
    with shown_if_slow(label, len(items)) as done:
        for item in items:
            yield item
            done[0] += 1
