import numpy as np
import pandas as pd
import pytest
from ax import Client
from ax.analysis.plotly.scatter import ScatterPlot
from ax.core.analysis_card import ErrorAnalysisCard

import ax_manifold as am
from ax_manifold.analysis import FrontPlot, GeodesicSlicePlot, GlobePlot, TernaryPlot, TolerancePlot
from tests.analysis import campaigns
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

ALWAYS = {
    *("ProgressPlot", "ImportancePlot", "TolerancePlot"),
    *("GeodesicSlicePlot", "ForecastPlot", "Summary"),
}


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
            {"EllipsoidPlot", "TorusPlot"},
        ),
        ([am.SPDParameterConfig("k", 3, (1, 9))], "hd_gabo", {"EllipsoidPlot", "LatentSpacePlot"}),
        (METHOD_SPACES["rembo"], "rembo", {"LatentSpacePlot"}),
    ],
)
def test_the_cards_fit_the_space_and_never_leave_it(configs, method, expected):
    client = make_client(configs, method=method, initialization_budget=7)
    run(client, 7, campaigns.exact_cost)
    cards = leaves(client)
    assert {card.name for card in cards} == expected | ALWAYS
    best = client.space.flatten(client.get_best_parameterization()[0])
    for card in (card for card in cards if card.name == "GeodesicSlicePlot"):
        for row in card.df.query("allowed")[::9].to_dict("records"):
            point = best | {name: row[name] for name in best if not pd.isna(row.get(name))}
            assert_valid(configs, client.space.unflatten(point), tolerance=2e-9)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_no_error_card_before_there_is_a_model(count):
    client = make_client([CONFIGS[name] for name in ("sphere", "simplex", "spd", "rotation")])
    run(client, count)
    assert ("GlobePlot" in {card.name for card in leaves(client)}) == (count > 0)


def test_the_globe_and_the_slices_show_the_model_on_a_stock_client():
    space, client = am.ManifoldSpace([CONFIGS["sphere"]]), Client(random_seed=0)
    client.configure_experiment(space.parameter_configs())
    client.configure_optimization("-cost")
    client.set_generation_strategy(am.manifold_generation_strategy(space, initialization_budget=15))
    run(client, 16, lambda flat: flat["u_2"])
    globe, slices = client.compute_analyses([GlobePlot(), GeodesicSlicePlot("u")], display=False)
    assert globe.title == "cost over u" and len(globe.df) == 16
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


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (TernaryPlot("ww"), r"no parameter 'ww'. Choose from \['w'\]"),
        (GlobePlot("w"), "cannot draw parameter 'w'. It needs a sphere"),
        (TolerancePlot(metric="yeild"), r"no metric 'yeild'. Choose from .*'yield'"),
        (FrontPlot(other="hase"), r"no objective 'hase'. Choose from \['yield'\]"),
        (ScatterPlot("yield", "hase"), r"no metric 'hase'. Choose from .*'haze'"),
    ],
)
def test_a_mistyped_name_is_an_error_that_lists_the_right_ones(analysis, message):
    with pytest.raises(am.ManifoldInputError, match=message):
        campaigns.emulsion().compute_analyses([analysis])


def test_a_card_that_must_wait_says_for_what_and_a_script_prints_no_addresses(capsys):
    client = make_client([CONFIGS["sphere"]])
    run(client, 2)
    (card,) = client.compute_analyses([GeodesicSlicePlot()])
    assert card.subtitle == "The card needs a fitted model."
    assert client.compute_analyses() and capsys.readouterr().out == ""
