"""Stored results, which Ax writes and reads as one pandas frame for each trial.

That takes ten times as long as all the rest. Here one frame serves all, and the format stays Ax's.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from ax.core import Data


def _frame(columns: dict[str, list[Any]]) -> str:
    table = {name: dict(enumerate(values)) for name, values in columns.items()}
    return json.dumps(table, separators=(",", ":"))


def entry_of(frames: Mapping[int, str]) -> dict[str, Any]:
    """A trial's entry in a snapshot's `data_by_trial`, from its frames by their timestamps."""
    versions = [
        [time, {"df": {"__type": "DataFrame", "value": frame}, "__type": "Data"}]
        for time, frame in frames.items()
    ]
    return {"__type": "OrderedDict", "value": versions}


def frames_by_trial(data: Data) -> dict[int, str]:
    """Each trial's results as `DataFrame.to_json` writes them."""
    if data.empty:
        return {}
    table = {name: list(rows.values()) for name, rows in json.loads(data.full_df.to_json()).items()}
    rows: dict[int, list[int]] = {}
    for row, index in enumerate(table["trial_index"]):
        rows.setdefault(index, []).append(row)
    return {
        index: _frame({name: [values[row] for row in own] for name, values in table.items()})
        for index, own in rows.items()
    }


def by_trial(data: Data) -> dict[int, Any]:
    """What Ax's encoder gives as `data_by_trial`."""
    return {index: entry_of({0: frame}) for index, frame in frames_by_trial(data).items()}


def merged(data_by_trial: dict[str, Any]) -> dict[str, Any]:
    """`data_by_trial` with all frames that have the same columns joined into one.

    A trial with several frames, as older versions of Ax wrote them, is left for Ax to combine.
    """
    entries, groups = {}, dict[tuple[str, ...], tuple[str, dict[str, list[Any]]]]()
    for key, entry in data_by_trial.items():
        versions = entry.get("value", ())
        data = versions[0][1] if len(versions) == 1 else {}
        if data.keys() != {"df", "__type"} or data["__type"] != "Data":
            entries[key] = entry
            continue
        table = json.loads(data["df"]["value"])
        if any(table.values()):
            _, columns = groups.setdefault(tuple(table), (key, {name: [] for name in table}))
            for name, values in table.items():
                columns[name] += values.values()
    return entries | {key: entry_of({0: _frame(columns)}) for key, columns in groups.values()}
