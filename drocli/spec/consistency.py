"""Checks across keys. They read the raw spec, so that they run even where single values are wrong."""

from typing import Any

from drocli.spec import limits
from drocli.spec.mistakes import Mistakes

DEFAULT_EXCESSES = [0.0] + [
    round(step * size, 3) for size in (0.001, 0.01, 0.1, 1.0) for step in range(1, 10)
]


def check_consistency(raw: dict[str, Any], mistakes: Mistakes) -> None:
    problem, tune = (each if isinstance(each, dict) else {} for each in (raw.get("problem"), raw.get("tune")))
    if problem.get("outcomes") == []:
        mistakes.add(("problem", "outcomes"), "the list is empty. Name at least one column.")
    for key in ("excess", "alpha", "degree"):
        if tune.get(key) == []:
            mistakes.add(("tune", key), "the list is empty. Give at least one value, or remove the key.")
    budgets, alphas = (
        len(values) if isinstance(values, list) else 1
        for values in (tune.get("excess", DEFAULT_EXCESSES), tune.get("alpha"))
    )
    if budgets * alphas > limits.CANDIDATES:
        message = (
            f"{budgets * alphas:,} candidates pass the limit of {limits.CANDIDATES:,}. Use a coarser grid."
        )
        mistakes.add(("tune", "excess"), message)
