"""A user's arguments for suggestions as a `Request`, and why a request finds no point."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ax.exceptions.core import SearchSpaceExhausted, UnsupportedError

from ax_manifold.bridge.study import Study
from ax_manifold.bridge.suggestions import start_trials
from ax_manifold.campaign.request import Request
from ax_manifold.errors import ManifoldInputError
from ax_manifold.parameters.values import flat_parameters
from ax_manifold.sheets.candidates import read_pool

Feasible = Callable[[dict[str, Any]], bool]  # of a parameterization with whole arrays


class _FlatTest:
    """A user's `feasible`, on flat parameterizations. It remembers whether any point passed."""

    def __init__(self, test: Feasible, study: Study) -> None:
        self.test, self.study, self.asked, self.passed = test, study, 0, False

    def __call__(self, flat: Mapping[str, Any]) -> bool:
        answer = self.test(self.study.space._unflatten(flat))
        if not isinstance(answer := getattr(answer, "tolist", lambda: answer)(), int):
            raise ManifoldInputError(f"feasible must return True or False, not {answer!r:.80}.")
        self.asked, self.passed = self.asked + 1, self.passed or bool(answer)
        return bool(answer)


def request_of(
    study: Study,
    count: int,
    fixed_parameters: Mapping[str, Any] | None = None,
    feasible: Feasible | None = None,
    candidates: Any = None,
) -> Request:
    """The checked arguments of `get_next_trials`."""
    if feasible is not None and not callable(feasible):
        raise ManifoldInputError(f"feasible must be a function, not {feasible!r:.80}.")
    fixed, pool = {}, None
    if fixed_parameters is not None or candidates is not None:
        columns = study.columns
        given = {} if fixed_parameters is None else fixed_parameters
        columns.domain(fixed := flat_parameters(columns, given, whole=False))
        targets = {name: context.target for name, context in columns.contexts.items()}
        pool = (
            None if candidates is None else read_pool(study.history(), candidates, targets | fixed)
        )
    return Request(count, fixed, feasible and _FlatTest(feasible, study), pool)


def suggest(study: Study, request: Request) -> dict[int, dict[str, Any]]:
    """Start the trials of a request, or say which of its arguments leaves no point."""
    if request.count == 0:
        return {}
    if study.experiment.optimization_config is None:
        raise UnsupportedError("There is no objective. Call configure_optimization first.")
    try:
        return start_trials(study, request)
    except SearchSpaceExhausted:
        if (
            isinstance(test := request.feasible, _FlatTest)
            and test.asked > 1000
            and not test.passed
        ):
            raise ManifoldInputError(
                f"feasible refused all of {test.asked} new points. Check it, or narrow the domain "
                "to where it holds."
            ) from None
        if request.pool is None:
            raise
        inside, offered = len(request.pool.x), request.pool.offered
    used = "have been tried or are not feasible" if request.feasible else "have been tried"
    causes = [f"{inside} {used}"] if inside else []
    if inside < offered:
        causes.append(f"{offered - inside} lie outside the domain, a rule or the fixed values")
    raise SearchSpaceExhausted(
        f"No candidate is left. Of {offered}, {' and '.join(causes) or 'none was given'}."
    )
