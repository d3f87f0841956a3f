"""What the package raises and warns."""

from __future__ import annotations

import importlib
from types import ModuleType

from ax.exceptions.core import UserInputError


class ManifoldInputError(UserInputError, ValueError):
    """A config, value, option or file is wrong. Nothing was changed."""


class ManifoldWarning(RuntimeWarning):
    """The run goes on, but not quite as asked."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package '{module}', from ax_manifold's '{extra}' extra. In a clone "
            f'of ax_manifold, run: pip install ".[{extra}]"'
        ) from error
