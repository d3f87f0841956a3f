"""Keeping SciPy's linear algebra on one thread while a model is fitted or searched."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_USERS: list[Any] = []  # the first holds the limit, which the last to leave lifts


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread in a block, since on small matrices threads mostly wait."""
    with _LOCK:
        _USERS.append(None if _USERS else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if (limit := _USERS.pop()) is not None:
                limit.restore_original_limits()
