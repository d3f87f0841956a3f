"""Whatever judges trials prefers those that the objective prefers."""

import pytest
from ax import RangeParameterConfig
from ax.analysis.best_trials import BestTrials
from ax.core.analysis_card import ErrorAnalysisCard
from ax.early_stopping.strategies import (
    PercentileEarlyStoppingStrategy,
    ThresholdEarlyStoppingStrategy,
)
from botorch import acquisition as acq
from botorch.acquisition.analytic import LogNoisyExpectedImprovement, PosteriorStandardDeviation
from botorch.acquisition.input_constructors import acqf_input_constructor

import ax_manifold as am
from tests.helpers import ask, make_client, run

X = RangeParameterConfig("x", (0, 1), "float")


def with_curves(client, losses, **settings):
    indices = [client.attach_trial({"x": loss / 10, **settings}) for loss in losses]
    for index, loss in zip(indices, losses, strict=True):
        for step in (1, 2):
            client.attach_data(index, {"loss": loss + 1 / step, "wear": -0.1 * loss}, step)
    return indices


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        ("-log(loss)", []),
        ("-log(loss + 1)", []),
        ("-loss", ["0 <= wear + 9 <= 99"]),
        ("-loss", ["loss <= 50"]),
        ("-abs(loss - 1)", []),
        ("-wear - loss", []),
        ("-loss * (1 + x), wear", []),
    ],
)
def test_early_stopping_spares_the_best_curve(objective, limits):
    client = make_client([X], objective, limits)
    client.set_early_stopping_strategy(
        PercentileEarlyStoppingStrategy(min_progression=0, min_curves=None)
    )
    indices = with_curves(client, [1, 2, 3, 4])
    assert [client.should_stop_trial_early(i) for i in indices] == [False, False, True, True]


@pytest.mark.parametrize("signatures", [None, ["loss"]])
def test_a_threshold_stays_in_the_units_of_its_metric(signatures):
    client = make_client([X], "-loss", ["loss <= 50"])
    client.set_early_stopping_strategy(
        ThresholdEarlyStoppingStrategy(signatures, 3.0, min_progression=0, min_curves=None)
    )
    assert [client.should_stop_trial_early(i) for i in with_curves(client, [2, 3])] == [False, True]


def test_a_simulators_curves_stop_no_real_trial():
    client = make_client(
        [X, am.FidelityParameterConfig("rig", {"sim": 1, "arm": 9}, "arm")], "-loss"
    )
    client.set_early_stopping_strategy(
        PercentileEarlyStoppingStrategy(min_progression=0, min_curves=None)
    )
    with_curves(client, [1, 2, 3, 4], rig="sim")
    indices = with_curves(client, [7, 8], rig="arm")
    assert [client.should_stop_trial_early(i) for i in indices] == [False, True]


def test_a_card_of_axs_does_not_rank_by_a_formulas_metric():
    client = make_client([X], "-loss", ["loss <= 50"])
    run(client, 3, lambda p: {"loss": p["x"]})
    (card,) = client.compute_analyses([BestTrials()], display=False)
    assert isinstance(card, ErrorAnalysisCard) and "ax_manifold.analysis" in card.subtitle


def registered(constructor):
    kind = type("Own", (acq.PosteriorMean,), {})
    return acqf_input_constructor(kind)(constructor) and kind


def by_transform(model, posterior_transform=None, **_):
    return {"model": model, "posterior_transform": posterior_transform}


def by_maximize(model, maximize=True):
    return {"model": model, "maximize": maximize}


def after_a_bowl(xs=(0.0, 0.2, 0.4, 0.6, 0.8, 1.0), sem=None, **strategy):
    client = make_client([X], **strategy)
    for x in xs:
        client.complete_trial(client.attach_trial({"x": x}), {"cost": ((x - 0.28) ** 2, sem)})
    return ask(client)[1]["x"]


@pytest.mark.parametrize("constructor", [by_transform, by_maximize])
def test_a_class_with_its_own_input_constructor_minimises(constructor):
    assert after_a_bowl(acquisition=registered(constructor)) == pytest.approx(0.28, abs=0.05)


def test_a_constructor_that_drops_the_direction_is_refused():
    with pytest.raises(am.ManifoldInputError, match="passes on no posterior_transform"):
        make_client([X], acquisition=registered(lambda model, **_: {"model": model}))


@pytest.mark.parametrize("method", ["ebo", "botorch"])
def test_the_posterior_deviation_goes_where_the_model_is_least_sure(method):
    xs = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
    assert after_a_bowl(xs, method=method, acquisition=PosteriorStandardDeviation) > 0.9


@pytest.mark.parametrize("method", ["ebo", "botorch"])
@pytest.mark.parametrize("sem", [0.002, None])
def test_the_analytic_noisy_improvement_minimises(method, sem):
    x = after_a_bowl(sem=sem, method=method, acquisition=LogNoisyExpectedImprovement)
    assert x == pytest.approx(0.28, abs=0.06)


def test_the_progress_bar_shows_the_best_that_keeps_the_limits(capsys):
    results = iter([{"cost": 5.0, "load": 0.0}, {"cost": 1.0, "load": 9.0}])
    make_client([X], "-cost", ["load <= 1"]).optimize(lambda p: next(results), 2)
    assert capsys.readouterr().err.rstrip().endswith("best cost 5]")
