"""BayBE on one mixture, as a program for an environment of its own. It speaks lines of JSON."""

from __future__ import annotations

import json
import sys
from typing import Any

import pandas as pd


def _search_space(task: dict[str, Any]) -> Any:
    from baybe.constraints import ContinuousCardinalityConstraint, ContinuousLinearConstraint
    from baybe.parameters import NumericalContinuousParameter
    from baybe.searchspace import SearchSpace, SubspaceDiscrete

    names = task["names"]
    if task["pool"] is not None:
        return SearchSpace(
            SubspaceDiscrete.from_dataframe(pd.DataFrame(task["pool"], columns=names))
        )
    rules = [ContinuousLinearConstraint(names, "=", [1.0] * len(names), task["total"])]
    for weights, limit in task["limits"]:
        rules.append(ContinuousLinearConstraint(list(weights), "<=", [*weights.values()], limit))
    if task["max_nonzero"] is not None:
        rules.append(ContinuousCardinalityConstraint(names, 1, task["max_nonzero"]))
    pairs = zip(names, task["bounds"], strict=True)
    return SearchSpace.from_product([NumericalContinuousParameter(*pair) for pair in pairs], rules)


def main() -> None:
    from baybe import Campaign
    from baybe.recommenders import BotorchRecommender, RandomRecommender, TwoPhaseMetaRecommender
    from baybe.targets import NumericalTarget
    from baybe.utils.random import set_random_seed

    task = json.loads(sys.stdin.readline())
    set_random_seed(task["seed"])
    recommender = TwoPhaseMetaRecommender(RandomRecommender(), BotorchRecommender(), switch_after=5)
    objective = NumericalTarget("cost", minimize=True).to_objective()
    campaign = Campaign(_search_space(task), objective, recommender)
    while True:
        print(json.dumps(campaign.recommend(1)[task["names"]].iloc[0].tolist()), flush=True)
        if not (line := sys.stdin.readline()):
            return
        campaign.add_measurements(
            pd.DataFrame([json.loads(line)], columns=[*task["names"], "cost"])
        )


if __name__ == "__main__":
    main()
