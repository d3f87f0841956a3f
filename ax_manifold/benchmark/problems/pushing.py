"""Two robot hands push two objects to their goals (Wang et al. 2017)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.errors import import_extra
from ax_manifold.parameters import VectorParameterConfig

STARTS, GOALS = ((0, 2), (0, -2)), ((4, 3.5), (-4, 3.5))
HAND = [(-5, 5), (-5, 5), (-10, 10), (-10, 10), (2, 30), (0, 2 * math.pi)]


def pushing_reward(x: np.ndarray) -> float:
    """How much closer the objects end to their goals than they start."""
    box2d = import_extra("Box2D", "games")
    world = box2d.b2World(gravity=(0, 0))
    table = world.CreateStaticBody()

    def add(
        shape: Any, place: Any, angle: float, density: float, friction: float, grip: float
    ) -> Any:
        body = world.CreateDynamicBody(position=tuple(place), angle=angle)
        body.CreateFixture(shape=shape, density=density, friction=friction)
        world.CreateFrictionJoint(bodyA=table, bodyB=body, maxForce=grip, maxTorque=2)
        return body

    shapes = box2d.b2PolygonShape(box=(0.5, 0.5)), box2d.b2CircleShape(radius=1)
    objects = [add(shape, at, 0, 0.05, 0.01, 5) for shape, at in zip(shapes, STARTS, strict=True)]
    plans = np.c_[x[:12].reshape(2, 6), x[12:]].tolist()
    hands = [add(box2d.b2PolygonShape(box=(1, 0.3)), p[:2], p[5], 0.1, 0.1, 2) for p in plans]
    for step in range(max(int(10 * plan[4]) for plan in plans) + 100):
        for hand, (_, _, vx, vy, duration, _, spin) in zip(hands, plans, strict=True):
            if step < int(10 * duration):
                gain = 30 * hand.mass
                hand.ApplyForceToCenter(gain * (box2d.b2Vec2(vx, vy) - hand.linearVelocity), True)
                hand.ApplyTorque(gain * (spin - hand.angularVelocity), True)
        world.Step(0.01, 10, 10)
    ends = [tuple(body.position) for body in objects]
    return sum(map(math.dist, STARTS, GOALS)) - sum(map(math.dist, ends, GOALS))


def robot_pushing(rng: np.random.Generator) -> Problem:
    config = VectorParameterConfig("x", 14, 2 * HAND + 2 * [(-5, 5)])
    return Problem([config], lambda p: -pushing_reward(p["x"]), 60)
