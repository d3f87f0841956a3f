"""A snapshot's results, which Ax writes and reads as one pandas frame for each trial.

That takes ten times as long as all the rest. Here one frame serves all, and the file stays Ax's.
"""

from __future__ import annotations

import json
from typing import Any

from ax.core import Data


def _entry(columns: dict[str, list[Any]]) -> dict[str, Any]:
    table = {name: dict(enumerate(values)) for name, values in columns.items()}
    frame = {"__type": "DataFrame", "value": json.dumps(table, separators=(",", ":"))}
    return {"__type": "OrderedDict", "value": [[0, {"df": frame, "__type": "Data"}]]}


def by_trial(data: Data) -> dict[int, Any]:
    """What Ax's encoder gives as `data_by_trial`."""
    if data.empty:
        return {}
    table = {name: list(rows.values()) for name, rows in json.loads(data.full_df.to_json()).items()}
    rows: dict[int, list[int]] = {}
    for row, index in enumerate(table["trial_index"]):
        rows.setdefault(index, []).append(row)
    return {
        index: _entry({name: [values[row] for row in own] for name, values in table.items()})
        for index, own in rows.items()
    }


def merged(data_by_trial: dict[str, Any]) -> dict[str, Any]:
    """The same results under the first trial's key, where each trial has one frame like it."""
    tables = []
    for entry in data_by_trial.values():
        versions = entry.get("value", ())
        if len(versions) != 1 or versions[0][1].keys() != {"df", "__type"}:
            return data_by_trial
        tables.append(json.loads(versions[0][1]["df"]["value"]))
        if versions[0][1]["__type"] != "Data" or tables[-1].keys() != tables[0].keys():
            return data_by_trial
    if not tables:
        return data_by_trial
    columns = {name: [v for table in tables for v in table[name].values()] for name in tables[0]}
    return {next(iter(data_by_trial)): _entry(columns)}
