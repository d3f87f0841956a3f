"""Reading and writing one experiment in one database, all or nothing."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import sqlalchemy as sql
from ax.api.configs import StorageConfig
from ax.core import Data, Experiment, Metric, Trial
from ax.core.base_trial import BaseTrial
from ax.core.map_metric import MapMetric
from ax.exceptions.core import ObjectNotFoundError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.metric_registry import CORE_METRIC_REGISTRY
from ax.storage.sqa_store import load, save
from ax.storage.sqa_store.sqa_config import SQAConfig
from sqlalchemy.orm.attributes import set_committed_value

from ax_manifold.bridge import internals
from ax_manifold.bridge.goals import as_stored
from ax_manifold.bridge.keys import REVISION
from ax_manifold.bridge.reserved_names import check_for_database
from ax_manifold.errors import ManifoldInputError
from ax_manifold.storage import engines, rows, sessions
from ax_manifold.storage.guard import refuse_code_in_row
from ax_manifold.storage.outcomes import keep_small_outcomes


class Stamp(NamedTuple):
    """A summary of a stored experiment that changes with every write to it.

    Our writers draw a new revision. The other fields also give away most writes of stock clients.
    """

    id: int
    revision: str | None
    trials: int
    statuses: int | None
    data_length: int | None


class Database:
    """Where a client stores its experiment. It holds no connection, so it can be pickled."""

    def __init__(self, config: StorageConfig, asked: bool = False) -> None:
        """Create any missing tables. With `asked`, point Ax's stock clients at them too."""
        self.bundle = config.registry_bundle
        self.creator = config.creator if config.url is None else None  # as in Ax
        self.url = engines.url_for(self.creator) if self.creator else engines.resolved(config.url)
        # Those who bring a creator for MySQL, as Ax intends it, keep their own tables.
        if self.creator is None or self.url.get_backend_name() != "mysql":
            engines.create_tables(engines.engine_for(self.url, self.creator))
        sessions.point_stock_clients_at(self.url, self.creator, asked)

    @contextmanager
    def transaction(self, reconnect: bool = False) -> Iterator[Transaction]:
        engine = engines.engine_for(self.url, self.creator)
        with engines.transaction(engine, reconnect) as connection:
            yield Transaction(connection, self._config())

    def _config(self) -> SQAConfig:
        if self.bundle is None:
            return SQAConfig()
        # A bundle lacks even the classes of the metrics that a client makes by itself.
        config = self.bundle.sqa_config
        own = {kind: CORE_METRIC_REGISTRY[kind] for kind in (Metric, MapMetric)}
        free = {kind: n for kind, n in own.items() if n not in config.metric_registry.values()}
        return replace(config, metric_registry=free | config.metric_registry)


class Transaction:
    """Ax's own savers and loaders, inside one transaction. Call `lock` before any of them."""

    def __init__(self, connection: sql.Connection, config: SQAConfig) -> None:
        self.connection, self.config = connection, config

    def lock(self, name: str) -> None:
        engines.lock(self.connection, name)

    def stamp(self, name: str) -> Stamp | None:
        """The stamp of the experiment of this name, if there is one."""
        classes: Any = self.config.class_to_sqa_class
        experiment, trial, data = classes[Experiment], classes[Trial], classes[Data]

        def over(table: Any, total: Any) -> Any:
            return sql.select(total).where(table.experiment_id == experiment.id).scalar_subquery()

        query = sql.select(
            experiment.id,
            experiment.properties,
            over(trial, sql.func.count(trial.id)),
            over(trial, sql.func.sum(sql.type_coerce(trial.status, sql.Integer))),
            over(data, sql.func.sum(sql.func.length(data.data_json))),
        ).where(experiment.name == name)
        with sessions.routed_to(self.connection) as session:
            row = session.execute(query).one_or_none()
        return None if row is None else Stamp(row[0], (row[1] or {}).get(REVISION), *row[2:])

    def load(self, name: str) -> tuple[Experiment, GenerationStrategy | None]:
        """The experiment and its strategy. Each row is checked before Ax decodes it."""
        with sessions.routed_to(self.connection) as session:
            sql.event.listen(session, "loaded_as_persistent", refuse_code_in_row)
            sql.event.listen(session, "loaded_as_persistent", _restore_dependents)
            experiment = rows.load_experiment(session, name, self.config)
            # A server returns rows in any order, and Ax relies on that of the trials.
            trials = experiment.trials
            for index in sorted(trials):
                trials[index] = trials.pop(index)
            try:
                return experiment, load.load_generation_strategy_by_experiment_name(
                    name, self.config, experiment
                )
            except ObjectNotFoundError:
                return experiment, None

    def admit(self, experiment: Experiment) -> None:
        """Lock an experiment that is new to a client. Refuse one that would change or do harm."""
        if not experiment.has_name or not experiment.name:
            raise ManifoldInputError("An experiment in a database needs a name. Pass name=...")
        if experiment.optimization_config is not None:
            check_for_database(experiment.optimization_config)
        self.lock(experiment.name)
        stamp = self.stamp(experiment.name)
        if stamp is None and experiment.db_id is not None:
            raise ManifoldInputError(
                f"The experiment {experiment.name!r} belongs to another database. Move it with "
                "save_to_json_file, and load_from_json_file with a storage_config."
            )
        stored = sum(trial.db_id is not None for trial in experiment.trials.values())
        own = experiment.db_id, internals.properties(experiment).get(REVISION), stored
        if stamp is not None and own != (stamp.id, stamp.revision, stamp.trials):
            raise ManifoldInputError(
                f"The database already holds an experiment named {experiment.name!r}. Resume it "
                "with ManifoldClient.load_from_database, or choose another name."
            )

    def write(
        self,
        experiment: Experiment,
        trials: Sequence[BaseTrial],
        strategy: GenerationStrategy | None,
        whole: bool,
    ) -> None:
        """Store some trials, any strategy and a new revision. With `whole`, all the rest too."""
        whole = whole or experiment.db_id is None
        trials = list(experiment.trials.values()) if whole else trials
        keep_small_outcomes(experiment, trials)
        internals.properties(experiment)[REVISION] = uuid.uuid4().hex
        with sessions.routed_to(self.connection) as session, as_stored(experiment):
            if whole:
                rows.save_setup(experiment, self.config)
            else:
                save.update_properties_on_experiment(experiment, self.config)
            if experiment.db_id is None and (stamp := self.stamp(experiment.name)):
                experiment.db_id = stamp.id
            if strategy is not None:
                save.save_generation_strategy(strategy, self.config)
            if trials:
                rows.save_trials(session, experiment, trials, self.config)


def _restore_dependents(_session: Any, row: Any) -> None:
    """Give a choice's `dependents` their keys back, or Ax cannot load the experiment.

    The column is JSON, which turns keys that are numbers or booleans into text.
    """
    dependents = vars(row).get("dependents")
    if dependents and row.parameter_type.name != "STRING":
        restored = {json.loads(key): names for key, names in dependents.items()}
        set_committed_value(row, "dependents", restored)
