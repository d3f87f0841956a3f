"""`optimize` under a test of feasibility, and under Ax's global stopping strategies."""

import itertools
import threading
import time

import pytest
from ax.global_stopping.strategies import (
    BaseGlobalStoppingStrategy,
    ImprovementGlobalStoppingStrategy,
)

import ax_manifold as am
from tests.helpers import CONFIGS, SPEED, TOOL, make_client

RIG = am.FidelityParameterConfig("rig", {"simulator": 1, "robot": 2}, "robot")
pytestmark = pytest.mark.filterwarnings("ignore:Trial .* failed")


class GoodEnough(BaseGlobalStoppingStrategy):
    def __init__(self, test, **options):
        super().__init__(min_trials=1, **options)
        self.test = test

    def _should_stop_optimization(self, experiment):
        return any(self.test(each.objective_mean) for each in experiment.completed_trials), "Good."


def scripted(objective, results, limits=None, configs=(SPEED,), strategy=None, **options):
    """How many trials are run, if the n-th gives `results(n)`."""
    client = make_client(list(configs), objective, limits, method="random_search")
    numbers = itertools.count()
    strategy = strategy or ImprovementGlobalStoppingStrategy(min_trials=4, window_size=3)
    client.optimize(
        lambda p: results(next(numbers)), 14, global_stopping_strategy=strategy, **options
    )
    assert not client._experiment.running_trial_indices
    return len(client._experiment.trials)


# In each, the best result rises up to trial 6, and stays.
@pytest.mark.parametrize(
    ("objective", "limits", "results"),
    [
        ("-cost", None, lambda n: -min(n, 6)),
        ("yield", None, lambda n: min(n, 6)),
        ("a - 2 * b", None, lambda n: {"a": -n, "b": -n if n < 6 else -3 - n / 2}),
        ("-abs(force - 6)", None, lambda n: n),
        ("a", ["a + b <= 6.5"], lambda n: {"a": n, "b": 0}),
        ("a", ["0 <= b <= 6"], lambda n: {"a": n, "b": n}),
        ("a, -b", None, lambda n: {"a": min(n, 6), "b": -min(n, 6)}),
        ("a, -abs(b)", None, lambda n: {"a": min(n, 6), "b": 6 - n}),
    ],
)
def test_it_stops_once_what_was_asked_for_no_longer_improves(objective, limits, results):
    configs = [CONFIGS["sphere"], TOOL]
    assert scripted(objective, results, limits, configs) == 9


def test_failures_and_missing_results_are_passed_over():
    assert scripted("a", lambda n: {1: "x", 2: float("nan")}.get(n, min(n, 6))) == 9


def test_a_subclass_reads_the_metric_or_the_formula():
    assert scripted("-cost", lambda n: 5 - n, strategy=GoodEnough(lambda v: v <= 0)) == 6
    assert scripted("-abs(force - 6)", lambda n: n, strategy=GoodEnough(lambda v: v >= 0)) == 7


def test_it_judges_neither_a_simulator_nor_a_trial_that_breaks_a_rule():
    client, real = make_client([SPEED, RIG], "a"), itertools.count()

    def measure(p):
        return 100 + p["speed"] if p["rig"] == "simulator" else next(real)

    client.optimize(measure, 40, global_stopping_strategy=GoodEnough(lambda v: v >= 2))
    assert next(real) == 3

    client, numbers = make_client([SPEED], "a", method="random_search"), itertools.count()
    with pytest.warns(am.ManifoldWarning, match="outside"):
        client.complete_trial(client.attach_trial({"speed": 9}), {"a": 100})
    strategy = ImprovementGlobalStoppingStrategy(min_trials=4, window_size=3)
    client.optimize(lambda p: min(next(numbers), 6), 14, global_stopping_strategy=strategy)
    assert next(numbers) == 9
    with pytest.warns(am.ManifoldWarning, match="No trial was run.*improvement"):
        client.optimize(lambda p: 0, 14, global_stopping_strategy=strategy)


@pytest.mark.parametrize("waits", [True, False])
def test_it_stops_while_other_trials_are_always_running(waits):
    def slow(n):
        time.sleep(0.02 * (1 + n % 3))
        return n

    strategy = GoodEnough(lambda v: v >= 3, inactive_when_pending_trials=waits)
    assert 4 <= scripted("a", slow, strategy=strategy, parallelism=3) < 10
    assert strategy.inactive_when_pending_trials is waits


def test_a_running_trial_that_improves_lets_the_run_go_on():
    stalled = threading.Event()

    class Noting(ImprovementGlobalStoppingStrategy):
        def _should_stop_optimization(self, experiment):
            verdict = super()._should_stop_optimization(experiment)
            if verdict[0]:
                stalled.set()
            return verdict

    def results(n):  # trial 3 outlasts 4, whose result looks like a stall
        assert n != 3 or stalled.wait(30)
        return {0: 0, 1: 1, 2: 1, 4: 1}.get(n, 10 * n)

    assert scripted("a", results, strategy=Noting(4, window_size=3), parallelism=2) == 14


def test_every_trial_is_feasible_even_one_left_unfinished():
    def interrupt(p):
        raise KeyboardInterrupt

    client, points = make_client([SPEED]), []
    with pytest.raises(KeyboardInterrupt):
        client.optimize(interrupt, 1)
    with pytest.warns(am.ManifoldWarning, match="trial 0 is no longer feasible"):
        client.optimize(
            lambda p: points.append(p["speed"]) or -p["speed"], 8, feasible=lambda p: p["speed"] < 1
        )
    assert len(points) == 8 and 0.95 < max(points) < 1


def test_max_cost_holds_where_the_rules_forbid_the_simulator():
    client = make_client([SPEED, RIG], constraints=["rig != 'simulator'"])
    client.optimize(lambda p: 0, 3, max_cost=1.5)
    assert not client._experiment.trials


@pytest.mark.parametrize(
    "options", [{"feasible": True}, {"global_stopping_strategy": ImprovementGlobalStoppingStrategy}]
)
def test_what_is_no_test_or_no_strategy_is_refused(options):
    with pytest.raises(am.ManifoldInputError, match=f"{next(iter(options))} must be"):
        make_client([SPEED]).optimize(lambda p: 0, 3, **options)
