"""Checks across keys. They read the raw spec, so that they run even where single values are wrong."""

from typing import Any

from drocli.spec import limits
from drocli.spec.mistakes import Mistakes

DEFAULT_EXCESSES = [0.0] + [
    round(step * size, 3) for size in (0.001, 0.01, 0.1, 1.0) for step in range(1, 10)
]
OWN_KEYS = {
    "newsvendor": (
        "holding",
        "backorder",
        "price",
        "cost",
        "salvage",
        "service_level",
        "integer",
        "min",
        "max",
    ),
    "portfolio": (
        *("tail", "return_weight", "previous", "trading_cost"),
        *("max_turnover", "max_holdings", "min_position", "min", "max"),
    ),
    "custom": ("decisions", "loss"),
}
_RIVALS = (
    ("price", "holding"),
    ("price", "backorder"),
    ("price", "service_level"),
    ("service_level", "backorder"),
)


def implied_type(keys: Any) -> str | None:
    for kind in ("custom", "portfolio", "newsvendor"):
        if any(key in keys for key in OWN_KEYS[kind] if key not in ("min", "max")):
            return kind
    return None


def check_consistency(raw: dict[str, Any], mistakes: Mistakes) -> None:
    problem, tune = (each if isinstance(each, dict) else {} for each in (raw.get("problem"), raw.get("tune")))
    _check_problem(problem, mistakes)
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


def _check_problem(problem: dict[str, Any], mistakes: Mistakes) -> None:
    kind = str(problem.get("type") or implied_type(problem)).strip().lower()
    if problem.get("outcomes") == []:
        mistakes.add(("problem", "outcomes"), "the list is empty. Name at least one column.")
    if kind not in OWN_KEYS:
        return
    for key in problem:
        owners = [other for other, keys in OWN_KEYS.items() if key in keys]
        if owners and kind not in owners:
            mistakes.add(("problem", key), f"this key is for a {owners[0]} problem, not a {kind}. Remove it.")
    if kind == "custom":
        for key in OWN_KEYS[kind]:
            if not problem.get(key):
                mistakes.add(("problem", key), "a custom problem needs this key. Add it.")
    for key, rival in _RIVALS:
        if key in problem and rival in problem:
            mistakes.add(("problem", rival), f"{key} and {rival} both set the costs. Keep one.")
    for key, needed in (("price", "cost"), ("cost", "price"), ("salvage", "price")):
        if key in problem and needed not in problem:
            mistakes.add(("problem", key), f"{key} needs {needed} beside it. Add problem.{needed}.")
