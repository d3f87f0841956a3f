"""A search space of array-valued and ordinary parameters, and its flat spelling in Ax."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig

from ax_manifold import checks
from ax_manifold.errors import ManifoldInputError
from ax_manifold.manifolds import Box
from ax_manifold.parameters import MAX_COMPONENTS, MIN_RANGE, ManifoldParameterConfig

AxConfig = RangeParameterConfig | ChoiceParameterConfig | DerivedParameterConfig


class ManifoldSpace:
    """Translates between arrays and the scalar parameters that Ax holds.

    Args:
        parameters: Manifold configs, and any of Ax's own. An experiment may have further
            ordinary parameters that the space does not list.

    Attributes:
        parameters: The configs, in order.
        arrays: The array-valued configs, by name.
        manifolds: Those of `arrays` that are not boxes.
    """

    def __init__(self, parameters: Iterable[ManifoldParameterConfig | AxConfig]) -> None:
        if not isinstance(parameters, Iterable):
            raise ManifoldInputError("ManifoldSpace takes a list of parameter configs.")
        self.parameters = tuple(parameters)
        owners: dict[str, int] = {}
        for position, config in enumerate(self.parameters):
            if not isinstance(config, ManifoldParameterConfig | AxConfig):
                raise ManifoldInputError(f"{config!r:.80} is not a parameter config.")
            for name in (config.name, *getattr(config, "components", ())):
                if owners.setdefault(name, position) != position:
                    raise ManifoldInputError(
                        f"Parameters {self.parameters[owners[name]].name!r} and {config.name!r} "
                        f"both use the name {name!r}. Rename one, or set its component_names."
                    )
        self.arrays = {c.name: c for c in self.parameters if isinstance(c, ManifoldParameterConfig)}
        self.manifolds = {n: c for n, c in self.arrays.items() if not isinstance(c.manifold, Box)}
        total = sum(config.manifold.width for config in self.arrays.values())
        if total > MAX_COMPONENTS:
            raise ManifoldInputError(
                f"Parameters {list(self.arrays)} have {total} components together. The limit is "
                f"{MAX_COMPONENTS}: use fewer or smaller ones."
            )

    def __repr__(self) -> str:
        return f"ManifoldSpace({list(self.parameters)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ManifoldSpace) and self.parameters == other.parameters

    def __hash__(self) -> int:
        return hash(tuple(config.name for config in self.parameters))

    def parameter_configs(self) -> list[AxConfig]:
        """The `parameters` of a stock `Client.configure_experiment`."""
        configs: list[AxConfig] = []
        for config in self.parameters:
            if not isinstance(config, ManifoldParameterConfig):
                configs.append(config)
                continue
            ranges = config._storage_bounds().T.tolist()
            for name, (low, high) in zip(config.components, ranges, strict=True):
                # The domain, not these ranges, decides what is suggested, so widening is harmless.
                margin = MIN_RANGE if high - low < MIN_RANGE else 0.0
                configs.append(RangeParameterConfig(name, (low - margin, high + margin), "float"))
        return configs

    def parameter_dicts(self) -> list[dict[str, Any]]:
        """The `parameters` of `AxClient.create_experiment`."""
        return [_as_service_dict(config) for config in self.parameter_configs()]

    def flatten(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Replace arrays by their components, and pass other entries through.

        Either spelling is accepted, and parameters may be left out. A value that rounding has
        moved off its manifold is projected back.

        Raises:
            ManifoldInputError: If a value is malformed, given in part or far from its manifold.
        """
        if not isinstance(parameters, Mapping):
            raise ManifoldInputError(f"Give parameters as a dict, not {parameters!r:.80}.")
        flat = dict(parameters)
        for name, config in self.arrays.items():
            if name in flat and name not in config.components:
                if not flat.keys().isdisjoint(config.components):
                    raise ManifoldInputError(
                        f"Parameter {name!r} is given both whole and by component. Give one."
                    )
                value = flat.pop(name)
            elif name in flat and np.ndim(flat[name]) > 0:
                value = flat.pop(name)
            elif name not in self.manifolds and not flat.keys() >= set(config.components):
                continue  # the components of a box stand alone
            elif (value := _gather(config, flat)) is None:
                continue
            flat.update(zip(config.components, config._accept(value).tolist(), strict=True))
        return flat

    def unflatten(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Replace components by float64 arrays, and pass other entries through."""
        arrays = {name: _gather(config, parameters) for name, config in self.arrays.items()}
        owners = {part: name for name, config in self.arrays.items() for part in config.components}
        return {
            owners.get(name, name): arrays[owners[name]] if name in owners else value
            for name, value in parameters.items()
        }


def _gather(config: ManifoldParameterConfig, flat: Mapping[str, Any]) -> np.ndarray | None:
    """The array that the components in `flat` spell, or None if there are none."""
    missing = [name for name in config.components if name not in flat]
    if len(missing) == len(config.components):
        return None
    with config._naming_errors():
        if missing:
            raise ValueError(f"its components {missing!r:.200} are missing. Give the whole value")
        values = checks.finite_array("a component", [flat[name] for name in config.components])
        if values.ndim != 1:
            raise ValueError("each component must be a single number")
    return config.manifold.unpack(torch.from_numpy(values)).numpy()


def _as_service_dict(config: AxConfig) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": config.name, "value_type": config.parameter_type}
    if isinstance(config, DerivedParameterConfig):
        return entry | {"type": "derived", "expression_str": config.expression_str}
    if isinstance(config, RangeParameterConfig):
        cast = int if config.parameter_type == "int" else float
        low, high = map(cast, config.bounds)
        if config.step_size is None:
            return entry | {
                "type": "range",
                "bounds": [low, high],
                "log_scale": config.scaling == "log",
            }
        steps = np.linspace(low, high, round((high - low) / config.step_size) + 1)
        return entry | {"type": "choice", "values": list(map(cast, steps)), "is_ordered": True}
    fields = dataclasses.asdict(config)
    if config.dependent_parameters:
        entry["dependents"] = fields["dependent_parameters"]
    if len(config.values) == 1:
        return entry | {"type": "fixed", "value": config.values[0]}
    ordering = {"is_ordered": config.is_ordered, "sort_values": config.parameter_type != "str"}
    return entry | {"type": "choice", "values": fields["values"]} | ordering
