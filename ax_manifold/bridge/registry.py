"""Everything that importing the package registers with Ax."""

from __future__ import annotations

from typing import Any

from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.core import SearchSpace
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import MinTrials
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from ax_manifold.bridge.adapter import DesignAdapter
from ax_manifold.bridge.botorch_registry import register_libraries
from ax_manifold.bridge.criteria import MinResults, MinSuggestions
from ax_manifold.bridge.generators import DesignGenerator, ManifoldGenerator
from ax_manifold.bridge.keys import STATE
from ax_manifold.bridge.model_adapter import ManifoldAdapter
from ax_manifold.bridge.reserved_names import AnyNameConstraint, AnyNameObjective
from ax_manifold.bridge.stock import GuardedSearchSpace, ManifoldStrategy
from ax_manifold.parameters.record import from_record, to_record
from ax_manifold.parameters.space import ManifoldSpace


class ManifoldGenerators(GeneratorRegistryBase):
    """One member for each method, for `GenerationStep` and `GeneratorSpec`.

    `generator_kwargs` takes `space`, `seed` and the method's options.
    """

    AUTO = "ManifoldAuto"
    RANDOM_SEARCH = "ManifoldRandomSearch"
    BOTORCH = "ManifoldBoTorch"
    GABO = "GaBO"
    EBO = "eBO"
    HD_GABO = "HD-GaBO"
    REMBO = "REMBO"
    HESBO = "HeSBO"
    ALEBO = "ALEBO"
    CEP_REMBO = "CEP-REMBO"
    CEP_HESBO = "CEP-HeSBO"


class StandardizeOutcomes(StandardizeY):
    """A transform that experiments of format 1 name. No adapter uses it."""


def _encode_space(space: ManifoldSpace) -> dict[str, Any]:
    return {"__type": "ManifoldSpace", "record": to_record(space)}


def _encode_search_space(search_space: GuardedSearchSpace) -> dict[str, Any]:
    return CORE_ENCODER_REGISTRY[SearchSpace](search_space) | {"space": search_space.space}


def _encode_strategy(strategy: ManifoldStrategy) -> dict[str, Any]:
    """Encode a `ManifoldStrategy` as Ax's own class. A loaded experiment is guarded already."""
    return CORE_ENCODER_REGISTRY[GenerationStrategy](strategy) | {"__type": "GenerationStrategy"}


def _encode_expression(goal: AnyNameObjective | AnyNameConstraint) -> dict[str, Any]:
    return {"__type": type(goal).__name__, "expression": goal.expression}


def _register() -> None:
    for member in ManifoldGenerators:
        design = member is ManifoldGenerators.RANDOM_SEARCH
        GENERATOR_KEY_TO_GENERATOR_SETUP[member.value] = GeneratorSetup(
            adapter_class=DesignAdapter if design else ManifoldAdapter,
            generator_class=DesignGenerator if design else ManifoldGenerator,
            transforms=[],
            default_generator_kwargs={"method": member.name.lower()},
            not_saved_generator_kwargs=["space", STATE],
        )
    register_libraries()
    register_transform(StandardizeOutcomes)
    CORE_ENCODER_REGISTRY[ManifoldSpace] = _encode_space
    CORE_DECODER_REGISTRY["ManifoldSpace"] = from_record
    CORE_ENCODER_REGISTRY[GuardedSearchSpace] = _encode_search_space
    CORE_DECODER_REGISTRY[GuardedSearchSpace.__name__] = GuardedSearchSpace
    CORE_ENCODER_REGISTRY[ManifoldStrategy] = _encode_strategy
    for kind in (AnyNameObjective, AnyNameConstraint):
        CORE_ENCODER_REGISTRY[kind], CORE_DECODER_REGISTRY[kind.__name__] = _encode_expression, kind
    for criterion in (MinResults, MinSuggestions):
        CORE_ENCODER_REGISTRY[criterion] = CORE_ENCODER_REGISTRY[MinTrials]
        CORE_DECODER_REGISTRY[criterion.__name__] = criterion
    CORE_DECODER_REGISTRY["ManifoldGenerators"] = ManifoldGenerators


_register()
