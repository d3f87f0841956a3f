"""What the package raises and warns."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from ax.exceptions.core import UserInputError


class ManifoldInputError(UserInputError, ValueError):
    """A config, value, option or file is wrong. Nothing was changed."""


class ManifoldWarning(RuntimeWarning):
    """The run goes on, but not quite as asked."""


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
