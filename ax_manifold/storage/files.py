"""Writing files so that nothing is lost."""

from __future__ import annotations

import itertools
import os
import shutil
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ax_manifold.errors import ManifoldInputError


def checked_path(path: Any, kind: str, example: str, suffixes: Collection[str] = ()) -> Path:
    """The path of a file to write, which must lie in a folder and have one of any `suffixes`."""
    if not isinstance(path, str | os.PathLike):
        raise ManifoldInputError(f"path must be a file name, not {path!r:.80}.")
    target = Path(os.path.expanduser(path))
    has_suffix = not suffixes or target.suffix.lower() in suffixes
    if not has_suffix or target.is_dir() or not target.parent.is_dir():
        name = f"an {' or '.join(suffixes)} file" if suffixes else "a file"
        raise ManifoldInputError(
            f"The {kind} cannot be written to {str(path)!r}. Name {name} in a folder that exists, "
            f"such as {example!r}."
        )
    return target


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace a file in one step, so that a kill or an error leaves the earlier one whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def keep_copy(path: Path) -> Path:
    """Copy `a.json` to the first free name of `a (kept 1).json`, `a (kept 2).json` and so on."""
    names = (path.with_stem(f"{path.stem} (kept {number})") for number in itertools.count(1))
    return Path(shutil.copy2(path, next(name for name in names if not name.exists())))
