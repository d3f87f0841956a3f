"""Keeping Ax's own rules for the best trial to the trials that may be recommended.

Without a model, or with a poor fit, a stock client takes the best result among the trials that its
search space calls members. So the search space must know the manifolds, the rules and the targets.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from ax.core import Experiment, Parameter, ParameterConstraint, SearchSpace
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.bridge import internals
from ax_manifold.bridge.reading import NO_MANIFOLDS, columns_of, recorded_space
from ax_manifold.campaign.dry_run import check_model
from ax_manifold.campaign.points import obey_rules
from ax_manifold.parameters.contexts import contexts_of
from ax_manifold.parameters.space import ManifoldSpace


class GuardedSearchSpace(SearchSpace):
    """A search space whose members are the target's points that obey all rules of `space`.

    Checks that would raise stay as in Ax, so that other points can be attached and predicted.
    Ax's transforms build theirs without a `space`, which then adds nothing.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        parameter_constraints: list[ParameterConstraint] | None = None,
        space: ManifoldSpace | None = None,
    ) -> None:
        super().__init__(parameters, parameter_constraints)
        self.space = space
        self.original: SearchSpace | None = None  # of a clone

    def clone(self) -> SearchSpace:
        parameters = [each.clone() for each in self.parameters.values()]
        constraints = [each.clone() for each in self.parameter_constraints]
        # Ax's own models learn only from members, and may serve its own tasks and fidelities.
        if self.space is None or not self.space._needs_our_generators:
            return SearchSpace(parameters, constraints)
        twin = GuardedSearchSpace(parameters, constraints, self.space)
        twin.original = self.original or self  # Ax's adapters widen and transform their copies
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SearchSpace) and (self.parameters, self.parameter_constraints) == (
            other.parameters,
            other.parameter_constraints,
        )

    def _admits(self, points: Sequence[Mapping[str, Any]]) -> list[bool]:
        if self.space is None:
            return [True] * len(points)
        return obey_rules(columns_of(self.space, self.original or self), points, True).tolist()

    def check_membership(
        self,
        parameterization: Mapping[str, Any],
        raise_error: bool = False,
        *more: Any,
        **options: Any,
    ) -> bool:
        is_member = super().check_membership(parameterization, raise_error, *more, **options)
        return is_member and (raise_error or self._admits([parameterization])[0])

    def check_membership_df(self, arm_data: pd.DataFrame, *more: Any, **options: Any) -> list[bool]:
        members = super().check_membership_df(arm_data, *more, **options)
        admitted = self._admits(arm_data.to_dict("records"))
        return [a and b for a, b in zip(members, admitted, strict=True)]


def guard(experiment: Experiment, space: ManifoldSpace) -> None:
    """Give an experiment the equal `GuardedSearchSpace`, if it has rules that Ax cannot see."""
    old = experiment.search_space
    if isinstance(old, GuardedSearchSpace) and old.space is space and old.original is None:
        return
    if space.manifolds or space.has_rules or contexts_of(space, old):
        parameters = list(old.parameters.values())
        internals.replace_search_space(
            experiment, GuardedSearchSpace(parameters, old.parameter_constraints, space)
        )


class ManifoldStrategy(GenerationStrategy):
    """A strategy that guards an experiment, and tries its model on it, once it is given one."""

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Experiment) and value is not internals.experiment_of(self):
            specs = [spec for node in self.nodes_by_name.values() for spec in node.generator_specs]
            space = recorded_space(value) or specs[0].generator_kwargs.get("space")
            guard(value, space or NO_MANIFOLDS)
            for spec in specs:
                if model := spec.generator_kwargs.get("surrogate_spec"):
                    columns = columns_of(space or NO_MANIFOLDS, value.search_space)
                    check_model(model, columns.model_manifold)
        super().__setattr__(name, value)
