"""A progress bar on standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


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
