"""A progress bar on standard error."""

from __future__ import annotations

import logging
import sys
import time
from typing import Self


class ProgressBar:
    """Redraws one line on a terminal, and prints a line at each tenth elsewhere.

    While it is open, the client's line for each trial is held back, since it would break the bar.
    """

    def __init__(self, total: int, label: str = "Trials") -> None:
        self.total, self.label, self.done, self.start = total, label, 0, time.monotonic()
        self.redraws = sys.stderr.isatty()

    @staticmethod
    def _important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    def __enter__(self) -> Self:
        logging.getLogger("ax.api.client").addFilter(self._important)
        return self

    def __exit__(self, *details: object) -> None:
        logging.getLogger("ax.api.client").removeFilter(self._important)
        if self.redraws and self.done:
            print(file=sys.stderr)

    def advance(self, note: str = "") -> None:
        self.done += 1
        filled = 20 * self.done // self.total
        line = f"{self.label} [{'#' * filled:.<20}] {self.done}/{self.total}"
        line += f" {time.monotonic() - self.start:.0f} s {note}"
        if self.redraws:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        elif 10 * self.done // self.total > 10 * (self.done - 1) // self.total:
            print(line, file=sys.stderr, flush=True)
