"""What the package raises and warns."""

from __future__ import annotations

import importlib
import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from ax.exceptions.core import UserInputError

logger = logging.getLogger("ax.api.client")  # the one that users of Ax already listen to
_PASSED_OVER = ("ax_manifold.", "contextlib", "functools")


class ManifoldInputError(UserInputError, ValueError):
    """A config, value, option or file is wrong. Nothing was changed."""


class ManifoldWarning(RuntimeWarning):
    """The run goes on, but not quite as asked."""


def warn(*messages: str) -> None:
    """Give each message that is not empty as a `ManifoldWarning`, at the user's own line."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    for message in filter(None, messages):
        warnings.warn(message, ManifoldWarning, stacklevel=level)


@contextmanager
def refusing(subject: str = "") -> Iterator[None]:
    """Turn the `ValueError` of a check into a `ManifoldInputError` about `subject`."""
    try:
        yield
    except ManifoldInputError:
        raise
    except ValueError as error:
        raise ManifoldInputError(f"{subject}: {error}." if subject else f"{error}.") from None


def listed(items: Sequence[Any], most: int = 12, width: int = 60) -> str:
    """A list that stays short enough for a message."""
    shown = ", ".join(f"{item!r:.{width}}" for item in items[:most])
    return f"[{shown}]" + (f" and {len(items) - most} more" if len(items) > most else "")


def storable_text(text: str) -> str:
    """Text with its NULs and lone surrogates written as escapes, since databases refuse those."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def loosely(name: str) -> str:
    """A name without the differences that people overlook: case, spaces and underscores."""
    return re.sub(r"[\s_]+", "_", name.strip().casefold())


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package '{module}', from ax_manifold's '{extra}' extra. In a clone "
            f'of ax_manifold, run: pip install ".[{extra}]"'
        ) from error
