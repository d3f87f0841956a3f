"""The private names of Ax's that storage and running trials reach for.

`client/transactions.py` also overrides the client's four savers, and `client/orchestration.py` the
orchestrator's `_get_next_trials` and its saver of trials.
"""

from __future__ import annotations

from ax.api.client import Client
from ax.core import Experiment
from ax.generation_strategy.generation_strategy import GenerationStrategy


def experiment_of(client: Client) -> Experiment:
    return client._experiment


def strategy_of(client: Client) -> GenerationStrategy:
    """The client's strategy, which it chooses now if it has none."""
    return client._generation_strategy_or_choose()


def forget_row(strategy: GenerationStrategy) -> None:
    """Have the next save put a strategy in a new row, since Ax loads the newest."""
    strategy._db_id = None
