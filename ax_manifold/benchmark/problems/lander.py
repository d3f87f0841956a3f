"""The twelve gains of a heuristic controller for Gymnasium's lunar lander."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.errors import import_extra
from ax_manifold.parameters import VectorParameterConfig


def choose_engine(w: Sequence[float], state: Sequence[float]) -> int:
    x, y, vx, vy, angle, spin, left_leg, right_leg = state
    if left_leg or right_leg:
        turn, lift = w[8], -w[9] * vy
    else:
        turn = w[4] * (max(-w[2], min(w[2], w[0] * x + w[1] * vx)) - angle) - w[5] * spin
        lift = w[6] * (w[3] * abs(x) - y) - w[7] * vy
    if lift > max(abs(turn), w[10]):
        return 2
    return 3 if turn < -w[11] else int(turn > w[11])


def mean_reward(gains: np.ndarray, episodes: int = 50) -> float:
    import_extra("Box2D", "games")
    world = import_extra("gymnasium.envs.box2d", "games").LunarLander()
    w, total = gains.tolist(), 0.0
    for episode in range(episodes):
        state, _ = world.reset(seed=episode)
        for _ in range(1000):
            state, reward, ended, _, _ = world.step(choose_engine(w, state.tolist()))
            total += reward
            if ended:
                break
    return total / episodes


def lunar_lander(rng: np.random.Generator) -> Problem:
    return Problem([VectorParameterConfig("w", 12, (0, 2))], lambda p: -mean_reward(p["w"]), 50)
