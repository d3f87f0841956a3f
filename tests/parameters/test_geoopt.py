"""geoopt's geometries as parameters, judged by the geometries themselves."""

import copy
import json
import pickle

import geoopt
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

from ax_manifold import (
    GeooptParameterConfig,
    ManifoldClient,
    ManifoldInputError,
    ManifoldSpace,
    register_geometry,
)
from ax_manifold.kernels import HyperbolicKernel, intrinsic_kernel
from ax_manifold.manifolds.linalg import normal
from ax_manifold.parameters.record import from_record, to_record
from tests.geoopt_cases import ARGUMENTS, GEOOPT_CONFIGS, Orthant


@pytest.mark.parametrize("name", GEOOPT_CONFIGS)
def test_points_satisfy_the_geometry_and_attach_when_rounded(name, generator):
    config, geometry = GEOOPT_CONFIGS[name], copy.deepcopy(ARGUMENTS[name][0]).double()
    manifold = config.manifold
    x = manifold.scatter(40, generator)
    x = torch.cat([x, manifold.move(x, 50 * manifold.random_direction(x, generator))])
    values, (low, high) = manifold.unpack(x), manifold.component_bounds()
    assert geometry.check_point_on_manifold(values)
    assert ((x >= low) & (x <= high)).all()
    if config.radius:
        center = manifold.unpack(manifold.center()).expand_as(values)
        distances = geometry.dist(center, values).reshape(80, -1).norm(dim=-1)
        assert 0.9999 * config.radius < distances.max() <= config.radius
    mended, near = manifold.unround(x.round(decimals=3))
    assert near.all() and (mended - x).abs().max() < 0.01


@pytest.mark.parametrize("name", GEOOPT_CONFIGS)
def test_a_reloaded_config_is_equal_and_shares_the_manifold(name):
    config = GEOOPT_CONFIGS[name]
    loaded = from_record(json.loads(json.dumps(to_record(ManifoldSpace([config]))))).arrays["x"]
    assert loaded == config == pickle.loads(pickle.dumps(config))
    assert hash(loaded) == hash(config)
    assert loaded.manifold is copy.deepcopy(config).manifold
    assert [other for other in GEOOPT_CONFIGS if GEOOPT_CONFIGS[other] == loaded] == [name]


def test_the_users_geometry_is_neither_changed_nor_followed():
    ball = geoopt.PoincareBall(0.3, learnable=True)
    config = GeooptParameterConfig("x", ball, 2, radius=1)
    assert ball.c.dtype == torch.float32 and config.geometry.c == ball.c
    ball.isp_c.data += 1
    assert config.geometry.c != ball.c
    assert config != GeooptParameterConfig("x", ball, 2, radius=1)


class Unregistered(Orthant):
    pass


@register_geometry
class Inconsistent(Orthant):
    def egrad2rgrad(self, x, u):
        return u


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((geoopt.PoincareBall(), 2), "Give a radius"),
        ((Orthant(), 2), "Give a radius"),
        ((geoopt.PoincareBall, 2), "instance"),
        ((geoopt.PoincareBall(), 2, [1, 1], 1), "center is off"),
        ((geoopt.Lorentz(), 2, [-1, 0], 1), "center is off"),
        ((geoopt.PoincareBall(), 2, [0, 0, 0], 1), "center has shape"),
        ((geoopt.PoincareBall(), 2, None, 20), "smaller radius"),
        ((geoopt.Stereographic(1.0), 2, None, 4), "smaller radius"),
        ((geoopt.Sphere(), (0,)), "shape"),
        ((geoopt.Stiefel(), (2, 3)), "shape"),
        ((geoopt.SymmetricPositiveDefinite(), (2, 3), None, 1), "square"),
        ((geoopt.BirkhoffPolytope(), (3, 3), None, 1), "`dist`"),
        ((Orthant(), 2, None, 1), "`origin`"),
        ((Unregistered(), 2, [1, 1], 1), "register_geometry"),
        ((Inconsistent(), 2, [3, 5], 1), "disagrees"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ManifoldInputError, match=f"Parameter 'x'.*{message}"):
        GeooptParameterConfig("x", *arguments)


def test_a_file_cannot_name_an_unregistered_class():
    record = to_record(ManifoldSpace([GEOOPT_CONFIGS["own_class"]]))
    record["parameters"][0]["geometry"]["class"] = "tests.parameters.test_geoopt.Unregistered"
    with pytest.raises(ManifoldInputError, match=r"not registered.*register_geometry"):
        from_record(record)


@pytest.mark.parametrize("name", ["own_class", "poincare", "affine_invariant"])
def test_the_embedding_has_right_gradients_at_the_center_and_elsewhere(name, generator):
    manifold = GEOOPT_CONFIGS[name].manifold
    x = torch.cat([manifold.center()[None], manifold.sample(2, generator)])
    assert torch.autograd.gradcheck(manifold.embed, x.requires_grad_(), eps=1e-5)


def test_confine_finds_the_nearest_doubly_stochastic_matrix(generator):
    manifold = GEOOPT_CONFIGS["birkhoff"].manifold
    x = manifold.projx(2 * normal(50, 16, generator=generator))
    for point, nearest in zip(x, manifold.confine(x), strict=True):
        # No vertex may lie further along the normal than the projection does.
        outward = (point - nearest).view(4, 4).numpy()
        best = outward[linear_sum_assignment(outward, maximize=True)].sum()
        assert best == pytest.approx(float((point - nearest) @ nearest), abs=1e-9)


@pytest.mark.parametrize(("name", "bend"), [("poincare", 0.7), ("lorentz", 0.4), ("scaled", 1 / 9)])
def test_the_hyperbolic_kernel_is_a_positive_definite_function_of_distance(name, bend, generator):
    config = GEOOPT_CONFIGS[name]
    kernel, x = intrinsic_kernel(config.manifold), config.manifold.scatter(150, generator)
    assert isinstance(kernel, HyperbolicKernel)
    distances = copy.deepcopy(config.geometry).double().dist(x[:, None], x[None])
    for lengthscale in (0.3, 3.0, 30.0):
        kernel.lengthscale = lengthscale
        matrix = kernel.forward(x, x).detach()
        r = (10 / bend * (distances * bend**0.5).cosh().log()).sqrt() / lengthscale
        assert_close(matrix, (1 + r + r**2 / 3) * (-r).exp(), atol=1e-5, rtol=0)
        assert torch.linalg.eigvalsh(matrix)[0] > -1e-11


@pytest.mark.parametrize(
    ("name", "method"), [("lorentz", "gabo"), ("birkhoff", "ebo"), ("own_class", "auto")]
)
def test_a_client_improves_and_reloads(name, method, tmp_path):
    config, client = GEOOPT_CONFIGS[name], ManifoldClient(random_seed=0)
    target = config.manifold.sample(1, torch.Generator().manual_seed(5)).numpy()
    client.configure_experiment(parameters=[config])
    client.configure_optimization(objective="-cost")
    client.configure_generation_strategy(method=method, initialization_budget=6)
    costs = []
    for _ in range(12):
        ((index, p),) = client.get_next_trials(1).items()
        costs.append(float(np.sum((p["x"].ravel() - target) ** 2)))
        client.complete_trial(index, {"cost": costs[-1]})
    assert min(costs[6:]) < min(costs[:6])
    client.save_to_json_file(str(tmp_path / "run.json"))
    (p,) = (
        ManifoldClient.load_from_json_file(str(tmp_path / "run.json")).get_next_trials(1).values()
    )
    assert config.manifold.contains(torch.from_numpy(p["x"]).flatten())
