"""The soak of tables: two people send them in any order, between reloads and changes of plan.

One person measures `foam` and the other `cost`, each in a copy of the same sheet. A master sheet
without trial indices grows beside them. Every table that was read may come again at any time.
"""

from __future__ import annotations

import uuid
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ax.api.configs import RangeParameterConfig, StorageConfig

import ax_manifold as am

METRICS = ["foam", "cost"]
INGREDIENTS = ["water", "oil", "wax"]
STORED_SHARE = 0.15  # of the campaigns are in a database


@dataclass
class _Sample:
    """What must be true of a trial by the tables and calls so far."""

    heat: float
    year: int | None
    status: str = "RUNNING"
    results: dict[str, float] = field(default_factory=dict)
    row: dict[str, Any] | None = None  # in its sheet, as printed
    has_failed: bool = False


def _mixture(names: list[str]) -> am.SimplexParameterConfig:
    return am.SimplexParameterConfig("mix", len(names), component_names=names, total=100)


class _Campaign:
    """One campaign, its laboratory, and all tables that it has read."""

    def __init__(self, seed: int, folder: Path) -> None:
        self.seed, self.rng, self.folder = seed, np.random.default_rng(seed), folder
        is_stored, self.name = self.rng.random() < STORED_SHARE, uuid.uuid4().hex
        self.storage = StorageConfig(url=f"sqlite:///{folder}/tables.db") if is_stored else None
        self.client = self.new_client(self.storage)
        self.samples: dict[int, _Sample] = {}
        self.master: dict[int, dict[str, Any]] = {}  # its rows, by their trials
        self.mail: list[Callable[[], None]] = []  # the sheets that are on their way
        self.archive: list[tuple[pd.DataFrame, dict[str, Any]]] = []
        self.year: int | None = None
        self.has_salt = False
        self.numbers = iter(self.rng.permutation(np.arange(1, 5000) / 8).tolist())  # all differ

    def new_client(self, storage: StorageConfig | None = None) -> am.ManifoldClient:
        client = am.ManifoldClient(storage, random_seed=self.seed)
        heat = RangeParameterConfig("heat", (20, 90), "float")
        client.configure_experiment([_mixture(INGREDIENTS), heat], name=self.name)
        client.configure_optimization("foam, -cost")
        client.configure_generation_strategy(method="random_search")
        return client

    def require(self, condition: bool, promise: str) -> None:
        if not condition:
            raise AssertionError(f"Under seed {self.seed}, {promise}.")

    def read(self, table: pd.DataFrame, **options: Any) -> dict[Any, int]:
        """Attach a table in some order, as a frame or a file, and give each row's trial."""
        self.archive.append((table, options))
        table = table.iloc[self.rng.permutation(len(table))]
        if self.rng.random() < 0.5:
            indices = self.client.attach_dataframe(table, **options)
        else:
            table.to_csv(path := self.folder / "table.csv", index=False)
            indices = self.client.attach_file(path, **options)
        return dict(zip(table.index, indices, strict=True))

    def pick(self, *statuses: str) -> tuple[int, _Sample] | None:
        """A trial of a sheet that has one of these statuses."""
        found = [(i, s) for i, s in self.samples.items() if s.row and s.status in statuses]
        return found[self.rng.integers(len(found))] if found else None

    def send(self, sample: _Sample, **cells: Any) -> None:
        self.read(pd.DataFrame([(sample.row or {}) | cells]))

    def hand_out(self) -> None:
        trials = self.client.get_next_trials(int(self.rng.integers(1, 4)))
        self.client.save_sheet(path := self.folder / f"{uuid.uuid4().hex}.csv")
        sheet = pd.read_csv(path).set_index("trial_index", drop=False).rename_axis(None)
        for index, point in trials.items():
            row = sheet.loc[index].to_dict()
            self.samples[index] = _Sample(point["heat"], self.year, row=row)
        self.mail += [partial(self.take_copy, sheet, list(trials), metric) for metric in METRICS]

    def deliver(self) -> None:
        if self.mail:
            self.mail.pop(self.rng.integers(len(self.mail)))()

    def take_copy(self, sheet: pd.DataFrame, indices: list[int], metric: str) -> None:
        """One person's copy, with whatever the sheet showed of the trials of earlier weeks."""
        copy = sheet.astype(object)
        for index in indices:
            sample = self.samples[index]
            if sample.status == "RUNNING" and not sample.has_failed and self.rng.random() < 0.2:
                copy.loc[index, metric] = "failed"
                sample.status, sample.has_failed = "FAILED", True
            elif metric not in sample.results and sample.status != "ABANDONED":
                copy.loc[index, metric] = sample.results[metric] = next(self.numbers)
                if sample.status == "RUNNING" and len(sample.results) == len(METRICS):
                    sample.status = "COMPLETED"
        self.read(copy)

    def correct(self) -> None:
        if picked := self.pick("COMPLETED"):
            sample, metric = picked[1], str(self.rng.choice(METRICS))
            sample.results[metric] = next(self.numbers)
            self.send(sample, **sample.results)

    def rerun(self) -> None:
        if picked := self.pick("FAILED"):
            sample = picked[1]
            sample.status, sample.results = "COMPLETED", {m: next(self.numbers) for m in METRICS}
            self.send(sample, **sample.results)

    def weigh(self) -> None:
        if picked := self.pick("RUNNING", "COMPLETED"):
            index, sample = picked
            sample.heat = round(self.rng.uniform(20, 90), 5)
            if self.rng.random() < 0.5:
                self.client.amend_trial(index, {"heat": sample.heat})
            else:
                self.send(sample, heat=sample.heat)

    def abandon(self) -> None:
        if picked := self.pick("RUNNING", "COMPLETED"):
            index, sample = picked
            sample.results = sample.results if sample.status == "RUNNING" else {}
            sample.status = "ABANDONED"
            if self.rng.random() < 0.5:
                self.client.mark_trial_abandoned(index)
            else:
                self.send(sample, trial_status="ABANDONED")

    def extend_master(self) -> None:
        """Correct a result of the master sheet, and add new recipes and repeats to it."""
        rows = list(self.master.values())
        if len(rows) > 2:
            index = int(self.rng.choice(list(self.master)))
            self.master[index]["foam"] = self.samples[index].results["foam"] = next(self.numbers)
        new: dict[int, dict[str, Any]] = {}
        for label in range(-int(self.rng.integers(1, 4)), 0):
            amounts = (100 * self.rng.dirichlet([3, 3, 3])).round(1)  # which may miss the total
            row: dict[str, Any] = dict(
                zip(INGREDIENTS, amounts, strict=True), heat=self.rng.integers(20, 90)
            )
            if rows and self.year is None and len(rows) <= 2:
                row = rows[0]
            new[label] = row | {metric: next(self.numbers) for metric in METRICS}
        defaults = {"year": self.year} if self.year else {}
        table = pd.DataFrame.from_dict(self.master | new, orient="index")
        indices = self.read(table, defaults=defaults | ({"salt": 0} if self.has_salt else {}))
        for label, row in new.items():
            self.require(indices[label] not in self.samples, "a new row took an old trial")
            results = {metric: row[metric] for metric in METRICS}
            self.samples[indices[label]] = _Sample(row["heat"], self.year, "COMPLETED", results)
            self.master[indices[label]] = row

    def read_again(self) -> None:
        if self.archive:
            table, options = self.archive[self.rng.integers(len(self.archive))]
            self.read(table, **(options if self.rng.random() < 0.5 else {}))

    def keep_summary(self) -> None:
        """The summary is read only later, when it is out of date."""
        if self.samples:
            self.archive.append((self.client.summarize(), {}))

    def read_foreign_summary(self) -> None:
        """A campaign of the same space and seed must leave ours alone."""
        first = self.samples.get(0)
        if self.year or self.has_salt or not (first and first.row and first.status == "COMPLETED"):
            return
        other = self.new_client()
        for index in other.get_next_trials(3):
            other.complete_trial(index, {metric: next(self.numbers) for metric in METRICS})
        self.archive.append((summary := other.summarize(), {}))
        indices = self.client.attach_dataframe(summary, on_conflict="repeat")
        for row, index in zip(summary.to_dict("records"), indices, strict=True):
            self.require(index not in self.samples, "another campaign's row took one of our trials")
            results = {metric: row[metric] for metric in METRICS}
            self.samples[index] = _Sample(row["heat"], None, "COMPLETED", results)

    def reload(self) -> None:
        if self.storage is not None:
            self.client = am.ManifoldClient.load_from_database(self.name, self.storage)
        else:
            self.client.save_to_json_file(path := self.folder / f"{uuid.uuid4().hex}.json")
            self.client = am.ManifoldClient.load_from_json_file(path)

    def change_plan(self) -> None:
        """Gain an ingredient, a task, or a new target."""
        if not self.samples:
            return
        if not self.has_salt and self.rng.random() < 0.5:
            self.client.update_parameters([_mixture([*INGREDIENTS, "salt"])])
            self.has_salt = True
            return
        earlier = None if self.year else {"year": 1}
        self.year = (self.year or 1) + 1
        task = am.TaskParameterConfig("year", list(range(1, self.year + 1)), target=self.year)
        self.client.update_parameters([task], earlier_values=earlier)
        for sample in self.samples.values():
            sample.year = sample.year or 1

    def step(self) -> str:
        odds = {
            self.hand_out: 2,
            self.deliver: 4,
            self.correct: 2,
            self.rerun: 1.5,
            self.weigh: 1,
            self.abandon: 0.7,
            self.extend_master: 2,
            self.read_again: 7,
            self.keep_summary: 1,
            self.read_foreign_summary: 1.5,
            self.reload: 1,
            self.change_plan: 0.7,
        }
        weights = np.array([*odds.values()])
        call = list(odds)[self.rng.choice(len(odds), p=weights / weights.sum())]
        call()
        held = {}
        for row in self.client.summarize().to_dict("records") if self.samples else ():
            results = {metric: row[metric] for metric in METRICS if pd.notna(row.get(metric))}
            held[row["trial_index"]] = (
                round(row["heat"], 8),
                row.get("year"),
                row["trial_status"],
                results,
            )
        expected = {
            i: (round(s.heat, 8), s.year, s.status, s.results) for i, s in self.samples.items()
        }
        wrong = [index for index in held | expected if held.get(index) != expected.get(index)]
        self.require(not wrong, f"{call.__name__!r} lost, changed or doubled trials {wrong}")
        return call.__name__


def table_episode(seed: int, folder: Path, calls: int = 50) -> Counter[str]:
    """Run one random campaign of tables and count its calls. Raises if a promise is broken."""
    with warnings.catch_warnings(action="ignore", category=am.ManifoldWarning):
        campaign = _Campaign(seed, folder)
        return Counter(f"tables: {campaign.step()}" for _ in range(calls))
