"""The part of the client that changes what a trial was, and what it gave."""

from __future__ import annotations

import copy
import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from ax.core import Arm, Experiment, Trial
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus

from ax_manifold.client.rules import warn_of_broken_rules
from ax_manifold.client.transactions import changes
from ax_manifold.client.trials import Parameterization, TrialClient, logger, warn
from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators import internals
from ax_manifold.sheets import ledger
from ax_manifold.sheets.changes import amended
from ax_manifold.sheets.rows import LOST


class AmendingClient(TrialClient):
    """Amendments and withdrawals. `TableClient` makes them from the rows of a table."""

    _counted: tuple[Experiment | None, int, Counter[str]] = None, 0, Counter()

    @changes
    def amend_trial(self, trial_index: int, parameters: Mapping[str, Any]) -> None:
        """Replace a trial's settings by those that were really run, before or after its result.

        Args:
            trial_index: The trial, which keeps its status and its results.
            parameters: The values that differ, in either spelling. They are checked as by
                `attach_trial`, so a mixture that misses its total slightly is rescaled.
        """
        trial, search_space = self._trial(trial_index), self._experiment.search_space
        if not isinstance(trial, Trial) or trial.arm is None:
            raise ManifoldInputError(f"Trial {trial_index} needs one arm to be amended.")
        if not isinstance(parameters, Mapping):
            raise ManifoldInputError(f"Give parameters as a dict, not {parameters!r:.80}.")
        old = trial.arm.parameters
        flat, cautions = amended(self.space, search_space, old, parameters)
        warn(cautions)
        if flat == old:
            return
        warn_of_broken_rules(self.space, search_space, {trial.index: flat})
        self._replace_settings({trial.index: flat})

    def _replace_settings(self, settings: Mapping[int, Parameterization]) -> None:
        """Give trials other arms. Ax knows an arm by its values, and by its name."""
        experiment, renamed = self._experiment, {}
        runs, users = internals.stored_runs(self._maybe_generation_strategy), self._arm_users()
        for index, flat in settings.items():
            trial: Any = experiment.trials[index]
            old = trial.arm
            name, is_shared = old.name, users[old.name] > 1
            if twin := experiment.arms_by_signature.get(Arm.md5hash(flat)):
                name = twin.name
            elif is_shared:
                spare = (f"{index}_{number}" for number in itertools.count())
                name = next(each for each in spare if each not in experiment.arms_by_name)
            ledger.outdate_settings(trial, old.parameters, flat)
            copies = runs.get(trial.generator_runs[0].db_id, [])
            internals.replace_arm(trial, Arm(flat, name), copies, is_shared)
            if name != old.name:
                renamed[index] = name
                users.update({name: 1, old.name: -1})
            if experiment.status_quo is not None and experiment.status_quo.name == name:
                self._save_experiment_to_db_if_possible(experiment)
            self._save_trial(trial)
            logger.info(f"Trial {index} amended.")
        if renamed:
            rows = [copy.copy(row) for row in internals.rows_of(experiment.data)]
            for row in rows:
                row.arm_name = renamed.get(row.trial_index, row.arm_name)
            internals.replace_rows(experiment, rows)

    def _arm_users(self) -> Counter[str]:
        """How many trials have each arm. The count is kept until the experiment gains a trial."""
        experiment = self._experiment
        if self._counted[0] is not experiment or self._counted[1] != len(experiment.trials):
            names = (name for trial in experiment.trials.values() for name in trial.arms_by_name)
            self._counted = experiment, len(experiment.trials), Counter(names)
        return self._counted[2]

    @changes
    def mark_trial_failed(self, trial_index: int, failed_reason: str | None = None) -> None:
        """As in Ax. A completed trial loses its results, and counts as a point that fails."""
        self._end(self._trial(trial_index), TrialStatus.FAILED, failed_reason)

    @changes
    def mark_trial_abandoned(self, trial_index: int) -> None:
        """As in Ax. A completed trial loses its results, and nothing is learned from it."""
        self._end(self._trial(trial_index), TrialStatus.ABANDONED)

    def _end(self, trial: BaseTrial, status: TrialStatus, reason: str | None = None) -> None:
        if trial.status.is_terminal and trial.status not in LOST:
            self._withdraw({trial.index})
        self._mark(trial, status, reason)
        logger.info(f"Trial {trial.index} marked {status.name}.")

    def _withdraw(self, indices: Collection[int]) -> None:
        """Take all results from some trials, which remember them as outdated."""
        kept, withdrawn = list[DataRow](), {index: list[DataRow]() for index in indices}
        for row in internals.rows_of(self._experiment.data):
            withdrawn.get(row.trial_index, kept).append(row)
        internals.replace_rows(self._experiment, kept)
        for index, rows in withdrawn.items():
            ledger.outdate_results(self._experiment.trials[index], rows)

    def _mark(self, trial: BaseTrial, status: TrialStatus, reason: str | None = None) -> None:
        """Give a trial a status, whichever it had."""
        if trial.status in LOST:
            ledger.add_to_note(trial, "losses", [trial.status.name])
        if status.is_completed:
            trial.mark_completed(unsafe=True)
        elif status.is_failed:
            trial.mark_failed(reason, unsafe=True)
        elif status.is_early_stopped:
            trial.mark_early_stopped(unsafe=True)
        elif status.is_terminal:
            trial.mark_abandoned(unsafe=True)
        elif trial.status.is_terminal:
            internals.reopen(trial)
        self._save_trial(trial)
