"""Registering BoTorch's and GPyTorch's parts with Ax, so that it can store strategies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from ax.exceptions.storage import JSONEncodeError
from ax.storage.botorch_modular_registry import CLASS_TO_REGISTRY, CLASS_TO_REVERSE_REGISTRY
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from gpytorch.mlls import MarginalLogLikelihood

from ax_manifold.campaign.botorch_models import model_configs
from ax_manifold.errors import warn

BASES = (
    *(AcquisitionFunction, Model, Kernel, Likelihood),
    *(MarginalLogLikelihood, InputTransform, OutcomeTransform),
)
MEANS = {kind.__name__: kind for kind in (ZeroMean, ConstantMean, LinearMean)}


def _register_class(kind: type, replace: bool) -> None:
    for base in BASES:
        names, classes = CLASS_TO_REGISTRY[base], CLASS_TO_REVERSE_REGISTRY[base]
        is_free = replace or kind.__name__ not in classes
        if issubclass(kind, base) and kind not in names and is_free:
            names[kind], classes[kind.__name__] = kind.__name__, kind


def _subclasses(kind: type) -> Iterator[type]:
    each: type
    for each in kind.__subclasses__():
        yield each
        yield from _subclasses(each)


def _encode_mean(mean: Mean) -> dict[str, Any]:
    if list(mean.named_priors()) or list(mean.named_constraints()):
        raise JSONEncodeError("a mean with a prior or a constraint has no stored form")
    values = {name: value.tolist() for name, value in mean.state_dict().items()}
    return {"__type": "GPyTorchMean", "kind": type(mean).__name__, "values": values}


def _decode_mean(kind: str, values: Mapping[str, Any]) -> Mean:
    is_linear = kind == LinearMean.__name__
    mean = LinearMean(len(values["weights"]), bias="bias" in values) if is_linear else MEANS[kind]()
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    mean.double().load_state_dict(tensors)
    return mean


def register_libraries() -> None:
    """Register the libraries' classes that Ax lacks, so that a new process can load any of them."""
    for base in BASES:
        for kind in _subclasses(base):
            if kind.__module__.startswith(("botorch.", "gpytorch.")):
                _register_class(kind, replace=False)
    CORE_ENCODER_REGISTRY.update(dict.fromkeys(MEANS.values(), _encode_mean))
    CORE_DECODER_REGISTRY["GPyTorchMean"] = _decode_mean


def register_options(options: Mapping[str, Any]) -> None:
    """Register the user's own classes, and say now if something cannot be stored."""
    kinds = [options.get("acquisition")]
    for config in model_configs(options["surrogate_spec"]) if "surrogate_spec" in options else ():
        kinds += [config.botorch_model_class, config.covar_module_class]
        kinds += [config.likelihood_class, config.mll_class]
        for transforms in (config.input_transform_classes, config.outcome_transform_classes):
            kinds += transforms if isinstance(transforms, list) else []
    for kind in kinds:
        if isinstance(kind, type):
            _register_class(kind, replace=True)
    for name in options.keys() & {"surrogate_spec", "acquisition_options"}:
        try:
            object_to_json(options[name])
        except (JSONEncodeError, ValueError) as error:
            message = (
                f"Ax cannot store this {name}, so saving the experiment will fail "
                f"({error!s:.200}). Put that part inside a class of your own."
            )
            warn(message)
