"""The part of the client that makes each call safe beside other threads and processes.

Put `@changes` on a method that changes the experiment, and `@reads` on one that only looks at it.
Inside, read `self._experiment` anew, since catching up replaces it. Say what has changed with
`_save_trial` or Ax's `_save_*_to_db_if_possible`. The writing happens when the outermost call ends.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.api.utils.storage import db_settings_from_storage_config
from ax.core import Experiment, Runner
from ax.core.base_trial import BaseTrial
from ax.exceptions.core import ObjectNotFoundError
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.progress import shown_if_slow
from ax_manifold.storage import databases
from ax_manifold.storage.overwrites import Provenance, records_of

if TYPE_CHECKING:
    from ax_manifold.storage.transactions import Stamp, Transaction

Method = TypeVar("Method", bound=Callable[..., Any])


def changes(method: Method) -> Method:
    """Run a method alone and on the latest state, and store all that it changes or nothing."""

    @wraps(method)
    def guarded(self: TransactionalClient, *args: Any, **kwargs: Any) -> Any:
        with self._changing():
            return method(self, *args, **kwargs)

    return cast(Method, guarded)


def reads(method: Method) -> Method:
    """Run a method on the latest state, while no other thread uses the client."""

    @wraps(method)
    def guarded(self: TransactionalClient, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            self._refresh()
            return method(self, *args, **kwargs)

    return cast(Method, guarded)


@dataclass
class Unsaved:
    """What a call has changed so far."""

    experiment: bool = False
    strategy: bool = False
    trials: set[int] = field(default_factory=set)

    def __bool__(self) -> bool:
        return self.experiment or self.strategy or bool(self.trials)


class TransactionalClient(Client):
    """Locks, transactions and catching up. `ConfiguredClient` adds configuration."""

    _storage_config: StorageConfig | None = None

    def __init__(
        self, storage_config: StorageConfig | None = None, random_seed: int | None = None
    ) -> None:
        # Ax is not told of the database, since it would write through its process-wide connection.
        super().__init__(random_seed=None if random_seed is None else int(random_seed))
        config = self._storage_config = storage_config and databases.with_default(storage_config)
        self._database = None if config is None else databases.open_database(config)
        self._lock = threading.RLock()
        self._unsaved: Unsaved | None = None  # None between calls
        self._stamp: Stamp | None = None  # of the stored state that memory equals, if it does
        self._provenance = Provenance()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _unsaved=None)

    @property
    def db_settings_set(self) -> bool:
        return self._storage_config is not None

    @property
    def db_settings(self) -> Any:
        config = self._storage_config
        return super().db_settings if config is None else db_settings_from_storage_config(config)

    def set_experiment(self, experiment: Experiment) -> None:
        if experiment is not self._maybe_experiment:
            self._provenance = Provenance()
        super().set_experiment(experiment)

    def _note_loaded(self, snapshot: bytes) -> None:
        self._provenance.add(snapshot)

    # One call

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """`changes` for a block. One inside another is part of the outer one."""
        with self._lock:
            if self._database is None or self._unsaved is not None:
                yield
                return
            self._unsaved, before, stamp = Unsaved(), None, self._stamp
            try:
                with self._database.transaction(reconnect=True) as transaction:
                    if self._maybe_experiment is not None:
                        self._catch_up(transaction, self._experiment.name)
                    before, stamp, self._stamp = dict(vars(self)), self._stamp, None
                    yield
                    if self._unsaved:
                        stamp = self._write(transaction, before.get("_maybe_experiment"))
                self._stamp = stamp
            except BaseException as error:
                self._recover(error, before, stamp)
                raise
            finally:
                self._unsaved = None

    def _write(self, transaction: Transaction, earlier: Experiment | None) -> Stamp | None:
        experiment, unsaved = self._experiment, self._noted()
        if experiment is not earlier:
            transaction.admit(experiment)
        trials = [experiment.trials[index] for index in sorted(unsaved.trials)]
        strategy = self._maybe_generation_strategy if unsaved.strategy else None
        transaction.write(experiment, trials, strategy, unsaved.experiment)
        return transaction.stamp(experiment.name)

    def _recover(
        self, error: BaseException, before: dict[str, Any] | None, stamp: Stamp | None
    ) -> None:
        """After a failed call. Without a stamp, the next call loads what the database holds."""
        if type(error).__module__.startswith("sqlalchemy"):
            error.add_note("This call was not stored. Repeat it once the database works again.")
        if before is None:
            return
        if self._maybe_experiment is not before.get("_maybe_experiment"):
            self._maybe_experiment = self._maybe_generation_strategy = None
            vars(self).update(before)
        elif isinstance(error, ManifoldInputError) and not self._unsaved:
            self._stamp = stamp

    # Catching up

    def _refresh(self) -> None:
        """Catch up without waiting for a writer, unless one has written."""
        if self._database is None or self._maybe_experiment is None or self._unsaved is not None:
            return
        from sqlalchemy.exc import SQLAlchemyError

        name = self._experiment.name
        try:
            with self._database.transaction() as transaction:
                if self._stamp is None or transaction.stamp(name) != self._stamp:
                    self._catch_up(transaction, name)
        except (SQLAlchemyError, ObjectNotFoundError) as error:
            # What is in memory may be all that is left, so it must be possible to save it.
            warnings.warn(
                f"The database cannot be read, so this is the client's own copy. {error!s:.300}",
                ManifoldWarning,
                stacklevel=3,
            )

    def _catch_up(self, transaction: Transaction, name: str) -> None:
        """Lock an experiment, and load it unless it is as this client left it."""
        transaction.lock(name)
        stamp = transaction.stamp(name)
        if stamp is None:
            raise ObjectNotFoundError(
                f"The database holds no experiment named {name!r}. Check the name and the "
                "StorageConfig."
            )
        if stamp == self._stamp:
            return
        with shown_if_slow("Loading"):
            experiment, strategy = transaction.load(name)
        if self._maybe_experiment is not None:
            _hand_over_live_objects(self._experiment, experiment)
        self._stamp = self._maybe_generation_strategy = None
        unsaved, self._unsaved = self._unsaved, Unsaved()  # loading writes nothing
        provenance = self._provenance
        try:
            self.set_experiment(experiment)
            if strategy is not None:
                self.set_generation_strategy(strategy)
        finally:
            self._unsaved, self._provenance = unsaved, provenance
        self._stamp = stamp

    def _load(self, name: str) -> None:
        assert self._database is not None
        with self._database.transaction() as transaction:
            self._catch_up(transaction, name)
        self._provenance.trials = records_of(self._experiment)

    # Ax's savers, which here only take note

    def _noted(self) -> Unsaved:
        if self._database is None:
            return Unsaved()
        if self._unsaved is None:
            raise RuntimeError("A method that changes a stored experiment needs @changes.")
        return self._unsaved

    def _save_trial(self, trial: BaseTrial) -> None:
        self._noted().trials.add(trial.index)

    def _save_or_update_trials_in_db_if_possible(
        self,
        experiment: Experiment,
        trials: Sequence[BaseTrial],
        reduce_state_generator_runs: bool = False,
    ) -> bool:
        self._noted().trials.update(trial.index for trial in trials)
        return self.db_settings_set

    def _save_experiment_to_db_if_possible(self, experiment: Experiment) -> bool:
        self._noted().experiment = True
        return self.db_settings_set

    def _save_generation_strategy_to_db_if_possible(
        self, generation_strategy: GenerationStrategy | None
    ) -> bool:
        self._noted().strategy = True
        return self.db_settings_set

    def _update_runner_on_experiment_in_db_if_possible(
        self, experiment: Experiment, runner: Runner
    ) -> bool:
        return self._save_experiment_to_db_if_possible(experiment)

    # The methods of Ax's that no subclass replaces

    attach_baseline = changes(Client.attach_baseline)
    configure_runner = changes(Client.configure_runner)
    mark_trial_early_stopped = changes(Client.mark_trial_early_stopped)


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
