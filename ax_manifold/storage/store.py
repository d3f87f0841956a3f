"""Making each call on a study safe beside other threads and processes."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ax.api.configs import StorageConfig
from ax.core import Experiment
from ax.exceptions.core import ObjectNotFoundError
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.bridge.experiments import set_experiment, set_strategy
from ax_manifold.bridge.study import Study, Unsaved
from ax_manifold.errors import ManifoldInputError, warn
from ax_manifold.progress import shown_if_slow
from ax_manifold.storage import databases, snapshots
from ax_manifold.storage.migrations import warn_of_rewritten_ranges
from ax_manifold.storage.outcomes import restore_small_outcomes
from ax_manifold.storage.overwrites import Provenance, records_of, save_snapshot

if TYPE_CHECKING:
    from ax_manifold.storage.transactions import Stamp, Transaction


class Store:
    """The lock on a study and, with a `config`, its place in a database.

    Attributes:
        provenance: The earlier states of the experiment, over which a snapshot may be saved.
    """

    def __init__(self, study: Study, config: StorageConfig | None) -> None:
        self.study, self.config = study, config and databases.with_default(config)
        self.provenance = Provenance()
        self._database = None if self.config is None else databases.open_database(self.config)
        self._lock, self._is_changing = threading.RLock(), False
        self._stamp: Stamp | None = None  # of the stored state that memory equals, if it does

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _is_changing=False)

    def adopt(self, experiment: Experiment, strategy: GenerationStrategy | None = None) -> None:
        """Give the study an experiment that may have been stored, and any strategy of it."""
        restore_small_outcomes(experiment)
        warn_of_rewritten_ranges(experiment)
        set_experiment(self.study, experiment)
        if strategy is not None:
            set_strategy(self.study, strategy)

    def load(self, name: str) -> None:
        """Give the study the database's experiment of this name."""
        assert self._database is not None
        with self._database.transaction() as transaction:
            self._catch_up(transaction, name)
        self.provenance.trials = records_of(self.study.experiment)

    def load_snapshot(self, path: str | os.PathLike[str]) -> None:
        """Give the study the experiment in a JSON file."""
        with snapshots.reporting_damage(path), shown_if_slow("Loading"):
            content = Path(path).read_bytes()
            stored = snapshots.decode(snapshots.parse_snapshot(content), self.config)
        with self.changing(), snapshots.reporting_damage(path):
            self.adopt(*stored)
        self.provenance.add(content)

    def save_snapshot(self, path: str | os.PathLike[str]) -> None:
        """Write the study to a JSON file."""
        with self.reading() as study:
            content = snapshots.encode(study.experiment, study.strategy, self.config)
            save_snapshot(path, content, study.experiment, self.provenance, self.config)

    @contextmanager
    def reading(self) -> Iterator[Study]:
        """The latest state of the study, while no other thread uses it."""
        with self._lock:
            if self._database and self.study.maybe_experiment and not self._is_changing:
                self._refresh()
            yield self.study

    @contextmanager
    def changing(self) -> Iterator[Study]:
        """The latest state of the study, to change. All changes are stored, or none.

        A block inside another is part of the outer one.
        """
        study = self.study
        with self._lock:
            if self._database is None or self._is_changing:
                yield study
                return
            self._is_changing, before, stamp = True, None, self._stamp
            try:
                with self._database.transaction(reconnect=True) as transaction:
                    if study.maybe_experiment is not None:
                        self._catch_up(transaction, study.experiment.name)
                    before = study.maybe_experiment, study.strategy, study.space, study.seed
                    stamp, self._stamp = self._stamp, None
                    yield study
                    if study.unsaved:
                        stamp = self._write(transaction, before[0])
                self._stamp = stamp
            except BaseException as error:
                self._recover(error, before, stamp)
                raise
            finally:
                self._is_changing, study.unsaved = False, Unsaved()

    def _write(self, transaction: Transaction, earlier: Experiment | None) -> Stamp | None:
        experiment, unsaved = self.study.experiment, self.study.unsaved
        if experiment is not earlier:
            transaction.admit(experiment)
        trials = [experiment.trials[index] for index in sorted(unsaved.trials)]
        strategy = self.study.strategy if unsaved.strategy else None
        transaction.write(experiment, trials, strategy, unsaved.experiment)
        return transaction.stamp(experiment.name)

    def _recover(self, error: BaseException, before: Any, stamp: Stamp | None) -> None:
        """Restore the study after a failed call, or else have the next call load what is stored."""
        study = self.study
        if type(error).__module__.startswith("sqlalchemy"):
            error.add_note("This call was not stored. Repeat it once the database works again.")
        if before is not None and study.maybe_experiment is not before[0]:
            experiment, strategy, study.space, study.seed = before
            study.hold(experiment, strategy)
            self._stamp = stamp
        elif before is not None and isinstance(error, ManifoldInputError) and not study.unsaved:
            self._stamp = stamp

    def _refresh(self) -> None:
        """Load the experiment again if another writer has changed it, or else take no lock."""
        from sqlalchemy.exc import SQLAlchemyError

        assert self._database is not None
        name = self.study.experiment.name
        try:
            with self._database.transaction() as transaction:
                if self._stamp is None or transaction.stamp(name) != self._stamp:
                    self._catch_up(transaction, name)
        except (SQLAlchemyError, ObjectNotFoundError) as error:
            # What is in memory may be all that is left, so it must be possible to save it.
            warn(f"The database cannot be read, so this is the client's own copy. {error!s:.300}")

    def _catch_up(self, transaction: Transaction, name: str) -> None:
        """Lock an experiment, and load it unless it is as this store left it."""
        study = self.study
        transaction.lock(name)
        if (stamp := transaction.stamp(name)) is None:
            raise ObjectNotFoundError(
                f"The database holds no experiment named {name!r}. Check the name and the "
                "StorageConfig."
            )
        if stamp == self._stamp:
            return
        with shown_if_slow("Loading"):
            experiment, strategy = transaction.load(name)
        if study.maybe_experiment is not None:
            _hand_over_live_objects(study.experiment, experiment)
        self._stamp = None
        study.hold(study.maybe_experiment, None)
        self.adopt(experiment, strategy)
        self._stamp, study.unsaved = stamp, Unsaved()  # loading writes nothing


def _hand_over_live_objects(old: Experiment, new: Experiment) -> None:
    """Keep a client's own runner and metrics, which may hold connections or state."""
    runner: Any = new.runner
    if old.runner is not None and type(old.runner) is type(new.runner):
        old.runner.db_id, new.runner = runner.db_id, old.runner
    stored: dict[str, Any] = new.metrics
    for name, metric in old.metrics.items():
        is_users = not type(metric).__module__.startswith("ax.")
        if is_users and type(stored.get(name)) is type(metric):
            metric.db_id = stored[name].db_id
            new.update_metric(metric)
