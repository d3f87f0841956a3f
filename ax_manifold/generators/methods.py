"""Each method as a choice of kernel and embedding, with the options that it takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction

from ax_manifold.embeddings import (
    ClippedEmbedding,
    CondensingEmbedding,
    FactorEmbedding,
    HashingEmbedding,
    PolytopeEmbedding,
    gaussian_matrix,
    hashing_matrix,
)
from ax_manifold.embeddings.base import Embedding
from ax_manifold.embeddings.nested import NESTINGS
from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators.layout import Layout
from ax_manifold.kernels import ExtrinsicKernel, LinearEmbeddingKernel, intrinsic_kernel
from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.geodesic import cached_beta_min
from ax_manifold.kernels.product import INTRINSIC_KERNELS
from ax_manifold.manifolds import SPD, Product
from ax_manifold.manifolds.constrained import Constrained
from ax_manifold.models.fitting import Fit, Memory, fit_kernels
from ax_manifold.models.likelihood import Observations
from ax_manifold.models.nested import fit_nested, frame_of
from ax_manifold.optim.solvers import SOLVERS
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.policy.contest import hold_contest
from ax_manifold.policy.goals import Goals
from ax_manifold.policy.proposal import Plan, Turn
from ax_manifold.policy.turns import take_turn

MAX_LATENT_SIZE = 50
SHARED_OPTIONS: dict[str, tuple[Any, ...]] = {
    "acquisition": ("ei", "pi", "ucb", AcquisitionFunction),
    "optimizer": tuple(SOLVERS),
}


def random_stream(seed: int, *keys: int) -> torch.Generator:
    """An independent generator for each list of keys. Ax resets the global ones at every call."""
    state = np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)
    return torch.Generator().manual_seed(int(state[0]))


class Method:
    """The base class, and random search. `options` are checked with `check_options` first.

    Attributes:
        allowed: For each option, its values. `Integral` and classes stand for their instances
            and subclasses.
        needs_space: Whether it would be a mistake to run it with no manifolds declared.
        projects: Whether its models see the space through a projection.
    """

    allowed: ClassVar[dict[str, tuple[Any, ...]]] = {}
    needs_space: ClassVar[bool] = False
    projects: ClassVar[bool] = False

    def __init__(self, layout: Layout, options: Mapping[str, Any], seed: int) -> None:
        self.layout, self.options, self.seed = layout, options, seed

    @classmethod
    def check_space(cls, space: ManifoldSpace, options: Mapping[str, Any]) -> None:
        """Refuse a space that the method cannot search, and do its slow preparations."""

    def kernels(self) -> dict[str, ManifoldKernel]:
        return {"extrinsic": ExtrinsicKernel(self.layout.manifold)}

    def fit(
        self,
        data: Observations,
        ids: Sequence[int],
        memory: Memory,
        count: int,
        values: torch.Tensor,
    ) -> Fit:
        return fit_kernels(self.kernels(), data, memory, count)

    def fixed_embedding(self, domain: Product) -> FactorEmbedding | None:
        """The embedding that holds all trials, those of the initial design included."""
        return None

    def learned_embedding(self, fit: Fit, domain: Product) -> FactorEmbedding | None:
        """The embedding as the data show it."""
        return self.fixed_embedding(domain)

    def plan(self, fits: Sequence[Any], goals: Goals, turn: Turn) -> Plan:
        """How the point of a turn is to be chosen."""
        return Plan([fit.belief() for fit in fits], self.fixed_embedding(turn.domain))


class Extrinsic(Method):
    allowed = SHARED_OPTIONS
    needs_space = True


class Auto(Method):
    allowed = SHARED_OPTIONS

    def fit(
        self,
        data: Observations,
        ids: Sequence[int],
        memory: Memory,
        count: int,
        values: torch.Tensor,
    ) -> Fit:
        return hold_contest(self.layout.manifold, data, ids, memory, count, values)

    def plan(self, fits: Sequence[Any], goals: Goals, turn: Turn) -> Plan:
        return take_turn(self.layout.manifold, fits, goals, turn)


class Intrinsic(Method):
    allowed = SHARED_OPTIONS | {"kernel": tuple(INTRINSIC_KERNELS)}
    needs_space = True

    @classmethod
    def check_space(cls, space: ManifoldSpace, options: Mapping[str, Any]) -> None:
        if (kernel := options.get("kernel")) is None:
            return
        offers = {name: list(config.manifold.kernels) for name, config in space.manifolds.items()}
        if not any(kernel in kernels for kernels in offers.values()):
            raise ManifoldInputError(
                f"kernel={kernel!r} exists on none of the parameters. Their kernels are {offers}. "
                "Choose one of those, or leave the option out."
            )
        for name, kernels in offers.items():
            if kernel == "geodesic" and kernel in kernels:
                cached_beta_min(space.manifolds[name].manifold)

    def kernels(self) -> dict[str, ManifoldKernel]:
        return {"intrinsic": intrinsic_kernel(self.layout.manifold, self.options.get("kernel"))}


class Nested(Method):
    """Projects the largest sphere or SPD parameter."""

    allowed = SHARED_OPTIONS | {
        "latent_size": ("auto", Integral),
        "distance": ("exact", "approximate"),
    }
    needs_space = projects = True

    @staticmethod
    def parameter(space: ManifoldSpace) -> str:
        widths = {
            name: config.manifold.width
            for name, config in space.manifolds.items()
            if (nesting := NESTINGS.get(type(config.manifold)))
            and config.manifold.shape[0] > nesting.least_size
        }
        if not widths:
            raise ManifoldInputError(
                "hd_gabo needs a sphere of size 3 or more, or an SPD matrix of size 2 or more, "
                f"and parameters {list(space.arrays)} hold neither. Use method='auto'."
            )
        return max(widths, key=widths.__getitem__)

    @classmethod
    def check_space(cls, space: ManifoldSpace, options: Mapping[str, Any]) -> None:
        name = cls.parameter(space)
        manifold, size = space.manifolds[name].manifold, options.get("latent_size", "auto")
        least, most = NESTINGS[type(manifold)].least_size, manifold.shape[0] - 1
        if size != "auto" and not least <= size <= most:
            raise ManifoldInputError(
                f"latent_size={size} does not fit parameter {name!r}. "
                f"Choose from {least} to {most}."
            )
        if "distance" in options and not isinstance(manifold, SPD):
            raise ManifoldInputError(f"distance applies to SPD matrices, and {name!r} is a sphere.")

    @cached_property
    def index(self) -> int:
        return self.layout.names.index(self.parameter(self.layout.space))

    def fit(
        self,
        data: Observations,
        ids: Sequence[int],
        memory: Memory,
        count: int,
        values: torch.Tensor,
    ) -> Fit:
        size = self.options.get("latent_size", "auto")
        size, distance = None if size == "auto" else size, self.options.get("distance", "exact")
        return fit_nested(self.layout.manifold, self.index, data, size, distance, memory, count)

    def learned_embedding(self, fit: Fit, domain: Product) -> FactorEmbedding | None:
        factor = domain.factors[self.index]
        if type(factor) not in NESTINGS:  # fixed by the user
            return None
        inner = NESTINGS[type(factor)](factor, frame_of(fit))
        return FactorEmbedding(domain, inner, self.index)

    def plan(self, fits: Sequence[Any], goals: Goals, turn: Turn) -> Plan:
        number, lead, domain = turn
        # Lifted points share one slice, so they can never show that the frame is wrong. Every
        # other suggestion therefore searches the whole manifold.
        # A lifted point would not obey constraints, so under those all of them do.
        ruled = isinstance(domain, Constrained)
        if number % 2 or ruled or (embedding := self.learned_embedding(fits[lead], domain)) is None:
            return Plan([fit.belief() for fit in fits])
        x, y, _, goal = fits[lead].belief("nested").data
        best = (goal * y).topk(min(len(y), 5)).indices if goal else slice(-20, None)
        embedding.inner.fit_reconstruction(domain.split(x[best])[self.index])  # type: ignore[attr-defined]
        return Plan([fit.belief("nested") for fit in fits], embedding)


class Linear(Method):
    """Embeds the ordinary ranges and vectors. Manifolds and unordered choices stay as they are."""

    allowed = SHARED_OPTIONS | {"latent_size": (Integral,)}
    projects = True

    def __init__(self, layout: Layout, options: Mapping[str, Any], seed: int) -> None:
        super().__init__(layout, options, seed)
        if self.layout.box is None:
            raise ManifoldInputError(
                "Random embeddings need range or vector parameters, and the experiment has none. "
                "Use method='auto' or 'hd_gabo'."
            )
        if layout.rules is not None:
            raise ManifoldInputError(
                f"Random embeddings cannot honour {layout.rules.rules[0].text!r:.200}. They take "
                "only linear constraints on ranges and vectors. Use method='auto'."
            )
        self.index = self.layout.box
        self.size = self.layout.manifold.widths[self.index]
        most = min(self.size, MAX_LATENT_SIZE)
        self.latent_size = self.options.get("latent_size", min(most, 6))
        if not 1 <= self.latent_size <= most:
            raise ManifoldInputError(
                f"latent_size={self.latent_size} does not fit {self.size} range parameters. "
                f"Choose from 1 to {most}."
            )


class Fixed(Linear):
    build: ClassVar[Any]

    @cached_property
    def inner(self) -> Embedding:
        own = {key: self.options[key] for key in ("mapping", "kernel") if key in self.options}
        return type(self).build(self.size, self.latent_size, random_stream(self.seed), **own)

    def fixed_embedding(self, domain: Product) -> FactorEmbedding:
        return FactorEmbedding(domain, self.inner, self.index)

    def kernels(self) -> dict[str, ManifoldKernel]:
        return {"embedded": LinearEmbeddingKernel(self.fixed_embedding(self.layout.manifold))}


class Rembo(Fixed):
    allowed = Linear.allowed | {"mapping": ("gamma", "phi"), "kernel": ("psi", "x", "y")}
    build = ClippedEmbedding


class Hesbo(Fixed):
    build = HashingEmbedding


class Alebo(Fixed):
    build = PolytopeEmbedding


class CepRembo(Linear):
    """Suggests from a model of the condensed history. Predictions come from a full model."""

    draw: ClassVar[Any] = gaussian_matrix

    def plan(self, fits: Sequence[Any], goals: Goals, turn: Turn) -> Plan:
        matrix = type(self).draw(
            self.latent_size, self.size, random_stream(self.seed, 2, turn.number)
        )
        inner = CondensingEmbedding(matrix)
        whole = FactorEmbedding(self.layout.manifold, inner, self.index)
        models = [
            fit_kernels({"condensed": LinearEmbeddingKernel(whole)}, fit.belief().data).belief()
            for fit in fits
        ]
        return Plan(models, FactorEmbedding(turn.domain, inner, self.index))


class CepHesbo(CepRembo):
    draw = hashing_matrix


METHODS: dict[str, type[Method]] = {
    "auto": Auto,
    "random_search": Method,
    "gabo": Intrinsic,
    "ebo": Extrinsic,
    "hd_gabo": Nested,
    "rembo": Rembo,
    "hesbo": Hesbo,
    "alebo": Alebo,
    "cep_rembo": CepRembo,
    "cep_hesbo": CepHesbo,
}


def _matches(value: Any, choice: Any) -> bool:
    if choice is Integral:
        return isinstance(value, Integral) and not isinstance(value, bool)
    if isinstance(choice, type):
        return isinstance(value, type) and issubclass(value, choice)
    return isinstance(value, str) and value == choice


def method_named(name: str) -> type[Method]:
    if not isinstance(name, str) or name not in METHODS:
        raise ManifoldInputError(f"Unknown method {name!r}. Choose from {list(METHODS)}.")
    return METHODS[name]


def check_several_objectives(acquisition: Any) -> None:
    """Refuse an acquisition function that has no form for several objectives."""
    if acquisition in ("pi", "ucb"):
        raise ManifoldInputError(f"acquisition={acquisition!r} needs a single objective. Use 'ei'.")


def check_options(method: str, space: ManifoldSpace, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are set, as plain values, or an error that lists what applies."""
    allowed = method_named(method).allowed
    checked = {key: value for key, value in options.items() if value is not None}
    for key, value in checked.items():
        if key not in allowed:
            raise ManifoldInputError(
                f"Option {key!r} does not apply to method {method!r}. Its options are "
                f"{list(allowed)}."
            )
        if not any(_matches(value, choice) for choice in allowed[key]):
            words = {Integral: "a whole number", AcquisitionFunction: "a BoTorch acquisition class"}
            choices = ", ".join(words.get(choice, repr(choice)) for choice in allowed[key])
            raise ManifoldInputError(f"{key}={value!r} is not valid for {method!r}. Use {choices}.")
        checked[key] = int(value) if isinstance(value, Integral) else value
    METHODS[method].check_space(space, checked)
    return checked
