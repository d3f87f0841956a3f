"""Everything that importing the package registers with Ax."""

from __future__ import annotations

from typing import Any

from ax.adapter.registry import (
    GENERATOR_KEY_TO_GENERATOR_SETUP,
    GeneratorRegistryBase,
    GeneratorSetup,
)
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from ax_manifold.generators.adapter import (
    MODEL_TRANSFORMS,
    DesignAdapter,
    ManifoldAdapter,
)
from ax_manifold.generators.design import STATE, DesignGenerator
from ax_manifold.generators.generator import ManifoldGenerator
from ax_manifold.generators.layout import DESIGN_TRANSFORMS
from ax_manifold.generators.outcomes import StandardizeOutcomes
from ax_manifold.record import from_record, to_record
from ax_manifold.space import ManifoldSpace


class ManifoldGenerators(GeneratorRegistryBase):
    """One member for each method, for `GenerationStep` and `GeneratorSpec`.

    `generator_kwargs` takes `space`, `seed` and the method's options.
    """

    AUTO = "ManifoldAuto"
    RANDOM_SEARCH = "ManifoldRandomSearch"
    GABO = "GaBO"
    EBO = "eBO"
    HD_GABO = "HD-GaBO"
    REMBO = "REMBO"
    HESBO = "HeSBO"
    ALEBO = "ALEBO"
    CEP_REMBO = "CEP-REMBO"
    CEP_HESBO = "CEP-HeSBO"


def _encode_space(space: ManifoldSpace) -> dict[str, Any]:
    return {"__type": "ManifoldSpace", "record": to_record(space)}


def _register() -> None:
    for member in ManifoldGenerators:
        design = member is ManifoldGenerators.RANDOM_SEARCH
        GENERATOR_KEY_TO_GENERATOR_SETUP[member.value] = GeneratorSetup(
            adapter_class=DesignAdapter if design else ManifoldAdapter,
            generator_class=DesignGenerator if design else ManifoldGenerator,
            transforms=DESIGN_TRANSFORMS if design else MODEL_TRANSFORMS,
            default_generator_kwargs={"method": member.name.lower()},
            not_saved_generator_kwargs=["space", STATE],
        )
    register_transform(StandardizeOutcomes)
    CORE_ENCODER_REGISTRY[ManifoldSpace] = _encode_space
    CORE_DECODER_REGISTRY["ManifoldSpace"] = from_record
    CORE_DECODER_REGISTRY["ManifoldGenerators"] = ManifoldGenerators


_register()
