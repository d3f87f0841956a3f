import numpy as np
import pytest
from ax import Client
from ax.core.analysis_card import ErrorAnalysisCard

import ax_manifold as am
from ax_manifold.analysis import GeodesicSlicePlot, GlobePlot
from ax_manifold.generators.adapter import ManifoldAdapter
from tests.helpers import (
    CONFIGS,
    METHOD_SPACES,
    RATE,
    RESTRICTED,
    TOOL,
    assert_valid,
    cost,
    make_client,
    run,
)


def leaves(client):
    cards = [leaf for card in client.compute_analyses(display=False) for leaf in card.flatten()]
    assert not [card.blob for card in cards if isinstance(card, ErrorAnalysisCard)]
    return cards


@pytest.mark.parametrize(
    ("configs", "method", "expected"),
    [
        ([RESTRICTED["bounded_sphere"], RATE, TOOL], "auto", {"GlobePlot"}),
        ([CONFIGS["simplex"], RESTRICTED["rotation_cap"]], "gabo", {"TernaryPlot", "FramePlot"}),
        (
            [CONFIGS["spd"], CONFIGS["grassmann"], CONFIGS["stiefel"], CONFIGS["torus"]],
            "ebo",
            {"EllipsoidPlot"},
        ),
        ([am.SPDParameterConfig("k", 3, (1, 9))], "hd_gabo", {"EllipsoidPlot", "LatentSpacePlot"}),
        (METHOD_SPACES["rembo"], "rembo", {"LatentSpacePlot"}),
    ],
)
def test_the_cards_fit_the_space_and_never_leave_it(configs, method, expected, monkeypatch):
    client, asked = make_client(configs, method=method), []
    run(client, 7)
    predict = ManifoldAdapter.predict

    def watched(self, observation_features, **options):
        asked.extend(dict(each.parameters) for each in observation_features)
        return predict(self, observation_features, **options)

    monkeypatch.setattr(ManifoldAdapter, "predict", watched)
    always = {"GeodesicSlicePlot", "UtilityProgressionAnalysis", "CrossValidationPlot", "Summary"}
    assert {card.name for card in leaves(client)} == expected | always
    assert len(asked) > 20
    for flat in asked:
        assert_valid(configs, client.space.unflatten(flat), tolerance=2e-9)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_no_error_card_before_there_is_a_model(count):
    client = make_client([CONFIGS[name] for name in ("sphere", "simplex", "spd", "rotation")])
    run(client, count)
    assert ("GlobePlot" in {card.name for card in leaves(client)}) == (count > 0)


def test_several_objectives_get_a_scatter_plot():
    client = make_client([CONFIGS["sphere"]], "a, -b")
    run(client, 6, lambda p: {"a": float(p["u"][0]), "b": float(p["u"][1])})
    names = [card.name for card in leaves(client)]
    assert names.count("GlobePlot") == 2 and "ScatterPlot" in names


def test_the_globe_and_the_slices_show_the_model_on_a_stock_client():
    space, client = am.ManifoldSpace([CONFIGS["sphere"]]), Client(random_seed=0)
    client.configure_experiment(space.parameter_configs())
    client.configure_optimization("-cost")
    client.set_generation_strategy(am.manifold_generation_strategy(space, initialization_budget=15))
    run(client, 16, lambda flat: flat["u_2"])
    globe, slices = client.compute_analyses([GlobePlot(), GeodesicSlicePlot("u")], display=False)
    drawn = GlobePlot().draw(
        am.analysis.base.Scene(client._experiment, client._generation_strategy, None, None), "u"
    )[2]
    assert (
        globe.title == "cost over u"
        and np.abs(drawn.data[1].surfacecolor - drawn.data[1].z).max() < 0.1
    )
    np.testing.assert_allclose(slices.df["mean"], slices.df["u_2"], atol=0.1)


def test_names_stay_text():
    name, client = "<img src=x onerror=alert(1)>", am.ManifoldClient(random_seed=0)
    client.configure_experiment([am.SimplexParameterConfig(name, 3)], name="<b>run</b>")
    client.configure_optimization("-cost")
    client.complete_trial(
        client.attach_trial({name: [1, 0, 0]}, "<a href=y>arm</a>"), {"cost": 2.0}
    )
    run(client, 6, lambda p: {"cost": cost(p), "<i>load</i>": 1.0})
    cards = leaves(client)
    page = "".join(card._to_html(depth=0) for card in cards).replace("\\u003c", "<")
    assert "&lt;img" in page
    assert not [tag for tag in ("<img", "<b>run", "<a href=y", "<i>load") if tag in page]
