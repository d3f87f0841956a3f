"""An experiment's rows in Ax's tables, written and read many at a time.

Ax's savers pass each trial's results through pandas several times, and decode all that they wrote
only to learn its ids. These functions leave the same rows, in time linear in their number.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sql
from ax.core import Data, Experiment, Trial
from ax.core.base_trial import BaseTrial
from ax.storage.json_store.decoder import data_from_json
from ax.storage.sqa_store import load, save
from ax.storage.sqa_store.decoder import Decoder
from ax.storage.sqa_store.encoder import Encoder
from ax.storage.sqa_store.sqa_config import SQAConfig
from sqlalchemy.orm import ORMExecuteState, Session, with_loader_criteria
from sqlalchemy.orm.attributes import set_committed_value

from ax_manifold.bridge import internals
from ax_manifold.errors import storable_text
from ax_manifold.storage import results


class _SetupEncoder(Encoder):
    """Encodes an experiment so that merging it leaves its stored trials and results alone."""

    def experiment_to_sqa(self, experiment: Experiment) -> Any:
        row = super().experiment_to_sqa(experiment)
        del row.trials, row.data
        return row

    def trial_to_sqa(self, *args: Any, **kwargs: Any) -> Any:
        return self.config.class_to_sqa_class[Trial]()


class _SetupDecoder(Decoder):
    """Decodes an experiment without its trials and results."""

    def experiment_from_sqa(self, experiment_sqa: Any, *args: Any, **kwargs: Any) -> Experiment:
        set_committed_value(experiment_sqa, "trials", [])
        set_committed_value(experiment_sqa, "data", [])
        return super().experiment_from_sqa(experiment_sqa, *args, **kwargs)


def save_setup(experiment: Experiment, config: SQAConfig) -> None:
    """Store an experiment's parameters, metrics, runner and properties, and note their rows."""
    twin = copy.copy(experiment)  # which shares all of those
    twin.data = Data()
    save.save_experiment(twin, config, _SetupEncoder, _SetupDecoder)


def save_trials(
    session: Session, experiment: Experiment, trials: Sequence[BaseTrial], config: SQAConfig
) -> None:
    """Store some trials of a stored experiment, and replace their results."""
    encoder, classes = Encoder(config), config.class_to_sqa_class
    trial_table: Any = classes[Trial]
    data_table: Any = classes[Data]
    # Merging finds the stored rows in the session, and so needs no query for each.
    ids = [trial.db_id for trial in trials if trial.db_id is not None]
    stored = session.scalars(sql.select(trial_table).where(_among(trial_table.id, ids)))
    _held = stored.unique().all()
    rows: list[Any] = [encoder.trial_to_sqa(trial) for trial in trials]
    for row in rows:
        row.experiment_id = experiment.db_id
        row.failed_reason = row.failed_reason and storable_text(row.failed_reason)
    # Merging copies a row, which takes as long as all the rest.
    with session.no_autoflush:
        rows = [row if _is_new(row) else session.merge(row) for row in rows]
    session.add_all(rows)

    indices = {trial.index for trial in trials}
    is_replaced = _among(data_table.trial_index, indices)
    session.execute(
        sql.delete(data_table).where(data_table.experiment_id == experiment.db_id, is_replaced)
    )
    data = Data(row for row in internals.rows_of(experiment.data) if row.trial_index in indices)
    session.add_all(
        data_table(
            experiment_id=experiment.db_id,
            trial_index=index,
            time_created=0,
            data_json=frame,
            structure_metadata_json=json.dumps({"df": {"__type": "DataFrame", "value": frame}}),
        )
        for index, frame in results.frames_by_trial(data).items()
    )
    session.commit()
    for trial, row in zip(trials, rows, strict=True):
        trial.db_id = row.id
        for run, run_row in zip(trial.generator_runs, row.generator_runs, strict=True):
            run.db_id = run_row.id
    session.close()


def _is_new(row: Any) -> bool:
    """Whether neither a row nor any of its children has been stored."""
    state = sql.inspect(row)
    children = (child for child, *_ in state.mapper.cascade_iterator("merge", state))
    return row.id is None and all(child.id is None for child in children)


def _among(column: Any, values: Collection[int]) -> Any:
    """`column IN (...)`, with the numbers in the text, since SQLite binds only 32,766."""
    return column.in_(sql.bindparam(None, list(values), expanding=True, literal_execute=True))


def load_experiment(session: Session, name: str, config: SQAConfig) -> Experiment:
    """Ax's `load_experiment`, with the results of all trials decoded as one frame."""
    experiment_table: Any = config.class_to_sqa_class[Experiment]
    data_table: Any = config.class_to_sqa_class[Data]
    own = session.scalar(sql.select(experiment_table.id).where(experiment_table.name == name))
    query = sql.select(data_table.trial_index, data_table.time_created, data_table.data_json)
    versions: dict[int | None, dict[int, str]] = {}
    for index, time, frame in session.execute(
        query.where(data_table.experiment_id == own).order_by(data_table.trial_index)
    ):
        versions.setdefault(index, {})[time] = frame

    def hide_results(state: ORMExecuteState) -> None:
        others = with_loader_criteria(data_table, data_table.experiment_id != own)
        state.statement = state.statement.options(others)

    sql.event.listen(session, "do_orm_execute", hide_results)
    experiment = load.load_experiment(name, config)
    entries = {str(n): results.entry_of(frames) for n, frames in enumerate(versions.values())}
    experiment.data = data_from_json(results.merged(entries))
    return experiment
