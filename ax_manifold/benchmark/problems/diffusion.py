"""A weighted Fréchet mean of diffusion tensors from the brain scan that DIPY ships."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ax_manifold.benchmark.problems.base import Problem, matrix_function
from ax_manifold.errors import import_extra
from ax_manifold.parameters import SPDParameterConfig


@lru_cache(maxsize=1)
def scan_tensors() -> tuple[np.ndarray, np.ndarray]:
    """The `600 x 3` voxels and `600 x 3 x 3` tensors (mm^2/s) of DIPY's `small_101D`."""
    data, image, gradients, dti = (
        import_extra(f"dipy.{module}", "scans")
        for module in ("data", "io.image", "core.gradients", "reconst.dti")
    )
    scan, strengths, directions = data.get_fnames(name="small_101D")
    table = gradients.gradient_table(np.loadtxt(strengths), bvecs=np.loadtxt(directions))
    tensors = dti.TensorModel(table).fit(image.load_nifti_data(scan)).quadratic_form
    return np.array(list(np.ndindex(tensors.shape[:3]))), tensors.reshape(-1, 3, 3)


def diffusion_mean(rng: np.random.Generator) -> Problem:
    """Kernel regression at a random place, in the log-Euclidean distance."""
    voxels, tensors = scan_tensors()
    weights = np.exp(-np.sum((voxels - rng.uniform(0, voxels.max(0))) ** 2, -1) / 2)
    weights /= weights.sum()
    logs = matrix_function(tensors, np.log)

    def variance(log: np.ndarray) -> float:
        return float(weights @ np.sum((logs - log) ** 2, (1, 2)))

    return Problem(
        [SPDParameterConfig("tensor", 3, (5e-5, 5e-3))],
        lambda p: variance(matrix_function(p["tensor"], np.log)),
        40,
        variance(np.tensordot(weights, logs, 1)),  # the closed form
    )
