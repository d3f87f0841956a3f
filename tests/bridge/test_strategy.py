"""The ways in that use Ax's own clients."""

import numpy as np
import pytest
from ax import Client, RangeParameterConfig
from ax.adapter.registry import Generators
from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.service.ax_client import AxClient, ObjectiveProperties

import ax_manifold as am
from ax_manifold import ManifoldGenerators
from tests.helpers import METHOD_SPACES, assert_valid, cost, run

GRIP = am.RotationParameterConfig("grip", component_names=["qx", "qy", "qz", "qw"])
SPACE = am.ManifoldSpace([GRIP])
COLUMNS = [RangeParameterConfig(n, (-1.0, 1.0), "float") for n in ("qw", "other", "qy", "qx", "qz")]


def misalignment(flat):
    return 1 - (0.6 * flat["qx"] + 0.8 * flat["qw"]) ** 2 + 0.1 * flat["other"] ** 2


def steps():
    arguments = {"space": SPACE}
    return GenerationStrategy(
        nodes=[
            GenerationStep(ManifoldGenerators.RANDOM_SEARCH, 6, arguments, should_deduplicate=True),
            GenerationStep(ManifoldGenerators.GABO, -1, arguments, should_deduplicate=True),
        ]
    )


def nodes():
    first, second = (
        GeneratorSpec(m, {"space": SPACE})
        for m in (ManifoldGenerators.RANDOM_SEARCH, ManifoldGenerators.EBO)
    )
    return GenerationStrategy(
        nodes=[GenerationNode("a", [first], [MinTrials(6, "b")]), GenerationNode("b", [second])]
    )


def stock_client(columns, strategy):
    client = Client(random_seed=0)
    client.configure_experiment(parameters=columns)
    client.configure_optimization(objective="-cost")
    client.set_generation_strategy(strategy)
    return client


@pytest.mark.parametrize("strategy", [steps, nodes, lambda: am.manifold_generation_strategy(SPACE)])
def test_stock_client_over_existing_columns_in_any_order(strategy):
    client = stock_client(COLUMNS, strategy())
    for flat in run(client, 24, misalignment):
        assert_valid([GRIP], SPACE.unflatten(flat))
    assert misalignment(client.get_best_parameterization()[0]) < 0.02


def test_infinite_outcomes_on_a_stock_client():
    client = stock_client(COLUMNS, am.manifold_generation_strategy(SPACE))
    numbers = iter(range(99))
    points = run(client, 24, lambda p: {2: -np.inf, 8: np.nan}.get(next(numbers), misalignment(p)))
    assert_valid([GRIP], SPACE.unflatten(points[-1]))
    assert min(map(misalignment, points)) < 0.05


def test_service_api():
    client = AxClient(
        am.manifold_generation_strategy(SPACE, "gabo"), random_seed=0, verbose_logging=False
    )
    other = {"name": "other", "type": "range", "bounds": [-1.0, 1.0]}
    client.create_experiment(
        [other, *SPACE.parameter_dicts()[::-1]],
        objectives={"cost": ObjectiveProperties(minimize=True)},
    )
    for _ in range(24):
        flat, index = client.get_next_trial()
        assert_valid([GRIP], SPACE.unflatten(flat))
        client.complete_trial(index, misalignment(flat))
    assert misalignment(client.get_best_parameters()[0]) < 0.02


@pytest.mark.parametrize("member", ManifoldGenerators)
def test_every_member_works_as_the_only_step_and_makes_batch_trials(member):
    configs = METHOD_SPACES[member.name.lower()]
    space = am.ManifoldSpace(configs)
    strategy = GenerationStrategy(
        nodes=[GenerationStep(member, -1, {"space": space} if space.manifolds else {})]
    )
    client = stock_client(space.parameter_configs(), strategy)
    points = run(client, 4, cost) + [
        arm.parameters for arm in strategy.gen(client._experiment, n=3)[0][0].arms
    ]
    assert len({tuple(point.values()) for point in points}) == 7
    for point in points:
        assert_valid(configs, space.unflatten(point))


def test_earlier_trials_off_the_manifold_are_set_aside_with_a_warning():
    first, second = (
        GenerationStep(Generators.SOBOL, 3, {"seed": 0}),
        GenerationStep(ManifoldGenerators.GABO, -1, {"space": SPACE}),
    )
    client = stock_client(COLUMNS, GenerationStrategy(nodes=[first, second]))
    with pytest.warns(am.ManifoldWarning, match=r"Trials \[.*2\] lie off.*'grip'"):
        points = run(client, 7, misalignment)
    assert [np.linalg.norm(SPACE.unflatten(p)["grip"]) for p in points[3:]] == pytest.approx(
        [1] * 4
    )


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (RangeParameterConfig("qz", (0.0, 1.0), "float"), "would clip"),
        (RangeParameterConfig("qz", (-1, 1), "int"), "float range"),
        (RangeParameterConfig("z", (-1.0, 1.0), "float"), "no column 'qz'"),
    ],
)
def test_columns_that_cannot_hold_the_manifold_are_refused(column, cause):
    client = stock_client([*COLUMNS[:-1], column], steps())
    with pytest.raises(am.ManifoldInputError, match=f"'grip'.*{cause}"):
        client.get_next_trials(1)


def test_a_non_negative_scalar_column_holds_every_rotation():
    client = stock_client([RangeParameterConfig("qw", (0.0, 1.0), "float"), *COLUMNS[1:]], steps())
    for flat in run(client, 9, misalignment):
        assert_valid([GRIP], SPACE.unflatten(flat))
