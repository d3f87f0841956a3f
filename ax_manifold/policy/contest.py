"""Which models compete for an outcome, and what they are shown."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from ax_manifold.manifolds import Product
from ax_manifold.models.auto import auto_kernels
from ax_manifold.models.fitting import Fit, Memory, fit_kernels, newest
from ax_manifold.models.forms import Form, form_of
from ax_manifold.models.likelihood import Observations, Own
from ax_manifold.policy.doubts import NONE, Doubts, screen
from ax_manifold.policy.projections import PROJECTIONS, add_projections, has_projections


@dataclass
class Contest(Fit):
    """A fit of the default's kernels, with what it was made from.

    Attributes:
        readings: The outcomes as they were given.
        ids: A lasting name for each.
        doubts: The readings that the models were not shown as given.
    """

    readings: torch.Tensor = field(default_factory=lambda: torch.zeros(0))
    ids: Sequence[int] = ()
    doubts: Doubts = NONE

    @property
    def best_of_whole_space(self) -> str:
        return next(name for name in self.ranking if name not in PROJECTIONS)

    @property
    def wrong(self) -> list[int]:
        """The ids of the doubted readings to tell the user of, and never to recommend.

        A bad surprise far from other trials is not among them: it may well be true.
        """
        return [self.ids[row] for row in self.doubts.rows[self.doubts.contradicted]]

    @property
    def records(self) -> list[int]:
        """The rows of the doubted readings that would be the best."""
        _, believed, _, goal = self.belief().data
        best = (goal * believed).max()
        return [row for row in self.doubts.rows.tolist() if goal * self.readings[row] > best]


def hold_contest(
    manifold: Product,
    data: Observations,
    ids: Sequence[int],
    memory: Memory,
    count: int | None = None,
    values: torch.Tensor | None = None,
) -> Contest:
    """Fit the competing kernels to the readings that can be believed.

    Args:
        manifold: The whole space.
        data: All readings of one outcome, the newest last.
        ids: A lasting name for each.
        memory: What the last contest left.
        count: The number of all readings, where `data` holds only some, with the newest.
        values: The readings in units that never change, if `data` holds them in others.
    """
    forms = {name: form_of(kernel) for name, kernel in auto_kernels(manifold).items()}
    count = count or len(ids)
    digests = _digests(ids, data.y if values is None else values)
    unseen = newest(data, count, memory)
    if "seen" in memory:  # results arrive in any order, and may be corrected
        unseen = ~np.isin(digests, memory["seen"].split())
    if (judge := _judge(forms, memory)) and 2 * unseen.sum() < len(ids):
        unvetted = np.flatnonzero(np.isin(ids, memory.get("doubted", [])) | unseen)
        vector = np.array(memory["vectors"][judge], dtype=float)
        doubts = screen(manifold, forms[judge], vector, data, unvetted, memory.get("wary", False))
        fit = fit_kernels(forms, doubts.applied_to(data), memory, count, unseen)
    else:  # most readings are new, so fits and doubts take turns
        doubts, memory = NONE, {}
        for _ in range(4):
            fit = fit_kernels(forms, doubts.applied_to(data), count=count)
            judge = fit.ranking[0]
            found = screen(
                manifold, forms[judge], fit.vectors[judge], data, doubts.rows, doubts.wary
            )
            if np.array_equal(found.rows, doubts.rows):
                break
            doubts = found
        if has_projections(manifold, fit.count):
            memory = _rehearsal(manifold, forms, doubts.applied_to(data), count)
            fit = fit_kernels(forms, doubts.applied_to(data), memory, count)
    add_projections(fit, manifold, memory)
    fit.notes["seen"] = " ".join(digests)
    if len(doubts.rows):
        fit.notes |= {"doubted": [ids[row] for row in doubts.rows], "wary": doubts.wary}
    return Contest(**vars(fit), readings=data.y, ids=ids, doubts=doubts)


def _digests(ids: Sequence[int], values: torch.Tensor) -> list[str]:
    """A short text for each reading, which changes with its value."""
    pairs = zip(ids, values.tolist(), strict=True)
    return [f"{zlib.crc32(f'{name} {value:.6e}'.encode()):x}" for name, value in pairs]


def _rehearsal(manifold: Product, forms: dict[str, Form], data: Observations, count: int) -> Memory:
    """The memory of a contest on the first three quarters, so that the rest ranks the kernels."""
    seen = 3 * len(data.y) // 4
    fit = Fit(count - len(data.y) + seen)
    for name, form in forms.items():
        fit.add(name, form, data.at(np.s_[:seen]), {})
    add_projections(fit, manifold, {})
    return fit.memory()


def _judge(forms: dict[str, Form], memory: Memory) -> str | None:
    """The best of the kernels whose hyperparameters are remembered."""
    scores = {
        name: score
        for name, score in memory.get("scores", {}).items()
        if name in forms
        and len(memory["vectors"][name]) == len(Own._fields) + len(forms[name].initial)
    }
    return max(scores, key=scores.__getitem__, default=None)
