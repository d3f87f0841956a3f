"""Random text gives the value that Python gives it, or a `ManifoldInputError`."""

import math
import random
from contextlib import suppress

import numpy as np
import pytest
import torch
from ax import RangeParameterConfig

import ax_manifold as am
from ax_manifold.bridge.goals import goals_of
from ax_manifold.bridge.optimization import read_optimization
from ax_manifold.bridge.reading import columns_of
from ax_manifold.expressions.parser import read_constraint
from tests.helpers import make_client

FUNCTIONS = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log, "sin": math.sin, "abs": abs}
SCRAPS = [*"abv()+-*/^,.<>=%[]'\"\\:; \n01_é≤", "**", "<=", "1e999", "abs(", "baseline", "if", "\0"]


def expression(rng, names, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice([*names, *names, "2", "0.5", "3e-2"])
    left, right = (expression(rng, names, depth - 1) for _ in range(2))
    forms = [f"{left} + {right}", f"{left} - ({right})", f"-({left})", f"3 * ({left})"] * 2
    forms += [f"({left}) {sign} ({right})" for sign in "*/"]
    return rng.choice([*forms, f"({left})**2", f"{rng.choice(list(FUNCTIONS))}(1 + {left})"])


def value(text, values):
    with suppress(ArithmeticError, ValueError):
        return eval(text, FUNCTIONS | values)
    return math.nan


def test_a_constraint_on_parameters_has_pythons_value():
    rng, compared = random.Random(0), 0
    for _ in range(400):
        left, right = expression(rng, "abc", 3), expression(rng, "abc", 2)
        values = {name: rng.uniform(0.1, 2) for name in "abc"}
        expected = value(f"({left}) - ({right})", values)
        if math.isfinite(expected):
            (rule,) = read_constraint(f"{left} + 0 * a <= {right}", "abc")
            found = rule.excess(np.array([values[name] for name in rule.names])).values
            assert found == pytest.approx(expected, rel=1e-9, abs=1e-12), rule.text
            compared += 1
    assert compared > 300


def test_an_objective_and_a_limit_have_pythons_value_or_are_refused():
    rng, compared, x = random.Random(1), 0, torch.zeros(1, 1).double()
    client = make_client([RangeParameterConfig("x", (0, 1), "float")])
    columns = columns_of(client.space, client._experiment.search_space)
    for _ in range(250):
        objective = expression(rng, "uv", 2)
        limit = f"z <= {expression(rng, ['baseline'], 2)}"
        for texts in ((objective, []), ("u", [limit])):
            try:
                config = read_optimization(*texts, "uvz", [])
                read = goals_of(config).bind(
                    columns.readings, (dict.fromkeys("uvz", np.array([1.5])), x)
                )
            except am.ManifoldInputError:
                continue
            for y in np.random.default_rng(0).uniform(0.1, 6, (8, 3)):
                values = dict(zip("uvz", y.tolist(), strict=True)) | {"baseline": 1.5}
                results = dict(zip("uvz", y[:, None], strict=True))
                expected = pytest.approx(value(texts[0], values), nan_ok=True, abs=1e-9)
                assert read.values(results, x).item() == expected, texts
                if texts[1]:
                    assert read.is_feasible(results, x).item() == (value(limit, values) == 1), texts
            compared += 1
    assert compared > 350


def test_scraps_raise_nothing_but_our_own_error():
    rng, refused = random.Random(2), 0
    configs = [RangeParameterConfig(name, (0, 1), "float") for name in "ab"]
    for _ in range(600):
        text = "".join(rng.choices(SCRAPS, k=rng.randint(0, 7)))
        for attempt in (
            lambda t: read_optimization(t, [], [], "b"),
            lambda t: read_optimization("v", [f"a {t} <= 1"], [], "b"),
            lambda t: am.ManifoldClient().configure_experiment(configs, [f"{t} a <= 1"]),
        ):
            try:
                attempt(text)
            except am.ManifoldInputError:
                refused += 1
    assert 1000 < refused < 1800
