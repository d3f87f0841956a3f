import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from ax_manifold.embeddings import NestedSPD, NestedSphere
from ax_manifold.manifolds import SPD, Sphere
from ax_manifold.manifolds.linalg import normal, orthonormalize


def test_projection_and_lift_equal_the_papers_chain_of_maps():
    rng = np.random.default_rng(0)
    x = rng.normal(size=9)
    x /= np.linalg.norm(x)
    z, frame, steps = x, np.eye(9), []
    while len(z) > 3:  # equation 2
        axis, radius = rng.normal(size=len(z)), rng.uniform(0.3, np.pi / 2)
        axis /= np.linalg.norm(axis)
        rotation = np.vstack([scipy.linalg.null_space(axis[None]).T, axis])
        angle = np.arccos(axis @ z)
        on_subsphere = (np.sin(radius) * z + np.sin(angle - radius) * axis) / np.sin(angle)
        z, frame = rotation[:-1] @ on_subsphere / np.sin(radius), frame @ rotation[:-1].T
        steps.append((rotation, radius))
    nested = NestedSphere(Sphere(9), torch.tensor(frame))
    np.testing.assert_allclose(nested.project(torch.tensor(x)), z, atol=1e-14)

    latent = lifted = nested.latent.sample(10, torch.Generator().manual_seed(0)).numpy()
    for rotation, radius in reversed(steps):  # equation 3
        lifted = np.c_[np.sin(radius) * lifted, np.full(10, np.cos(radius))] @ rotation
    nested.fit_reconstruction(torch.tensor(lifted[:1]))
    np.testing.assert_allclose(nested.lift(torch.tensor(latent)), lifted, atol=1e-7)


@pytest.mark.parametrize(
    ("nesting", "manifold"),
    [(NestedSphere, Sphere(10)), (NestedSPD, SPD(6, (1e-3, 5))), (NestedSPD, SPD(5, (100, 200)))],
)
def test_lifts_keep_the_domain_project_back_and_fit_the_data(nesting, manifold, generator):
    nested = nesting(manifold, orthonormalize(normal(manifold.shape[0], 3, generator=generator)))
    center = manifold.sample(1, generator).expand(8, -1)
    x = manifold.perturb(center, torch.full((8, 1), 0.2), generator)

    def error():
        return manifold.dist2(x, nested.lift(nested.project(x))).sum()

    before = error()
    nested.fit_reconstruction(x)
    assert error() < before / 2
    start = nested.latent.sample(50, generator)
    z = torch.cat([start, nested.latent.perturb(start, torch.full((50, 1), 2.0), generator)])
    lifted = nested.lift(z)
    assert manifold.contains(lifted).all()
    manifold.assert_check_point_on_manifold(lifted, atol=1e-12, rtol=1e-12)
    assert_close(nested.project(lifted), z, atol=1e-10, rtol=1e-10)


def test_a_lift_onto_a_restricted_sphere_stays_in_its_domain(generator):
    cap = Sphere(8, center=np.eye(8)[0], max_angle=0.5)
    nested = NestedSphere(cap, orthonormalize(normal(8, 3, generator=generator)))
    nested.fit_reconstruction(cap.sample(5, generator))
    assert cap.contains(nested.lift(nested.latent.sample(50, generator))).all()
