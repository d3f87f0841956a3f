"""Rules and the projection onto them, against Python, finite differences and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime, minimize

from ax_manifold.domains.arithmetic import Source
from ax_manifold.domains.constrained import Constrained
from ax_manifold.domains.rules import Rules
from ax_manifold.expressions.parser import read_constraint
from ax_manifold.manifolds import Box, Product

SOURCES = {name: Source({column: 1.0}) for column, name in enumerate("abc")}


def rules_of(*texts):
    return Rules([rule for text in texts for rule in read_constraint(text, SOURCES)], SOURCES, 3)


@pytest.mark.parametrize(
    "text",
    [
        "a - 2 * (b - c / 4) + 1",
        "-a ** 2 * b / c",
        "sqrt(a) * exp(-b) + log(c) * sin(a * pi) - cos(b)",
        "abs(a - b) ** c + 2 ** a",
    ],
)
def test_values_are_pythons_and_slopes_are_their_differences(text):
    def python(x):
        return eval(text, {**vars(np), **dict(zip("abc", x, strict=True))})

    x = np.random.default_rng(0).uniform(0.2, 2, (5, 3))
    values, _, slopes = rules_of(f"{text} <= 0").excess(x, with_slopes=True)
    np.testing.assert_allclose(values[:, 0], [python(each) for each in x], rtol=1e-13)
    np.testing.assert_allclose(slopes[:, 0], [approx_fprime(p, python) for p in x], atol=1e-5)


def test_a_sum_of_a_thousand_terms_is_read():
    rules = rules_of(" + ".join(["a"] * 1000) + " <= 1")
    assert rules.comparisons.matrix.tolist() == [[1000, 0, 0]]


def test_the_projection_onto_linear_rules_is_scipys(generator):
    box, rules = Product([Box([(0, 1)] * 3)]), rules_of("a + 2 * b <= 0.6", "a == c + 0.1")
    x = box.sample(6, generator)
    limits = [
        {"type": "ineq", "fun": lambda y: 0.6 - y[0] - 2 * y[1]},
        {"type": "eq", "fun": lambda y: y[0] - y[2] - 0.1},
    ]
    for point, ours in zip(x.numpy(), Constrained(box, rules).confine(x), strict=True):
        settings = {"bounds": [(0, 1)] * 3, "constraints": limits, "tol": 1e-14, "args": point}
        theirs = minimize(lambda y, p: np.sum((y - p) ** 2), point, **settings).x
        assert torch.allclose(ours, torch.from_numpy(theirs), atol=1e-6)
