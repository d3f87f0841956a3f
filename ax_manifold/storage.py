"""Snapshots that survive a crash and run no code, databases, and outcomes of any size."""

from __future__ import annotations

import json
import math
import os
import shutil
import uuid
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ax.api.configs import StorageConfig
from ax.core import Data, Experiment
from ax.core.base_trial import BaseTrial

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, import_extra
from ax_manifold.expressions import refuse_code
from ax_manifold.record import KEY

DEFAULT_DATABASE = "ax_manifold.db"


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file in one step, so that a kill or an error leaves the earlier one whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_snapshot(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a JSON snapshot, checked to hold nothing that Ax would execute."""
    snapshot = json.loads(Path(path).read_bytes(), object_hook=refuse_code)
    if not isinstance(snapshot, dict) or not isinstance(snapshot.get("experiment"), dict):
        raise ValueError("it holds no experiment")
    _undo_formatting(snapshot)
    return snapshot


def _undo_formatting(snapshot: dict[str, Any]) -> None:
    """JSON tools sort keys and write 1.0 as 1. Ax depends on the order, and on the type."""
    experiment = snapshot["experiment"]
    experiment["trials"] = dict(sorted(experiment["trials"].items(), key=lambda item: int(item[0])))
    floats = {
        parameter["name"]: parameter["parameter_type"]["name"] == "FLOAT"
        for parameter in experiment["search_space"]["parameters"]
    }
    waiting: list[Any] = [snapshot]
    while waiting:
        entry = waiting.pop()
        if isinstance(entry, dict) and entry.get("__type") == "Arm":
            values = entry["parameters"]
            entry["parameters"] = {
                name: float(values[name])
                if is_float and type(values[name]) is int
                else values[name]
                for name, is_float in floats.items()
                if name in values
            } | {name: value for name, value in values.items() if name not in floats}
        else:
            parts = entry.values() if isinstance(entry, dict) else entry
            waiting += [part for part in parts if isinstance(part, dict | list)]


def warn_of_rewritten_ranges(experiment: Experiment) -> None:
    """Beside dependent parameters, format 1's code replaced a log range by its logarithms.

    That shows where a run holds the range as it was, or a trial lies in the range as it was.
    """
    if not experiment.search_space.is_hierarchical:
        return
    runs = [run for trial in experiment.trials.values() for run in trial.generator_runs]
    copies = [run.search_space.parameters for run in runs if run.search_space is not None]
    for name, p in experiment.search_space.range_parameters.items():
        if (
            p.log_scale
            or p.logit_scale
            or p.python_type is not float
            or max(-p.lower, p.upper) > 300
        ):
            continue
        values: list[Any] = [arm.parameters.get(name) for arm in experiment.arms_by_name.values()]
        outside = [v for v in values if v is not None and not p.lower <= v <= p.upper]
        low, high = 10**p.lower, 10**p.upper
        earlier = [each[name] for each in copies if getattr(each.get(name), "log_scale", False)]
        if any(math.isclose(getattr(each, "lower", 0), low) for each in earlier) or (
            outside and all(low * 0.999 <= value <= high * 1.001 for value in outside)
        ):
            warnings.warn(
                f"Parameter {name!r} spans [{p.lower:g}, {p.upper:g}], which look like the "
                f"logarithms of a log range [{low:g}, {high:g}]. An earlier ax_manifold rewrote "
                "such ranges beside dependent parameters. If so, configure a new experiment, and "
                "attach the trials with the values that were really run.",
                ManifoldWarning,
                stacklevel=3,
            )


def keep_small_outcomes(trial: BaseTrial, experiment: Experiment) -> bool:
    """Copy outcomes too small for Ax's ten decimals into the trial. Returns whether any are."""
    rows: list[list[Any]] = [
        [row.metric_name, _or_none(row.step), _or_none(row.mean), _or_none(row.se)]
        for row in experiment.data._data_rows
        if row.trial_index == trial.index
    ]
    small = [row for row in rows if any(value and abs(value) < 1e-3 for value in row[2:])]
    earlier = trial._properties.pop(KEY, None)
    if small:
        trial._properties[KEY] = small
    return bool(small or earlier)


def _or_none(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else value


def restore_small_outcomes(experiment: Experiment) -> None:
    """Undo the rounding of the outcomes that `keep_small_outcomes` copied."""
    exact = {
        (index, metric, step): (mean, sem)
        for index, trial in experiment.trials.items()
        for metric, step, mean, sem in trial._properties.get(KEY, ())
    }
    rows = experiment.data._data_rows
    for row in rows:
        mean, sem = exact.get((row.trial_index, row.metric_name, _or_none(row.step)), (None, None))
        if (
            mean is not None
            and row.mean is not None
            and abs(row.mean - mean) <= 1e-9 * (1 + abs(mean))
        ):
            row.mean, row.se = mean, math.nan if sem is None else sem
    if exact:
        restored = Data(data_rows=rows)
        restored._db_id = experiment.data.db_id
        experiment.data = restored


def prepare_database(config: StorageConfig) -> StorageConfig:
    """Connect to the configured database, SQLite by default, and create Ax's tables in it."""
    import_extra("sqlalchemy", "sql")
    import_extra("tabulate", "sql")
    if config.url is None and config.creator is None:
        config = replace(config, url=f"sqlite:///{Path(DEFAULT_DATABASE).resolve()}")
    select_database(config)
    if config.creator is None:
        _create_tables()
    return config


def _create_tables() -> None:
    """Create those of Ax's tables that are missing, with column types that lose nothing.

    As Ax declares them, servers refuse some text columns, cut others at 4,096 characters, and
    keep bounds in single precision.
    """
    import sqlalchemy as sql
    from ax.storage.sqa_store.db import get_engine
    from ax.storage.sqa_store.sqa_classes import Base
    from sqlalchemy.dialects.mysql import LONGTEXT

    tables = sql.MetaData()
    for table in Base.metadata.tables.values():
        for column in table.to_metadata(tables).columns:
            kind = getattr(column.type, "impl_instance", column.type)
            if isinstance(kind, sql.Float):
                column.type = sql.Double()
            elif isinstance(kind, sql.String) and not (column.index or column.unique):
                column.type = sql.Text().with_variant(LONGTEXT(), "mysql", "mariadb")
    tables.create_all(get_engine())


def select_database(config: StorageConfig) -> None:
    """Ax keeps one connection for the process and ignores any later URL, so switch it by force."""
    from ax.storage.sqa_store.db import get_engine, init_engine_and_session_factory
    from sqlalchemy import make_url

    init_engine_and_session_factory(url=config.url, creator=config.creator)
    if config.url is not None and get_engine().url != make_url(config.url):
        init_engine_and_session_factory(url=config.url, force_init=True)


def check_new_name(name: str | None, db_settings: Any) -> None:
    """Refuse a name under which a database cannot hold a new experiment."""
    from ax.storage.sqa_store.load import _get_experiment_id

    if not name:
        raise ManifoldInputError("An experiment in a database needs a name. Pass name=...")
    if _get_experiment_id(name, db_settings.decoder.config) is not None:
        raise ManifoldInputError(
            f"The database already holds an experiment named {name!r}. Resume it with "
            "ManifoldClient.load_from_database, or choose another name."
        )
