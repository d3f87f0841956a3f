"""One-shot acquisition functions, such as the knowledge gradient, on a manifold.

They take a candidate together with a solution for each of their fantasies, and are maximised over
all at once (Balandat et al. 2020). Here the solutions lie on the manifold too.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.optim.solvers import minimize

# The shares of the fantasies, the most hopeful first, that take the candidate for their solution.
SHARES = (1 / 3, 1 / 16)
JOINT_ITERATIONS = 20


class OneShot:
    """A lower bound that is a function of the candidate alone, which any search can take.

    Under each fantasy the solution is either the incumbent or the candidate itself.

    Args:
        joint: Takes `b x (1 + count) x width` candidates and solutions to `b` values.
        count: The number of solutions.
        incumbents: `k x width` points, of which the best solution is the incumbent.
        probe: Any other `width` point. It shows which fantasies are the hopeful ones.
    """

    @torch.no_grad()
    def __init__(
        self, joint: Callable[[Tensor], Tensor], count: int, incumbents: Tensor, probe: Tensor
    ) -> None:
        self.joint = joint
        nowhere = torch.zeros(count, dtype=torch.bool, device=probe.device)
        values = joint(_together(probe.expand_as(incumbents), incumbents[:, None], nowhere))
        self.incumbent = incumbents[values.argmax()]
        each = torch.eye(count, dtype=torch.bool, device=probe.device)
        gains = joint(_together(probe.expand(count, -1), self.incumbent, each))
        ranks = gains.argsort(descending=True).argsort()
        self.masks = [ranks < max(share * count, 1) for share in SHARES]

    def __call__(self, x: Tensor) -> Tensor:
        """`n x width` candidates -> `n` values."""
        values = [self.joint(_together(x, self.incumbent, mask)) for mask in self.masks]
        return torch.stack(values).amax(0)

    def refine(self, point: Tensor, domain: Manifold, optimizer: str) -> Tensor:
        """The `width` candidate after an ascent together with all the solutions."""
        with torch.no_grad():
            starts = torch.cat([_together(point[None], self.incumbent, m) for m in self.masks])
            rows = starts[self.joint(starts).argmax()]

        def loss(rows: Tensor) -> Tensor:
            # The solver takes each row for a restart. They share one loss, so they move as one.
            return -self.joint(rows[None]).expand(len(rows)) / len(rows)

        within = domain.pinned(rows) if domain.discrete else domain
        rows, _ = minimize(loss, rows, within, optimizer, JOINT_ITERATIONS)
        return rows[0]


def _together(x: Tensor, incumbent: Tensor, mask: Tensor) -> Tensor:
    """`n x (1 + count) x width`: each candidate, then itself where `mask`, else the incumbent."""
    solutions = torch.where(mask.unsqueeze(-1), x.unsqueeze(-2), incumbent)
    return torch.cat([x.unsqueeze(-2), solutions], -2)
